"""A problem's experiments: their inputs, and which of them are held out."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.names import suggestion
from nncontrol._core.space import as_tensor


def stack(experiments: Mapping[Any, Any], like: Any = None) -> tuple[Tensor, ...]:
    """One tensor for each remaining input of the layer, with a leading axis of experiments.

    `like` is such a result, whose shapes they must have.
    """
    if not (isinstance(experiments, Mapping) and experiments):
        raise InputError('`experiments` must name their inputs, as in {"north": source}.')
    rows = [row if isinstance(row, tuple) else (row,) for row in experiments.values()]
    shapes, *others = ([tuple(as_tensor(value).shape) for value in row] for row in rows)
    if any(other != shapes for other in others):
        raise InputError("Every experiment must give the same inputs, with the same shapes.")
    if like is not None and shapes != (wanted := [tuple(x.shape[1:]) for x in like]):
        raise InputError(
            f"The new experiments have inputs of the shapes {shapes}, but the problem's have "
            f"{wanted or 'none'}. Several inputs are a tuple, and a vector is a list or an array."
        )
    return tuple(torch.stack([as_tensor(v) for v in column]) for column in zip(*rows, strict=True))


def hold_out(names: Sequence[str] | None, holdout: Any) -> Tensor | None:
    """True for each experiment that is held out, by its name or as one of a share. None if none."""
    if isinstance(holdout, Real):
        if not 0 <= (share := float(holdout)) < 1:
            raise InputError(f"`holdout` is a share, from 0 to below 1, or names, not {holdout}.")
        count = max(round(share * len(names or ())), 1) if share else 0
        chosen = np.random.default_rng(0).permutation(names or ["any"])[:count].tolist()
    elif isinstance(holdout, Iterable) and not isinstance(holdout, str):
        chosen = [str(name) for name in holdout]
    else:
        raise InputError(f"`holdout` is a share, or a list of names, not {holdout!r:.60}.")
    if not chosen:
        return None
    if names is None:
        raise InputError(
            "A problem's `holdout` keeps experiments out of the fit, but it has no `experiments`. "
            "To hold out sensors, give `holdout` to the Measurements."
        )
    for name in sorted(set(chosen) - set(names)):
        raise InputError(
            f"`holdout` names {name!r}, which is no experiment.{suggestion(name, names)}"
        )
    if (held := np.isin(names, chosen)).all():
        raise InputError(f"`holdout` leaves none of the {len(names)} experiments to fit.")
    return torch.from_numpy(held)
