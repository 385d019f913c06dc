"""The paper's three strategies. `recipe` and the `options` are those of the last `Phase`."""

from typing import Any

from nncontrol._problem.problem import Problem
from nncontrol._problem.recipe import Choice
from nncontrol.strategies._phases import DataPhase, Phase
from nncontrol.strategies._strategy import Strategy


class DataDriven(Strategy):
    """Fits the networks to samples of the control, or to its truth at every DoF. Solves no PDE.

    Examples:
        >>> problem = problems.Diffusion(cells=4)
        >>> strategy = strategies.DataDriven(problem, Recipe("adam", 5))
        >>> pl.Trainer(callbacks=[strategy], accelerator="cpu", barebones=True).fit(problem.control)
        >>> strategy.steps, strategy.phase.progress.solves
        (5, 0)
    """

    name = "data"

    def __init__(self, problem: Problem, recipe: Choice = None) -> None:
        super().__init__(problem, [DataPhase("data", recipe)])


class PhysicsInformed(Strategy):
    """Minimises the problem's objective through the PDE.

    Examples:
        >>> problem = problems.PoissonScalar()
        >>> strategy = strategies.PhysicsInformed(problem, "gauss_newton")
        >>> pl.Trainer(callbacks=[strategy], accelerator="cpu", barebones=True).fit(problem.control)
        >>> strategy.stop_reason
        'converged'
    """

    name = "physics"

    def __init__(self, problem: Problem, recipe: Choice = None, **options: Any) -> None:
        super().__init__(problem, [Phase("physics", recipe, **options)])


class Mixed(Strategy):
    """Pretrains on samples of the control, then goes on as `PhysicsInformed` does.

    Without samples, it pretrains on the truth at a few DoFs spread evenly over the domain.

    Examples:
        >>> problem = problems.Diffusion(cells=4)
        >>> strategy = strategies.Mixed(problem, Recipe("rprop", 2), pretrain=Recipe("adam", 5))
        >>> pl.Trainer(callbacks=[strategy], accelerator="cpu", barebones=True).fit(problem.control)
        >>> [(phase.name, phase.progress.steps) for phase in strategy.phases]
        [('pretrain', 5), ('finetune', 2)]
    """

    name = "mixed"

    def __init__(
        self,
        problem: Problem,
        recipe: Choice = None,
        *,
        pretrain: Choice = None,
        **options: Any,
    ) -> None:
        phases = [DataPhase("pretrain", pretrain), Phase("finetune", recipe, **options)]
        super().__init__(problem, phases)
