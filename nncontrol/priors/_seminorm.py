"""Priors with a weight that a fit may have to find, and those on a field's gradient alone."""

from __future__ import annotations

import copy
from functools import cached_property
from numbers import Real
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from torch import Tensor

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.parts import to_parts
from nncontrol._core.product import SparseProduct
from nncontrol._core.space import as_tensor, real_space
from nncontrol._core.transfer import Defined
from nncontrol.optim import Objective, norm, squares

RULES = ("discrepancy", "evidence")


class Penalty(Defined):
    """A weight times an `integral`.

    Attributes:
        rule: "discrepancy" or "evidence", if the weight is a fit's to find.
        is_gaussian: Whether the penalty is a sum of squares.
    """

    is_gaussian: ClassVar[bool]
    first_weight: ClassVar[float | None] = None  # Where a search starts, if that needs no data.

    def __init__(self, weight: float | str) -> None:
        self.rule = weight if isinstance(weight, str) and weight in RULES else None
        if self.rule == "evidence" and not self.is_gaussian:
            raise UnsupportedError(
                'Total variation is no Gaussian, so it has no evidence. Use "discrepancy".'
            )
        self._shared = SimpleNamespace()  # with its copy for a boundary
        self.weight = None if self.rule else weight

    @property
    def weight(self) -> Any:
        """The number. One that a rule is to find is None until a fit has begun."""
        return self._shared.weight

    @weight.setter
    def weight(self, weight: Any) -> None:
        number = isinstance(weight, Real) and not isinstance(weight, bool)
        if not ((number and 0 < weight < np.inf) or (weight is None and self.rule)):
            raise InputError(
                'A prior\'s `weight` must be a positive, finite number, or be made "discrepancy" '
                f'or "evidence", not {weight!r:.60}.'
            )
        self._shared.weight = weight and float(weight)

    def penalty(self, values: Tensor) -> Objective:
        """The weight times the integral, for (..., space.dim) values."""
        if self.weight is None:
            raise InputError(
                f'The weight "{self.rule}" is not known yet. A fit finds it, if this is the '
                "`prior=` of a control. In a `regularization` of your own, give a number."
            )
        return self.weight * self.integral(values)

    # The rest is for the other packages of nncontrol.

    def integral(self, values: Tensor) -> Objective:
        raise NotImplementedError

    def of_height(self, height: float, like: Tensor) -> float:
        """The `integral` of a broad change of this height, in values like these."""
        raise NotImplementedError


class Seminorm(Penalty):
    """What `Smooth` and `TotalVariation` share."""

    def __init__(self, space: Any, weight: float | str) -> None:
        self.space = space.collapse() if hasattr(space, "root") else space
        if not hasattr(self.space, "cell_dofs"):
            raise UnsupportedError(
                f"{type(self).__name__} needs a `fem.FunctionSpace`, not a {type(space).__name__}."
            )
        super().__init__(weight)
        self._operators = self._assemble(None)

    def of_height(self, height: float, like: Tensor) -> float:
        points = real_space(self.space).dof_coordinates
        ramp = as_tensor(np.linalg.norm(points - points.min(axis=0), axis=1))
        return float(self.integral(ramp / ramp.max() * height))

    def integral(self, values: Tensor) -> Objective:
        if (values := to_parts(values)).shape[-1:] != (size := self._operators[0][0].shape[1],):
            raise InputError(f"The prior is of {size} values, not of shape {tuple(values.shape)}.")
        total = Objective()
        for matrix, transpose, width in self._operators:
            rows = SparseProduct.apply(values, matrix, transpose)
            total += squares(rows) if self.is_gaussian else norm(rows.reshape(-1, width), dim=-1)
        return total

    @cached_property
    def matrix(self) -> Any:
        """All the `integral`'s rows, by all the space's DoFs."""
        return sparse.vstack([matrix for matrix, *_ in self._operators], "csr")

    def for_control(self, like: Any, support: Any) -> Self:
        if support is None or support.times is not None:
            raise UnsupportedError(
                f"{type(self).__name__} is the `prior` of a field with no `times`. For a field in "
                "time, return its `penalty(values)` from `regularization`."
            )
        if not (hasattr(support.space, "cell_dofs") and support.space == self.space):
            raise InputError("The prior must be on the same function space as its control.")
        if support.where is None:
            return self
        other = copy.copy(self)
        vars(other).pop("matrix", None)
        other._operators = self._assemble(support.where)
        return other

    def _assemble(self, where: Any) -> list[tuple[Any, Any, int]]:
        from nncontrol.fem import gradient_rows

        if not (parts := gradient_rows(self.space, where, 2 if self.is_gaussian else 1)):
            raise InputError("The space holds only constants, which have no gradient.")
        return [(matrix, matrix.T.tocsr(), width) for matrix, width in parts]


class Smooth(Seminorm):
    """`weight` × ∫|∇m|². For a field with jumps, that is of a gradient which includes them.

    Args:
        space: A `fem.FunctionSpace` of Lagrange or DG elements, or a sub-space.
        weight: A number; "discrepancy", for that at which the misfit matches the noise; or
            "evidence", for that of the greatest marginal likelihood.

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("DG", 0))
        >>> priors.Smooth(V, 2.0).penalty(V.interpolate(lambda x: 3 * x[:, 0])).value.round().item()
        18.0
    """

    is_gaussian = True


class TotalVariation(Seminorm):
    """`weight` × (∫|∇m| + ∫|jump of m|), which keeps edges. As `Smooth`, but with no "evidence".

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("DG", 0))
        >>> float(priors.TotalVariation(V, 2.0).penalty(torch.tensor([0.0, 0.0, 3.0, 3.0])))
        6.0
    """

    is_gaussian = False
