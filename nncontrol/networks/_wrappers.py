"""What goes around a law's network: its units and its sign. Both keep it monotone or convex."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError
from nncontrol._core.space import as_tensor

_SOFTPLUS_IS_ONE = math.log(math.e - 1)


def softplus(x: Tensor) -> Tensor:
    """Torch's turns into x at 20, with a jump of 2e-9. At 40 the jump is below rounding."""
    return nn.functional.softplus(x, threshold=40)


class Wrapper(nn.Module):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise InputError(
                f"{type(self).__name__} goes around a network, such as MLP(1, 1), not around "
                f"{network!r:.60}."
            )
        self.network = network


class Scaled(Wrapper):
    """Lets a network work with numbers near 1, whatever the units: `size * network(scaled x)`.

    Args:
        network: A module from (n, k) to (n,) or (n, m).
        ranges: For each of the k operands, the two values that become -1 and 1. They need only be
            rough. A pair in falling order turns a rising network into a falling law.
        size: The typical size of the law's value, or of each of its m entries.

    Examples:
        >>> networks.Scaled(torch.nn.Identity(), [(300, 500)], 40)(torch.tensor([[450]])).item()
        20.0
    """

    ranges: Tensor
    size: Tensor

    def __init__(self, network: nn.Module, ranges: Any, size: Any = 1.0) -> None:
        super().__init__(network)
        ends, sizes = torch.atleast_2d(as_tensor(ranges)), as_tensor(size).squeeze()
        if ends.shape[1:] != (2,) or not (ends.isfinite().all() and ends.diff().all()):
            raise InputError(
                "`ranges` needs two different finite numbers for each operand, as in "
                f"[(300, 1200)], not {ranges!r:.60}."
            )
        if sizes.ndim > 1 or not (sizes.isfinite() & (sizes > 0)).all():
            raise InputError(f"`size` must be a positive number, or several, not {size!r:.60}.")
        self.register_buffer("ranges", ends)
        self.register_buffer("size", sizes)

    def forward(self, operands: Tensor) -> Tensor:
        if operands.shape[-1:] != self.ranges.shape[:1]:
            raise InputError(
                f"Scaled has {len(self.ranges)} `ranges`, one for each operand, but is given rows "
                f"of shape {tuple(operands.shape)}."
            )
        first, last = self.ranges.unbind(1)
        return self.size * self.network((operands - (first + last) / 2) * (2 / (last - first)))


class Positive(Wrapper):
    """A softplus of the network, shifted so that an output of 0 gives 1. Put it inside `Scaled`.

    With `log` it is the exponential instead, for a law that spans several powers of ten.

    Examples:
        >>> networks.Positive(torch.nn.Identity())(torch.tensor([-3.0, 0.0, 3.0]))
        tensor([0.0821, 1.0000, 3.5699])
    """

    def __init__(self, network: nn.Module, *, log: bool = False) -> None:
        super().__init__(network)
        self.log = log

    def forward(self, operands: Tensor) -> Tensor:
        y = self.network(operands)
        # Far below zero, both underflow.
        return (y.exp() if self.log else softplus(y + _SOFTPLUS_IS_ONE)) + torch.finfo(y.dtype).tiny
