"""Objectives, optimisers that need no learning rate, and error bars."""

from nncontrol.optim._constraints import Constraint, at_least, at_most, equal
from nncontrol.optim._laplace import ErrorBars, laplace
from nncontrol.optim._lbfgs import LBFGS
from nncontrol.optim._newton import GaussNewton, NewtonCG
from nncontrol.optim._objective import Objective, huber, norm, squares, student_t

# isort: split
# For the other packages of nncontrol. They are not public.
from nncontrol.optim._constraints import MET as MET
from nncontrol.optim._derivatives import Derivative as Derivative
from nncontrol.optim._derivatives import draw_noise as draw_noise
from nncontrol.optim._lagrangian import Lagrangian as Lagrangian
from nncontrol.optim._low_rank import LowRank as LowRank
from nncontrol.optim._low_rank import find_range as find_range
from nncontrol.optim._objective import robust_weights as robust_weights
from nncontrol.optim._placement import Design as Design
from nncontrol.optim._posterior import Fit as Fit
from nncontrol.optim._posterior import Posterior as Posterior
from nncontrol.optim._posterior import excesses as excesses
from nncontrol.optim._prior import Cholesky as Cholesky
from nncontrol.optim._stopping import SelfStoppingOptimizer as SelfStoppingOptimizer
from nncontrol.optim._variables import Variables as Variables
from nncontrol.optim._variables import flatten as flatten
from nncontrol.optim._walls import nearest as nearest

__all__ = [
    "LBFGS",
    "Constraint",
    "ErrorBars",
    "GaussNewton",
    "NewtonCG",
    "Objective",
    "at_least",
    "at_most",
    "equal",
    "huber",
    "laplace",
    "norm",
    "squares",
    "student_t",
]
