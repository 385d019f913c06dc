"""The flat vector x that is sampled, and the controls' parameters that it stands for.

x holds the free entries. Those of a vector with `log=True` are logarithms. A field is always in its
own values, where its prior is Gaussian. Entries that linear equalities tie to others are left out.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import linalg, sparse
from torch import Tensor

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.parts import count_parts
from nncontrol._core.space import as_tensor
from nncontrol.controls import Control
from nncontrol.optim import Cholesky, Variables, flatten

Array = np.ndarray
_NOTHING = "There is nothing to sample: every control is frozen or fixed."


class Affine(NamedTuple):
    """x ↦ matrix x + shift."""

    matrix: Array
    shift: Array

    def __call__(self, x: Array) -> Array:
        return self.matrix @ x + self.shift

    def rows(self, chosen: Array) -> "Affine":
        return Affine(self.matrix[chosen], self.shift[chosen])


class Pinned(Cholesky):
    """The root of a `Smooth` prior that is made proper, by holding a value in each of its parts."""

    def __init__(self, part: Any) -> None:
        part.seminorm.penalty(value := part.value().detach())  # It needs its weight by now.
        root = part.seminorm.matrix[:, part.entries(torch.arange(count_parts(value))).numpy()]
        free = part.seminorm.weight * (root.T @ root)
        firsts = np.unique(sparse.csgraph.connected_components(free)[1], return_index=True)[1]
        pins = free.diagonal() * np.isin(range(free.shape[0]), firsts)
        self.mean, self._precision = part.entries(value).clone(), free + sparse.diags(pins)
        super().__init__(self._precision, definite=True)

    def whiten(self, offsets: Tensor) -> Tensor:
        return self.colour_t(torch.from_numpy(offsets.numpy() @ self._precision))


class Coordinates:
    """Of the controls that are not frozen.

    Attributes:
        lower, upper, start: (size,).
        spread: (size,), the prior's deviation, or zero.
        log: (size,), True where x is a logarithm.
        fields: Each field's or network's place in x, with its prior or what stands in for that.
        has_weights: Whether x holds a network's weights, of which many give the same field.
        plain: The places in x that belong to no field.
        walls: The excesses of linear inequalities, which hold where those are not positive.
    """

    def __init__(self, control: Control) -> None:
        self.control, parts = control, control.unknowns().items()
        self._parts = {name: _checked(name, p) for name, p in parts if p.parameter_groups(False)}
        if not self._parts:
            raise InputError(_NOTHING)
        self.variables = variables = Variables(control.parameter_groups(False))
        self._blocks = [block for item in self._parts.items() for block in _blocks(*item)]
        self._owners = np.repeat(range(len(self._blocks)), [b.size for b in self._blocks])
        self.has_weights = any(hasattr(p.seminorm, "sigma") and p.is_penalised() for _, p in parts)
        start = variables.read().clamp(variables.lower, variables.upper)
        self._table = torch.stack([variables.lower, variables.upper, start]).numpy()
        self._select(self._table[0] < self._table[1])
        self.walls = self._ties = Affine(np.zeros((0, self.size)), np.zeros(0))
        self._tied = np.zeros(0, int)

    def read(self) -> Array:
        return self._of_parameters(self.variables.read().numpy()).clip(self.lower, self.upper)

    def write(self, x: Array) -> None:
        whole = self._table[2].copy()
        whole[self._free] = np.log(x, out=x.copy(), where=self._exponential)
        if len(self._tied):
            whole[self._tied] = self._ties(x).clip(*self._table[:2, self._tied])
        self.variables.write(torch.from_numpy(whole))

    def gradient(self, value: Tensor, x: Array) -> Array:
        """That in x of a value which was computed from the parameters."""
        tensors = self.variables.tensors
        parts = torch.autograd.grad(value, tensors, retain_graph=True, materialize_grads=True)
        whole = flatten(parts).numpy()
        gradient = whole[self._free] / np.where(self._exponential, x, 1)
        return gradient + whole[self._tied] @ self._ties.matrix if len(self._tied) else gradient

    def in_x(self, hessian: Callable[[Tensor], Tensor], x: Array, moves: Array) -> Array:
        """A Gauss-Newton Hessian in the parameters, times rows of x. No entry may be tied."""
        whole, values = np.zeros((len(moves), len(self._free))), np.where(self._exponential, x, 1)
        whole[:, self._free] = moves / values
        return hessian(torch.from_numpy(whole)).numpy()[:, self._free] / values

    def sum_of_logarithms(self) -> Tensor:
        """Of those in x, with its graph."""
        whole = flatten(self.variables.tensors)
        return whole[np.flatnonzero(self._free)[self.log]].sum()

    @torch.no_grad()
    def values(self, points: Array, **more: Callable[[], Tensor]) -> dict[str, Tensor]:
        """(chains, draws, size) as each control's own values and `more`, (chains, draws, ...)."""
        lead, parts = points.shape[:-1], self.control.unknowns().items()
        readers = {name: part.value for name, part in parts} | more
        found = {name: as_tensor(read(), None).cpu() for name, read in readers.items()}
        found = {name: value.new_empty(*lead, *value.shape) for name, value in found.items()}
        for index in np.ndindex(lead):
            self.write(points[index])
            for name, read in readers.items():
                found[name][index] = read()
        return found

    def names(self, places: Any = slice(None)) -> list[str]:
        """The controls that these places in x belong to."""
        owners = np.unique(self._owners[self._free][places])
        return list(dict.fromkeys(self._blocks[i].name for i in owners))

    def allows(self, x: Array) -> bool:
        return bool(((self.lower <= x) & (x <= self.upper)).all() and (self.walls(x) <= 0).all())

    def tie(self, equalities: Affine) -> bool:
        """Solves for some numbers, whose bounds become walls. False if that is not enough."""
        numbers, sizes = self.plain[~self.log[self.plain]], np.where(self.start, abs(self.start), 1)
        scales = abs(equalities.matrix * sizes).max(axis=1, keepdims=True)
        rows = equalities.matrix * sizes / scales
        # Columns are nearly balanced, so that the rank does not depend on the units.
        rows /= abs(rows).max(axis=0).clip(1e-200) ** 0.75
        pivots, chosen = numbers[_independent(rows[:, numbers])], _independent(rows.T)
        if len(pivots) < len(chosen):
            return False
        # From here on, a last column holds the shifts.
        system = (np.column_stack(equalities) / scales)[chosen]
        ties = -np.linalg.solve(system[:, pivots], np.delete(system, pivots, axis=1))
        unit = (pivots[:, None] == np.arange(self.size)) * 1.0
        walls = np.vstack([self.walls.matrix, -unit, unit])
        shifts = np.r_[self.walls.shift, self.lower[pivots], -self.upper[pivots]]
        own = np.delete(np.column_stack([walls, shifts]), pivots, axis=1)
        walls = own + walls[:, pivots] @ ties
        walls[abs(walls) < 1e-13 * abs(own)] = 0
        walls = walls[np.isfinite(shifts) & walls[:, :-1].any(axis=1)]
        self.walls, self._ties = (Affine(rows[:, :-1], rows[:, -1]) for rows in (walls, ties))
        self._tied = np.flatnonzero(self._free)[pivots]
        self._select(self._free & ~np.isin(range(len(self._free)), self._tied))
        return True

    def _select(self, free: Array) -> None:
        """Makes x of these entries of the parameters."""
        self._free, self.size, owners = free, int(free.sum()), self._owners[free]
        if not self.size:
            raise InputError(_NOTHING)
        blocks, ends = self._blocks, np.searchsorted(owners, range(len(self._blocks) + 1))
        log, field = np.array([(b.log, b.root is not None) for b in blocks], bool)[owners].T
        self.log, self._exponential, self.plain = log & ~field, log & field, np.flatnonzero(~field)
        self.lower, self.upper, self.start = map(self._of_parameters, self._table)
        self.spread = np.hstack([block.spread for block in blocks])[free]
        spans = zip(map(slice, ends, ends[1:]), blocks, strict=True)
        self.fields = [(span, block.root) for span, block in spans if block.root is not None]

    def _of_parameters(self, whole: Array) -> Array:
        x = whole[self._free]
        x[self._exponential] = np.exp(x[self._exponential]).clip(1e-150)
        return x


