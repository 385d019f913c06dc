"""How a control is fitted to samples of itself, with no PDE."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol.controls._base import Control
from nncontrol.controls._density import DensityControl
from nncontrol.controls._module import ModuleControl, law_of
from nncontrol.controls._neural import NeuralControl
from nncontrol.data import Batch, Data, DofData
from nncontrol.networks import Scaled


def regression_data(control: Control, coarse: bool) -> dict[str, Data]:
    """The samples of each unknown that can be fitted to them.

    A network with none is sampled from its truth: at every DoF, or at a few if `coarse`.
    """
    parts = control.unknowns()
    data: dict[str, Data] = {
        name: _samples(part, coarse)
        for name, part in parts.items()
        if isinstance(part, NeuralControl) and _known(part)
    }
    for name, part in parts.items():
        if isinstance(part, ModuleControl) and (table := _table(part, coarse)) is not None:
            data[name] = Data()
            data[name].training = Batch(table[0], torch.zeros(len(table[0])), table[1])
    if not data:
        raise InputError(
            f"The data and mixed strategies fit a network to samples of it, but {_why(parts)}"
        )
    return data


def regression_residual(part: Control, samples: Batch) -> Tensor:
    if isinstance(part, ModuleControl):
        return samples.residual(part.at(samples.points)).reshape(-1)
    assert isinstance(part, NeuralControl)
    predicted = part._sample(samples.points, samples.components)
    if part._map.log and samples.sigma is None:
        return predicted.log() - samples.values.log()
    return samples.residual(predicted)


def _known(part: Control) -> bool:
    return part.samples is not None or part.truth is not None


def _samples(network: NeuralControl, coarse: bool) -> Data:
    if (samples := network.samples) is not None:
        if network._map.log and (samples.values <= 0).any():
            raise InputError(f"{network.name} is on a log scale: its samples must be positive.")
        return samples if network.times is None else _with_times(samples)
    assert network.truth is not None
    support = network.support
    points, components = support.nodes()
    places = points.copy()
    if network.times is not None:  # The whole time counts as much as the longest side.
        places[:, -1] *= np.ptp(support.points, axis=0).max() / np.ptp(network.times)
    rows = np.flatnonzero(_spread(places)) if coarse else np.arange(len(points))
    data = DofData(points[rows], support.at_nodes(network.entries(network.truth))[rows])
    data.training = data.training._replace(components=torch.from_numpy(components[rows]))
    return data


def _with_times(samples: Any) -> Data:
    """The same samples, with each one's time as the last coordinate of its point."""
    data, points = copy.copy(samples), np.column_stack([samples.points, samples.times])
    for name, rows in [("training", ~samples.held_out), ("validation", samples.held_out)]:
        if (batch := getattr(samples, name)) is not None:
            setattr(data, name, batch._replace(points=torch.from_numpy(points[rows])))
    return data


def _table(part: ModuleControl, coarse: bool) -> tuple[Tensor, Tensor] | None:
    """A module's samples, or else its truth across the ranges of its `Scaled`."""
    if part._table is not None:
        return part._table[0], part._like_own(part._table[1], part._table[0], "`samples`")
    if not isinstance(law := law_of(part), Scaled):
        return None
    first, last = law.ranges.cpu().unbind(1)
    count = 5 ** min(len(first), 3) if coarse else 1024
    shares = torch.quasirandom.SobolEngine(len(first)).draw(count - 1, dtype=torch.float64)
    operands = torch.vstack([first + shares * (last - first), last])
    return None if (values := part.truth_at(operands)) is None else (operands, values)


def _spread(points: Any) -> Any:
    """Marks the points at 25 places (125 in 3D), each as far as can be from those before it.

    On a square these are the nodes of a 4×4 mesh, which is what the paper pretrains on.
    """
    distance = np.full(len(points), np.inf)
    farthest = int(points.sum(axis=1).argmin())
    for _ in range(5 ** max(points.shape[1], 2)):
        distance = np.minimum(distance, np.linalg.norm(points - points[farthest], axis=1))
        farthest = int(distance.argmax())
    return distance == 0


def _why(parts: dict[str, Control]) -> str:
    fields = {name: part for name, part in parts.items() if part.support is not None}
    if modules := [name for name, part in parts.items() if isinstance(part, ModuleControl)]:
        return (
            f"{' and '.join(modules)} has neither `samples`, nor a `truth` and the ranges of a "
            "`Scaled`. Give it samples, or use the physics strategy."
        )
    if not fields:
        return (
            f"the problem has only numbers as unknowns ({', '.join(parts)}). "
            "Use the physics strategy."
        )
    names = " and ".join(fields)
    if all(isinstance(part, DensityControl) for part in fields.values()):
        return f"{names} is a DensityControl, which cannot be fitted so. Use the physics strategy."
    if not any(map(_known, fields.values())):
        return (
            f"{names} has neither `samples` nor a `truth`. "
            "Give it samples, or use the physics strategy."
        )
    return (
        f"{names} has a parameter for each DoF, which samples would merely overwrite. "
        "Add `--network mlp` (in Python, `problem.use_network(MLP)`)."
    )
