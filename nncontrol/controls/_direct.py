"""Controls whose entries are the parameters themselves: numbers, arrays, or the DoFs of a field."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from nncontrol._core.errors import InputError
from nncontrol._core.parts import as_bound, from_parts, to_parts
from nncontrol._core.space import as_tensor, broadcast
from nncontrol.controls._base import FoundWeight
from nncontrol.controls._range import BoundedControl, logarithm
from nncontrol.controls._support import Support, as_support, as_times, check_complex, metric_in_time
from nncontrol.data import Measurements, as_space
from nncontrol.priors import Prior, Seminorm, Weights

Numbers = ArrayLike | Tensor | Callable[[float], Any]
FieldValues = Numbers | Callable[..., Any] | None


class VectorControl(BoundedControl):
    """An array of unknown numbers, of any shape.

    Args:
        start: The first guess, which gives the shape, and says whether the numbers are complex.
        lower, upper: Bounds, each a number or one for each entry. Complex ones bound each part.
        log: Optimise the logarithm, for positive values of unknown magnitude.
        truth: The true value, if known. It is only used to report the error.
        names: A different name for each entry, for the figures and the summary.
        times: A stepper's times, for amplitudes that are one of its `series`. The value then has
            a first axis for them, which is added if `start` lacks it. `start`, the bounds and
            `truth` may be functions of t, and `names` has a name for each amplitude.
        prior: A `priors.Gaussian` of the values themselves, with `log` too. Its penalty joins the
            regularisation.

    Examples:
        >>> controls.VectorControl(lambda t: [t, 1], lower=0, times=[0, 2]).value().tolist()
        [[0.0, 1.0], [2.0, 1.0]]
    """

    def __init__(
        self,
        start: Numbers,
        *,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        log: bool = False,
        truth: Numbers | None = None,
        names: Sequence[str] | None = None,
        times: Any = None,
        prior: Prior | Seminorm | None = None,
    ) -> None:
        times = as_times(times)
        first = _tabulated(start, times)
        if times is not None and first.shape[:1] != times.shape:
            first = first.expand(len(times), *first.shape)
        check_complex(kind := first.is_complex(), log, times)
        lower, upper = as_bound(lower, "lower", kind), as_bound(upper, "upper", kind)
        low, high, known = (
            x
            if x is None
            else broadcast(_tabulated(x, times, first.ndim).cpu(), first.shape, key, complex=kind)
            for key, x in [("lower", lower), ("upper", upper), ("truth", truth)]
        )
        low, high = (x if x is None else to_parts(x) for x in (low, high))
        super().__init__(to_parts(first), low, high, log, kind)
        self._like = first
        if names is not None:
            self.names = [str(name) for name in names]
            if len(self.names) != (size := (first if times is None else first[0]).numel()):
                raise InputError(f"There are {len(self.names)} names for {size} entries.")
            for name, count in Counter(self.names).items():
                if count > 1:
                    raise InputError(f"{count} entries are named {name!r}. Give each its own name.")
        entries = first.log() if log else to_parts(first).clone()
        self.parameter = nn.Parameter(entries.contiguous())
        self.times, self.truth, self.logarithmic, self.prior = times, known, log, prior

    @property
    def prior(self) -> Any:
        """The prior of the entries that are trained. Setting it replaces the one before."""
        return self._given_prior

    @prior.setter
    def prior(self, prior: Prior | Seminorm | None) -> None:
        self._asked_prior = prior
        self._given_prior = prior = _fit_prior(prior, self._like, self.support)
        self.entry_prior = prior.of_parts() if isinstance(prior, Prior) else None
        self._prior_metric = self.entry_prior
        self.seminorm = prior if isinstance(prior, Seminorm) else None
        self.found = FoundWeight(self.seminorm) if self.seminorm and self.seminorm.rule else None
        if self.entry_prior is not None and self.logarithmic:
            # In a logarithm the prior's curvature changes with the values. The start's will do.
            self._prior_metric = self.entry_prior.divided(self.parameter.detach().exp())

    def value(self) -> Tensor:
        entries = self.parameter.exp() if self.logarithmic else self.parameter
        if self.support is not None:
            return self.support.extend(entries)
        return from_parts(entries).reshape(self._like.shape) if self._like.is_complex() else entries

    def assign(self, source: Any) -> None:
        if self.support is None and not isinstance(source, nn.Module):
            source = _tabulated(source, self.times, self.parameter.ndim)
        super().assign(source)

    def take_settings(self, source: Any, points: Any = None) -> None:
        super().take_settings(source, points)
        if self.support is None:  # They may have been measured on the first shape.
            self.lower, self.upper, self.prior = source.lower, source.upper, source._asked_prior

    @property
    def is_direct(self) -> bool:
        return type(self).value is VectorControl.value

    def parameter_groups(self, with_metric: bool) -> list[dict[str, Any]]:
        lower, upper = self.lower, self.upper
        if self.logarithmic:
            lower, upper = logarithm(lower), logarithm(upper)
        extra = {"lower": lower, "upper": upper}
        if with_metric and (metric := self._metric()) is not None:
            extra["metric"] = metric
        return [group | extra for group in super().parameter_groups(with_metric)]

    def stated(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return self.parameter, self.entries(value)

    def _metric(self) -> Any:
        if self._prior_metric is not None:
            return self._prior_metric
        if self.support is not None:
            return self.support.metric(smooth=self.seminorm is not None)
        return None if self.times is None else metric_in_time(self.times, self.parameter[0].numel())

    def _set_entries(self, entries: Tensor) -> None:
        if not self.is_direct:
            super()._set_entries(entries)
        elif self.logarithmic and (entries <= 0).any():
            raise InputError(f"{self.name} is on a log scale, so it takes only positive values.")
        else:
            self.parameter.copy_(entries.log() if self.logarithmic else entries)


class ScalarControl(VectorControl):
    """One unknown number; its value has shape (), or (len(times),). See `VectorControl`.

    Examples:
        >>> controls.ScalarControl(1.0, log=True).parameter.item()
        0.0
    """

    def __init__(self, start: Numbers, *, times: Any = None, **settings: Any) -> None:
        levels = as_times(times)
        first = _tabulated(start, levels)
        if first.numel() == 1:
            first = first.reshape(())
        elif levels is None:
            raise InputError(f"`start` has {first.numel()} entries: use a `VectorControl`.")
        elif first.shape != levels.shape:
            raise InputError(f"`start` has shape {tuple(first.shape)} for {len(levels)} `times`.")
        super().__init__(first, times=times, **settings)


class FieldControl(VectorControl):
    """An unknown field, such as a force or a coefficient. Its value has shape (space.dim,).

    Args:
        space: A `fem.FunctionSpace`, or the (n, dim) points of a finite difference grid.
        start, lower, upper, truth: Each a number, DoF values or a function of (n, dim) points.
            The start is by default the prior's mean, within the bounds, or else zero.
        log: Optimise the logarithm.
        samples: Measurements of the field itself. With a `sigma` they join the regularisation.
            The data-driven and mixed strategies fit a network to them.
        times: A stepper's times, for one of its `series`. The value is then (len(times),
            space.dim). `start`, the bounds and `truth` may have a row for each time too, or be
            functions of (points, t).
        prior: One of `priors`, which is of the values themselves, with `log` too. Its penalty
            joins the regularisation, and the optimiser measures its steps by it.

    Examples:
        >>> controls.FieldControl([0, 0.5, 1], lambda x: 2 * x[:, 0], lower=0).value().tolist()
        [0.0, 1.0, 2.0]
    """

    support: Support

    def __init__(
        self,
        space: Any,
        start: FieldValues = None,
        *,
        lower: FieldValues = None,
        upper: FieldValues = None,
        log: bool = False,
        truth: FieldValues = None,
        samples: Measurements | None = None,
        times: Any = None,
        prior: Prior | Seminorm | None = None,
    ) -> None:
        support = as_support(space, times)
        low, high, known = support.settings(lower, upper, truth, log)
        first = support.entries(0.0 if start is None else start, "start")
        like = support.joined(first)
        if start is None and isinstance(own := _fit_prior(prior, like, support), Prior):
            first = to_parts(own.mean)
            first = first if low is None and high is None else first.clamp(low, high)
            if log and (first <= 0).any():
                raise InputError(
                    "A prior is of the values themselves, so with `log=True` give a positive "
                    "mean or `start`. For a prior of the logarithm, leave `log` out and write "
                    "exp(m) in the form."
                )
        first, low, high = map(support.joined, (first, low, high))
        super().__init__(first, lower=low, upper=high, log=log)
        self.support, self.times, self.truth, self.samples = support, support.times, known, samples
        self.prior = prior


class InitialConditionControl(FieldControl):
    """An unknown initial state: a layer's first input, unless its name is that of another.

    The DoFs under the Dirichlet conditions `bcs` are no parameters: they hold their boundary
    values, so that the initial state is compatible. The rest is as for `FieldControl`.

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 2), ("Lagrange", 1))
        >>> left = fem.DirichletBC(V, 5.0, "left")
        >>> controls.InitialConditionControl(V, 1.0, bcs=[left]).value().tolist()
        [5.0, 1.0, 1.0]
    """

    def __init__(
        self, space: Any, start: FieldValues = None, *, bcs: Sequence[Any] = (), **settings: Any
    ) -> None:
        if settings.get("times") is not None:
            raise InputError("An initial condition has no `times`. Use a `FieldControl`.")
        space = as_space(space)
        kind = getattr(space, "complex", False)
        rest, free = as_tensor(np.zeros(space.dim), kind), np.ones(space.dim, dtype=bool)
        for bc in bcs:
            rest[bc.dofs.tolist()], free[bc.dofs] = as_tensor(bc.values(), kind), False
        support = Support(space, np.flatnonzero(free) if bcs else None, rest)
        super().__init__(support, start, **settings)

    def place_in(self, layer: Any) -> int | None:
        return 0


class BoundaryControl(FieldControl):
    """An unknown field on part of the boundary: a Neumann flux or a Dirichlet value.

    Only the DoFs on the facets `where` ("boundary", a tag or a predicate of points) are
    parameters. The value has shape (space.dim,) and is zero at all others. The rest is as for
    `FieldControl`.

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 2), ("Lagrange", 1))
        >>> controls.BoundaryControl(V, "right", 3.0).value().tolist()
        [0.0, 0.0, 3.0]
    """

    def __init__(self, space: Any, where: Any, start: FieldValues = None, **settings: Any) -> None:
        space = as_space(space)
        if not hasattr(space, "boundary_dofs"):
            raise InputError(
                "A `BoundaryControl` needs a `fem.FunctionSpace`, to find its facets. "
                "With bare points, give the boundary's points to a `FieldControl`."
            )
        if not len(dofs := space.boundary_dofs(where)):
            raise InputError(f"The space has no DoF on the facets {where!r}.")
        support = Support(space, dofs, where=where, times=settings.pop("times", None))
        super().__init__(support, start, **settings)


def _fit_prior(prior: Any, like: Tensor, support: Support | None) -> Any:
    if prior is None:
        return None
    if not isinstance(prior, Prior | Seminorm | Weights):
        raise InputError(f"`prior` must be a priors.Matern or the like, not {prior!r:.60}.")
    if support is not None:
        support.need_values("A control with a prior")
    return prior.for_control(like, support)


def _tabulated(given: Any, times: Any, ndim: int = 1) -> Tensor:
    """Numbers, or a function of t at `times`. If that gives one, it is for every amplitude."""
    if times is None or not callable(given):
        return as_tensor(given, None)
    table = torch.stack([as_tensor(given(t), None) for t in times.tolist()])
    return table if table.ndim > 1 else table.reshape(-1, *[1] * (ndim - 1))
