"""All parameters as one float64 vector, with its bounds and its inner product."""

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.parts import as_bound, count_parts, shaped_like, to_parts
from nncontrol._core.space import as_tensor

# Up to this many values of a group are taken to be separate quantities, each with its own unit.
SEPARATE = 20


class Variables:
    """The tensors of some parameter groups that require gradients, laid end to end."""

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        self._spans: dict[Tensor, slice] = {}
        self._grams: list[tuple[slice, _Gram]] = []
        self._shared: list[slice] = []  # the fields and long vectors, which have one unit each
        lower, upper, self.size = [], [], 0
        for group in groups:
            start = self.size
            tensors = [p for p in dict.fromkeys(group["params"]) if p.requires_grad]
            for p in tensors:
                self._spans[p] = slice(self.size, self.size + count_parts(p))
                self.size += count_parts(p)
                lower.append(_bound(group, "lower", p, -np.inf))
                upper.append(_bound(group, "upper", p, np.inf))
            span, many = slice(start, self.size), self.size - start > SEPARATE
            is_prior = hasattr(metric := group.get("metric"), "covariance")
            # With a prior, a few values do better with a unit each.
            is_field = metric is not None and self.size > start and (many or not is_prior)
            if is_field:
                self._grams.append((span, (_Precision if is_prior else _Gram)(metric, tensors)))
            if many or is_field:
                self._shared.append(span)
        self.tensors = list(self._spans)
        if not self.size:
            raise InputError("None of the parameters requires a gradient: nothing can be fitted.")
        self.lower, self.upper = torch.cat(lower), torch.cat(upper)
        if not (self.lower <= self.upper).all():
            raise InputError("A lower bound is above its upper bound, or one of them is NaN.")
        self.epsilon = max(torch.finfo(p.dtype).eps for p in self.tensors)
        self.units, self._shares = torch.ones_like(self.lower), torch.ones_like(self.lower)
        self.separate = torch.ones(self.size, dtype=torch.bool)
        for span in self._shared:  # A field counts as much as one scalar, however fine its mesh.
            self._shares[span], self.separate[span] = 1 / (span.stop - span.start), False
        self.in_fields, self.under_prior = torch.zeros((2, self.size), dtype=torch.bool)
        for span, gram in self._grams:
            self.in_fields[span], self.under_prior[span] = True, isinstance(gram, _Precision)
        self.has_prior = bool(self.under_prior.any())

    def same_as(self, other: Self) -> bool:
        same = list(map(id, self.tensors)) == list(map(id, other.tensors))
        return same and self.lower.equal(other.lower) and self.upper.equal(other.upper)

    def span_of(self, tensor: Tensor) -> slice:
        return self._spans[tensor]

    def read(self) -> Tensor:
        return flatten([p.detach() for p in self.tensors])

    def split(self, vector: Tensor) -> list[Tensor]:
        """``(size,)`` to one piece for each tensor, with its shape, type and device."""
        return [shaped_like(vector[span], p).to(p) for p, span in self._spans.items()]

    def write(self, x: Tensor) -> None:
        # Through `data`, so that the graph of an earlier point is valid again once we are back.
        for p, span in self._spans.items():
            p.data.copy_(shaped_like(x[span], p))

    def advance(self, x: Tensor, step: Tensor) -> Tensor:
        """``x + step`` within the bounds, and exactly on those that the step reaches."""
        start, move, lower, upper = (v.numpy() for v in (x, step, self.lower, self.upper))
        moved = np.where(move <= lower - start, lower, np.maximum(start + move, lower))
        return torch.from_numpy(np.where(move >= upper - start, upper, np.minimum(moved, upper)))

    def blocks(self, slopes: Tensor, split_fields: bool) -> list[Tensor]:
        """The indices of each set of values that may need a unit of its own.

        That is a separate value, or those values of a long vector or a field whose ``slopes`` are
        of about the same size. A field is cut coarsely, if at all, as its values share a unit.
        """
        index = torch.arange(self.size)
        blocks = list(index[self.separate, None])
        for span in self._shared:
            felt = slopes[span] > 0
            decades = (slopes[span].max() / slopes[span]).log10().clamp(max=40).where(felt, 0)
            bands = (decades / 4 * split_fields if self.in_fields[span.start] else decades).floor()
            blocks += [index[span][bands == band] for band in bands.unique()]
        return blocks

    def held(self, x: Tensor, gradient: Tensor) -> Tensor:
        """True where a value is on a bound that the descent would cross."""
        at, slope, lower, upper = (v.numpy() for v in (x, gradient, self.lower, self.upper))
        return torch.from_numpy(((at <= lower) & (slope >= 0)) | ((at >= upper) & (slope <= 0)))

    def sizes(self, x: Tensor) -> Tensor:
        """What a change of each value is compared with. A field's zeros are not special."""
        sizes = x.abs()
        for span in self._shared:
            sizes[span] = sizes[span].max()
        return torch.maximum(sizes, 1e-4 * self.units)

    def choose_units(self, x: Tensor, value: float, slope: Tensor) -> Tensor:
        """A typical size for each value, so that a modulus of 1e5 and a rate of 1e-4 fit together.

        A value above 1 is its own unit. A smaller one may just be near zero, so its unit is 1,
        unless a smaller move along ``slope`` already changes the objective by its ``value``.
        """
        magnitude, slope = x.abs(), slope.abs()
        for span in self._shared:
            root = (span.stop - span.start) ** 0.5
            magnitude[span] = x[span].norm() / root
            slope[span] = slope[span].norm() * root
        reach = (abs(value) / slope).nan_to_num(nan=1.0).clamp(max=1.0)
        units = torch.maximum(magnitude, reach)
        return torch.where(units > 0, units, 1.0)

    def metric(self, step: Tensor) -> Tensor:
        """The Gram matrix times ``(size,)`` or each row of ``(k, size)``."""
        product = step / self.units
        for span, gram in self._grams:
            product[..., span] = gram.apply(product[..., span])
        return product * (self._shares / self.units)

    def riesz(self, derivative: Tensor, free: Tensor | None = None) -> Tensor:
        """The inverse of `metric` on the ``free`` values; zero on the others."""
        result = derivative * self.units if free is None else derivative * self.units * free
        for span, gram in self._grams:
            result[..., span] = gram.solve(result[..., span], None if free is None else free[span])
        return result * (self.units / self._shares)

    def diagonal(self) -> Tensor | None:
        """A diagonal that can stand in for the metric, as a lumped mass matrix does; or None."""
        diagonal = self._shares / self.units**2
        for span, gram in self._grams:
            if gram.lumped is None:
                return None
            diagonal[span] *= gram.lumped
        return diagonal

    def length(self, step: Tensor) -> float:
        return float(step @ self.metric(step)) ** 0.5

    def matrix(self) -> Any:
        """The `metric`, as a SciPy sparse matrix."""
        gram = sparse.diags((~self.in_fields).double().numpy())
        for span, own in self._grams:
            entries = own.matrix.tocoo()
            indices = entries.row + span.start, entries.col + span.start
            gram = gram + sparse.csr_matrix((entries.data, indices), gram.shape)
        scale = sparse.diags((self._shares.sqrt() / self.units).numpy())
        return (scale @ gram @ scale).tocsr()

    def is_metric(self, step: Tensor, product: Tensor) -> bool:
        """Whether a matrix with this product is a multiple of the `metric`, within each field."""
        own = self.metric(step)
        cosines = (
            (product[span] @ own[span]) / (product[span].norm() * own[span].norm())
            for span, _ in self._grams
        )
        return bool(self._grams) and not any(cosine < 1 - 1e-12 for cosine in cosines)

    def without_fields(self) -> Self:
        """The same, but that each value of a field counts alike in the metric."""
        other = copy.copy(self)
        other._grams, other.in_fields = [], torch.zeros_like(self.in_fields)
        return other


