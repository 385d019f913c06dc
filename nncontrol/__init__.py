"""Optimal control and inverse problems governed by PDEs, in PyTorch Lightning."""

from nncontrol._errors import (
    ConvergenceError,
    InputError,
    MissingDependencyError,
    NNControlError,
    NonFiniteError,
    SingularMatrixError,
    SolveError,
    UnsupportedError,
)

__all__ = [
    "ConvergenceError",
    "InputError",
    "MissingDependencyError",
    "NNControlError",
    "NonFiniteError",
    "SingularMatrixError",
    "SolveError",
    "UnsupportedError",
]
