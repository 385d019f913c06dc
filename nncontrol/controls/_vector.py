"""Controls whose entries are the parameters themselves."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from nncontrol._core.errors import InputError
from nncontrol._core.space import as_tensor
from nncontrol.controls._base import Control
from nncontrol.controls._range import check_range, logarithm
from nncontrol.controls._times import as_times, metric_in_time

if TYPE_CHECKING:
    from nncontrol.priors import Prior

Numbers = ArrayLike | Tensor | Callable[[float], Any]


class VectorControl(Control):
    """An array of unknown numbers, of any shape.

    Args:
        start: The first guess, which gives the shape.
        lower, upper: Bounds, each a number or one for each entry.
        log: Optimise the logarithm, for positive values of unknown magnitude.
        truth: The true value, if known. It is only used to report the error.
        names: A different name for each entry, for the figures and the summary.
        times: A stepper's times, for amplitudes that are one of its `series`. The value then has
            a first axis for them, which is added if `start` lacks it. `start`, the bounds and
            `truth` may be functions of t, and `names` has a name for each amplitude.
        prior: A `priors.Gaussian` of the values themselves, with `log` too. Its penalty joins the
            regularisation.
    """

    lower: Tensor | None
    upper: Tensor | None

    def __init__(
        self,
        start: Numbers,
        *,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        log: bool = False,
        truth: Numbers | None = None,
        names: Sequence[str] | None = None,
        times: Any = None,
        prior: Prior | None = None,
    ) -> None:
        super().__init__()
        self.times = levels = as_times(times)
        first = as_tensor(start if levels is None else _tabulated(start, levels))
        if levels is not None:
            if first.shape[:1] != levels.shape:
                first = first.expand(len(levels), *first.shape).clone()
            lower, upper, truth = (_tabulated(x, levels, first.ndim) for x in (lower, upper, truth))
        low, high = _like(first, lower, "lower"), _like(first, upper, "upper")
        check_range(first, low, high, log)
        if names is not None:
            names = [str(name) for name in names]
            if len(names) != (size := (first if levels is None else first[0]).numel()):
                raise InputError(f"There are {len(names)} names for {size} entries.")
            for name, count in Counter(names).items():
                if count > 1:
                    raise InputError(f"{count} entries are named {name!r}. Give each its own name.")
        self.parameter = nn.Parameter(first.log() if log else first)
        self.register_buffer("lower", low, persistent=False)
        self.register_buffer("upper", high, persistent=False)
        self.truth = _like(first, truth, "truth")
        self.logarithmic, self.names = log, names
        self.prior = prior

    @property
    def prior(self) -> Prior | None:
        """The prior of the entries that are trained. Setting it replaces the one before."""
        return self.entry_prior

    @prior.setter
    def prior(self, prior: Prior | None) -> None:
        self.entry_prior = fit_prior(prior, self.parameter.shape, self.support)
        if self.entry_prior is not None:
            # In a logarithm the prior's curvature changes with the values. The start's will do.
            start = self.parameter.detach().exp()
            self._metric = self.entry_prior.divided(start) if self.logarithmic else self.entry_prior

    def value(self) -> Tensor:
        return self.parameter.exp() if self.logarithmic else self.parameter

    def _entry_names(self, count: int) -> Sequence[str]:
        return self.names if self.names and self.times is None else super()._entry_names(count)

    def parameter_groups(self, with_metric: bool) -> list[dict[str, Any]]:
        lower, upper = self.lower, self.upper
        if self.logarithmic:
            lower, upper = logarithm(lower), logarithm(upper)
        groups = super().parameter_groups(with_metric)
        extra = {"lower": lower, "upper": upper}
        metric: Any = self._metric if self.entry_prior is not None and with_metric else None
        if metric is None and with_metric:
            metric = self._plain_metric()
        return [group | extra | ({} if metric is None else {"metric": metric}) for group in groups]

    def _plain_metric(self) -> Any:
        if self.times is None:
            return None
        return metric_in_time(self.times, self.parameter[0].numel())


class ScalarControl(VectorControl):
    """One unknown number; its value has shape (), or (len(times),). See `VectorControl`."""

    def __init__(
        self,
        start: Numbers,
        *,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        log: bool = False,
        truth: Numbers | None = None,
        times: Any = None,
        prior: Prior | None = None,
    ) -> None:
        levels = as_times(times)
        first = as_tensor(start if levels is None else _tabulated(start, levels))
        if first.numel() == 1:
            first = first.reshape(())
        elif levels is None:
            raise InputError(f"`start` has {first.numel()} entries: use a `VectorControl`.")
        elif first.shape != levels.shape:
            raise InputError(f"`start` has shape {tuple(first.shape)} for {len(levels)} `times`.")
        super().__init__(
            first, lower=lower, upper=upper, log=log, truth=truth, times=times, prior=prior
        )


def fit_prior(prior: Prior | None, shape: torch.Size, support: Any) -> Prior | None:
    if prior is not None and not hasattr(prior, "for_control"):
        raise InputError(f"`prior` must be a priors.Matern or priors.Gaussian, not {prior!r:.60}.")
    if prior is not None and support is not None:
        support.need_values("A control with a prior")
    return None if prior is None else prior.for_control(shape, support)


def _tabulated(given: Any, times: Any, ndim: int = 1) -> Any:
    """A function of t at `times`. If it gives one number, that is for every amplitude."""
    if not callable(given):
        return given
    table = torch.stack([as_tensor(given(t)) for t in times.tolist()])
    return table if table.ndim > 1 else table.reshape(-1, *[1] * (ndim - 1))


def _like(start: Tensor, given: Numbers | None, what: str) -> Tensor | None:
    if given is None:
        return None
    values = as_tensor(given)
    try:
        return torch.broadcast_to(values, start.shape).clone()
    except RuntimeError:
        raise InputError(
            f"`{what}` has shape {tuple(values.shape)}, but `start` has {tuple(start.shape)}."
        ) from None
