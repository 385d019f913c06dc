"""Differentiable sparse linear solves."""

from nncontrol.sparse._factorization import Factorization, factorize, solve

# isort: split
# For the other packages of nncontrol. They are not public.
from nncontrol.sparse._backends import check_name as check_name
from nncontrol.sparse._bordered import BorderedSolver as BorderedSolver
from nncontrol.sparse._pattern import Pattern as Pattern
from nncontrol.sparse._pattern import RigidModes as RigidModes
from nncontrol.sparse._pencil import Pencils as Pencils
from nncontrol.sparse._solver import Factors as Factors
from nncontrol.sparse._solver import PatternSolver as PatternSolver
from nncontrol.sparse._spectrum import spectrum as spectrum

__all__ = ["Factorization", "factorize", "solve"]
