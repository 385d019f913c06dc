"""Objectives, optimisers that need no learning rate, and error bars."""

from nncontrol.optim._objective import Objective, norm, squares

__all__ = ["Objective", "norm", "squares"]
