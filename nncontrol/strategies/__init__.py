"""Training strategies: Lightning callbacks that take a control through a list of phases."""

from nncontrol.strategies._kinds import DataDriven, Mixed, PhysicsInformed
from nncontrol.strategies._phases import DataPhase, Phase
from nncontrol.strategies._strategy import Strategy

# isort: split
# For the other packages of nncontrol. They are not public.
# ruff: noqa: F401
from nncontrol.strategies._constrained import ConstrainedDescent
from nncontrol.strategies._descent import SCALARS, Descent, evaluating
from nncontrol.strategies._distributed import largest
from nncontrol.strategies._history import HELD_OUT
from nncontrol.strategies._phases import recipe_kind
from nncontrol.strategies._plan import reassess
from nncontrol.strategies._trainer import check_fit, check_trainer

__all__ = ["DataDriven", "DataPhase", "Mixed", "Phase", "PhysicsInformed", "Strategy"]
