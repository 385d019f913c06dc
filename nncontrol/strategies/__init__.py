"""Training strategies, as Lightning callbacks."""

from nncontrol.strategies._kinds import DataDriven, Mixed, PhysicsInformed
from nncontrol.strategies._strategy import Strategy

__all__ = ["DataDriven", "Mixed", "PhysicsInformed", "Strategy"]
