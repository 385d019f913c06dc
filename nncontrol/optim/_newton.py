"""Gauss-Newton and Newton-CG: one damped iteration around two local models."""

from __future__ import annotations

from nncontrol._errors import InputError
from nncontrol.optim._linear import NegativeCurvature
from nncontrol.optim._model import Model, gauss_newton_model, newton_model, residual_terms
from nncontrol.optim._optimizer import FullBatchOptimizer, Parameters, Point
from nncontrol.optim._subproblem import Step, best_step
from nncontrol.optim._variables import flatten

_MOST_TRIALS = 25
K = dict(first=1e-4, corr=3, good=0.75, down=3, up=1.0, gain=0.1)


class _DampedNewton(FullBatchOptimizer):
    """Minimise a local model plus ½ λ ‖step‖², with λ set by how well the model predicts."""

    def _model(self, point: Point) -> Model:
        raise NotImplementedError

    def _iterate(self, point: Point) -> Point:
        memory = self._memory
        if not self._gradient(point).any():
            return self._stop(point, converged=True)
        model = self._model(point)
        if "damping" not in memory:
            memory.update(damping=K["first"] * model.stiffness(), accuracy=1e-2)
            memory["decrease"] = float("inf")

        step = self._solve(model, point)
        if self._negligible(point, step.change, step.decrease):
            # Make sure that it is not the damping or a loose solve that keeps the step short.
            memory.update(damping=1e-8 * memory["damping"], accuracy=1e-6)
            step = self._solve(model, point)
            if self._negligible(point, step.change, step.decrease):
                return self._stop(point, converged=True)

        in_noise = self._in_noise(point, step.change, step.decrease)
        for failures in range(_MOST_TRIALS):
            trial = self._try(point, step.change)
            if trial is not None and not in_noise:
                trial = self._corrected(model, point, step, trial)
            if trial is not None:
                agreement = (point.value - trial.value) / step.decrease
                if agreement > 1e-4 and self._has_gradient(trial, point):
                    self._adapt(step, agreement)
                    return trial
            if in_noise and trial is not None and failures:
                break
            # About the curvature along the step: adding it to the damping halves the step.
            curvature = 2 * step.decrease / self._variables.length(step.change) ** 2
            memory["damping"] += K["up"] * 3**failures * curvature
            step = self._solve(model, point)
            if self._negligible(point, step.change, step.decrease):
                break
        return self._stop(point, converged=in_noise)

    def _solve(self, model: Model, point: Point) -> Step:
        memory, margin = self._memory, 1
        while True:
            try:
                step = best_step(
                    model, point.x, memory["damping"], memory["accuracy"], memory["decrease"]
                )
            except NegativeCurvature as error:
                memory["damping"] = 3 * (memory["damping"] + error.missing)
                # Cholesky does not tell how much was missing, and barely enough gives a wild step.
                margin = 1 if error.missing else 2
                continue
            if margin == 1:
                return step
            memory["damping"], margin = margin * memory["damping"], 1

    def _corrected(self, model: Model, point: Point, step: Step, trial: Point) -> Point:
        return trial

    def _adapt(self, step: Step, agreement: float) -> None:
        memory = self._memory
        error = abs(1 - agreement)
        curvature = 2 * step.decrease / self._variables.length(step.change) ** 2
        if agreement < 0.25:
            damping = memory["damping"] + curvature / 2
        elif agreement < K["good"]:
            damping = memory["damping"]
        else:
            damping = memory["damping"] * min(
                1 / K["down"], max(error / K["gain"] / K["down"], 1e-3)
            )
        memory["damping"] = max(damping, 1e-24 * curvature)
        memory.update(accuracy=min(max(error, 1e-4), 0.03), decrease=step.decrease)


class GaussNewton(_DampedNewton):
    """Levenberg-Marquardt with bounds, for objectives made with `norm` and `squares`.

    The residuals are linearised and their norms are kept as they are, squared or not. Plain
    scalar terms enter through their Hessian.

    Args:
        params: Tensors, or groups of them with optional ``"lower"``, ``"upper"`` and ``"metric"``.
        jacobian: ``"explicit"``, ``"matrix_free"``, or ``"auto"``, which forms the matrix when
            there are few parameters or few readings.
        tolerance: Stop when no value would change by more than this share of its size.
    """

    def __init__(
        self, params: Parameters, *, jacobian: str = "auto", tolerance: float = 1e-9
    ) -> None:
        if jacobian not in ("auto", "explicit", "matrix_free"):
            raise InputError(
                f'`jacobian` must be "auto", "explicit" or "matrix_free", not {jacobian!r}.'
            )
        super().__init__(params, {"jacobian": jacobian, "tolerance": tolerance})

    def _model(self, point: Point) -> Model:
        jacobian = self.param_groups[0]["jacobian"]
        return gauss_newton_model(point.objective, self._gradient(point), self._variables, jacobian)

    def _corrected(self, model: Model, point: Point, step: Step, trial: Point) -> Point:
        """Bend a disappointing step along the curved valley that it left.

        The trial shows how far the residuals strayed from their linearisation. Solving again
        with that error built in is geodesic acceleration, at no new Jacobian.
        """
        memory, first, best = self._memory, step, trial
        for _ in range(K["corr"]):
            if point.value - best.value >= K["good"] * first.decrease:
                break
            self._variables.write(trial.x)  # a residual may be a parameter itself
            values = flatten([term.tensor.detach() for term in residual_terms(trial.objective)])
            self._variables.write(point.x)
            if values.shape != step.move.shape or not len(values):
                break
            values -= step.move
            try:
                step = best_step(
                    model, point.x, memory["damping"], memory["accuracy"], first.decrease, values
                )
            except NegativeCurvature:
                break
            bend = self._variables.length(step.change - first.change)
            hope = step.decrease - model.residuals.change(
                model.residuals.values, values - model.residuals.values
            )
            if bend > K.get("bend", 0.5) * self._variables.length(first.change):
                break
            if hope < max(point.value - best.value, 0) + 0.1 * first.decrease:
                break
            corrected = self._try(point, step.change)
            if corrected is None or corrected.value >= best.value:
                break
            best = trial = corrected
        return best


class NewtonCG(_DampedNewton):
    """Newton's method with bounds, on exact Hessian-vector products and conjugate gradients.

    Args:
        params: Tensors, or groups of them with optional ``"lower"``, ``"upper"`` and ``"metric"``.
        tolerance: Stop when no value would change by more than this share of its size.
    """

    def __init__(self, params: Parameters, *, tolerance: float = 1e-9) -> None:
        super().__init__(params, {"tolerance": tolerance})

    def _model(self, point: Point) -> Model:
        return newton_model(point.objective, self._gradient(point), self._variables)
