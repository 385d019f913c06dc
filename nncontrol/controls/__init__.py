"""Controls: LightningModules that hold an unknown and whose forward calls the PDE layer."""

from nncontrol.controls._base import Control
from nncontrol.controls._field import BoundaryControl, FieldControl, InitialConditionControl
from nncontrol.controls._neural import NeuralControl
from nncontrol.controls._vector import ScalarControl, VectorControl

__all__ = [
    "BoundaryControl",
    "Control",
    "FieldControl",
    "InitialConditionControl",
    "NeuralControl",
    "ScalarControl",
    "VectorControl",
]
