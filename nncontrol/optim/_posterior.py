"""A fit's objective as −2 log of a density, and the Gaussian that has its curvature."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nncontrol._core.errors import InputError, NonFiniteError, UnsupportedError
from nncontrol._core.structure import declared_jacobians
from nncontrol.optim._constraints import Constraint, excess_of
from nncontrol.optim._derivatives import Derivative, Hessian, OnceDifferentiableError, noise
from nncontrol.optim._gaussian import Gaussian, fits, has_room, jacobian, leading_rows
from nncontrol.optim._objective import Objective, Term
from nncontrol.optim._prior import Whitening, prior_matrix
from nncontrol.optim._residuals import Residuals
from nncontrol.optim._variables import Variables, flatten


class Fit(NamedTuple):
    """A fit's terms, with their graph. ``priors`` is the penalty of the stated ones."""

    misfit: Objective
    regularization: Objective
    priors: Objective = Objective()
    constraints: Sequence[Constraint] = ()


@torch.enable_grad()
def excesses(constraints: Iterable[Constraint], equal: bool) -> Tensor:
    """By how much the equalities' entries miss their limits, or those of the inequalities."""
    chosen = (term for term in constraints if (term.kind == "equal") == equal)
    return flatten([excess_of(term)[term.limit.isfinite()] for term in chosen])


def refusal(cause: str, remedy: str = "") -> InputError:
    take = f"{remedy}, or take" if remedy else "Take"
    return UnsupportedError(
        f"{cause}, so the Laplace approximation does not hold. {take} draws with "
        "`nncontrol.sample`."
    )


class Posterior:
    """The density is exp(−J / 2 noise²), for J = `readings` + `weight` × the other terms.

    A group of one parameter may state its "prior". With "log", the posterior is of the group's
    exponentials. `negligible` is as for `leading_rows`.

    Attributes:
        readings: The misfit, as sums of squares whose weights are relative precisions.
        gaussian: For a noise of one, and given the equalities. It knows of no bounds.
        gradient: Half that of J + 2 `multipliers` · `equalities`.
        pinned: The orthonormal rows of y that the equalities fix, and `across` the same in x.
        to_pinned: Takes the equalities' errors to deviations along those rows.
        unseen: True for the values on which nothing depends, to first order.
        fitted: The number of values that the data, and not the prior, fix.
        exact: Whether the estimated noise is only what the solvers left.
    """

    @declared_jacobians()
    def __init__(
        self,
        groups: list[Any],
        evaluate: Callable[[], Fit],
        noise_known: bool,
        negligible: float = 0.0,
    ) -> None:
        self.variables = variables = Variables(groups)
        spans = [(variables.span_of(p), group) for group in groups for p in group["params"]]
        self.x, self.logs = variables.read(), torch.zeros(variables.size, dtype=torch.bool)
        for span, group in spans:
            self.logs[span] = group.get("log", False)
        self.fit = fit = evaluate()
        self.equalities, self.inequalities = (excesses(fit.constraints, e) for e in (True, False))

        given = Residuals(_misfit_terms(fit, noise_known))
        self.weight, squares = _as_squares(given, noise_known, bool(fit.priors.terms))
        self.readings = readings = Residuals(squares)
        outputs = [term.tensor for term in squares]
        self.derivative = Derivative(outputs, variables.tensors)
        # A robust term has its own curvature, and Huber's estimate of the noise.
        self.precisions = readings.square_weights * readings.curvatures()
        self.pulls = self.weight * given.weights() * given.values / 2
        others = (fit.regularization + fit.priors).value
        seed = torch.cat([self.pulls, self.pulls.new_full((1,), self.weight / 2)])
        self.gradient = Derivative([*outputs, others], variables.tensors).vjp(seed)
        if not (self.gradient.isfinite().all() and readings.values.isfinite().all()):
            raise NonFiniteError("The misfit or its derivative is not finite: check the fit.")

        precision = prior_matrix(fit.regularization, variables) * (self.weight / 2)
        stated = [(span, group["prior"]) for span, group in spans if group.get("prior")]
        self.prior = prior = Whitening(precision, stated, variables.lower < variables.upper)
        self._precision, self._stated = precision, stated
        self.rows = leading_rows(outputs, self.precisions.sqrt(), variables, prior, negligible)
        self.slopes = self.rows.norm(dim=0)
        self.diagonal = self.slopes**2 + torch.from_numpy(abs(precision.diagonal()))
        self._condition(prior)
        self._correct(prior)
        self.unseen = prior.flat & (self.slopes == 0) & ~self.normals.any(0)
        self.noise, self.exact = (1.0, False) if noise_known else self._estimate_noise()

    def curvature(self, moves: Tensor) -> Tensor:
        """Half of J's Gauss-Newton Hessian, times each row."""
        products = moves @ self.rows.T @ self.rows + torch.from_numpy(
            moves.numpy() @ self._precision
        )
        for span, prior in self._stated:
            products[:, span] += prior.precision(moves[:, span])
        return products

    def _condition(self, prior: Whitening) -> None:
        variables, rows, count = self.variables, self.rows, len(self.equalities)
        if not has_room(count, variables.size):
            raise UnsupportedError(
                f"{count:,} equalities are too many for error bars. Build them into the control."
            )
        self.normals = normals = jacobian([self.equalities], variables) if count else rows[:0]
        # A reading of what is fixed anyway changes nothing, but it ties values that have no prior.
        if len(ties := normals[normals[:, prior.flat].any(1)]):
            x, felt = self.x.abs(), prior.flat & (self.slopes > 0)
            lengths = (ties[:, felt] / self.slopes[felt]).norm(dim=1)
            lengths = lengths.where(lengths > 0, (ties * x.where(x > 0, 1)).norm(dim=1))
            rows = torch.cat([rows, ties / lengths[:, None]])
        self.gaussian = free = Gaussian(variables, prior, rows)
        self.pinned, left, lengths = span_of(free.root.colour_t(normals), 1e-12)
        self.to_pinned = left / left.square().sum(0) / lengths[:, None]
        self.across = free.root.colour(self.pinned)
        self.multipliers = -self.to_pinned @ self.across @ self.gradient
        self.gradient = self.gradient + self.multipliers @ normals
        shares = 1 - 1 / (1 + free.eigenvalues)
        self.fitted = float(shares.sum() - (self.across @ rows.T).square().sum())
        if len(self.pinned):
            self.gaussian = free.stretched(self.pinned, rows.new_zeros(len(self.pinned)))

    def _correct(self, prior: Whitening) -> None:
        """Adds the equalities' curvature, and takes back an indefinite prior's shift."""
        root, size = self.gaussian.root, self.gaussian.size
        parts = [lambda moves: -moves * prior.shift] if prior.indefinite else []
        if self.multipliers.any():
            with torch.enable_grad():
                curvature = Hessian(self.multipliers @ self.equalities, self.variables.tensors)
            with suppress(OnceDifferentiableError):  # `Validity` then tells if it matters.
                if root.colour_t(curvature(root.colour(noise(2, size)))).norm() > 1e-3:
                    parts.append(curvature)
        if not parts:
            return
        if not fits(size, self.variables.size):
            raise refusal(
                "A constraint bends or the regularisation is not convex, in a large field"
            )
        moves = root.colour(torch.eye(size, dtype=torch.float64))
        values, vectors = torch.linalg.eigh(root.colour_t(sum(part(moves) for part in parts)))
        if values[0] < 1e-6 - 1:
            raise refusal("The objective is not convex here", "Finish the fit")
        self.gaussian = self.gaussian.stretched(vectors.T, (1 + values).rsqrt())

    def _estimate_noise(self) -> tuple[float, bool]:
        readings, root, count = self.readings, self.gaussian.root, len(self.pulls)
        if count - self.fitted < 0.5:
            raise InputError(
                f"The noise cannot be estimated: the fit has as many free values as there are "
                f"readings ({count:,}). Give the readings' standard deviation."
            )
        squares = readings.square_weights @ (readings.discounts() * readings.values) ** 2
        variance = squares / readings.curvatures().mean().clamp(min=1e-100) / (count - self.fitted)
        deviation, step = float(variance.sqrt()), root.colour(root.colour_t(self.gradient[None]))
        size, rest = (float((self.slopes * v).abs().max()) for v in (self.x, step))
        return deviation, deviation <= 1e-7 * size and rest <= 1e-3 * size


