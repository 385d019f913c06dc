"""Error bars from the Gauss-Newton Hessian at an optimum: the Laplace approximation."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from nncontrol._core import ranks
from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.parts import shaped_like, to_parts
from nncontrol.optim._derivatives import Derivative
from nncontrol.optim._gaussian import has_room, jacobian
from nncontrol.optim._objective import Objective
from nncontrol.optim._optimizer import Parameters
from nncontrol.optim._posterior import Fit, Posterior, refusal
from nncontrol.optim._validity import Validity, check_graph, check_kinks
from nncontrol.optim._walls import Walls

Range = tuple[Tensor, Tensor, Tensor]


def laplace(
    params: Parameters | Any,
    misfit: Callable[[], Objective] | Objective | None = None,
    prior: Callable[[], Objective | Tensor] | Objective | Tensor | None = None,
    *,
    noise_known: bool = False,
) -> ErrorBars:
    """Error bars at a minimiser of ``misfit + prior``.

    Args:
        params: A fitted `Problem` or a loaded `Run`, which needs no other argument. Or else the
            fitted tensors, or their groups as for an optimiser.
        misfit: A function that gives `norm` and `squares` terms of the readings' residuals; or
            those terms with their graph, if the model has no kinks.
        prior: The regularisation, likewise.
        noise_known: True if each residual is already divided by its reading's standard
            deviation. Otherwise one deviation for all is estimated from the residuals.

    Raises:
        InputError: Where the approximation does not hold. `nncontrol.sample` needs none.
    """
    if ranks.world is not None:
        raise UnsupportedError("Error bars cannot be distributed. Take them in one process.")
    problem: Any = getattr(params, "problem", params)
    alone = misfit is None and prior is None and not noise_known
    if not alone if hasattr(problem, "__laplace__") else misfit is None:
        raise InputError("`laplace` takes a Problem or a Run alone, or parameters and a misfit.")
    bars = problem.__laplace__() if misfit is None else _of(params, misfit, prior, noise_known)
    for warning in bars.warnings:
        warnings.warn(warning, stacklevel=2)
    return bars


def _of(params: Parameters, misfit: Any, prior: Any, noise_known: bool) -> ErrorBars:
    @torch.enable_grad()
    def evaluate() -> Fit:
        first, second = (Objective.of(term() if callable(term) else term) for term in terms)
        return Fit(first, second)

    terms, groups = (misfit, Objective if prior is None else prior), _listed(params)
    if not all(isinstance(group, dict) for group in groups):
        groups = [{"params": groups}]
    groups = [g | {"params": [p for p in _listed(g["params"]) if p.requires_grad]} for g in groups]
    return ErrorBars(groups, evaluate, noise_known, anew=all(map(callable, terms)))


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, Tensor) else list(given)


class ErrorBars:
    """The Gaussian that `laplace` returns. Ask it about any tensor computed from the parameters.

    It meets the equalities, and is cut off at the bounds and the inequalities.

    Attributes:
        noise: The estimated standard deviation of a reading; 1 if the noise was known.
        rank: The number of directions in which the data outweigh the prior.
        eigenvalues: Those of the misfit's Hessian relative to the prior's, largest first; ``inf``
            where there is no prior.
        warnings: Any signs that the error bars could be narrower.

    Examples:
        >>> mean = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
        >>> bars = optim.laplace([mean], lambda: optim.squares(mean - torch.tensor([1, 3])))
        >>> print(f"{bars.std(mean):.2f}, and {bars.std(5 * mean):.2f} for a multiple")
        1.00, and 5.00 for a multiple
    """

    @torch.no_grad()
    def __init__(
        self,
        groups: list[Any],
        evaluate: Callable[[], Fit],
        noise_known: bool,
        anew: bool = True,
        at_peak: bool = False,
        ranges: Sequence[Range] = (),
    ) -> None:
        """Only `laplace` makes one, of a `Posterior` with the first three arguments.

        Args:
            anew: Whether ``evaluate`` follows the parameters, or only repeats its first result.
            at_peak: Whether the present point must be the peak even of a linear problem.
            ranges: Values that a map keeps between a lower and an upper limit.
        """
        posterior = Posterior(groups, evaluate, noise_known)
        if not posterior.exact:
            check_kinks(posterior)
            if not anew:
                check_graph(posterior.fit.regularization.scalar)
        self._walls = walls = Walls(posterior)
        self._variables, self._gaussian, self._ranges = posterior.variables, walls.gaussian, ranges
        self.noise, self.eigenvalues = posterior.noise, walls.gaussian.eigenvalues
        self.rank, self.warnings = int((self.eigenvalues > 1).sum()), list[str]()
        self._straight, self._last = True, tuple[Tensor, ...]()
        if posterior.exact:
            return
        validity = Validity(posterior, walls, evaluate if anew else None)
        # A network is linearised as a whole. Its weights are not Gaussian, but its outputs may be.
        modules = [group["params"] for group in groups if len(group["params"]) > 1]
        if weights := [p for params in modules if any(p.ndim > 1 for p in params) for p in params]:
            validity.check_weights(weights)
        else:
            validity.check_peak(may_move=noise_known and not at_peak)
            self._straight = validity.check_constraints()
        if anew and noise_known:
            self.warnings += validity.check_noise()

    def std(self, values: Tensor) -> Tensor:
        """The standard deviation of each of ``values``, in their shape; ``inf`` if unbounded.

        Of a complex value, its real and imaginary parts are the deviations of the value's own.
        """
        variance, _ = self._variances(values)
        deviation = torch.where(variance.isinf(), variance, self.noise * variance.sqrt())
        return shaped_like(deviation, values)

    def undetermined(self, values: Tensor) -> Tensor:
        """True where the deviation is unbounded, or the data take under 10 % off the prior's."""
        variance, prior = self._variances(values)
        return (variance.isinf() | (variance > 0.9**2 * prior)).reshape(*values.shape, -1).any(-1)

    @torch.no_grad()
    def correlation(self, values: Tensor) -> Tensor:
        """``(k, k)`` for the k entries of ``values``, flattened. A complex one is two."""
        values = self._checked(values)
        if not has_room(values.numel(), max(values.numel(), self._variables.size)):
            raise InputError(f"{values.numel():,} values are too many to correlate. Pick a few.")
        rows = jacobian([values], self._variables)
        loose = self._gaussian.loose() @ rows.T * self._variances(values)[0].isinf()
        root = torch.cat([self._gaussian.root.colour_t(rows), loose.T], 1)
        root = root / root.norm(dim=1, keepdim=True)
        return (root @ root.T).nan_to_num().fill_diagonal_(1)

    def sample(self, values: Tensor, count: int = 1, *, seed: int | None = None) -> Tensor:
        """``(count, *values.shape)`` draws of ``values``, which are linearised in the parameters.

        The same ``seed`` gives the same draws of the parameters, whatever the values are.
        """
        if self.std(values).isinf().any():
            raise InputError(
                "Nothing bounds some of these values, so they cannot be sampled. Give them a prior."
            )
        if not self._straight:
            raise refusal("Linearised draws would break a curved constraint")
        # Not the prior's numbers, or a truth drawn from it with this seed would shine through.
        changes = self._walls.draws(count, None if seed is None else ~int(seed))
        draws = (centre := values.detach().cpu()) + self._changes(values, changes)
        for own, lower, upper in self._ranges:
            own, lower, upper, parts = map(to_parts, (own, lower, upper, draws))
            if own.equal(to_parts(centre)) and ((parts < lower) | (parts > upper)).any():
                raise refusal("Linearised draws leave this control's range", "Draw its logarithm")
        return draws

    def eigenvectors(self, values: Tensor) -> Tensor:
        """``(len(eigenvalues), *values.shape)``: how ``values`` change along each eigenvector.

        The eigenvectors are orthonormal in the prior's precision.
        """
        return self._changes(values, self._gaussian.eigenvectors)

    def _checked(self, values: object) -> Tensor:
        if not isinstance(values, Tensor):
            raise InputError(
                f"Error bars are of a tensor computed from the parameters, not of a "
                f"{type(values).__name__}. Give one such as `control.value()`, or "
                "`problem.control.values()[name]` among several unknowns."
            )
        if not values.requires_grad:
            raise InputError(
                "These values have no graph. Compute them from the parameters, outside no_grad()."
            )
        tensors, seed = self._variables.tensors, torch.zeros_like(values)
        slopes = torch.autograd.grad(values, tensors, seed, retain_graph=True, allow_unused=True)
        if all(slope is None for slope in slopes):
            raise InputError(
                "These values were not computed from the parameters that the error bars are of. "
                "If you loaded the run twice, use the same one for both."
            )
        with torch.enable_grad():
            return to_parts(values)

    @torch.no_grad()
    def _changes(self, values: Tensor, directions: Tensor) -> Tensor:
        jvp = Derivative([self._checked(values)], self._variables.tensors).jvp
        return shaped_like(jvp(directions), values)

    @torch.no_grad()
    def _variances(self, values: Tensor) -> tuple[Tensor, ...]:
        """The posterior and prior variance of each value, for a noise of one."""
        if not (self._last and self._last[0] is values):
            self._last = values, *self._gaussian.variances(self._checked(values))
        return self._last[1:]
