"""Priors. One object is a control's regulariser, its optimiser's metric and its density."""

from nncontrol.priors._base import Prior
from nncontrol.priors._gaussian import Gaussian
from nncontrol.priors._matern import Matern
from nncontrol.priors._seminorm import Seminorm as Seminorm  # For the other packages only.
from nncontrol.priors._seminorm import Smooth, TotalVariation

__all__ = ["Gaussian", "Matern", "Prior", "Smooth", "TotalVariation"]
