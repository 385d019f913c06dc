"""A problem on another mesh: its constructor runs again, and gets that mesh for its own."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core import ranks
from nncontrol._core.contexts import random_state_kept, setting
from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.transfer import REPLACING, Move, arguments_of, construct, moved_arguments
from nncontrol._core.trials import Trial
from nncontrol._problem.levels import compute_around
from nncontrol._problem.parameters import plain_parameters, read_parameters, write_parameters
from nncontrol.controls import shapes_of, with_networks
from nncontrol.data import DofData
from nncontrol.networks import evaluation_mode
from nncontrol.optim import Objective

_REMEDY = (
    "Make the mesh and all that lives on it in the `__init__` of a subclass of Problem, from "
    "formulas and tags."
)


def mesh_of(problem: Any) -> Any:
    """The one that its states are on."""
    spaces = [layer.space for layer in _solvers(problem)] or [problem.first_state_space()]
    meshes = {getattr(space, "mesh", None) for space in spaces}
    if len(meshes) > 1 or not hasattr(mesh := meshes.pop(), "refined") or ranks.world is not None:
        raise UnsupportedError(
            f"{problem.display_name} cannot change its mesh. That needs a problem whose layers "
            "solve on one `fem.Mesh`, in one process."
        )
    return mesh


def shape_of(problem: Any) -> tuple[Any, Tensor | None]:
    """Its mesh as it is now, and the points of that if a shape has moved them."""
    mesh = mesh_of(problem)
    for shape in shapes_of(problem.control).values():
        if shape.mesh is mesh:
            return (moved := shape.moved_mesh()), torch.tensor(moved.points)
    return mesh, None


def problem_on(problem: Any, mesh: Any, points: Any = None) -> Any:
    """`Problem.on`. With `points`, the mesh has the shape that those give the problem's own."""
    if "_repeats" not in vars(problem):
        _check_repeats(problem)
    if points is not None:
        _check_places(problem)
    with without_trace(problem):
        new = _carried(problem, rebuilt(problem, mesh, points), points)
    new._repeats = ()
    return new


def rebuilt(problem: Any, mesh: Any, points: Any = None) -> Any:
    """With its data, and with what was changed after it was made, but at its start values."""
    new, old = _constructed(problem, mesh, points), mesh_of(problem)
    check_movable(problem)
    numbers, first = plain_parameters(problem), problem._as_made
    changed = {k: x for k, x in numbers.items() if not np.array_equal(x, first.get(k))}
    write_parameters(new, changed | read_parameters(problem, vars(problem).get("_written", ())))
    if points is not None:
        _keep_measures(problem, new)
    if problem.has_own("misfit") and not new.has_own("misfit"):
        new.use_misfit(problem.misfit)
    for network in problem._networks[len(new._networks) :]:
        parts, shared = new.control.unknowns(), set(problem.control.parameters())
        fresh = {k: x for k, x in parts.items() if shared.isdisjoint(x.own_parameters().values())}
        new._adopt(parts | (with_networks(fresh, network) if fresh else {}))
    new._networks = problem._networks
    if (data := problem.data) is not None and not isinstance(data, DofData):
        new.data = Move(old, mesh_of(new))(data)
        new.data.outside = getattr(data, "outside", 0)
        new.data.bind(compute_around(new.layer, getattr(data, "times", None)), new.experiments)
    for name, part in problem.control.unknowns().items():
        new.control.unknown(name).take_settings(part, points)
    return new


def check_movable(problem: Any) -> None:
    """Makes it once more on a copy of its mesh, which also shows its numbers as they were made."""
    if "_as_made" not in vars(problem):
        mesh = mesh_of(problem)
        problem._as_made = _constructed(problem, mesh.moved(mesh.points), None)._as_made


@contextmanager
def without_trace(problem: Any) -> Iterator[None]:
    """Evaluations leave the random numbers, the statistics and the warm starts as they were."""
    with random_state_kept(), evaluation_mode(problem.control), Trial() as trial:
        yield
    trial.reject()


def _constructed(problem: Any, mesh: Any, points: Any) -> Any:
    old, name = mesh_of(problem), problem.display_name
    made, move = vars(problem).get("_made_with", old), Move(old, mesh, points)
    try:
        with setting(REPLACING, (made, mesh)), random_state_kept(problem.__arguments__.random):
            new = construct(type(problem), moved_arguments(problem, move))
    except (InputError, IndexError, KeyError, RuntimeError, ValueError) as error:
        raise UnsupportedError(f"{name} cannot be made on another mesh: {error}") from error
    if not mesh_of(new).equals(mesh) or mesh_of(new) is old is not mesh:
        raise UnsupportedError(f"{name} stays on its mesh when it is made again. {_REMEDY}")
    new._made_with, new._as_made = made, plain_parameters(new)
    return new


