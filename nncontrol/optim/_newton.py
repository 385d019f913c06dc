"""Gauss-Newton and Newton-CG: one damped iteration around two local models."""

import math
from functools import cached_property

from torch import Tensor

from nncontrol._core.errors import InputError, NonFiniteError
from nncontrol._core.structure import declared_jacobians
from nncontrol.optim._convergence import BlockModel, Response
from nncontrol.optim._linear import NegativeCurvature
from nncontrol.optim._linearize import SparseParts, gauss_newton_model, newton_model
from nncontrol.optim._model import Model
from nncontrol.optim._optimizer import Parameters, Point
from nncontrol.optim._secants import note_step
from nncontrol.optim._stopping import SelfStoppingOptimizer
from nncontrol.optim._subproblem import Step, best_step

_MOST_TRIALS = 25
_MOST_CORRECTIONS = 6
# Relative to the curvature. A step that is too long costs one solve; one too short, a Jacobian.
_FIRST_DAMPING = 1e-6
# Shares of the predicted decrease that a step achieves.
_ENOUGH, _POOR, _GOOD = 1e-4, 0.25, 0.75
_EXACT = 1e-8  # A model that is off by no more is that of a linear problem.


class _DampedNewton(SelfStoppingOptimizer):
    """Minimise a local model plus ½ λ ‖step‖², with λ set by how well the model predicts."""

    def _model(self, point: Point) -> Model:
        raise NotImplementedError

    def _corrected(self, model: Model, point: Point, step: Step, trial: Point) -> Point:
        return trial

    def _learn(self, model: Model, point: Point, trial: Point) -> None:
        """Is told of each step that is taken."""

    @cached_property
    def _sparse_parts(self) -> SparseParts:
        return SparseParts()

    def _iterate(self, point: Point) -> Point:
        memory = self._memory
        if not self._free_gradient(point).any():
            return self._stop(point, converged=True)
        model = point.model = point.model or self._model(point)
        if "damping" not in memory:
            damping = _FIRST_DAMPING * model.stiffness()
            memory.update(damping=damping, accuracy=1e-2, decrease=math.inf)

        step = self._solve(model, point)
        if self._negligible(point, step.change, step.decrease):
            # Make sure that it is not the damping or a loose solve that keeps the step short.
            memory.update(damping=1e-8 * memory["damping"], accuracy=1e-4)
            step = self._solve(model, point)
            if self._negligible(point, step.change, step.decrease):
                return self._stop(point, converged=True)

        in_noise, earlier = self._in_noise(point, step.change, step.decrease), self._evaluations
        for failures in range(_MOST_TRIALS):
            trial = self._try(point, step.change)
            if trial is not None:
                trial = trial if in_noise else self._corrected(model, point, step, trial)
                agreement = (point.value - trial.value) / step.decrease
                if agreement > _ENOUGH and self._has_gradient(trial, point):
                    easy = not failures and self._evaluations - earlier <= 3
                    if easy and self._closing_in(model, point, step, agreement):
                        trial.nearby = model
                    self._adapt(model, step, agreement, easy)
                    self._learn(model, point, trial)
                    return trial
                if in_noise and failures:
                    break
            memory["damping"] += 3**failures * _curvature(model, step)
            step = self._solve(model, point)
            if self._negligible(point, step.change, step.decrease):
                break
        return self._stop(point, converged=in_noise or self._stationary(point))

    def _closing_in(self, model: Model, point: Point, step: Step, agreement: float) -> bool:
        """Whether the steps shrink so fast that a new Jacobian of the readings would add little.

        Only a prior keeps the directions that an old one misses from running away.
        """
        small = step.decrease <= min(1e-3 * abs(point.value), 0.1 * self._memory["decrease"])
        smooth = self._variables.has_prior and not (model.dense or model.residuals.has_norms)
        return smooth and abs(1 - agreement) < (_POOR if small else _EXACT)

    def _response(self, point: Point) -> Response:
        model = point.model = point.model or self._model(point)
        residuals, lengths = model.residuals, None
        if self._on_kink(point):
            # A kink is infinitely stiff. For the units, each norm counts as the whole objective.
            lengths = abs(point.value) / residuals.norm_weights
        weights = residuals.weights(lengths)
        return lambda step: model.vjp(weights * model.jvp(step)) + model.hvp(step)

    def _follow(self, point: Point, check: BlockModel) -> Point | None:
        # Our own model knows about kinks and the check does not, so there it only tests the units.
        return None if self._on_kink(point) else super()._follow(point, check)

    def _on_kink(self, point: Point) -> bool:
        assert point.model is not None
        residuals = point.model.residuals
        norms = residuals.norm_weights * residuals.lengths(residuals.values)
        return bool((norms <= 1e-6 * abs(point.value)).any())

    def _restart(self, stiffness: float) -> None:
        self._memory.pop("damping", None)

    def _solve(self, model: Model, point: Point) -> Step:
        """The model's best step, with more damping if that is needed to make it convex."""
        memory = self._memory
        while True:
            try:
                return best_step(
                    model, point.x, memory["damping"], memory["accuracy"], memory["decrease"]
                )
            except NegativeCurvature as error:
                memory["damping"] = 1.5 * (memory["damping"] + error.missing) or model.stiffness()

    def _adapt(self, model: Model, step: Step, agreement: float, easy: bool) -> None:
        damping, error = self._memory["damping"], abs(1 - agreement)
        if agreement < _POOR:
            damping += _curvature(model, step) / 2
        elif agreement >= _GOOD and easy:
            damping *= min(max(3 * error, _EXACT if error < _EXACT else 1e-3), 1 / 3)
        self._memory.update(
            damping=max(damping, 1e-24 * _curvature(model, step)),
            # There is no use in solving a model more accurately than it predicts.
            accuracy=min(max(error, 1e-6 if error < _EXACT else 1e-4), 0.03),
            decrease=step.decrease,
        )


