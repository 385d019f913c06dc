"""PyTorch layers on legacy FEniCS and dolfin-adjoint, with the interface of torch-fenics."""

from nncontrol.dolfin._module import FEniCSModule

__all__ = ["FEniCSModule"]