class _Block(NamedTuple):
    """A group of a control's parameters. A field or a network has the `root` of its prior."""

    name: str
    size: int
    log: bool
    root: Any
    spread: Array


def _blocks(name: str, part: Any) -> list[_Block]:
    if not part.is_direct:
        priors = part.group_priors()
        return [_Block(name, p.mean.numel(), False, p, p.sigma.numpy().ravel()) for p in priors]
    prior, size = part.entry_prior, part.parameter.numel()
    spread = np.zeros(size) if prior is None else prior.sigma.numpy().ravel()
    root = (prior or Pinned(part)) if part.support else None
    return [_Block(name, size, part.logarithmic, root, spread)]


def _checked(name: str, part: Any) -> Any:
    if not part.is_direct:
        freeze = "To hold it fixed, freeze it with `requires_grad_(False)`."
        if not (priors := part.group_priors()):
            raise UnsupportedError(
                f"{name} is a {type(part).__name__}, which cannot be sampled. Scalars and vectors "
                f"can, and fields, networks and laws with a prior. {freeze}"
            )
        if None in priors:
            raise UnsupportedError(
                f"{name} cannot be sampled without a prior on all that it trains: a "
                f"`priors.Weights` on weights, and a `priors.Gaussian` on a latent. {freeze}"
            )
        return part
    if part.seminorm and not part.seminorm.is_gaussian:
        raise UnsupportedError(
            f"The field {name} cannot be sampled with total variation as its only prior. Give it a "
            "`priors.Matern`, and return the variation's `penalty` from `regularization`."
        )
    if part.support is not None and part.prior is None:
        raise InputError(
            f"The field {name} has no prior, so its posterior would depend on the mesh, or not "
            "exist. Add one, as in `FieldControl(V, prior=priors.Matern(V, sigma, length, mean))`."
        )
    if part.support is not None and torch.as_tensor(operator.eq(*part.limits())).any():
        raise UnsupportedError(f"The field {name} cannot be sampled where its bounds are equal.")
    return part


def _independent(matrix: Array) -> Array:
    """As many of its columns as its rank."""
    if not matrix.size:
        return np.zeros(0, int)
    triangle, order = linalg.qr(matrix, mode="r", pivoting=True)
    return order[: (abs(triangle.diagonal()) > 1e-11).sum()]