def _curvature(model: Model, step: Step) -> float:
    """About the model's curvature along the step: so much more damping halves the step."""
    return 2 * step.decrease / model.variables.length(step.change) ** 2


class GaussNewton(_DampedNewton):
    """Levenberg-Marquardt with bounds, for objectives made with `norm` and `squares`.

    The residuals are linearised and their norms are kept as they are, squared or not. Plain
    scalar terms enter through their Hessian.

    Args:
        params: Tensors, or groups of them with optional ``"lower"``, ``"upper"`` and ``"metric"``.
        jacobian: ``"explicit"``, ``"matrix_free"``, or ``"auto"``, which forms the readings'
            matrix if that costs less than products with it, and fits into memory.
        tolerance: Stop when no value would change by more than this share of its size.

    Examples:
        >>> x = torch.ones(1, dtype=torch.float64, requires_grad=True)
        >>> optimizer = optim.GaussNewton([x])
        >>> [round(float(optimizer.step(lambda: optim.squares(x**2 - 2))), 4) for _ in range(3)]
        [0.0625, 0.0, 0.0]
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
        nearby, point.nearby = point.nearby, None
        given = self._variables, self.param_groups[0]["jacobian"], point.declared
        kept = self._sparse_parts, self._memory, nearby
        return gauss_newton_model(point.objective, self._gradient(point), *given, *kept)

    def _learn(self, model: Model, point: Point, trial: Point) -> None:
        # While the residuals fall fast, their curvature is small or soon out of date.
        if model.has_sparse and model.readings and trial.value > 0.8 * point.value:
            self._variables.write(trial.x)  # a residual may be a parameter itself
            note_step(self._memory, model, trial.x - point.x, trial.objective)
        else:
            self._memory.pop("pairs", None)

    def _call_closure(self, x: Tensor) -> Point:
        with declared_jacobians() as declared:
            point = super()._call_closure(x)
        point.declared = () if self.param_groups[0]["jacobian"] == "matrix_free" else declared
        return point

    def _corrected(self, model: Model, point: Point, step: Step, trial: Point) -> Point:
        """Bend a disappointing step along the curved valley that it left.

        The trial shows how far the residuals strayed from their linearisation. Solving again
        with that error built in is geodesic acceleration, at no new Jacobian.
        """
        variables, residuals, first = model.variables, model.residuals, step
        damping, accuracy = self._memory["damping"], self._memory["accuracy"]
        for _ in range(_MOST_CORRECTIONS if residuals.terms else 0):
            achieved = point.value - trial.value
            if achieved >= _GOOD * first.decrease:
                break
            variables.write(trial.x)  # a residual may be a parameter itself
            values = model.values_at(trial.objective, step.move)
            variables.write(point.x)
            if values is None:
                break
            values -= step.move
            try:
                step = best_step(model, point.x, damping, accuracy, first.decrease, values)
            except (NegativeCurvature, NonFiniteError):
                break
            hope = step.decrease - residuals.change(residuals.values, values - residuals.values)
            bend = variables.length(step.change - first.change) / variables.length(first.change)
            if not (bend <= 1 and hope >= max(achieved, 0) + 0.1 * first.decrease):
                break
            corrected = self._try(point, step.change)
            if corrected is None or corrected.value >= trial.value:
                break
            trial = corrected
        return trial


class NewtonCG(_DampedNewton):
    """Newton's method with bounds, on exact Hessian-vector products and conjugate gradients.

    Args:
        params: Tensors, or groups of them with optional ``"lower"``, ``"upper"`` and ``"metric"``.
        tolerance: Stop when no value would change by more than this share of its size.

    Examples:
        >>> x = torch.ones(1, dtype=torch.float64, requires_grad=True)
        >>> optimizer = optim.NewtonCG([x])
        >>> [round(optimizer.step(lambda: (x.exp() - x).sum()).item(), 3) for _ in range(3)]
        [1.077, 1.002, 1.0]
    """

    def __init__(self, params: Parameters, *, tolerance: float = 1e-9) -> None:
        super().__init__(params, {"tolerance": tolerance})

    def _model(self, point: Point) -> Model:
        return newton_model(
            point.objective, self._gradient(point), self._variables, self._sparse_parts
        )