def _carried(old: Any, new: Any, points: Any) -> Any:
    """The new problem, with the controls and Newton's start where the old one has them."""
    new.control.to(old.control.device)
    for name, part in old.control.unknowns().items():
        new.control.unknown(name).take_values(part, points)
    for source, layer in zip(_solvers(old), _solvers(new), strict=False):
        if hasattr(layer, "start_near"):
            layer.start_near(source, points)
    return new


def _check_repeats(problem: Any) -> None:
    """Refuses a problem that is another when it is made again on a copy of its own mesh."""
    mesh, name = mesh_of(problem), problem.display_name
    with without_trace(problem), torch.enable_grad():
        own = problem.objective_terms(problem.fitted_batch())
        observed = own.observed.detach()
        twin = _carried(problem, rebuilt(problem, mesh.moved(mesh.points)), None)
        with evaluation_mode(twin.control):
            other = twin.objective_terms(twin.fitted_batch())
            # A misfit near zero has no digits to compare, unless it is of the same observation.
            alike = twin.objective_terms(twin.fitted_batch(), observed=observed)
            pairs = [(observed, other.observed), *zip(_sums(own), _sums(alike), strict=True)]
            total = torch.stack([x.sum() for x in _sums(other)]).sum()
    if any(a.shape != b.shape or (a - b).norm() > 1e-6 * a.norm() + 1e-300 for a, b in pairs):
        raise UnsupportedError(
            f"{name} gives another objective when it is made again. Has it been changed since it "
            f"was made, or does it draw unseeded random numbers? {_REMEDY}"
        )
    unshared = set(problem.control.parameters()) - set(twin.control.parameters())
    left = [p for p in unshared if p.requires_grad and total.requires_grad]
    if left and any(g is not None for g in torch.autograd.grad(total, left, allow_unused=True)):
        raise UnsupportedError(f"{name} reads its old control when it is made again. {_REMEDY}")
    problem._repeats = ()


def _sums(terms: Any) -> list[Tensor]:
    """What the user's hooks give. The sides of a constraint are compared together."""
    parts = terms.misfit, terms.own_regularization, terms.cost or Objective()
    sides = (torch.cat([x.ravel() for x in both]) for _, *both in terms.constraints.values())
    return [*(torch.as_tensor(part.value) for part in parts), *sides]


def _check_places(problem: Any) -> None:
    """A predicate knows a place on the first shape, and would select another on a later one."""
    shapes, parts = shapes_of(problem.control).values(), problem.control.unknowns().values()
    bcs = [bc for layer in _solvers(problem) for bc in getattr(layer, "bcs", ())]
    places = [(arguments_of(bc)["where"], bc.space.dof_coordinates[bc.dofs]) for bc in bcs]
    places += [(part.support.where, part.support.points) for part in parts if part.support]
    places += [(shape.where, shape.mesh.points) for shape in shapes]
    for where, points in places:
        asks = any(map(callable, where if isinstance(where, list | tuple) else [where]))
        if asks and any(shape.moves(points).any() for shape in shapes):
            raise UnsupportedError(
                "A predicate selects a place that the shape moves, and cannot find it on a new "
                "mesh. Give that place a tag."
            )


def _keep_measures(old: Any, new: Any) -> None:
    """An area or a centre that was taken from the first shape stays that of the first shape."""

    def is_measure(x: Any) -> bool:
        if isinstance(x, dict | list | tuple):
            return (
                all(map(is_measure, x.values() if isinstance(x, dict) else x)) and 0 < len(x) < 10
            )
        if isinstance(x, Tensor | np.ndarray):
            return "float" in str(x.dtype) and math.prod(x.shape) < 10
        return isinstance(x, float)

    numbers = plain_parameters(old).items()
    write_parameters(new, {name: x for name, x in numbers if not isinstance(x, int)})
    vars(new).update({k: x for k, x in vars(old).items() if k != "_as_made" and is_measure(x)})


def _solvers(problem: Any) -> list[Any]:
    return [x for x in problem.layer.modules() if hasattr(x, "operands") and hasattr(x, "space")]
