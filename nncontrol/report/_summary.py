"""`summary.json` with its error bars, `history.csv` and `controls.npz`."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from nncontrol._core.names import OPTIMIZERS, name_of
from nncontrol._core.parts import named_parts
from nncontrol._core.structure import declared_jacobians
from nncontrol._io.files import without_nan, write_csv, write_npz
from nncontrol._io.format import FORMAT_VERSION
from nncontrol._problem.laplace import laplace_of
from nncontrol._problem.problem import Problem
from nncontrol._problem.transfer import mesh_of
from nncontrol.controls import ModuleControl, mesh_quality, shapes_of
from nncontrol.data import Measurements
from nncontrol.report._files import HISTORY_FILE, VALUES_FILE, Writers, file_names
from nncontrol.report._laws import LearnedLaw
from nncontrol.strategies import SCALARS, DataPhase, Strategy


def summarise(strategy: Strategy) -> dict[str, Any]:
    problem, point = strategy.problem, strategy.point
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "problem": problem.display_name,
        "strategy": strategy.name,
        "steps": strategy.steps,
        "stop_reason": strategy.stop_reason or "interrupted",
        **{key: getattr(point, key, None) for key in SCALARS},
        "pde_solves": sum(phase.progress.solves for phase in strategy.phases),
        "train_seconds": strategy.history.seconds,
    }
    if values := problem.control.listed_values(strategy.history.listed):
        summary |= {"control": list(values.values()), "control_names": list(values)}
    unlisted = {k: v for k, v in _values(strategy).items() if k not in strategy.history.listed}
    if unlisted:
        summary["control_arrays"] = {
            name: {"shape": list(v.shape), "min": v.min().item(), "max": v.max().item()}
            for name, v in named_parts(unlisted).items()
        }
    parts = problem.control.unknowns().items()
    if weights := {name: part.seminorm.weight for name, part in parts if part.seminorm}:
        summary["prior_weights"] = weights
    if (error := problem.control.truth_error()) is not None:
        summary["control_mse"] = error
    if (quality := mesh_quality(problem.control)) is not None:
        summary["mesh_quality"] = quality
    if strategy.present_moves or strategy.phase.meshes.change is not None:
        summary["mesh"] = {
            "cells": len(mesh_of(problem).cells),
            "changed_at": [move["step"] for move in strategy.present_moves],
            "change": strategy.phase.meshes.change,
            "in_sigma": getattr(problem.data, "sigma", None) is not None,
        }
    if problem.data is not None and (held := problem.held_out_readings()) is not None:
        counts = {"fitted": int((~held).sum()), "held_out": int(held.sum())}
        counts |= {"complex": True} if problem.data.values.is_complex() else {}
        summary["readings"] = counts | {"skipped": problem.data.skipped}
    if point is not None and point.val_misfit is not None:
        summary |= {"val_misfit": point.val_misfit, "val_loss": point.val_loss}
    if (mask := problem.held_out_experiments) is not None:
        summary["held_out_experiments"] = np.array(problem.experiments)[mask.numpy()].tolist()
    if (step := strategy.phase.progress.kept_step) is not None:
        summary["best_step"] = step
    if strategy.stop_message:
        summary["stop_message"] = strategy.stop_message
    if point is not None and point.constraints:
        summary["constraints"] = point.constraints
    summary["phases"] = [
        {
            "name": phase.name,
            "optimizer": name_of(phase.recipe.optimizer_class, OPTIMIZERS),
            "objective": phase.progress.minimised,
            "steps": phase.progress.steps,
            "stop_reason": phase.progress.stop_reason,
            **({"parameters": _plain(phase.parameters)} if phase.parameters else {}),
        }
        for phase in strategy.phases
    ]
    unmet = strategy.phase.descent.complaint
    earlier = [phase.meshes.obstacle for phase in strategy.phases[:-1]]
    warnings = [*strategy.warnings, *filter(None, [strategy.violation, unmet, *earlier])]
    return summary | {"warnings": [*warnings, *_left_out(strategy)]}


def _left_out(strategy: Strategy) -> Iterator[str]:
    """Says which of the user's inputs played no part."""
    parts = strategy.problem.control.unknowns()
    sampled = [phase.data for phase in strategy.phases if isinstance(phase, DataPhase)]
    for data in (strategy.problem.data, *(part.samples for part in parts.values())):
        if isinstance(data, Measurements) and (table := data.table) is not None:
            name, wide = table.path.name, table.channels is not None
            if table.skipped:
                what = "readings" if wide else "rows"
                yield f"Skipped {table.skipped} of {name}'s {what}, for missing values."
            if data.outside:
                yield f"Skipped {data.outside} of {name}'s readings, which lie outside the mesh."
            if table.unused and (wide or data.sigma is None):
                yield f"Not used in {name}: {', '.join(table.unused)}. See `columns`."
    for name, part in parts.items():
        if len(sampled) == len(strategy.phases) and name not in sampled[0]:
            yield f"The data strategy left {name} at its start."
        if not sampled and (samples := part.samples) is not None and samples.sigma is None:
            yield f"The samples of {name} were not used. Give them a `sigma`, or use `mixed`."
        if not sampled and isinstance(part, ModuleControl) and part.table is not None:
            yield f"The samples of {name} were not used. Use `mixed`."


