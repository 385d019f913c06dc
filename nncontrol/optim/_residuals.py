"""The norms and sums of squares of an objective, as one function of one long residual."""

from collections.abc import Sequence
from itertools import accumulate, chain, pairwise

import torch
from torch import Tensor

from nncontrol.optim._objective import Term
from nncontrol.optim._variables import flatten


class Residuals:
    """Rows of residuals. Each is squared and weighted, or is in one of several weighted norms.

    ``terms`` are those of `Objective.residuals`. A robust one counts among the squared rows.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = list(terms)
        self.values = flatten([term.tensor.detach() for term in terms])
        ends = accumulate((term.tensor.numel() for term in terms), initial=0)
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.square_weights = torch.zeros_like(self.values)
        for term, block in zip(terms, self.blocks(self.square_weights), strict=True):
            block.fill_(term.weight * (term.kind == "squares"))
        weights = [[t.weight] * _count(t) for t in terms if t.kind == "norm"]
        self.norm_weights = torch.tensor([*chain(*weights)], dtype=torch.float64)
        self.has_norms, self.has_sums = bool(weights), any(t.dim is not None for t in terms)
        pairs = zip(terms, self.spans, strict=True)
        self.robust = [(term.robust, rows) for term, rows in pairs if term.robust]

    def blocks(self, rows: Tensor, kind: str | None = None) -> list[Tensor]:
        """``(rows, ...)`` as a view ``(norms, rows of each, ...)`` for each term of a ``kind``.

        They may end after any term.
        """
        pairs = ((t, s) for t, s in zip(self.terms, self.spans, strict=True) if s.stop <= len(rows))
        return [rows[s].unflatten(0, (_count(t), -1)) for t, s in pairs if kind in (None, t.kind)]

    def gather(self, rows: Tensor) -> Tensor:
        """The sum over the rows of each norm."""
        return torch.cat([rows[:0], *(block.sum(1) for block in self.blocks(rows, "norm"))])

    def spread(self, per_norm: Tensor) -> Tensor:
        """Each norm's number on all its rows, and zero on the squared rows."""
        rows, first = torch.zeros_like(self.values), 0
        for block in self.blocks(rows, "norm"):
            block.copy_(per_norm[first : (first := first + len(block)), None])
        return rows

    def lengths(self, values: Tensor, smoothing: Tensor | float = 0.0) -> Tensor:
        return (self.gather(values * values) + smoothing**2).sqrt()

    def size(self, values: Tensor | None = None) -> float:
        """About the terms' sum."""
        values = self.values if values is None else values
        squares = self.square_weights @ (self.discounts(values) * values**2)
        return float(self.norm_weights @ self.lengths(values) + squares)

    def discounts(self, values: Tensor | None = None) -> Tensor:
        """Each row's slope over that of a square, which is 1 outside the robust terms."""
        values, shares = self.values if values is None else values, torch.ones_like(self.values)
        for robust, rows in self.robust:
            shares[rows] = robust.weight(values[rows])
        return shares

    def curvatures(self, values: Tensor | None = None) -> Tensor:
        """The same for the second derivative. Where it is negative, it counts as zero."""
        values, shares = self.values if values is None else values, torch.ones_like(self.values)
        for robust, rows in self.robust:
            shares[rows] = robust.curvature(values[rows]).clamp(min=0)
        return shares

    def weights(self, lengths: Tensor | None = None, values: Tensor | None = None) -> Tensor:
        """W such that ½ rᵀW r has the terms' slope at ``values``, with norms of ``lengths``."""
        squared = 2 * self.square_weights
        if self.robust:
            squared *= self.discounts(values)
        if not self.has_norms:
            return squared
        lengths = self.lengths(self.values) if lengths is None else lengths
        per_norm = torch.where(lengths > 0, self.norm_weights / lengths, 0.0)
        return squared + self.spread(per_norm)

    def change(self, values: Tensor, move: Tensor, smoothing: Tensor | float = 0.0) -> float:
        """How much the terms grow from ``values`` to ``values + move``, free of cancellation."""
        growth = move * (2 * values + move)
        for robust, rows in self.robust:
            growth[rows] = robust.change(values[rows], move[rows])
        change = float(self.square_weights @ growth)
        if self.has_norms:
            total = self.lengths(values, smoothing) + self.lengths(values + move, smoothing)
            change += float(self.norm_weights @ (self.gather(growth) / total.clamp(min=1e-300)))
        return change


def _count(term: Term) -> int:
    return 1 if term.dim is None else term.tensor.shape[:-1].numel()