def span_of(normals: Tensor, least: float) -> tuple[Tensor, Tensor, Tensor]:
    """Orthonormal rows that span these; in them, the normals as unit rows; and their lengths."""
    lengths = normals.norm(dim=1).clamp(min=1e-300)
    left, singular, basis = torch.linalg.svd(normals / lengths[:, None], full_matrices=False)
    return basis[singular > least], (left * singular)[:, singular > least], lengths


def _misfit_terms(fit: Fit, noise_known: bool) -> list[Term]:
    if fit.misfit.scalar.requires_grad or not (terms := fit.misfit.residuals()):
        raise InputError(
            "Error bars need a misfit made of optim.norm or optim.squares of the readings' "
            "residuals. A plain scalar, such as an integral, does not say what was measured."
        )
    if not fit.misfit.value.requires_grad:
        raise InputError("The misfit has no graph. Compute it anew, outside no_grad().")
    if any(term.dim is not None and term.tensor.size(term.dim) == 1 for term in terms):
        raise refusal("A misfit of absolute values has a kink at each reading", "Use `optim.huber`")
    kinds = {(term.kind, term.weight) for term in terms}
    if noise_known and (kinds != {("squares", 1)} if fit.priors.terms else len(kinds) > 1):
        raise InputError(
            f"The readings' sigma says how much they count, and the misfit "
            f"({fit.misfit.describe()}) says otherwise. For error bars, use `optim.squares` or a "
            "robust misfit with no factor, and put any weights into sigma."
        )
    return terms


def _as_squares(misfit: Residuals, noise_known: bool, stated: bool) -> tuple[float, list[Term]]:
    """A factor that makes the mean weight one, and the squares with that multiple of the slope."""
    weights, lengths = misfit.square_weights.clone(), misfit.spread(misfit.lengths(misfit.values))
    for term, span in (pairs := list(zip(misfit.terms, misfit.spans, strict=True))):
        if term.kind == "norm":  # One weight for all: one that is small by chance is no better.
            weights[span] = term.weight / max(2 * float(lengths[span].mean()), 1e-100)
    factor = 1.0 if stated else 1 / float(weights.mean())
    weights = torch.ones_like(weights) if noise_known else factor * weights
    terms = [Term("squares", t.tensor, float(weights[s][0]), robust=t.robust) for t, s in pairs]
    return factor, terms
