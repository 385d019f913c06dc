"""Finds slips in a finished problem, whose hooks may have been set after it was made."""

from nncontrol._problem.checks import check_hooks
from nncontrol._problem.problem import Problem


def check_slips(problem: Problem) -> None:
    check_hooks(problem, problem.control.unknowns(), problem.is_constrained)
