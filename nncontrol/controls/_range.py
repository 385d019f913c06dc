"""The values that a control may take, and how a network's output is mapped into them."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError
from nncontrol._core.transfer import Move, arguments_of, construct, moved_arguments
from nncontrol.controls._base import Control
from nncontrol.controls._support import Support
from nncontrol.data import Batch
from nncontrol.networks import softplus

# A network cannot start on a bound, where its gradient vanishes: it starts this far inside.
_MARGIN = 1e-3
_SOFTPLUS_IS_ONE = math.log(math.e - 1)

Entries = Tensor | None


class BoundedControl(Control):
    """A control whose entries have a start and bounds, and may be on a log scale."""

    dof_arguments = "start", "lower", "upper", "truth"
    lower: Entries
    upper: Entries

    def __init__(
        self, start: Entries, lower: Entries, upper: Entries, log: bool, complex: bool = False
    ) -> None:
        super().__init__()
        if start is not None and not start.isfinite().all():
            raise InputError("`start` holds NaN or infinity.")
        if any(bound is not None and bound.isnan().any() for bound in (lower, upper)):
            free = "`complex(3, math.inf)`, not `1j * math.inf`," if complex else "infinity"
            raise InputError(f"A bound is NaN. Use None or {free} for no bound.")
        for low, high, fault in [
            (lower, upper, "`lower` is above `upper`"),
            (lower, start, "`start` is below `lower`"),
            (start, upper, "`start` is above `upper`"),
        ]:
            if low is not None and high is not None and (low > high).any():
                i = int((low > high).ravel().nonzero()[0])
                place = f"{i // 2}, in its {('real', 'imaginary')[i % 2]} part" if complex else i
                raise InputError(
                    f"{fault} at entry {place} ({low.ravel()[i]:g} > {high.ravel()[i]:g})."
                )
        if log and any(given is not None and (given <= 0).any() for given in (start, upper)):
            raise InputError("On a log scale, `start` and `upper` must be positive.")
        self._first_guess, self._log_scale = start, log
        self.register_buffer("lower", lower, persistent=False)
        self.register_buffer("upper", upper, persistent=False)

    def limits(self) -> tuple[Tensor | float, Tensor | float]:
        lower = (0.0 if self._log_scale else -math.inf) if self.lower is None else self.lower
        return lower, math.inf if self.upper is None else self.upper

    def __remade__(self, move: Move) -> Control:
        """An array that crosses a bound between the old DoFs is cut off there."""
        if (support := self.support) is None or not move.holds(support.space):
            return construct(type(self), moved_arguments(self, move, move))

        given = moved_arguments(self, move, partial(support.moved, move))
        if self.entry_prior and "prior" in given:
            given["prior"] = self.moved_prior(arguments_of(self)["prior"], move)
        keys = [key for key in ("upper", "lower", "start") if given.get(key) is not None]
        if support.nodal and any(isinstance(given[key], np.ndarray) for key in keys):
            whole, ends = Support(move(support.space), times=support.times), dict[str, Tensor]()
            for key in keys:
                entries = whole.entries(given[key], key)
                ends[key] = entries.clamp(ends.get("lower"), ends.get("upper")) if ends else entries
            given |= {key: whole.joined(entries) for key, entries in ends.items()}
        return construct(type(self), given)

    def regression_data(self, coarse: bool) -> Batch | str:
        if self.support is None:
            return super().regression_data(coarse)
        if self.samples is None and self.truth is None:
            return "has neither `samples` nor a `truth`. Give some, or use the physics strategy"
        return (
            "has a parameter for each DoF, which samples would merely overwrite. "
            "Add `--network mlp` (in Python, `problem.use_network(MLP)`)"
        )

    def _set_bounds(self, lower: Entries, upper: Entries) -> None:
        self.lower, self.upper = lower, upper


def logarithm(bound: Entries) -> Entries:
    """A bound on the log scale; zero or less is no bound there."""
    return None if bound is None else bound.clamp(min=0).log()


class OutputMap(nn.Module):
    """Maps any real number smoothly into the bounds of each entry, and zero to its start.

    With no bound the map is affine, with one a softplus, with two a sigmoid. The start also sets
    the scale, so that a network of unit size can learn values of 1e-6 or 1e6.
    """

    table: Tensor  # (4, count): the offset, the scale, the shift and the number of bounds.

    def __init__(self, count: int, start: Entries, low: Entries, high: Entries, log: bool) -> None:
        super().__init__()
        if log:
            start, low, high = map(logarithm, (start, low, high))
        ones = torch.ones(count, dtype=torch.float64)
        low = -math.inf * ones if low is None else low
        high = math.inf * ones if high is None else high
        edge, sign = low.where(low.isfinite(), high), ones.where(low.isfinite(), -1)
        centre, size, gap, shifts = 0 * ones, ones, ones, (0 * ones, 0 * ones)
        if start is not None:
            centre, gap = start, (start - edge).abs()
            size = ones if log or not start.any() else start.abs().max() * ones
            share = (gap / (high - low)).nan_to_num(0.5)
            share = share.where(share > 0, _MARGIN).where(share < 1, 1 - _MARGIN)
            shifts = (_SOFTPLUS_IS_ONE * ones).where(gap > 0, math.log(_MARGIN)), share.logit()
            gap = gap.where(gap > 0, 1)
        affine = torch.stack([centre, size, 0 * ones, 0 * ones])
        one_sided = torch.stack([edge, sign * gap, shifts[0], ones])
        two_sided = torch.stack([low, high - low, shifts[1], 2 * ones])
        table = two_sided.where(low.isfinite() & high.isfinite(), one_sided)
        self.register_buffer("table", table.where(edge.isfinite(), affine), persistent=False)
        self.log, self._kinds = log, self.table[3].unique().long().tolist()

    def of_entries(self, entries: Tensor) -> "OutputMap":
        other = OutputMap(0, None, None, None, self.log)
        other.table, other._kinds = self.table[:, entries], self._kinds
        return other

    def forward(self, output: Tensor, entries: Tensor | slice | int = slice(None)) -> Tensor:
        """Maps (n,) outputs with the settings of `entries`."""
        offset, scale, shift, bounds = self.table[:, entries]
        output = output + shift
        curves = [(torch.clone, softplus, torch.sigmoid)[kind](output) for kind in self._kinds]
        unit = curves[0]
        for kind, curve in zip(self._kinds[1:], curves[1:], strict=True):
            unit = torch.where(bounds == kind, curve, unit)
        value = torch.addcmul(offset, scale, unit)
        return value.exp() if self.log else value
