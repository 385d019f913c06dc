"""Controls with one parameter for each DoF of a field."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.space import as_tensor
from nncontrol.controls._support import Support
from nncontrol.controls._vector import Numbers, VectorControl, fit_prior
from nncontrol.data import Measurements, as_space

if TYPE_CHECKING:
    from nncontrol.priors import Prior

FieldValues = Numbers | Callable[..., Any]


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
        prior: A `priors.Matern` or `priors.Gaussian` of the values themselves, with `log` too. Its
            penalty joins the regularisation, and the optimiser measures its steps by it.
    """

    support: Support

    def __init__(
        self,
        space: Any,
        start: FieldValues | None = None,
        *,
        lower: FieldValues | None = None,
        upper: FieldValues | None = None,
        log: bool = False,
        truth: FieldValues | None = None,
        samples: Measurements | None = None,
        times: Any = None,
        prior: Prior | None = None,
    ) -> None:
        support = space if isinstance(space, Support) else Support(space, times=times)
        given = {"start": start, "lower": lower, "upper": upper, "truth": truth}
        entries = support.settings(given, log)
        if start is None:
            entries["start"] = first = support.entries(0.0, "start")
            assert first is not None
            if (own := fit_prior(prior, first.shape, support)) is not None:
                bounds = entries["lower"], entries["upper"]
                entries["start"] = own.mean if bounds == (None, None) else own.mean.clamp(*bounds)
                if log and (entries["start"] <= 0).any():
                    raise InputError(
                        "A prior is of the values themselves, so with `log=True` give a positive "
                        "mean or `start`. For a prior of the logarithm, leave `log` out and write "
                        "exp(m) in the form."
                    )
        super().__init__(**entries, log=log)
        self.support, self.times, self.prior = support, support.times, prior
        self._settings = {**entries, "log": log, "samples": samples}
        if self.truth is not None:
            self.truth = support.extend(self.truth)

    def value(self) -> Tensor:
        return self.support.extend(super().value())

    def _set_bounds(self) -> None:
        """Takes up the bounds in `_settings`."""
        for key in ("lower", "upper"):
            if (bound := self._settings[key]) is not None:
                setattr(self, key, bound.to(self.parameter))

    def _plain_metric(self) -> Any:
        return self.support.metric()


class InitialConditionControl(FieldControl):
    """An unknown initial state, which a time-stepping layer takes as its first input.

    The DoFs under the Dirichlet conditions `bcs` are no parameters: they hold their boundary
    values, so that the initial state is compatible. The rest is as for `FieldControl`.
    """

    def __init__(
        self,
        space: Any,
        start: FieldValues | None = None,
        *,
        bcs: Sequence[Any] = (),
        **settings: Any,
    ) -> None:
        if settings.get("times") is not None:
            raise InputError("An initial condition has no `times`. Use a `FieldControl`.")
        space = as_space(space)
        rest = torch.zeros(space.dim, dtype=torch.float64)
        free = np.ones(space.dim, dtype=bool)
        for bc in bcs:
            rest[bc.dofs.tolist()], free[bc.dofs] = as_tensor(bc.values()), False
        support = Support(space, np.flatnonzero(free) if bcs else None, rest)
        super().__init__(support, start, **settings)


class BoundaryControl(FieldControl):
    """An unknown field on part of the boundary: a Neumann flux or a Dirichlet value.

    Only the DoFs on the facets `where` ("boundary", a tag or a predicate of points) are
    parameters. The value has shape (space.dim,) and is zero at all others. The rest is as for
    `FieldControl`.
    """

    def __init__(
        self, space: Any, where: Any, start: FieldValues | None = None, **settings: Any
    ) -> None:
        space = as_space(space)
        if not hasattr(space, "boundary_dofs"):
            raise InputError(
                "A `BoundaryControl` needs a `fem.FunctionSpace`, to find its facets. "
                "With bare points, give the boundary's points to a `FieldControl`."
            )
        dofs = space.boundary_dofs(where)
        if not len(dofs):
            raise InputError(f"The space has no DoF on the facets {where!r}.")
        support = Support(space, dofs, where=where, times=settings.pop("times", None))
        super().__init__(support, start, **settings)
