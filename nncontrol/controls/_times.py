"""The time levels of a control."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncontrol._core.errors import InputError
from nncontrol._core.space import as_tensor


def as_times(times: Any) -> NDArray[np.float64] | None:
    if times is None:
        return None
    levels = as_tensor(times).cpu().numpy()
    rising = levels.ndim == 1 and np.isfinite(levels).all() and (np.diff(levels) > 0).all()
    if not rising or len(levels) < 2:
        raise InputError("`times` must be two or more increasing numbers, those of the stepper.")
    return levels


def metric_in_time(times: NDArray[np.float64], at_one_time: Any) -> Any:
    """A Gram matrix, or the identity of that size, integrated over time by the trapezoidal rule."""
    import scipy.sparse

    if isinstance(at_one_time, int):
        at_one_time = scipy.sparse.identity(at_one_time)
    weights = np.convolve(np.diff(times), [0.5, 0.5])
    return scipy.sparse.kron(scipy.sparse.diags(weights), at_one_time, "csr")


def check_same_times(name: str, own: NDArray[np.float64], levels: Any) -> None:
    levels = as_tensor(levels).numpy()
    count = min(len(own), len(levels))
    # Loose enough for times that were rounded to float32 on the way.
    slack = min(1e-5 * np.ptp(levels), 1e-2 * np.diff(levels).min())
    apart = np.flatnonzero(np.abs(own[:count] - levels[:count]) > slack)
    if len(apart) or len(own) != len(levels):
        n = apart[0] if len(apart) else count
        mine, theirs = (f"t = {t[n]:.15g}" if n < len(t) else "none" for t in (own, levels))
        raise InputError(
            f"The {len(own)} times of the control {name!r} are not the stepper's {len(levels)}: "
            f"at step {n} the control has {mine} and the stepper {theirs}. Give both the same "
            "`times`, the initial time included."
        )
