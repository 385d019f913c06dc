"""The results of a distributed run. Each rank adds its own cells to the ParaView files."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nncontrol._mpi.world import current
from nncontrol._problem.problem import Problem
from nncontrol.data import Measurements
from nncontrol.report._error_bars import Uncertainty
from nncontrol.report._fields import file_names
from nncontrol.report._laws import LearnedLaw, learned_laws
from nncontrol.report._paraview import write_collection, write_vtu
from nncontrol.report._readings import RESIDUALS_FILE, FittedReadings
from nncontrol.report._summary import summarise, write_summary
from nncontrol.strategies import Strategy


@torch.no_grad()
def report_together(folder: Path, strategy: Strategy, brief: bool) -> dict[str, Any]:
    """Writes what needs neither the whole mesh nor the whole state, and returns the summary."""
    world, problem = current(), strategy.problem
    folder, first = world.first(folder), world.rank == 0

    def summary_with(laws: dict[str, LearnedLaw]) -> dict[str, Any]:
        with world.together("write the summary"):
            summary = summarise(strategy, Uncertainty(), laws) | {"ranks": world.size}
            if first:
                write_summary(folder, summary, strategy)
        return summary

    summary = summary_with({})
    if brief or strategy.point is None:
        return summary
    if laws := learned_laws(strategy.phase, solve=True):
        summary = summary_with(laws)
    with world.together("write the results"):
        state = problem.control()
        _write_pieces(folder / "paraview", problem, state)
        if isinstance(problem.data, Measurements):
            readings = FittedReadings(problem, problem.data, state)
            if first:
                readings.write(folder / RESIDUALS_FILE)
    return summary


def _write_pieces(folder: Path, problem: Problem, state: Any) -> None:
    """`state.pvd` and one such file for each field control, with their pieces in folders."""
    parts, layer = problem.control.unknowns(), problem.layer
    files, states = file_names(parts, ["state"]), {"state": state}
    if problem.experiments:
        states = {
            f"state_{name}": row for name, row in zip(problem.experiments, state, strict=True)
        }
    _write(folder / "state", getattr(layer, "space", None), states, getattr(layer, "times", None))
    for name, part in parts.items():
        if (support := part.support) is not None:
            _write(folder / files[name], support.space, {name: part.value()}, part.times)


def _write(stem: Path, space: Any, fields: dict[str, Tensor], times: Any) -> None:
    world, entries = current(), []
    shape = (*(() if times is None else (len(times),)), getattr(space, "dim", None))
    if any(getattr(field, "shape", None) != shape for field in fields.values()):
        return  # A layer of the user's own gives something else than a field.
    for level, time in enumerate([0.0] if times is None else map(float, times)):
        now = fields if times is None else {name: field[level] for name, field in fields.items()}
        if (piece := world.meshes.piece(space, now)) is None:
            return
        write_vtu(stem / f"{level:06d}_{world.rank}.vtu", piece)
        entries += [(time, r, f"{stem.name}/{level:06d}_{r}.vtu") for r in range(world.size)]
    if world.rank == 0:
        write_collection(stem.with_name(f"{stem.name}.pvd"), entries)
