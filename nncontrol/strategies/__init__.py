"""Training strategies: Lightning callbacks that take a control through a list of phases."""

from nncontrol.strategies._kinds import DataDriven, Mixed, PhysicsInformed
from nncontrol.strategies._phases import DataPhase, Phase
from nncontrol.strategies._strategy import Strategy

# isort: split
# For the other packages of nncontrol. They are not public.
from nncontrol.strategies._constrained import ConstrainedDescent as ConstrainedDescent
from nncontrol.strategies._descent import SCALARS as SCALARS
from nncontrol.strategies._descent import Descent as Descent
from nncontrol.strategies._descent import evaluating as evaluating
from nncontrol.strategies._distributed import largest as largest
from nncontrol.strategies._history import HELD_OUT as HELD_OUT
from nncontrol.strategies._phases import recipe_kind as recipe_kind
from nncontrol.strategies._plan import reassess as reassess
from nncontrol.strategies._trainer import check_fit as check_fit
from nncontrol.strategies._trainer import check_trainer as check_trainer

__all__ = ["DataDriven", "DataPhase", "Mixed", "Phase", "PhysicsInformed", "Strategy"]
