"""Differentiable sparse linear solves."""

from nncontrol.sparse._factorization import Factorization, factorize, solve

__all__ = ["Factorization", "factorize", "solve"]
