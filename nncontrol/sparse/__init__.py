"""Differentiable sparse linear solves."""
