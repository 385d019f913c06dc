"""The base class of layers that are written in legacy FEniCS."""

import gc
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError, NonFiniteError
from nncontrol.dolfin._autograd import Solve
from nncontrol.dolfin._imports import import_fenics
from nncontrol.dolfin._recording import Recording
from nncontrol.dolfin._variables import Layout, layout_of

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
        self._layouts = self._layouts or self._read_templates()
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

    def _read_templates(self) -> list[Layout]:
        _, fenics_adjoint = import_fenics()
        with fenics_adjoint.stop_annotating():
            templates = self.input_templates()
        if not isinstance(templates, tuple | list):
            templates = (templates,)
        return [layout_of(t, f"Input template {i}") for i, t in enumerate(templates)]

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
