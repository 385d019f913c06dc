"""Priors. One object is a control's regulariser, its optimiser's metric and its density."""

from nncontrol.priors._base import Prior
from nncontrol.priors._gaussian import Gaussian
from nncontrol.priors._matern import Matern
from nncontrol.priors._seminorm import Smooth, TotalVariation
from nncontrol.priors._weights import Weights

# isort: split
# For the other packages of nncontrol. They are not public.
# ruff: noqa: F401
from nncontrol.priors._seminorm import Penalty, Seminorm

__all__ = ["Gaussian", "Matern", "Prior", "Smooth", "TotalVariation", "Weights"]
