"""Controls: LightningModules that hold an unknown and whose forward calls the PDE layer."""

from nncontrol.controls._base import Control
from nncontrol.controls._density import DensityControl
from nncontrol.controls._direct import (
    BoundaryControl,
    FieldControl,
    InitialConditionControl,
    ScalarControl,
    VectorControl,
)
from nncontrol.controls._generated import GeneratedControl
from nncontrol.controls._module import ModuleControl
from nncontrol.controls._neural import NeuralControl
from nncontrol.controls._shape import ShapeControl

# isort: split
# For the other packages of nncontrol. They are not public.
# ruff: noqa: F401
from nncontrol.controls._base import join
from nncontrol.controls._calls import Binding, solve_all, solve_apart
from nncontrol.controls._module import call_with_weights, check_effects
from nncontrol.controls._network import Network
from nncontrol.controls._replace import with_networks
from nncontrol.controls._shape import factorized, mesh_quality, shapes_of, worn_out
from nncontrol.controls._support import Support, evaluate, moved_inside

__all__ = [
    "BoundaryControl",
    "Control",
    "DensityControl",
    "FieldControl",
    "GeneratedControl",
    "InitialConditionControl",
    "ModuleControl",
    "NeuralControl",
    "ScalarControl",
    "ShapeControl",
    "VectorControl",
]
