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
from nncontrol._core.errors import SolveError, UnsupportedError
from nncontrol._core.transfer import REPLACING, Move, construct, moved_arguments
from nncontrol._core.trials import Trial
from nncontrol._problem.levels import compute_around
from nncontrol._problem.parameters import plain_parameters, read_parameters, write_parameters
from nncontrol.controls import with_networks
from nncontrol.data import DofData
from nncontrol.networks import evaluation_mode
from nncontrol.optim import Objective

_REMEDY = (
    "Make the mesh and all that lives on it in the `__init__` of a subclass of Problem, from "
    "formulas and tags, and keep its numbers as attributes."
)


def mesh_of(problem: Any) -> Any:
    """The one that its states are on."""
    spaces = [layer.space for layer in _solvers(problem)] or [problem.first_state_space()]
    meshes = {getattr(space, "mesh", None) for space in spaces} - {None} or {*problem._moving}
    if len(meshes) != 1 or not hasattr(mesh := meshes.pop(), "refined") or ranks.world is not None:
        raise UnsupportedError(
            f"{problem.display_name} cannot change its mesh. That needs a problem whose layers "
            "solve on one `fem.Mesh`, in one process."
        )
    return mesh


def starts_alike(problem: Any, moved: Any) -> bool:
    """Whether it is of the class of one that has moved, and on the mesh where that began."""
    first = vars(moved).get("_made_with")
    return type(problem) is type(moved) and first is not None and first.equals(mesh_of(problem))


def problem_on(problem: Any, mesh: Any, points: Any = None) -> Any:
    """`Problem.on`. With `points`, the mesh has the shape that those give the problem's own."""
    if points is not None or "_verified" not in vars(problem):
        _check_repeats(problem, points)
    with without_trace(problem):
        new = _carried(problem, rebuilt(problem, mesh, points), points)
    problem._verified = new._verified = ()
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


@contextmanager
def on_another_mesh(problem: Any) -> Iterator[None]:
    """A user's code that counts on its first mesh may fail there in any way."""
    try:
        yield
    except (SolveError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).rstrip(".") or type(error).__name__
        raise UnsupportedError(
            f"{problem.display_name} fails on another mesh: {cause}. {_REMEDY}"
        ) from error


def _constructed(problem: Any, mesh: Any, points: Any) -> Any:
    old, name = mesh_of(problem), problem.display_name
    made, move = vars(problem).get("_made_with", old), Move(old, mesh, points)
    random = random_state_kept(problem.__arguments__.random)
    with on_another_mesh(problem), setting(REPLACING, (made, mesh)), random:
        new = construct(type(problem), moved_arguments(problem, move))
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


def _check_repeats(problem: Any, points: Any) -> None:
    """Refuses a problem that is another when it is made again on a copy of its present mesh.

    The copy of a shape is numbered backwards, since a new mesh keeps no node's number. That may
    move the quadrature points.
    """
    mesh, batch = mesh_of(problem), problem.fitted_batch()
    copy, error = mesh.moved(mesh.points if points is None else points), 1e-7
    if points is not None:
        copy, error = _backwards(copy), 1e-4
    with without_trace(problem), torch.enable_grad():
        terms = problem.objective_terms(batch)
        own = _numbers(terms)
        # A misfit near zero has few digits.
        off = problem.objective_terms(
            batch, state=terms.state, observed=terms.observed * (1 + error)
        )
        pairs = zip(own, _numbers(off), strict=True)
        slack = [(a - b).norm() + 10 * error * a.norm() for a, b in pairs]
        twin = _carried(problem, rebuilt(problem, copy, points), points)
        with on_another_mesh(twin), evaluation_mode(twin.control):
            other = _numbers(twin.objective_terms(twin.fitted_batch()))
    unshared = set(problem.control.parameters()) - set(twin.control.parameters())
    total = torch.cat(other).sum()
    left = [p for p in unshared if p.requires_grad and total.requires_grad]
    if left and any(g is not None for g in torch.autograd.grad(total, left, allow_unused=True)):
        cause = "It reads a control that it has not made"
    elif all(
        a.shape == b.shape and (a - b).norm() <= most
        for a, b, most in zip(own, other, slack, strict=True)
    ):
        return
    elif points is None:
        cause = "It may have been changed since it was made, or draw unseeded random numbers"
    else:
        cause = "It may find a place by a predicate or a node's number, or measure the first shape"
    raise UnsupportedError(
        f"{problem.display_name} has another objective when it is made again. {cause}. {_REMEDY}"
    )


def _numbers(terms: Any) -> list[Tensor]:
    """What the hooks and the priors give, and the controls' bounds, whatever the DoFs' order."""
    sums = terms.misfit, terms.own_regularization, terms.cost or Objective(), terms.priors
    found = [terms.observed, *(x.value for x in sums)]
    found += [torch.cat([x.ravel() for x in both]) for _, *both in terms.constraints.values()]
    for part in terms.problem.control.unknowns().values():
        found.append(torch.ones(len(part.facets if part.is_shape else part.entries(part.value()))))
        found += [torch.as_tensor(x).nan_to_num(0, 0, 0) for x in part.limits()]
    return [torch.as_tensor(x).cpu().abs().double().ravel().sort().values for x in found]


def _backwards(mesh: Any) -> Any:
    given, last = mesh.saved(), len(mesh.points) - 1
    facets = {number: last - vertices for number, vertices in given["facet_tags"].items()}
    given |= {"points": given["points"].flip(0), "cells": last - given["cells"]}
    return type(mesh)(**given | {"facet_tags": facets})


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
