"""Newton's method, made to survive an optimiser's steps.

Progress is measured by the correction c = J⁻¹ R rather than by the residual R. It estimates
the error of the state, and does not depend on how the equations are scaled.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from nncontrol._core import ranks
from nncontrol._core.errors import ConvergenceError, NonFiniteError, SingularMatrixError, SolveError
from nncontrol._core.progress import counted
from nncontrol.fem._forms.assemble import REPEATED_EIGENVALUES
from nncontrol.fem._forms.laws.weights import LawNotFiniteError
from nncontrol.fem._solve.equation import Equation
from nncontrol.fem._solve.jacobian import Accelerator, Jacobian, dot, each_field_within, norm

_LEAST_DAMPING, _LEAST_DAMPING_ON_PATH = 2.0**-12, 2.0**-2
_SHORTEST_STRIDE, _MOST_STRIDES = 2.0**-10, 60
# Points on the way to the target only have to be good enough to start from.
_PATH_TOLERANCE = 1e-4
# A correction below this that a full Newton step cannot halve is rounding error.
_ROUNDING = 1e-8
# A step may end where the energy rises or falls this steeply, as a share of its slope at the start.
_FLAT = 0.3
_MOST_TRIALS = 30


def solve(
    equation: Equation,
    z: np.ndarray,
    start: np.ndarray,
    jacobian: Jacobian | None,
    guess: np.ndarray | None = None,
) -> Jacobian:
    """Solve for the free DoFs of `z`, in place, and return the Jacobian at the solution.

    Args:
        start: a whole `z` to set out from, at best a solution for other inputs.
        jacobian: one from near `start`, whose factors may save making new ones.
        guess: a prediction of the free DoFs, which is used if it proves better than `start`.
    """
    if equation.may_yield:
        with suppress(SolveError):
            x, near = start[equation.free_in_z], jacobian
            if (z != start)[equation.fixed_in_z].any():
                near = near or equation.jacobian(start)
                # If the free DoFs stayed, the cells at the boundary would take the whole strain.
                move = (z - start)[None, equation.state, None]
                move[:, equation.free] = 0.0
                force = equation.form.jvp(near.origin[None], {equation.unknown: move}, 1)
                x = x - near.factors.solve(force[0, equation.free, 0], refine=False)
            return _Newton(equation, z, near, equation.tolerance).run(x, guess, None)
    newton = _Newton(equation, z, jacobian, equation.tolerance)
    try:
        return newton.run(start[equation.free_in_z], guess, _LEAST_DAMPING)
    except SolveError as failure:
        return _continue(equation, z, start, failure)


def _continue(
    equation: Equation, z: np.ndarray, start: np.ndarray, failure: SolveError
) -> Jacobian:
    """Move the inputs and boundary values from `start` to `z` in strides, solving after each.

    If `start` is no solution, its residual is subtracted at first and fades out along the way,
    which for a zero state is to raise the loads gradually.
    """
    free = equation.free_in_z
    imbalance = equation.residual(start)
    x, jacobian = start[free], None
    slope: np.ndarray | None = None
    done, stride = 0.0, 0.5
    for _ in range(_MOST_STRIDES):
        s = min(done + stride, 1.0)
        point = z if s == 1 else start + s * (z - start)
        tolerance = equation.tolerance if s == 1 else _PATH_TOLERANCE
        newton = _Newton(equation, point, jacobian, tolerance, (1 - s) * imbalance)
        try:
            guess = None if slope is None else x + (s - done) * slope
            jacobian = newton.run(x, guess, _LEAST_DAMPING_ON_PATH)
        except SolveError:
            stride = (s - done) / 4
            if stride < _SHORTEST_STRIDE:
                break
        else:
            if s == 1:
                return jacobian
            x, slope = point[free], (point[free] - x) / (s - done)
            done, stride = s, 2 * stride
    with suppress(NonFiniteError, SingularMatrixError):
        equation.jacobian(start, exact=True)  # If rounding has spoilt this, that is the cause.
    if not isinstance(failure, ConvergenceError):
        raise failure
    raise ConvergenceError(
        f"{failure} Continuation from the last solution, or from the initial guess, got "
        f"{done:.0%} of the way.\nThe problem may have no solution for this control. Tighten its "
        "bounds, give the unknown a better initial guess in `.values`, or raise `max_iterations`."
    ) from None


class _Iterate(NamedTuple):
    x: np.ndarray
    correction: np.ndarray


class _Newton:
    """One attempt at one set of inputs. It writes its iterates into `z`."""

    def __init__(
        self,
        equation: Equation,
        z: np.ndarray,
        jacobian: Jacobian | None,
        tolerance: float,
        offset: np.ndarray | None = None,
    ) -> None:
        self.equation, self.z, self.jacobian, self.tolerance = equation, z, jacobian, tolerance
        fixed = equation.residual.fixed(z)
        self._fixed = fixed if offset is None else fixed - offset

    def run(
        self, start: np.ndarray, guess: np.ndarray | None, least_damping: float | None
    ) -> Jacobian:
        """Without `least_damping`, the energy decides how long a step is."""
        equation = self.equation
        self._floors: list[float] | None = None
        self._floor = max(1e-3 * norm(self.z[equation.fixed_in_z]), 1e-12 * norm(start), 1e-150)
        # Overflow at a trial point is expected, and answered with a shorter step.
        with np.errstate(all="ignore"):
            found = self._run(start, guess, least_damping)
            if len(equation.fields) == 1:
                return found
            x = self.z[equation.free_in_z]
            if each_field_within(100 * self.tolerance, self._correction, x, equation.fields):
                return found
            # Some field is dwarfed by another. It may be zero, or only be in other units: go on
            # until it is as exact as rounding in the equations lets it be.
            noise = np.maximum(1e-3 * found.sensitivity(x), 1e-12 * np.abs(start))
            self._floors = [max(norm(noise[part]), 1e-150) for part in equation.fields]
            self.jacobian = found
            return self._run(x, None, least_damping)

    def _run(
        self, x: np.ndarray, guess: np.ndarray | None, least_damping: float | None
    ) -> Jacobian:
        equation, start = self.equation, x
        if self.jacobian is not None:
            if guess is not None:
                best, found = self._chord(self._evaluate(guess))
                if found:
                    return found
            plain = self._evaluate(x)
            weights = self._weights(plain)
            if guess is None or not _length(best, weights) < _length(plain, weights):
                best, found = self._chord(plain)
                if found:
                    return found
            x = best.x

        for iteration in counted(range(1, equation.max_iterations + 1), "Newton's iterations", 0):
            residual = self._residual(x)
            if not np.isfinite(residual).all():
                raise NonFiniteError(
                    "The residual holds NaN or infinity where Newton's method starts. Check the "
                    "form for a log, root or division that fails for these inputs, or give the "
                    f"unknown an initial guess in `.values`. {REPEATED_EIGENVALUES}"
                )
            try:
                self.jacobian = equation.jacobian(self.z.copy(), self.jacobian)
                self.jacobian.factorize()
            except LawNotFiniteError:
                raise
            except NonFiniteError:
                raise NonFiniteError(
                    "The residual's derivative by the unknown is NaN or infinite. The usual cause "
                    "is a root, or a power below 1, of something that is zero. Add a small number "
                    "under the root, or give the unknown an initial guess in `.values`. "
                    f"{REPEATED_EIGENVALUES}"
                ) from None
            except SingularMatrixError as singular:
                if iteration > 1:
                    break
                raise SingularMatrixError(
                    f"{singular} If it is singular only at Newton's initial guess, give the "
                    "unknown another in `.values`."
                ) from None
            here = _Iterate(x, self.jacobian.factors.solve(residual))
            weights = self._weights(here)
            error = _length(here, weights)
            if error <= self.tolerance:
                return self._finish(x - here.correction, here)

            damping = 1.0
            while damping >= (least_damping or 1):
                trial = self._evaluate(x - damping * here.correction)
                rate = _length(trial, weights) / error
                if not rate < 0.5 and (error < _ROUNDING or self._is_noise(here)):
                    return self._finish(x, here)
                if least_damping is None and not rate < 0.1:
                    damping = self._by_energy(here, residual)
                    trial = self._evaluate(x - damping * here.correction) if damping < 1 else trial
                    break
                if rate <= 1 - damping / 4:
                    break
                damping /= 2
            else:
                break
            if damping == 1 and rate < 0.5:
                trial, found = self._chord(trial)
                if found:
                    return found
            x = trial.x
        first, last = (norm(self._residual(point)) for point in (start, x))
        equation.jacobian(self.z, self.jacobian, exact=True)  # Rounding may have spoilt it.
        raise ConvergenceError(
            f"Newton did not converge in {iteration} iteration{'s' * (iteration > 1)} "
            f"(residual {last:.1e}, from {first:.1e})."
        )

    def _by_energy(self, here: _Iterate, residual: np.ndarray) -> float:
        """A length up to 1 near the least energy along a step, for a material that can yield.

        A step that crosses the yield surface is a good one even if the next correction is no
        smaller, and one that unloads with a plastic tangent is far too long. The slope tells both.
        """
        step, short, long, length = here.correction, (0.0, 1.0), (1.0, np.nan), 1.0
        for _ in range(_MOST_TRIALS):
            there = or_nan(partial(self._residual, here.x - length * step), len(step))
            slope = dot(step, there) / dot(step, residual)
            if abs(slope) <= _FLAT or (length == 1 and slope > 0):
                return length
            short, long = ((length, slope), long) if slope > 0 else (short, (length, slope))
            share = short[1] / (short[1] - long[1]) if np.isfinite(long[1]) else 0.25
            length = short[0] + (long[0] - short[0]) * min(max(share, 0.1), 0.9)
        raise ConvergenceError("The energy has no least value along Newton's step.")

    def _is_noise(self, here: _Iterate) -> bool:
        """Whether a correction is rounding error, although the state is hardly larger.

        A body at rest has such a residual, since in I + ∇u or exp(u) the state is added to 1.
        """
        size = max(1.0, ranks.largest(np.ptp(self.equation.space.mesh._points)))
        if not ranks.largest(np.abs(here.correction).max()) < 1e-13 * size:
            return False
        # If the tangent still holds a million times as far, no nonlinearity spoilt the step.
        far = self._evaluate(here.x - 1e6 * here.correction)
        return norm(far.correction / 1e6 + here.correction) < 1e-3 * norm(here.correction)

    def _chord(self, here: _Iterate) -> tuple[_Iterate, Jacobian | None]:
        """The chord method: iterates with the factors at hand, while that is fast.

        Returns the best iterate, and the Jacobian there if it is the solution.
        """
        assert self.jacobian is not None
        accelerator = Accelerator(self.jacobian.large)
        weights = self._weights(here)
        best, least = here, math.inf
        while accelerator.on_course(error := _length(here, weights), self.tolerance):
            x = accelerator.advance(here.x, here.correction, weights)
            if error <= self.tolerance:
                # The weights are out of date if the state has shrunk since.
                if _length(here, self._weights(here)) > 2 * self.tolerance:
                    return self._chord(here)
                found = self._finish(x, here)
                # An adjoint takes about as many again, and more if these were slow.
                found.spent = 3 * accelerator.steps // 2
                return here, found if found.factors_fit() else None
            if error < least:
                best, least = here, error
            here = self._evaluate(x)
        return here if error < least else best, None

    def _finish(self, x: np.ndarray, last: _Iterate) -> Jacobian:
        self.z[self.equation.free_in_z], self._correction = x, last.correction
        return self.equation.jacobian(self.z, self.jacobian, exact=True)

    def _residual(self, x: np.ndarray) -> np.ndarray:
        equation = self.equation
        self.z[equation.free_in_z] = x
        return equation.residual.add_rest(self.z, self._fixed.copy()).take(equation.free)

    def _evaluate(self, x: np.ndarray) -> _Iterate:
        assert self.jacobian is not None
        residual = or_nan(lambda: self._residual(x), len(x))
        return _Iterate(x, self.jacobian.factors.solve(residual, refine=False))

    def _weights(self, here: _Iterate) -> np.ndarray | float:
        """One over the size of each DoF's field, so that millimetres count beside megapascals."""
        x, target = here.x, here.x - here.correction
        fields = self.equation.fields
        sizes = [max(norm(x[part]), norm(target[part])) for part in fields]
        # A field that is zero must not have its rounding errors magnified.
        floor = max(1e-3 * max(sizes), self._floor)
        if len(fields) == 1:
            return 1 / max(sizes[0], floor)
        lengths = [part.stop - part.start for part in fields]
        return np.repeat(1 / np.maximum(sizes, self._floors or floor), lengths)


def or_nan(residual: Callable[[], np.ndarray], size: int) -> np.ndarray:
    """A trial point outside a law's domain is no error, but a reason for a shorter step."""
    try:
        return residual()
    except LawNotFiniteError:
        return np.full(size, np.nan)


def _length(here: _Iterate, weights: np.ndarray | float) -> float:
    # Weights of zero come from overflow, and must not pass for convergence.
    length = norm(here.correction * weights)
    return length if length or not ranks.largest(here.correction.any()) else math.inf
