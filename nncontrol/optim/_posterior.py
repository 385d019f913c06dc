"""A fit's objective as −2 log of a density, and the Gaussian that has its curvature."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nncontrol._core.errors import InputError, NonFiniteError, UnsupportedError
from nncontrol.optim._constraints import Constraint, excess_of
from nncontrol.optim._derivatives import Derivative, Hessian, OnceDifferentiableError, noise
from nncontrol.optim._gaussian import Gaussian, fits, jacobian, leading_rows
from nncontrol.optim._objective import Objective, Term
from nncontrol.optim._prior import Whitening, prior_matrix
from nncontrol.optim._residuals import Residuals
from nncontrol.optim._variables import Variables


class Fit(NamedTuple):
    """A fit's terms, with their graph. ``penalty`` is that of the stated priors."""

    misfit: Objective
    regularization: Objective
    penalty: Objective = Objective()
    constraints: Sequence[Constraint] = ()

    def excess(self, equal: bool) -> Tensor:
        """The entries of the equalities, or of the inequalities, which hold up to zero."""
        with torch.enable_grad():
            parts = [
                excess_of(term)[term.limit.isfinite()].cpu()
                for term in self.constraints
                if (term.kind == "equal") == equal
            ]
            return torch.cat([torch.zeros(0, dtype=torch.float64), *parts])


def refusal(cause: str, remedy: str = "") -> InputError:
    take = f"{remedy}, or take" if remedy else "Take"
    return UnsupportedError(
        f"{cause}, so the Laplace approximation does not hold. {take} draws with "
        "`nncontrol.sample`."
    )


class Posterior:
    """The density is exp(−J / 2 noise²), for J = `readings` + `weight` × the other terms.

    Attributes:
        readings: The misfit, as sums of squares whose weights are relative precisions.
        gaussian: For a noise of one, and given the equalities. It knows of no bounds.
        gradient: Half that of J + 2 `multipliers` · `equalities`.
        restoring: An equalities' error c is undone by the change −c @ restoring[0] @ restoring[1],
            whose length in deviations is that of the first product.
        pinned: The orthonormal rows of y that the equalities fix.
        unseen: True for the values on which nothing depends, to first order.
        fitted: The number of values that the data, and not the prior, fix.
        exact: Whether the estimated noise is only what the solvers left.
    """

    def __init__(
        self,
        variables: Variables,
        fit: Fit,
        noise_known: bool,
        stated: Sequence[tuple[Tensor, Any]],
    ) -> None:
        self.variables, self.fit, self.equalities = variables, fit, fit.excess(equal=True)
        given = Residuals(_misfit_terms(fit.misfit, noise_known, bool(stated)))
        weights = _reading_weights(given)
        # Beside a stated prior, the density is exp(-J / 2), and the terms' weights count.
        self.weight = 1.0 if stated else 1 / float(weights.mean())
        weights = weights * self.weight if stated or not noise_known else torch.ones_like(weights)
        self.readings = readings = Residuals(
            [
                Term("squares", term.tensor, float(weights[span][0]), robust=term.robust)
                for term, span in zip(given.terms, given.spans, strict=True)
            ]
        )
        outputs = [term.tensor for term in readings.terms]
        self.derivative = Derivative(outputs, variables.tensors)
        # A robust term has its own curvature, and Huber's estimate of the noise.
        self.precisions = weights * readings.curvatures()
        self.pulls = self.weight * given.weights() * given.values / 2
        others = Derivative([(fit.regularization + fit.penalty).value], variables.tensors)
        self.gradient = self.derivative.vjp(self.pulls) + others.vjp(
            weights.new_full((1,), self.weight / 2)
        )
        if not (self.gradient.isfinite().all() and readings.values.isfinite().all()):
            raise NonFiniteError("The misfit or its derivative is not finite: check the fit.")

        precision = prior_matrix(fit.regularization, variables) * (self.weight / 2)
        spans = [(variables.span_of(p), own) for p, own in stated if p.requires_grad]
        whitening = Whitening(precision, spans, variables.lower < variables.upper)
        self.rows = leading_rows(outputs, self.precisions.sqrt(), variables, whitening)
        self.slopes = self.rows.norm(dim=0)
        self.diagonal = self.slopes**2 + torch.from_numpy(abs(precision.diagonal()))
        self._condition(whitening)
        self._correct(whitening)
        self.unseen = whitening.flat & (self.slopes == 0) & ~self.normals.any(0)
        self.noise, self.exact = 1.0, False
        if not noise_known:
            self._estimate_noise(weights)

    def _condition(self, whitening: Whitening) -> None:
        variables, rows, count = self.variables, self.rows, len(self.equalities)
        if not fits(count, variables.size):
            raise UnsupportedError(
                f"{count:,} equalities are too many for error bars. Build them into the control."
            )
        self.normals = normals = jacobian([self.equalities], variables) if count else rows[:0]
        # A reading of what is fixed anyway changes nothing, but it ties values that have no prior.
        if len(ties := normals[normals[:, whitening.flat].any(1)]):
            x, felt = variables.read().abs(), whitening.flat & (self.slopes > 0)
            lengths = (ties[:, felt] / self.slopes[felt]).norm(dim=1)
            lengths = lengths.where(lengths > 0, (ties * x.where(x > 0, 1)).norm(dim=1))
            rows = torch.cat([rows, ties / lengths[:, None]])
        self.gaussian = free = Gaussian(variables, whitening, rows)
        lengths = (seen := free.gradients(normals)).norm(dim=1, keepdim=True).clamp(min=1e-300)
        left, singular, right = torch.linalg.svd(seen / lengths, full_matrices=False)
        kept = singular > 1e-12
        self.pinned, inverse = right[kept], left[:, kept] / singular[kept] / lengths
        self.restoring = inverse, free.directions(self.pinned)
        self.multipliers = -inverse @ self.restoring[1] @ self.gradient
        self.gradient = self.gradient + self.multipliers @ normals
        shares = 1 - 1 / (1 + free.eigenvalues)
        self.fitted = float(shares.sum() - (self.restoring[1] @ rows.T).square().sum())
        if kept.any():
            self.gaussian = free.stretched(self.pinned, torch.zeros_like(singular[kept]))

    def _correct(self, whitening: Whitening) -> None:
        """Adds the equalities' curvature, and takes back an indefinite prior's shift."""
        gaussian, parts = self.gaussian, list[Callable[[Tensor], Tensor]]()
        if whitening.indefinite:
            parts.append(lambda moves: -moves * whitening.shift)
        if self.multipliers.any():
            with torch.enable_grad():
                pull = self.multipliers @ self.equalities
            curvature = Hessian(pull, self.variables.tensors)
            probes = gaussian.directions(noise(2, gaussian.size))
            with suppress(OnceDifferentiableError):  # `Validity` then tells if it matters.
                if gaussian.gradients(curvature(probes)).norm() > 1e-3:
                    parts.append(curvature)
        if not parts:
            return
        if not fits(gaussian.size, self.variables.size):
            raise refusal(
                "A constraint bends or the regularisation is not convex, in a large field"
            )
        moves = gaussian.directions(torch.eye(gaussian.size, dtype=torch.float64))
        products = torch.stack([part(moves) for part in parts]).sum(0)
        values, vectors = torch.linalg.eigh(gaussian.gradients(products))
        if values[0] < 1e-6 - 1:
            raise refusal("The objective is not convex here", "Finish the fit")
        self.gaussian = gaussian.stretched(vectors.T, (1 + values).rsqrt())

    def _estimate_noise(self, weights: Tensor) -> None:
        readings, count = self.readings, len(weights)
        if count - self.fitted < 0.5:
            raise InputError(
                f"The noise cannot be estimated: the fit has as many free values as there are "
                f"readings ({count:,}). Give the readings' standard deviation."
            )
        squares = weights @ (readings.discounts() * readings.values) ** 2
        variance = squares / readings.curvatures().mean().clamp(min=1e-100) / (count - self.fitted)
        self.noise = float(variance.sqrt())
        step = self.gaussian.directions(self.gaussian.gradients(self.gradient[None]))[0]
        size, rest = (float((self.slopes * v).abs().max()) for v in (self.variables.read(), step))
        self.exact = self.noise <= 1e-7 * size and rest <= 1e-3 * size


