"""The plain modules that `export` gives. They use nothing but torch's own operations."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from nncontrol.controls._piecewise import Piecewise
from nncontrol.networks import call_network


class Field(nn.Module):
    """From (n, dim) points, with any time as one more column, to (n,) or (n, components)."""

    example_input_array: tuple[Tensor, ...]

    def __init__(self, support: Any, **buffers: Tensor | None) -> None:
        super().__init__()
        self.complex = support.complex
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor)

    def forward(self, points: Tensor) -> Tensor:
        values = self.parts(points.to(next(self.buffers())))
        if self.complex:
            return torch.complex(_by_row(values[:, ::2]), _by_row(values[:, 1::2]))
        return _by_row(values)

    def parts(self, points: Tensor) -> Tensor:
        raise NotImplementedError


class NetworkField(Field):
    """A network of single points, between its scaling and its bounds."""

    centre: Tensor
    radius: Tensor

    def __init__(self, support: Any, centre: Tensor, radius: Tensor, *parts: Any) -> None:
        super().__init__(support, centre=centre, radius=radius)
        self.network, self.modes, self.columns, self.bounds = parts

    def parts(self, points: Tensor) -> Tensor:
        output = call_network(self.network, self.modes, (points - self.centre) / self.radius)
        return self.bounds(output.to(points.dtype).reshape(points.shape[0], -1)[:, self.columns])


class MeshField(Field):
    """A field that is given by its values at the `points` of a `Piecewise`, at each of `times`."""

    values: Tensor
    times: Tensor | None

    def __init__(self, support: Any, cells: Piecewise, values: Tensor) -> None:
        times = None if support.times is None else values.new_tensor(support.times)
        super().__init__(support, values=values, times=times)
        self.cells = cells

    def parts(self, points: Tensor) -> Tensor:
        if (times := self.times) is None:
            return self.cells(points, self.values)
        levels = self.cells(points[:, :-1], self.values).unflatten(1, (len(times), -1))
        step = (points[:, -1:] >= times[1:-1]).sum(1, keepdim=True)
        share = (points[:, -1:] - times[step]) / (times[step + 1] - times[step])
        share = share.where((share - 0.5).abs() < 0.501, torch.nan)
        index = step[:, :, None].expand(-1, 1, levels.shape[2])
        before, after = (levels.gather(1, index + i)[:, 0] for i in (0, 1))
        return (1 - share) * before + share * after


class Law(nn.Module):
    """From (n, k) operands to (n,), or (n, m) for m > 1 values."""

    def __init__(self, law: nn.Module) -> None:
        super().__init__()
        self.law = law

    def forward(self, operands: Tensor) -> Tensor:
        values = self.law(operands.to(next(self.parameters()).dtype))
        return _by_row(values.reshape(operands.shape[0], -1))


def _by_row(values: Tensor) -> Tensor:
    return values[:, 0] if values.shape[1] == 1 else values  # ONNX's `squeeze` would not look.


def taken_away(module: nn.Module) -> Any:
    """A copy on the CPU that further training leaves alone, with no dropout and no gradients."""
    return copy.deepcopy(module).cpu().eval().requires_grad_(False)
