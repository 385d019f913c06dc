"""A prior on a network's weights."""

from numbers import Real
from typing import Any

from torch import Tensor

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.optim import Objective, squares
from nncontrol.priors._seminorm import RULES, Penalty


class Weights(Penalty):
    """Each trained weight is Gaussian, around the value that it had when the prior was given.

    The unit of a matrix or a kernel is the root mean square of those values, and that of a bias
    is 1. So one `sigma` suits all layers.

    Args:
        sigma: The standard deviation in those units; "evidence", for that of the greatest marginal
            likelihood; or "discrepancy", for that at which the misfit matches the noise.

    Attributes:
        weight: The factor of the penalty, 1 / sigma². It is None until a fit has begun to find it.

    Examples:
        >>> prior = priors.Weights(0.5)
        >>> controls.NeuralControl([0, 0.5, 1], prior=prior).prior.weight
        4.0
    """

    is_gaussian = True
    # Under a far narrower prior a network is nearly linear, and the evidence has a lesser maximum.
    first_weight = 1.0

    def __init__(self, sigma: float | str = "evidence") -> None:
        number = isinstance(sigma, Real) and not isinstance(sigma, bool)
        if not (1e-150 < float(sigma) < 1e150 if number else sigma in RULES):
            raise InputError(
                'The `sigma` of the weights is a positive number, "evidence" or "discrepancy", '
                f"not {sigma!r:.60}."
            )
        super().__init__(float(sigma) ** -2 if number else sigma)

    @property
    def sigma(self) -> float | None:
        return self.weight and self.weight**-0.5

    # The rest is for the other packages. Values are the weights' changes, in their units.

    def integral(self, values: Tensor) -> Objective:
        return squares(values)

    def of_height(self, height: float, like: Tensor) -> float:
        return like.numel() * height**2

    def for_control(self, like: Any, support: Any) -> Any:
        raise UnsupportedError(
            "`priors.Weights` is for a network or a module, and this control has neither. "
            "Give it a `priors.Matern` or `Gaussian`, or make it a network."
        )
