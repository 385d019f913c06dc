"""Controls with one parameter for each DoF of a field."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from nncontrol._core.errors import InputError
from nncontrol._core.space import as_tensor
from nncontrol.controls._support import Support, as_support
from nncontrol.controls._vector import Numbers, VectorControl, fit_prior
from nncontrol.data import Measurements, as_space
from nncontrol.priors import Prior

FieldValues = Numbers | Callable[..., Any] | None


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
        prior: Prior | None = None,
    ) -> None:
        support = as_support(space, times)
        low, high, known = support.settings(lower, upper, truth, log)
        first = support.entries(0.0 if start is None else start, "start")
        if start is None and (own := fit_prior(prior, first.shape, support)) is not None:
            first = own.mean if low is None and high is None else own.mean.clamp(low, high)
            if log and (first <= 0).any():
                raise InputError(
                    "A prior is of the values themselves, so with `log=True` give a positive "
                    "mean or `start`. For a prior of the logarithm, leave `log` out and write "
                    "exp(m) in the form."
                )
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
        rest, free = torch.zeros(space.dim, dtype=torch.float64), np.ones(space.dim, dtype=bool)
        for bc in bcs:
            rest[bc.dofs.tolist()], free[bc.dofs] = as_tensor(bc.values()), False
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
