"""Optimal control and inverse problems governed by PDEs, in PyTorch Lightning."""

from typing import TYPE_CHECKING

from nncontrol._core.errors import (
    ConvergenceError,
    InputError,
    MissingDependencyError,
    NNControlError,
    NonFiniteError,
    SingularMatrixError,
    SolveError,
    UnsupportedError,
)
from nncontrol._core.lazy import lazy_exports

if TYPE_CHECKING:
    from nncontrol._core.taylor import taylor_test
    from nncontrol._problem.placement import place_sensors
    from nncontrol._problem.problem import Problem
    from nncontrol._problem.recipe import Recipe
    from nncontrol._run.distribute import distribute
    from nncontrol._run.stored import Run, load
    from nncontrol._sampling.draws import Draws
    from nncontrol._sampling.sample import sample

__version__ = "0.1.0"
__all__ = [
    "ConvergenceError",
    "Draws",
    "InputError",
    "MissingDependencyError",
    "NNControlError",
    "NonFiniteError",
    "Problem",
    "Recipe",
    "Run",
    "SingularMatrixError",
    "SolveError",
    "UnsupportedError",
    "distribute",
    "load",
    "place_sensors",
    "sample",
    "taylor_test",
]

# Importing torch takes seconds, and `nncontrol --help` needs none of it.
__getattr__, __dir__ = lazy_exports(
    __name__,
    Draws="_sampling.draws",
    Problem="_problem.problem",
    Recipe="_problem.recipe",
    Run="_run.stored",
    distribute="_run.distribute",
    load="_run.stored",
    place_sensors="_problem.placement",
    sample="_sampling.sample",
    taylor_test="_core.taylor",
)
