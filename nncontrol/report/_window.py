"""The part of a field's domain that the data see. Figures leave out the padding around it."""

from contextlib import suppress
from typing import Any

import meshio
import numpy as np
import torch

from nncontrol._core.parts import to_parts
from nncontrol._core.trials import Trial
from nncontrol._problem.problem import Problem
from nncontrol.report._draw import view_of

_ADJOINTS = 4
# The share of the sensitivity that may lie beyond each side of a window.
_TAIL = 0.01
# A window that would hold more of the domain than this gains too little for what it hides.
_LARGEST = 0.2


class Window:
    """A space that is drawn only within a box, (2, dim). Its meshes have that as their `info`."""

    def __init__(self, space: Any, box: np.ndarray) -> None:
        self._space, self.box = space, box

    def __getattr__(self, name: str) -> Any:
        return getattr(self._space, name)

    def to_meshio(self, fields: Any) -> meshio.Mesh:
        mesh = self._space.to_meshio(fields)
        corners = mesh.points[mesh.cells[0].data][..., : self.box.shape[1]]
        shown = ((corners.max(axis=1) >= self.box[0]) & (corners.min(axis=1) <= self.box[1])).all(1)
        used, cells = np.unique(mesh.cells[0].data[shown], return_inverse=True)
        return meshio.Mesh(
            mesh.points[used],
            [(mesh.cells[0].type, cells.reshape(shown.sum(), -1))],
            {name: values[used] for name, values in mesh.point_data.items()},
            {name: [values[0][shown]] for name, values in mesh.cell_data.items()},
            info=self.box,
        )


def within(space: Any, box: np.ndarray | None) -> Any:
    return space if box is None else Window(space, box)


@torch.enable_grad()
def seen_boxes(problem: Problem, chunk: int | None = None) -> dict[str, np.ndarray]:
    """A box for each unknown field of which the readings respond only to a small part.

    The adjoints of random readings estimate the length of each column of the Jacobian. They take
    `chunk` experiments at a time.
    """
    parts = problem.control.unknowns()
    supports = {k: p.support for k, p in parts.items() if p.support and p.support.has_cells()}
    if not supports or problem.held_out_readings() is None:
        return {}
    batches, values = [whole := problem.fitted_batch()], problem.control.values()
    if chunk:
        rows = torch.arange(len(whole["experiments"][0])).split(chunk)
        batches = [problem.select_batch(whole, some) for some in rows]
    squares = {
        k: torch.zeros_like(to_parts(values[k])) for k in supports if values[k].requires_grad
    }
    generator, fields = torch.Generator().manual_seed(0), [values[name] for name in squares]
    # A figure is worth having also where there is no adjoint, or a user's backward runs only once.
    with Trial() as trial, suppress(Exception):
        for batch in batches if fields else ():
            residual = to_parts(problem.objective_terms(batch, tuple(values.values())).residual)
            for _ in range(max(_ADJOINTS // len(batches), 1) * residual.requires_grad):
                weights = torch.randn(residual.shape, generator=generator).to(residual)
                found = torch.autograd.grad(residual, fields, weights, True, materialize_grads=True)
                squares = {
                    k: squares[k] + to_parts(x) ** 2 for k, x in zip(squares, found, strict=True)
                }
    trial.reject()
    boxes = {name: _box(supports[name], x.cpu()) for name, x in squares.items()}
    return {name: box for name, box in boxes.items() if box is not None}


def _box(support: Any, squares: torch.Tensor) -> np.ndarray | None:
    """From the squared sensitivity to each DoF, in the coordinates that `view_of` draws in."""
    if getattr(support.space, "per_tag", False):  # A tag reaches far beyond its DoF's point.
        return None
    view, metric, count = view_of(support)[0], support.metric(), len(support.points)
    points = support.points if view is support.space else view.dof_coordinates
    lengths = support.restrict(squares).reshape(-1, count).sum(dim=0).sqrt().numpy()
    volumes = 1 if metric is None else metric.diagonal()[:count]
    if not 0 < lengths.sum() < np.inf or (support.where is not None and view is support.space):
        return None
    # The square of the sensitivity per volume marks out the array of sensors, and the sensitivity
    # itself how far they see. That may fall as slowly as the volume grows, as a monopole's does.
    array, reach = _span(points, lengths**2 / volumes), _span(points, lengths)
    near = np.clip(reach, *_widened(array, np.ptp(array, axis=0).max() / 2))
    box, domain = _widened(near, np.ptp(near, axis=0).max() / 20), view.to_meshio({}).points
    domain = domain[:, : points.shape[1]]
    box = np.clip(box, domain.min(axis=0), domain.max(axis=0))
    extended = (sides := np.ptp(domain, axis=0)) > 0
    return box if 0 < (np.ptp(box, axis=0)[extended] / sides[extended]).prod() < _LARGEST else None


def _span(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The box that holds all but the tails of the weights."""
    order = np.argsort(points, axis=0)
    shares = np.cumsum(weights[order], axis=0) / weights.sum()
    ends = np.array([(shares < share).sum(axis=0) for share in (_TAIL, 1 - _TAIL)])
    return np.take_along_axis(np.sort(points, axis=0), ends, axis=0)


def _widened(box: np.ndarray, margin: float) -> np.ndarray:
    return box + np.array([[-margin], [margin]])
