"""The Laplace approximation of a problem's posterior, around its controls' present values."""

from collections.abc import Callable
from typing import Any

import torch

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.parts import count_parts
from nncontrol.controls import GeneratedControl
from nncontrol.networks import evaluation_mode
from nncontrol.optim import ErrorBars, Fit, Objective


def laplace_of(problem: Any, at_peak: bool = False) -> ErrorBars:
    """What `optim.laplace(problem)` returns. Its `warnings` are left to the caller.

    With `at_peak`, the controls' values are to stand in the middle of their error bars.
    """
    groups, evaluate, noise_known, ranges = as_fit(problem)
    if problem.data is not None and not problem.has_own("regularization"):
        readings = count_parts(problem.data.training.values)
        for name, part in problem.control.unknowns().items():
            if isinstance(part, GeneratedControl) and part.freedom() > readings:
                raise InputError(
                    f"{readings:,} readings cannot bound the field {name}, whose generator's "
                    "weights have no prior. Give it `priors.Weights()`."
                )
    with evaluation_mode(problem.control):
        return ErrorBars(groups, evaluate, noise_known, at_peak=at_peak, ranges=ranges)


def as_fit(
    problem: Any, misfit_of: Callable[[Any], Objective] = lambda terms: terms.misfit
) -> tuple[list[Any], Callable[[], Fit], bool, list[Any]]:
    """The groups, the terms, whether the noise is known, and the ranges that `ErrorBars` takes."""
    parts, batch = problem.control.unknowns().values(), problem.fitted_batch()
    if any(part.is_shape for part in parts):
        raise UnsupportedError("A problem with a shape has no Laplace approximation.")
    stated, data = any(part.entry_prior is not None for part in parts), batch["state"]
    if stated and data is not None and data.sigma is None and not problem.has_own("misfit"):
        raise InputError(
            "A prior is weighed against the noise of the readings, and these have none stated. "
            "Give the data a `sigma`."
        )
    groups, ranges = [], []
    for part in parts:
        prior, support, value = part.entry_prior, part.support, part.value().detach()
        if prior is not None and part.logarithmic:
            prior = prior.divided(part.parameter.exp())
        # As in `sample`, a logarithm only serves the optimiser. But a field with no prior has
        # nothing else to be Gaussian in.
        of_values = support is None or (prior or part.seminorm) is not None
        own = {"prior": prior, "log": part.logarithmic and of_values}
        for group in part.parameter_groups(with_metric=True):
            bears = prior is None or group["params"][0] is part.stated(value)[0]
            groups.append(group | own if bears else group)
        if support is not None:
            zeros = 0 * part.entries(value).cpu()
            limits = (zeros + torch.as_tensor(limit).cpu().ravel() for limit in part.limits())
            ranges.append((value.cpu(), *map(support.extend, limits)))

    @torch.enable_grad()
    def evaluate() -> Fit:
        terms = problem.objective_terms(batch)
        if terms.cost is not None:
            raise UnsupportedError(
                "An `experiment_cost` does not give the residuals that are needed."
            )
        misfit, rest = misfit_of(terms), terms.regularization
        # As readings, the controls' samples leave the priors their own square roots, and do not
        # couple a network's weights in the regularisation.
        alike = noise_known and all((t.kind, t.weight) == ("squares", 1) for t in misfit.terms)
        read = stated or (alike and problem.control.has_modes())
        misfit, rest = (misfit + terms.samples, rest) if read else (misfit, rest + terms.samples)
        return Fit(misfit, rest, terms.priors, list(terms.constraints.values()))

    noise_known = stated or (data is not None and data.sigma is not None)
    return groups, evaluate, noise_known, ranges
