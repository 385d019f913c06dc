"""Making a thing again on another mesh, from the arguments that it was made with."""

import copy
import inspect
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from functools import partial, singledispatch
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch

from nncontrol._core.contexts import random_state
from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.space import as_tensor

# While a problem is made again: the mesh that its code makes, and the one that takes its place.
REPLACING: ContextVar[tuple[Any, Any] | None] = ContextVar("replacing", default=None)
# Where stationary layers list their solves, for a caller that compares two meshes.
SOLVES: ContextVar[list["Solve"] | None] = ContextVar("solves", default=None)


class Solve(NamedTuple):
    """A call of a layer, and its result."""

    layer: Any
    values: tuple
    named: dict[str, Any]
    state: torch.Tensor


class Defined:
    """Remembers the arguments of its constructor."""

    dof_arguments: ClassVar[tuple[str, ...]] = ()  # Those that may hold values of its `space`.
    draws_at_random: ClassVar[bool] = False  # Whether it must meet the same random numbers again.
    __arguments__: "_Arguments"

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        vars(self)["__arguments__"] = _Arguments(
            (args, kwargs), cls.draws_at_random and random_state()
        )
        return self

    def __remade__(self, move: "Move") -> Any:
        return construct(type(self), moved_arguments(self, move))


class _Arguments:
    """They need not be fit to copy. So a copy shares what is not ours, and a pickle has none."""

    def __init__(self, given: Any = None, random: Any = None) -> None:
        self.given, self.random = given, random

    def __deepcopy__(self, memo: dict) -> "_Arguments":
        def copied(thing: Any) -> Any:
            ours = isinstance(thing, Defined | torch.nn.Module) or hasattr(thing, "ufl_domain")
            return copy.deepcopy(thing, memo) if ours or _is_mesh(thing) else _each(copied, thing)

        return _Arguments(copied(self.given), self.random)

    def __reduce__(self) -> tuple:
        return _Arguments, ()


def arguments_of(thing: Defined) -> dict[str, Any]:
    """By name, with those of `**settings` among the others. Any `*args` are under "*"."""
    if thing.__arguments__.given is None:
        raise UnsupportedError(
            f"This {type(thing).__name__} was pickled, and has lost its definition. Make it anew."
        )
    args, kwargs = thing.__arguments__.given
    _, *parameters = inspect.signature(type(thing).__init__).parameters.values()
    if any(p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL) for p in parameters):
        return {"*": args} | kwargs
    return {p.name: value for p, value in zip(parameters, args, strict=False)} | kwargs


def construct(cls: Any, arguments: Mapping[str, Any]) -> Any:
    return cls(*arguments.get("*", ()), **{k: v for k, v in arguments.items() if k != "*"})


class Move:
    """Gives each thing's counterpart on the `new` mesh, and the same one each time.

    `points` are those of the `old` mesh when it has the new one's shape, if they are not its own.
    """

    def __init__(self, old: Any, new: Any, points: Any = None) -> None:
        if old is not None and not _is_mesh(new):
            raise InputError(f"`on` takes a fem.Mesh, not a {type(new).__name__}.")
        self.old, self.new, self.points = old, new, points
        self._source = old if points is None else old.moved(points)
        self._made: dict[int, tuple[Any, Any]] = {id(old): (old, new)}
        self._matrices: dict[Any, Any] = {}

    def __call__(self, thing: Any) -> Any:
        if id(thing) not in self._made:
            self._made[id(thing)] = thing, remade(thing, self)
        return self._made[id(thing)][1]

    def holds(self, space: Any) -> bool:
        return hasattr(space, "mesh") and space.mesh is self.old

    def matrix(self, space: Any) -> Any:
        """From the DoFs of a space on the old mesh to those of its counterpart."""
        space = space.collapse() if hasattr(space, "root") else space
        if space not in self._matrices:
            source = space if self.points is None else space.on(self._source)
            self._matrices[space] = self(space).transfer_matrix(source)
        return self._matrices[space]

    def values(self, space: Any, given: Any, dofs: Any = None) -> Any:
        """(..., dim) values interpolated, and anything else as it is.

        Values may be known at some `dofs` only. Infinite ones reach as far as their DoFs do.
        """
        if not self.holds(space) or given is None or callable(given):
            return self(given)
        old = as_tensor(given, None).numpy(force=True)
        if old.shape[-1:] != (space.dim if dofs is None else len(dofs),):
            return given
        matrix = self.matrix(space) if dofs is None else weighted_mean(self.matrix(space), dofs)
        rows = old.reshape(-1, old.shape[-1]).T
        new = matrix @ np.where(np.isinf(rows), 0, rows)
        for end in (-np.inf, np.inf):
            new[abs(matrix) @ (rows == end) > 1e-9] = end
        return new.T.reshape(*old.shape[:-1], -1)


def weighted_mean(matrix: Any, dofs: Any) -> Any:
    """The columns `dofs` of an interpolation, scaled so that it still keeps constants."""
    matrix = matrix[:, np.asarray(dofs)].tocsr()
    sums = np.asarray(matrix.sum(axis=1)).ravel()
    return matrix.multiply(1 / np.where(abs(sums) > 1e-9, sums, 1)[:, None]).tocsr()


@singledispatch
def remade(thing: Any, move: Move) -> Any:
    """What is none of ours stays as it is. `fem` registers UFL's classes."""
    return thing.__remade__(move) if isinstance(thing, Defined) else _each(move, thing)


def moved_arguments(thing: Defined, move: Move, field: Callable | None = None) -> dict[str, Any]:
    """`field` moves those of its `dof_arguments`."""
    field = field or partial(move.values, getattr(thing, "space", None))
    given = arguments_of(thing).items()
    return {k: field(v) if k in thing.dof_arguments else move(v) for k, v in given}


def _each(function: Callable[[Any], Any], thing: Any) -> Any:
    """A container with the function applied to its members. Anything else stays as it is."""
    if type(thing) in (list, tuple, set):
        return type(thing)(map(function, thing))
    if type(thing) is dict:
        return {function(key): function(value) for key, value in thing.items()}
    if type(thing) is partial:
        return partial(thing.func, *function(thing.args), **function(thing.keywords))
    return thing


def _is_mesh(thing: Any) -> bool:
    return hasattr(thing, "refined")