def _misfit_terms(misfit: Objective, noise_known: bool, stated: bool) -> list[Term]:
    if misfit.scalar.requires_grad or not (terms := misfit.residuals()):
        raise InputError(
            "Error bars need a misfit made of optim.norm or optim.squares of the readings' "
            "residuals. A plain scalar, such as an integral, does not say what was measured."
        )
    if not misfit.value.requires_grad:
        raise InputError("The misfit has no graph. Compute it anew, outside no_grad().")
    if any(term.dim is not None and term.tensor.size(term.dim) == 1 for term in terms):
        raise refusal("A misfit of absolute values has a kink at each reading", "Use `optim.huber`")
    kinds = {(term.kind, term.weight) for term in terms}
    if noise_known and (kinds != {("squares", 1)} if stated else len(kinds) > 1):
        raise InputError(
            f"The readings' sigma says how much they count, and the misfit ({misfit.describe()}) "
            "says otherwise. For error bars, use `optim.squares` or a robust misfit with no "
            "factor, and put any weights into sigma."
        )
    return terms


def _reading_weights(residuals: Residuals) -> Tensor:
    """Each reading's weight in the sum of squares that has the misfit's slope."""
    weights, lengths = residuals.square_weights.clone(), residuals.lengths(residuals.values)
    # One weight for a whole term: a norm that is small by chance has no better readings.
    lengths = residuals.spread(lengths)
    for term, span in zip(residuals.terms, residuals.spans, strict=True):
        if term.kind == "norm":
            weights[span] = term.weight / max(2 * float(lengths[span].mean()), 1e-100)
    return weights
