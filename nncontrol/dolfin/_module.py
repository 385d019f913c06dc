"""The base class of layers that are written in legacy FEniCS."""

import gc
from abc import ABC, abstractmethod
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError, NonFiniteError
from nncontrol.dolfin._imports import fenics_adjoint, import_fenics
from nncontrol.dolfin._recording import Recording, Solve
from nncontrol.dolfin._variables import Layout, as_tuple, layout_of, shape_of

# Bytes that the tapes of a module may take between two garbage collections.
_GARBAGE_LIMIT = 64 * 2**20


class _DtypeError(InputError, TypeError):
    """Programs written for torch-fenics catch a TypeError."""


class FEniCSModule(nn.Module, ABC):
    """A model in legacy FEniCS as a PyTorch layer, differentiated by dolfin-adjoint.

    A subclass defines `input_templates` and `solve`. The layer takes float64 tensors or NumPy
    arrays, and returns a tensor for each output of `solve`:

    | variable                             | shape                      |
    |--------------------------------------|----------------------------|
    | `AdjFloat`                           | (batch,)                   |
    | `Constant`                           | (batch, entries)           |
    | `Function`, scalar or mixed          | (batch, dofs)              |
    | `Function` with several components   | (batch, nodes, components) |

    Every call is recorded on a tape of its own, which lives as long as the outputs' graph.

    Examples:
        >>> from fenics_adjoint import AdjFloat
        >>> class Square(FEniCSModule):
        ...     def input_templates(self):
        ...         return AdjFloat(0)
        ...
        ...     def solve(self, x):
        ...         return x * x
        >>> Square()(np.array([3.0])).tolist()
        [9.0]
    """

    def __init__(self) -> None:
        super().__init__()
        import_fenics()
        self._layouts: list[Layout] = []
        self._garbage = 0

    @abstractmethod
    def input_templates(self) -> Any:
        """A Constant, Function or AdjFloat like each argument of `solve`: one, or a tuple."""

    @abstractmethod
    def solve(self, *inputs: Any) -> Any:
        """Solves the model for one sample, and returns one variable or a tuple of them."""

    def forward(self, *inputs: Tensor | np.ndarray) -> Tensor | tuple[Tensor, ...]:
        """Calls `solve` for each sample. The outputs are on the device of the first input."""
        tensors = [x if isinstance(x, Tensor) else torch.from_numpy(np.array(x)) for x in inputs]
        if not self._layouts:
            with fenics_adjoint.stop_annotating():
                templates = as_tuple(self.input_templates())
            self._layouts = [layout_of(t, f"Input template {i}") for i, t in enumerate(templates)]
        self._check(tensors)
        active = [x.requires_grad for x in tensors]
        samples = []
        for row in torch.cat([x.cpu().reshape(len(x), -1) for x in tensors], dim=1):
            recording = Recording(self.solve, self._layouts, active)
            samples.append(Solve.apply(recording, row))
            self._collect_garbage(recording.nbytes())
        joined = torch.stack(samples).to(tensors[0].device)
        parts = joined.split([layout.size for layout in recording.outputs], dim=1)
        # Copies, since the views from `split` cannot be changed in place.
        outputs = tuple(
            part.reshape(-1, *layout.shape).clone()
            for part, layout in zip(parts, recording.outputs, strict=True)
        )
        return outputs[0] if len(outputs) == 1 else outputs

    def _collect_garbage(self, nbytes: int) -> None:
        # Every variable of dolfin-adjoint is in a reference cycle. Python does not see the memory
        # behind one, so it would let thousands of dead functions pile up.
        self._garbage += nbytes
        if self._garbage > _GARBAGE_LIMIT:
            self._garbage = 0
            gc.collect()

    def _check(self, tensors: list[Tensor]) -> None:
        name = type(self).__name__
        if len(tensors) != len(self._layouts):
            raise InputError(
                f"{name} takes one input for each of its {len(self._layouts)} input templates, "
                f"but got {len(tensors)}."
            )
        for i, (x, layout) in enumerate(zip(tensors, self._layouts, strict=True)):
            if x.ndim == 0 or x.shape[1:] != layout.shape:
                wanted = ", ".join(["batch", *map(str, layout.shape)])
                raise InputError(
                    f"Input {i} of {name} must have the shape ({wanted}), but has "
                    f"{tuple(x.shape)}. A single sample needs a batch axis too: `x[None]`."
                )
            if x.dtype != torch.float64:
                raise _DtypeError(
                    f"Input {i} of {name} is {x.dtype}, but FEniCS works in float64. "
                    "Convert it, or the network that makes it, with `.double()`."
                )
            if not x.isfinite().all():
                raise NonFiniteError(f"Input {i} of {name} holds NaN or infinity.")
        sizes = [len(x) for x in tensors]
        if len(set(sizes)) != 1 or 0 in sizes:
            raise InputError(
                f"The inputs of {name} need one batch size, of at least 1, but have {sizes}."
            )


class Unbatched(nn.Module):
    """Lets a module with `input_templates`, ours or torch-fenics's, stand as a problem's layer.

    It takes each input without a batch axis, in any shape of the right size, and returns the
    outputs one after another as a (dim,) tensor.
    """

    def __init__(self, module: Any) -> None:
        super().__init__()
        self.module = module
        self._shapes = [shape_of(template) for template in as_tuple(module.input_templates())]

    def forward(self, *values: Tensor | float) -> Tensor:
        tensors = [torch.as_tensor(value, dtype=torch.float64) for value in values]
        given, wanted = [x.numel() for x in tensors], [prod(shape) for shape in self._shapes]
        if given != wanted:
            raise InputError(
                f"The input templates of {type(self.module).__name__} have {wanted} entries, but "
                f"its inputs have {given}. Give it one control of the right size for each template."
            )
        inputs = [x.reshape(1, *shape) for x, shape in zip(tensors, self._shapes, strict=True)]
        return torch.cat([output.reshape(-1) for output in as_tuple(self.module(*inputs))])
