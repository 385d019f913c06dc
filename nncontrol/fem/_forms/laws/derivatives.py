"""Products with the derivatives of a torch function, for laws and for policies."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

Arrays = dict[int, np.ndarray]


@contextmanager
def recording() -> Iterator[None]:
    """The derivatives by the operands are part of the solve, even where no gradient is wanted."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def grad(
    outputs: Sequence[Tensor],
    inputs: Sequence[Tensor],
    weights: Sequence[Tensor],
    create_graph: bool = False,
) -> Sequence[Tensor]:
    """Torch's, for outputs that may not depend on the inputs at all."""
    live = [pair for pair in zip(outputs, weights, strict=True) if pair[0].requires_grad]
    if not live:
        return [torch.zeros_like(x) for x in inputs]
    outputs, weights = zip(*live, strict=True)
    return torch.autograd.grad(outputs, inputs, weights, True, create_graph, materialize_grads=True)


def loop(function: Callable[..., Sequence[Tensor]], *tensors: Tensor) -> Sequence[Tensor]:
    """What `torch.func.vmap(function)(*tensors)` gives, for any function."""
    results = [function(*slices) for slices in zip(*tensors, strict=True)]
    return [torch.stack(column) for column in zip(*results, strict=True)]


class Graph:
    """The call `value = function(*inputs.values())`, recorded for the inputs that are `moving`.

    Tangents are shaped like their inputs, and weights like the value, with one more axis at the end
    for k directions. `each` runs through those as `loop` does.
    """

    @recording()
    def __init__(
        self,
        function: Callable[..., Tensor],
        inputs: Arrays,
        moving: Collection[int],
        each: Callable[..., Sequence[Tensor]] = loop,
    ) -> None:
        tensors = {i: as_tensor(array) for i, array in inputs.items()}
        self._moving, self._each = {i: tensors[i].requires_grad_() for i in moving}, each
        self.value = function(*tensors.values())

    @recording()
    def jvp(self, tangents: Arrays) -> np.ndarray:
        # Reverse mode twice over, because more modules have that than forward mode.
        weight = torch.zeros_like(self.value, requires_grad=True)
        return self._products(self._slopes(weight, tangents), [weight], tangents.values())[0]

    @recording()
    def vjp(self, weights: np.ndarray) -> Arrays:
        """By each of the moving inputs."""
        products = self._products([self.value], [*self._moving.values()], [weights])
        return dict(zip(self._moving, products, strict=True))

    @recording()
    def hvp(self, weight: np.ndarray, tangents: Arrays) -> Arrays:
        """The Hessian of weight·value, for a weight with k = 1, times the tangents."""
        slopes = self._slopes(as_tensor(weight[..., 0]), tangents)
        products = self._products(slopes, [*self._moving.values()], tangents.values())
        return dict(zip(self._moving, products, strict=True))

    def _slopes(self, weight: Tensor, by: Collection[int]) -> Sequence[Tensor]:
        return grad([self.value], [self._moving[i] for i in by], [weight], create_graph=True)

    def _products(
        self, outputs: Sequence[Tensor], inputs: Sequence[Tensor], weights: Collection[np.ndarray]
    ) -> list[np.ndarray]:
        directions = [as_tensor(array).movedim(-1, 0) for array in weights]
        products = self._each(lambda *one: grad(outputs, inputs, one), *directions)
        return [product.movedim(0, -1).numpy() for product in products]


def as_tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(array if array.flags.writeable else array.copy())