def summary_files(strategy: Strategy) -> Writers:
    """The history, the controls' values, and the meshes of shapes."""
    columns = {name: without_nan(column.tolist()) for name, column in strategy.history.items()}
    if columns:
        columns["step"] = [int(step) for step in columns["step"]]
        columns["phase"] = [strategy.phases[int(number)].name for number in columns["phase"]]
    shapes = shapes_of(strategy.problem.control)
    adapted = (
        {"adapted.msh": mesh_of(strategy.problem).write}
        if strategy.present_moves and not shapes
        else {}
    )
    return adapted | {
        HISTORY_FILE: lambda path: write_csv(path, columns),
        VALUES_FILE: lambda path: write_npz(path, _values(strategy)),
        **{f"{file}.msh": shapes[k].moved_mesh().write for k, file in file_names(shapes).items()},
    }


def _values(strategy: Strategy) -> dict[str, Any]:
    return {k: v.detach().cpu().numpy() for k, v in strategy.problem.control.values().items()}


@torch.enable_grad()
@declared_jacobians()
def estimate(problem: Problem, laws: dict[str, LearnedLaw]) -> tuple[dict, list[str], dict]:
    """The error bars for the summary, its warnings, and the standard deviation of each field."""
    control, bars = problem.control, laplace_of(problem, at_peak=True)
    values, parts = control.values(), control.unknowns()
    summary: dict[str, Any] = {"noise": bars.noise, "rank": bars.rank}
    warnings, deviations = bars.warnings, {}
    listed = {k: v for k, v in control.listed_parts().items() if values[k].requires_grad}
    if listed:
        labels = [label for labels in listed.values() for label in labels]
        entries = torch.cat([parts[name].entries(values[name]) for name in listed])
        errors = [e if math.isfinite(e) else None for e in bars.std(entries).tolist()]
        summary["standard_errors"] = dict(zip(labels, errors, strict=True))
        summary["correlation"] = bars.correlation(entries).tolist()
        flags = bars.undetermined(entries).tolist()
        if loose := [label for label, flag in zip(labels, flags, strict=True) if flag]:
            warnings.append(f"The data do not determine {', '.join(loose)}.")
    for name, part in parts.items():
        if not values[name].requires_grad:
            continue
        if isinstance(part, ModuleControl):
            if name in laws and len(laws[name].varying) == 1:
                laws[name].deviation = deviation = bars.std(part.at(laws[name].operands)).cpu()
                summary.setdefault("median_std", {})[name] = deviation.median().item()
            continue
        if name in listed and part.support is None:
            continue
        entries = part.entries(values[name])
        deviation = bars.std(entries).cpu()
        share = bars.undetermined(entries).double().mean().item()
        summary.setdefault("median_std", {})[name] = deviation.median().item()
        if share and name not in listed:
            where = f"at {max(share, 0.01):.0%} of its entries"
            warnings.append(f"The data do not determine {name} {where}.")
        if (support := part.support) is not None and support.nodal and deviation.isfinite().any():
            deviations[name] = support.extend(deviation) - support.joined(support.rest)
    return summary, warnings, deviations


def _plain(parameters: Mapping[str, Any]) -> dict[str, Any]:
    return json.loads(json.dumps(parameters, default=_for_json))


def _for_json(value: Any) -> Any:
    return str(value) if isinstance(value, complex) else value.tolist()
