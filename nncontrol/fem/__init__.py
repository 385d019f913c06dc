"""Finite elements: weak forms in UFL become PyTorch layers with exact derivatives."""

from nncontrol._core.taylor import taylor_test
from nncontrol.fem import _requirements  # noqa: F401 (first, to explain a missing package)
from nncontrol.fem._forms.laws.expression import Law
from nncontrol.fem._forms.laws.spectral import spectral_sum
from nncontrol.fem._layers import transfer  # noqa: F401 (lets forms move to another mesh)
from nncontrol.fem._layers.eigen import EigenLayer
from nncontrol.fem._layers.estimate import estimate_error
from nncontrol.fem._layers.functional import Functional
from nncontrol.fem._layers.layer import PDELayer
from nncontrol.fem._layers.norm import ResidualNorm
from nncontrol.fem._layers.response import Response
from nncontrol.fem._layers.sensors import PointSensors
from nncontrol.fem._layers.stepper import TimeStepper
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._mesh.read import read_mesh as read_mesh
from nncontrol.fem._spaces import point_values  # noqa: F401 (makes `u(point)` work)
from nncontrol.fem._spaces.dirichlet import DirichletBC
from nncontrol.fem._spaces.function import Constant, Function
from nncontrol.fem._spaces.space import FunctionSpace

# isort: split
# For the other packages of nncontrol. They are not public.
from nncontrol.fem._mesh.describe import describe_mesh as describe_mesh
from nncontrol.fem._spaces.gradient import gradient_rows as gradient_rows
from nncontrol.fem._spaces.laplacian import laplacians as laplacians
from nncontrol.fem._start_petsc import start_petsc as start_petsc

__all__ = [
    "Constant",
    "DirichletBC",
    "EigenLayer",
    "Function",
    "FunctionSpace",
    "Functional",
    "Law",
    "Mesh",
    "PDELayer",
    "PointSensors",
    "ResidualNorm",
    "Response",
    "TimeStepper",
    "estimate_error",
    "spectral_sum",
    "taylor_test",
]
