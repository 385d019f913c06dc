"""`nncontrol.place_sensors`: a problem's posterior with sensors that have read nothing yet."""

from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy import sparse

from nncontrol._core import ranks
from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.parts import to_parts
from nncontrol._core.space import as_points, as_tensor, broadcast
from nncontrol._core.state import field_of, with_hidden_levels
from nncontrol._problem.laplace import as_fit
from nncontrol._problem.problem import Problem
from nncontrol.data import Stencil
from nncontrol.optim import Design, Objective, Posterior, squares

# What the directions that are left out may add to a sensor's readings, in its noise's variance.
_NEGLIGIBLE = 1e-3
_ROUNDING = 1e-12  # of a solve, in the readings' size


@torch.inference_mode(False)
@torch.no_grad()
def place_sensors(problem: Problem, candidates: Any, count: int, sigma: Any = 0.01) -> np.ndarray:
    """The rising indices of the `count` candidates that leave the posterior the least variance.

    That is the mean over each field, plus that of each other unknown number. The model is
    linearised at the controls' present values. The sensors add to any data that the problem has.

    Args:
        candidates: (n, dim) points, where a sensor would read all of the state: each component,
            in each experiment and at each returned time. Or `fem.PointSensors` on a sub-space.
        sigma: The standard deviation of a reading's noise: a number, or one for each candidate.
    """
    if not isinstance(problem := getattr(problem, "problem", problem), Problem):
        raise InputError(f"`place_sensors` takes a Problem, not a {type(problem).__name__}.")
    if ranks.world is not None:
        raise UnsupportedError("Placing sensors cannot be distributed. Do it in one process.")
    if problem.data is not None and problem.data.training.sigma is None:
        raise InputError("To be weighed against new sensors, the problem's data need a `sigma`.")
    if (space := getattr(candidates, "space", None) or problem.first_state_space()) is None:
        raise InputError(
            "Sensors read a field, and the layer has no `space`. Use the layer that gives the "
            "state; or if this one does, give the candidates as `fem.PointSensors`."
        )
    points = as_points(getattr(candidates, "points", candidates), space.dof_coordinates.shape[1])
    if isinstance(count, bool) or not (isinstance(count, Integral) and 0 < count <= len(points)):
        raise InputError(
            f"`count` must be a whole number from 1 to that of the candidates ({len(points):,}), "
            f"not {count!r}."
        )
    noise = broadcast(as_tensor(sigma).cpu(), (len(points),), "sigma", "the candidates have")
    if not (noise.isfinite() & (noise > 0)).all():
        raise InputError("`sigma` must be positive and finite.")

    parts = {k: p for k, p in problem.control.unknowns().items() if p.parameter_groups(False)}
    posterior, readings, size = _posterior_with(problem, space, points, noise)
    with torch.enable_grad():
        values = {name: part.entries(part.value()) for name, part in parts.items()}
        joined = torch.cat(list(values.values()))
    if not posterior.slopes.any():
        raise InputError("No reading depends on the unknowns here. Try another `start`.")
    improper = f"The posterior is improper: {count} of these sensors do not determine"
    known, flat = len(posterior.pulls) - readings.numel(), int(posterior.prior.flat.sum())
    unseen = posterior.slopes * posterior.x.abs().clamp(min=1) < _ROUNDING * size
    if flat > known + readings[:count].numel() or unseen[posterior.prior.flat].any():
        raise InputError(
            f"{improper} the {flat:,} value(s) with no prior. Add one, or more sensors."
        )
    metrics = [_averaging(part, len(values[name])) for name, part in parts.items()]
    chosen = np.sort(Design(posterior, readings, joined, sparse.block_diag(metrics)).best(count))
    if flat or posterior.prior.shift.any():
        gaussian = _posterior_with(problem, space, points[chosen], noise[chosen])[0].gaussian
        if loose := [name for name, v in values.items() if gaussian.variances(v)[0].isinf().any()]:
            raise InputError(f"{improper} {' and '.join(loose)}. Add a prior, or more sensors.")
    return chosen


def _posterior_with(problem: Problem, space: Any, points: Any, noise: Any) -> tuple[Any, ...]:
    """Also the residuals of sensors at these points, a row for each, and their readings' size."""
    matrix, found = space.evaluation_matrix(points), list[Any]()

    def misfit(terms: Any) -> Objective:
        if terms.regularization.residuals("norm"):
            raise UnsupportedError(
                "A norm or a total variation is no Gaussian prior, so it gives no variance to "
                "place sensors by. Use `optim.squares` or `priors.Smooth` for that."
            )
        if any(term.kind == "equal" for term in terms.constraints.values()):
            raise UnsupportedError("Sensors cannot be placed under equality `constraints`.")
        state, rows, in_time = field_of(terms.state), matrix, None
        if state.ndim > 1 and len(getattr(problem.layer, "times", ())) == state.shape[-2]:
            levels = sparse.eye(state.shape[-2], with_hidden_levels(state).shape[-2], format="csr")
            level, row = np.indices((state.shape[-2], matrix.shape[0])).reshape(2, -1)
            rows, in_time = matrix[row], levels[level]
        shape = -1, len(points), matrix.shape[0] // len(points)
        readings = Stencil(rows, in_time)(state).reshape(shape).transpose(0, 1).flatten(1)
        readings = to_parts(readings) / noise[:, None]
        found.extend([readings - readings.detach(), readings.detach().norm()])
        return squares(found[0]) + (0 if problem.data is None else terms.misfit)

    posterior = Posterior(*as_fit(problem, misfit)[:2], True, _NEGLIGIBLE * len(points))
    if posterior.prior.indefinite:
        raise UnsupportedError("The regularisation is not convex here, so it is no Gaussian prior.")
    return posterior, *found


def _averaging(part: Any, size: int) -> Any:
    """The metric in which the square of a control's entries is its mean over space and time."""
    if part.support is not None:
        metric = part.support.metric()
        return sparse.identity(size) / size if metric is None else metric / metric.sum()
    if part.times is None:
        return sparse.identity(size)
    shares = np.convolve(np.diff(part.times), [0.5, 0.5]) / np.ptp(part.times)
    return sparse.diags(shares.repeat(size // len(shares)))
