"""The public interface: checks and shapes around `apply_inverse`."""

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.torch_adapter import outside_transforms
from nncontrol.sparse._entries import Stored, entries_of
from nncontrol.sparse._system import System, apply_inverse
from nncontrol.sparse._values import sum_duplicates, values_of

# The latest factors of each living tensor. They are reused only if all its numbers are unchanged.
_latest = WeakIdKeyDictionary()


def solve(A: Tensor, b: Tensor, *, values: Tensor | None = None, backend: str = "auto") -> Tensor:
    """Solve A x = b, differentiably in both.

    Args:
        A: Sparse COO or CSR, float64 or complex128, (n, n) or (batch, n, n).
        b: Dense, float64 or complex128, (n,), (n, k) or (batch, n, k).
        values: See `factorize`.
        backend: See `factorize`.

    Returns:
        x on the device of `b`, with the shape of `b` and any batch axis that only `A` has. It is
        complex if either is.
    """
    return factorize(A, values=values, backend=backend).solve(b)


def factorize(A: Tensor, *, values: Tensor | None = None, backend: str = "auto") -> "Factorization":
    """Factorise A once for many solves.

    Args:
        A: Sparse COO or CSR, float64 or complex128, (n, n) or (batch, n, n). Duplicate entries
            add up.
        values: Dense, float64 or complex128, shaped and ordered like the values stored in `A`,
            which they replace. This is the way to forward mode and `vmap` with respect to the
            matrix, since torch's sparse tensors support neither.
        backend: "auto", "frontal", "cholmod", "umfpack", "klu", "superlu", "banded", "amg",
            "pardiso" or "torch_sparse_solve".

    Raises:
        SingularMatrixError: If A is singular to working precision.
        NonFiniteError: If A holds NaN or infinity.
    """
    _check_matrix(A)
    if values is None:
        _check_precision("A", A)
    stored = Stored.of(A)
    numbers = stored.values if values is None else _replacement(values, stored)

    system = _latest.get(A)
    same_pattern = (
        system and system.entries.shape == stored.shape and system.entries.matches(stored)
    )
    alike = same_pattern and system.requested == backend and system.values.dtype == numbers.dtype
    if not (alike and np.array_equal(system.values, numbers)):
        entries = system.entries if same_pattern else entries_of(stored)
        # Dropping the old factors first lets the new ones take their memory.
        system = _latest[A] = None
        system = _latest[A] = System(entries, numbers, backend)

    if values is not None and not torch.is_inference_mode_enabled():
        return Factorization(system, sum_duplicates(values, system.entries))
    if A.requires_grad and torch.is_grad_enabled():
        return Factorization(system, values_of(A, system.entries))
    return Factorization(system, None)


class Factorization:
    """What `factorize` returns. Later changes to the matrix do not affect it.

    A copy or a pickle factorises again, and is no longer differentiable in the matrix.

    Examples:
        >>> factors = sparse.factorize(torch.tensor([[2.0, 1], [0, 4]]).double().to_sparse())
        >>> factors.solve(torch.tensor([4.0, 8]).double()).tolist()
        [1.0, 2.0]
    """

    def __init__(self, system: System, values: Tensor | None) -> None:
        self._system, self._values = system, values

    def __reduce__(self) -> tuple:
        return Factorization, (self._system, None)

    def __repr__(self) -> str:
        return f"Factorization(shape={self._system.entries.shape}, backend={self.backend!r})"

    @property
    def backend(self) -> str:
        """The backend in use; for a batch that needs several, their names joined by "+"."""
        return "+".join(sorted({factors.backend for factors in self._system.factors}))

    def solve(self, b: Tensor, *, transpose: bool = False) -> Tensor:
        """Solve A x = b, or Aᵀ x = b, for `b` of shape (n,), (n, k) or (batch, n, k).

        The transpose does not conjugate.
        """
        _check_dense("b", b)
        if not b.is_cpu:
            return self.solve(b.cpu(), transpose=transpose).to(b.device)
        shape, axes = self._system.entries.shape, b.dim()
        n, count = shape[-1], len(self._system.factors)
        batches_agree = axes < 3 or count == 1 or len(b) in (1, count)
        if not (1 <= axes <= 3 and b.shape[axes // 3] == n and batches_agree):
            batch = count if count > 1 else "batch"
            raise InputError(
                f"b has shape {tuple(b.shape)}, but A has shape {shape}, so b must be ({n},), "
                f"({n}, k) or ({batch}, {n}, k). For a batch of vectors, pass b[..., None]."
            )

        b = b.to(torch.complex128) if self._system.is_complex else b
        rest = self._values, self._system, bool(transpose)
        if axes < 3 and len(shape) == 2:
            return apply_inverse(b, *rest)
        if axes == 3 and count == 1:
            b = b.transpose(0, 1)
            return apply_inverse(b.flatten(1), *rest).reshape(b.shape).transpose(0, 1)
        b = b.expand(count, *b.shape[-2:])
        return apply_inverse(b.flatten(0, 1), *rest).reshape(b.shape)


def _check_precision(name: str, tensor: Tensor) -> None:
    if tensor.dtype not in (torch.float64, torch.complex128):
        needed, cast = ("complex128", "cdouble") if tensor.is_complex() else ("float64", "double")
        raise InputError(
            f"{name} is {tensor.dtype}, but solves need {needed}. Use {name}.{cast}()."
        )


def _check_dense(name: str, tensor: Tensor) -> None:
    if not isinstance(tensor, Tensor):
        kind = type(tensor).__name__
        raise InputError(f"{name} must be a tensor, not {kind}. Use torch.as_tensor({name}).")
    if tensor.layout != torch.strided:
        raise InputError(f"{name} must be dense. Use {name}.to_dense().")
    _check_precision(name, tensor)


def _check_matrix(A: Tensor) -> None:
    if not isinstance(A, Tensor):
        raise InputError(
            f"A must be a sparse torch tensor, not {type(A).__name__}. "
            "Build one with torch.sparse_coo_tensor or torch.sparse_csr_tensor."
        )
    if A.layout not in (torch.sparse_coo, torch.sparse_csr):
        raise InputError(f"A must be sparse COO or CSR, not {A.layout}. Use A.to_sparse().")
    shape = tuple(A.shape)
    if len(shape) not in (2, 3) or shape[-1] != shape[-2]:
        raise InputError(f"A must be square, (n, n) or (batch, n, n), but has shape {shape}.")
    if 0 in shape:
        raise InputError(f"A is empty: it has shape {shape}.")


def _replacement(values: Tensor, stored: Stored) -> np.ndarray:
    _check_dense("values", values)
    if values.shape != stored.values.shape:
        raise InputError(
            f"values has shape {tuple(values.shape)}, but those in A have {stored.values.shape}."
        )
    with outside_transforms():
        numbers = torch.func.debug_unwrap(values).numpy(force=True)
    if numbers.shape != values.shape:
        raise UnsupportedError("vmap over matrices is not supported. Give A a batch axis instead.")
    return numbers
