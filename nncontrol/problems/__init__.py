"""The paper's nine problems, and a few more. Each file reads like its equations."""

from typing import TYPE_CHECKING

from nncontrol._core.lazy import installed, lazy_exports
from nncontrol._core.names import PROBLEMS

if TYPE_CHECKING:
    from nncontrol.problems._conductivity_law import ConductivityLaw
    from nncontrol.problems._diffusion import Diffusion
    from nncontrol.problems._diffusion_dolfin import DiffusionDolfin
    from nncontrol.problems._diffusion_sources import DiffusionSources
    from nncontrol.problems._fsi import FSI
    from nncontrol.problems._heat_initial import HeatInitial
    from nncontrol.problems._heat_spacetime import HeatSpacetime
    from nncontrol.problems._navier_stokes import NavierStokes
    from nncontrol.problems._nonlinear_heat import NonlinearHeat
    from nncontrol.problems._poisson_scalar import PoissonScalar
    from nncontrol.problems._poisson_vector import PoissonVector
    from nncontrol.problems._thermal_fin import ThermalFin

__all__ = [
    "FSI",
    "ConductivityLaw",
    "Diffusion",
    "DiffusionDolfin",
    "DiffusionSources",
    "HeatInitial",
    "HeatSpacetime",
    "NavierStokes",
    "NonlinearHeat",
    "PoissonScalar",
    "PoissonVector",
    "ThermalFin",
]
_FINITE_DIFFERENCES = ("HeatInitial", "HeatSpacetime", "PoissonScalar", "PoissonVector")

# A problem needs only its own solver: UFL and legacy FEniCS cannot be installed together.
# `import *` and `help` fetch every name in `__all__`, so it keeps only those that can be had.
if not installed("fenics", "fenics_adjoint"):
    __all__.remove("DiffusionDolfin")
if not installed("ufl", "basix", "ffcx"):
    for _name in set(__all__) - {"DiffusionDolfin", *_FINITE_DIFFERENCES}:
        __all__.remove(_name)

_modules = {path.rpartition(".")[2]: f"_{name}" for name, path in PROBLEMS.items()}
__getattr__, __dir__ = lazy_exports(__name__, **_modules)
