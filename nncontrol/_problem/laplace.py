"""The Laplace approximation of a problem's posterior, around its controls' present values."""

from functools import partial

import torch

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.state import each
from nncontrol._problem.problem import Problem
from nncontrol._problem.terms import (
    cost_of,
    fitted_batch,
    misfit_of,
    misfit_of_samples,
)
from nncontrol.controls import (
    parameter_priors,
    range_of,
    shapes_of,
)
from nncontrol.optim import ErrorBars, Fit, Objective, error_bars


@torch.enable_grad()
def laplace_of(problem: Problem, at_peak: bool = False) -> ErrorBars:
    """What `optim.laplace(problem)` returns. Its `warnings` are left to the caller.

    With `at_peak`, the controls' values are to stand in the middle of their error bars.
    """
    control, batch = problem.control, fitted_batch(problem)["state"]
    if shapes_of(control):
        raise UnsupportedError("A problem with a shape has no Laplace approximation.")
    stated, has_sigma = parameter_priors(control), batch is not None and batch.sigma is not None
    if stated and batch is not None and not has_sigma and type(problem).misfit is Problem.misfit:
        raise InputError(
            "A prior is weighed against the noise of the readings, and these have none stated. "
            "Give the data a `sigma`."
        )
    groups, ranges = [], []
    for part in control.unknowns().values():
        # As in `sample`, a logarithm only serves the optimiser. But a field with no prior has
        # nothing else to be Gaussian in.
        log = part.logarithmic and (part.support is None or part.entry_prior is not None)
        groups += [group | {"log": log} for group in part.parameter_groups(with_metric=True)]
        if (support := part.support) is not None:
            zeros = 0 * part.entries(value := part.value().detach()).cpu()
            lower, upper = (zeros + torch.as_tensor(x).cpu().ravel() for x in range_of(part))
            ranges.append((value.cpu(), support.extend(lower), support.extend(upper)))
    evaluate = partial(_fit, problem, bool(stated))
    return error_bars(
        groups, evaluate(), has_sigma or bool(stated), stated, evaluate, ranges, at_peak
    )


def _fit(problem: Problem, has_priors: bool) -> Fit:
    fitted, parts = fitted_batch(problem), problem.control.unknowns().values()
    values, state = list(problem.control.values().values()), problem.control()
    observed = problem.observe(state)
    if (held := problem.held_out_experiments) is not None:
        state, observed = each(lambda part: part[~held], state), observed[~held]
    if cost_of(problem, observed, fitted["experiments"]) is not None:
        raise UnsupportedError("An `experiment_cost` does not give the residuals that are needed.")
    misfit, samples = (
        misfit_of(problem, observed, fitted["state"]),
        misfit_of_samples(problem, values),
    )
    regularization, penalty = (
        Objective.of(problem.call_hook("regularization", *values)),
        Objective(),
    )
    if has_priors:  # As readings, the controls' samples leave the priors their own square roots.
        misfit += samples
    else:
        regularization += samples
    for part, value in zip(parts, values, strict=True):
        if (prior := part.entry_prior) is not None:
            penalty += prior.penalty(part.entries(value))
    constraints = problem.call_hook("constraints", state, *values) if problem.is_constrained else {}
    return Fit(misfit, regularization, penalty, list(constraints.values()))
