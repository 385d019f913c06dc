"""Objectives, optimisers that need no learning rate, and error bars."""

from nncontrol.optim._laplace import ErrorBars, laplace
from nncontrol.optim._lbfgs import LBFGS
from nncontrol.optim._newton import GaussNewton, NewtonCG
from nncontrol.optim._objective import Objective, norm, squares

__all__ = [
    "LBFGS",
    "ErrorBars",
    "GaussNewton",
    "NewtonCG",
    "Objective",
    "laplace",
    "norm",
    "squares",
]
