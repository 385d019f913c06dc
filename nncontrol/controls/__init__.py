"""Controls: LightningModules that hold an unknown and whose forward calls the PDE layer."""

from nncontrol.controls._base import Control
from nncontrol.controls._density import DensityControl
from nncontrol.controls._field import BoundaryControl, FieldControl, InitialConditionControl
from nncontrol.controls._module import ModuleControl
from nncontrol.controls._neural import NeuralControl
from nncontrol.controls._shape import ShapeControl
from nncontrol.controls._vector import ScalarControl, VectorControl

# isort: split
# For the other packages of nncontrol. They are not public.
from nncontrol.controls._base import Setup as Setup
from nncontrol.controls._base import join as join
from nncontrol.controls._calls import Binding as Binding
from nncontrol.controls._calls import cold_start as cold_start
from nncontrol.controls._calls import solve_all as solve_all
from nncontrol.controls._calls import solve_apart as solve_apart
from nncontrol.controls._inspect import law_of as law_of
from nncontrol.controls._inspect import layer_inputs as layer_inputs
from nncontrol.controls._inspect import operand_names as operand_names
from nncontrol.controls._inspect import parameter_priors as parameter_priors
from nncontrol.controls._inspect import range_of as range_of
from nncontrol.controls._inspect import samples_of_law as samples_of_law
from nncontrol.controls._inspect import state_apart as state_apart
from nncontrol.controls._listing import has_truth as has_truth
from nncontrol.controls._listing import listed_parts as listed_parts
from nncontrol.controls._listing import listed_truths as listed_truths
from nncontrol.controls._listing import listed_values as listed_values
from nncontrol.controls._listing import mean_squared_error as mean_squared_error
from nncontrol.controls._module import call_with_weights as call_with_weights
from nncontrol.controls._module import check_effects as check_effects
from nncontrol.controls._neural import Network as Network
from nncontrol.controls._points import evaluate as evaluate
from nncontrol.controls._points import moved_inside as moved_inside
from nncontrol.controls._regression import regression_data as regression_data
from nncontrol.controls._regression import regression_residual as regression_residual
from nncontrol.controls._replace import with_networks as with_networks
from nncontrol.controls._shape import factorized as factorized
from nncontrol.controls._shape import mesh_quality as mesh_quality
from nncontrol.controls._shape import shapes_of as shapes_of
from nncontrol.controls._shape import worn_out as worn_out
from nncontrol.controls._support import Support as Support
from nncontrol.controls._training_step import Driver as Driver
from nncontrol.controls._training_step import eval_until_fit as eval_until_fit

__all__ = [
    "BoundaryControl",
    "Control",
    "DensityControl",
    "FieldControl",
    "InitialConditionControl",
    "ModuleControl",
    "NeuralControl",
    "ScalarControl",
    "ShapeControl",
    "VectorControl",
]
