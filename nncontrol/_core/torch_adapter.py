"""The private parts of torch that we use, each for want of a public one."""

import sys
from contextlib import AbstractContextManager, nullcontext
from operator import attrgetter, methodcaller
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.utils import unwrap_dead_wrappers
from torch.autograd import forward_ad
from torch.utils._pytree import tree_leaves as tree_leaves
from torch.utils._pytree import tree_map_only as tree_map_only

from nncontrol._core.errors import UnsupportedError

# Torch does not tell which transforms are at work, or which tensors they have wrapped.
in_torch_func = torch._C._are_functorch_transforms_active
is_wrapped = _functorch.is_functorch_wrapped_tensor
is_differentiated = _functorch.is_gradtrackingtensor
# Within a transform, a tensor gives NumPy no access to its numbers.
outside_transforms = torch._C._DisableFuncTorch
# A subclass of Tensor has no other way to be a shape without data, or to reach its own attributes.
empty_subclass = Tensor._make_wrapper_subclass
as_plain_tensors = torch._C.DisableTorchFunctionSubclass


def transforms() -> list[str]:
    """The transforms of `torch.func` that are at work, outermost first: Grad, Jvp or Vmap."""
    return [level.key().name for level in _functorch.get_interpreter_stack() or ()]


def is_transformed() -> bool:
    """Whether forward mode or `torch.func` is at work."""
    return forward_ad._current_level >= 0 or in_torch_func()


def refuse_tracing() -> None:
    """For a node that works outside torch: a trace would keep its tangent as a constant."""
    if not is_transformed():
        return
    from torch.fx.experimental.proxy_tensor import get_proxy_mode  # It is slow to import.

    if get_proxy_mode() is not None:
        raise UnsupportedError(
            "torch.func.linearize cannot trace a layer, a sparse solve or a sparse product. Use "
            "torch.func.jvp, under torch.func.vmap for many directions."
        )


def version(tensor: Tensor) -> int:
    """How often it has been changed in place. Inference mode does not count that."""
    return 0 if tensor.is_inference() else tensor._version


def will_run(node: Any) -> bool:
    """Whether this backward pass goes through a node. `needs_input_grad` says only if it could."""
    try:
        return torch._C._will_engine_execute_node(node)
    except RuntimeError:  # Torch's answer for a leaf that autograd.grad was asked about.
        return True


def uncompiled() -> AbstractContextManager:
    """Switches `torch.compile` off. The public way imports the compiler, which takes seconds."""
    used = "torch._dynamo" in sys.modules and not torch.compiler.is_compiling()
    return torch.compiler.set_stance("force_eager") if used else nullcontext()


def forward_mode_on() -> AbstractContextManager:
    """An autograd.Function's `forward` runs with forward mode off, and so hides tangents."""
    return forward_ad._set_fwd_grad_enabled(True)


def has_tangent(tensor: Tensor) -> bool:
    """Within an autograd.Function, any tensor that `torch.func` has wrapped may have one."""
    if forward_ad._current_level < 0:
        return False
    with torch._C.DisableTorchFunction(), forward_mode_on():
        return is_differentiated(tensor) or forward_ad.unpack_dual(tensor).tangent is not None


def sparse_constructor(node: Any) -> str | None:
    """Whether an autograd node is that of the "coo" or the "csr" constructor, or of neither."""
    if node.name().startswith("SparseCooTensorWithDimsAndTensorsBackward"):
        return "coo"
    return "csr" if node.name().startswith("SparseCompressedTensorBackward") else None


# A COO tensor's public `indices` and `values` refuse unless it is coalesced.
stored_indices, stored_values = methodcaller("_indices"), methodcaller("_values")
# What an autograd node has kept of its operation.
saved_values, saved_result = attrgetter("_saved_values"), attrgetter("_saved_result")
output_metadata = attrgetter("_input_metadata")


class QuickFunction(torch.autograd.Function):
    """Torch's `apply` first binds default arguments, which takes as long as a small solve."""

    @classmethod
    def apply(cls, *arguments: Any) -> Any:
        if in_torch_func():
            return super().apply(*arguments)
        return super(torch.autograd.Function, cls).apply(*unwrap_dead_wrappers(arguments))  # type: ignore[misc]