class _Gram:
    """A sparse inner product, scaled to a mean diagonal of one like the Euclidean one."""

    def __init__(self, matrix: Any, tensors: Sequence[Tensor]) -> None:
        size = count_parts(tensors[0])
        if len(tensors) != 1:
            raise InputError('A group with a "metric" must hold one tensor. Give each its own.')
        if not sparse.issparse(matrix) or matrix.shape != (size, size):
            raise InputError(
                f'The "metric" of {size} values must be a SciPy sparse matrix of shape '
                f"({size}, {size}), not {type(matrix).__name__} {getattr(matrix, 'shape', '')}."
            )
        matrix = sparse.csr_matrix(matrix, dtype=np.float64)
        diagonal = matrix.diagonal()
        if not (diagonal.min() > 0 and abs(matrix - matrix.T).max() <= 1e-10 * diagonal.max()):
            raise InputError('A "metric" must be symmetric positive definite, like a mass matrix.')
        self.matrix = matrix / diagonal.mean()
        is_diagonal = matrix.count_nonzero() == size
        self._diagonal = torch.from_numpy(self.matrix.diagonal()) if is_diagonal else None
        # A constant has about the diagonal's norm in a mass matrix, and far less with derivatives.
        spread = self.matrix.sum() / size
        self.lumped = torch.from_numpy(spread * self.matrix.diagonal()) if spread > 0.5 else None
        self._factors: tuple[np.ndarray, Any] | None = None

    def apply(self, rows: Tensor) -> Tensor:
        return torch.from_numpy((self.matrix @ rows.numpy().T).T)

    def solve(self, rows: Tensor, free: Tensor | None) -> Tensor:
        if self._diagonal is not None:
            return rows / self._diagonal
        index = np.arange(rows.shape[-1]) if free is None else np.flatnonzero(free.numpy())
        result = np.zeros(rows.shape)
        if index.size:
            if self._factors is None or not np.array_equal(self._factors[0], index):
                self._factors = index, factorize_definite(self.matrix[index][:, index])
            result[..., index] = self._factors[1].solve(rows.numpy()[..., index].T).T
        return torch.from_numpy(result)


