"""PyTorch layers on legacy FEniCS and dolfin-adjoint, with the interface of torch-fenics."""

from nncontrol.dolfin._module import FEniCSModule

# isort: split
# For the other packages of nncontrol. They are not public.
from nncontrol.dolfin._imports import import_fenics as import_fenics
from nncontrol.dolfin._module import Unbatched as Unbatched
from nncontrol.dolfin._space import LegacySpace as LegacySpace

__all__ = ["FEniCSModule"]
