"""How a control is fitted to samples of itself, with no PDE."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol.controls._base import Control
from nncontrol.controls._module import ModuleControl
from nncontrol.controls._neural import NeuralControl
from nncontrol.controls._range import BoundedControl
from nncontrol.data import Batch
from nncontrol.networks import Scaled


def regression_data(control: Control, coarse: bool) -> dict[str, Batch]:
    """The samples of each unknown that can be fitted to them.

    A network with none is sampled from its truth: at every DoF, or at a few if `coarse`.
    """
    found = {name: _samples(part, coarse) for name, part in control.unknowns().items()}
    if not (batches := {name: x for name, x in found.items() if isinstance(x, Batch)}):
        reasons = " And ".join(f"{name} {reason}." for name, reason in found.items())
        raise InputError(
            f"The data and mixed strategies fit a network to samples of it, but {reasons}"
        )
    return batches


def regression_residual(part: Any, samples: Batch) -> Tensor:
    if isinstance(part, ModuleControl):
        return samples.residual(part.at(samples.points)).reshape(-1)
    predicted = part._sample(samples.points, samples.components)
    if part._log_scale and samples.sigma is None:
        return predicted.log() - samples.values.log()
    return samples.residual(predicted)


def _samples(part: Control, coarse: bool) -> Batch | str:
    """An unknown's samples, or else why it cannot be fitted."""
    advice = "Give it samples, or use the physics strategy"
    if isinstance(part, ModuleControl):
        lack = f"has neither `samples`, nor a `truth` and the ranges of a `Scaled`. {advice}"
        return _of_law(part, coarse) or lack
    if part.support is None:
        return "is no field, and has only numbers as unknowns. Use the physics strategy"
    if not isinstance(part, BoundedControl):
        return f"is a {type(part).__name__}, which cannot be fitted so. Use the physics strategy"
    if part.samples is None and part.truth is None:
        return f"has neither `samples` nor a `truth`. {advice}"
    if not isinstance(part, NeuralControl):
        return (
            "has a parameter for each DoF, which samples would merely overwrite. "
            "Add `--network mlp` (in Python, `problem.use_network(MLP)`)"
        )
    return _of_field(part, coarse)


def _of_field(network: NeuralControl, coarse: bool) -> Batch:
    """Each sample's time is the last coordinate of its point."""
    if (given := network.samples) is not None:
        if network._log_scale and (given.values <= 0).any():
            raise InputError(f"{network.name} is on a log scale: its samples must be positive.")
        if network.times is None:
            return given.training
        points = np.column_stack([given.points, np.asarray(given.times)])[~given.held_out]
        return given.training._replace(points=torch.from_numpy(points))
    assert network.truth is not None
    support = network.support
    points, components = support.nodes()
    places = points.copy()
    if network.times is not None:  # The whole time counts as much as the longest side.
        places[:, -1] *= np.ptp(support.points, axis=0).max() / np.ptp(network.times)
    rows = np.flatnonzero(_spread(places)) if coarse else np.arange(len(points))
    values = support.at_nodes(network.entries(network.truth))[rows]
    return Batch(torch.from_numpy(points[rows]), torch.from_numpy(components[rows]), values)


def _of_law(part: ModuleControl, coarse: bool) -> Batch | None:
    """A module's samples, or else its truth across the ranges of its `Scaled`."""
    values: Tensor | None = None
    if part.table is not None:
        operands, values = part.table[0], part._like_own(part.table[1], part.table[0], "samples")
    elif isinstance(part.law, Scaled):
        first, last = part.law.ranges.cpu().unbind(1)
        count = 5 ** min(len(first), 3) if coarse else 1024
        shares = torch.quasirandom.SobolEngine(len(first)).draw(count - 1, dtype=torch.float64)
        operands = torch.vstack([first + shares * (last - first), last])
        values = part.truth_at(operands)
    return None if values is None else Batch(operands, torch.zeros(len(operands)), values)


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