class _Precision(_Gram):
    """A prior's precision, scaled so that a change by one deviation, as smooth as the prior likes,
    is about as long as in a mass matrix. Its own factors are better conditioned than the matrix.
    """

    def __init__(self, prior: Any, tensors: Sequence[Tensor]) -> None:
        prior = prior.of_parts()
        size = prior.mean.numel()
        if [*map(count_parts, tensors)] != [size]:
            raise InputError(
                f'A group whose "metric" is this prior needs one tensor of {size} values.'
            )
        self._source, self._scale = prior, float(prior.sigma.square().sum())
        independent = prior.whitening_matrix().nnz == size
        diagonal = self._scale / prior.sigma.reshape(-1) ** 2
        self.lumped = self._diagonal = diagonal if independent else None
        self._factors = None

    @cached_property
    def matrix(self) -> Any:
        root = self._source.whitening_matrix()
        return (self._scale * root.T @ root).tocsr()

    def apply(self, rows: Tensor) -> Tensor:
        return self._scale * self._source.precision(rows)

    def solve(self, rows: Tensor, free: Tensor | None) -> Tensor:
        if free is None or free.all():
            return self._source.covariance(rows) / self._scale
        return super().solve(rows, free)


def factorize_definite(matrix: Any) -> Any:
    """SuperLU's factors without pivoting, which for a symmetric matrix are L and D Lᵀ."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """The tensors end to end in a new float64 vector on the CPU."""
    if not tensors:
        return torch.zeros(0, dtype=torch.float64)
    if len(tensors) == 1:
        return to_parts(tensors[0]).to("cpu", torch.float64, copy=True).reshape(-1)
    return torch.cat([to_parts(t).reshape(-1).to("cpu", torch.float64) for t in tensors])


def _bound(group: dict[str, Any], key: str, tensor: Tensor, default: float) -> Tensor:
    if (given := group.get(key)) is None:
        return torch.full((count_parts(tensor),), default, dtype=torch.float64)
    bound = as_tensor(as_bound(given, key, tensor.is_complex()), tensor.is_complex())
    try:
        return to_parts(bound.cpu().broadcast_to(tensor.shape)).reshape(-1)
    except RuntimeError:
        raise InputError(
            f'"{key}" has shape {tuple(bound.shape)}, but its parameter has shape '
            f"{tuple(tensor.shape)}. Give one bound for all values, or one for each."
        ) from None
