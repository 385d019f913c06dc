"""Quadrature rules, and the element whose DoFs are the values at the points of one."""

from functools import cached_property
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np

from nncontrol.fem._spaces.basix_adapter import PointElement


class Rule(NamedTuple):
    """Points of the reference cell, and their weights."""

    points: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray) -> "Rule":
        return cls(tuple(map(tuple, points.tolist())), tuple(weights.tolist()))

    def element(self, cell: str, shape: tuple[int, ...] = ()) -> Any:
        scalar = _Element(cell, self)
        return basix.ufl.blocked_element(scalar, shape) if shape else scalar


def rule_of(item: Any) -> Rule | None:
    """The rule of a Function, a test function or a space, if it is on quadrature points."""
    element = item.ufl_element()
    return getattr((element.sub_elements or [element])[0], "rule", None)


class _Element(PointElement):
    def __init__(self, cell: str, rule: Rule) -> None:
        points, weights = map(np.array, rule)
        super().__init__(cell, points, weights, f"Quadrature({cell}, {rule})")
        self.rule = rule

    @cached_property
    def basix_element(self) -> "Projection":
        return Projection(self)


class Projection:
    """Values between the points, for sensors and pictures. It stands in for an element of Basix.

    They are those of the L² projection onto the polynomials whose squares the rule integrates.
    """

    discontinuous = interpolation_is_identity = dof_transformations_are_identity = True
    map_type, sobolev_space, value_shape = basix.MapType.identity, basix.SobolevSpace.L2, ()

    def __init__(self, element: _Element) -> None:
        self.points, self.weights = element.custom_quadrature()
        self.cell_type, self.dim = element.cell_type, element.dim
        self.entity_dofs = element.entity_dofs
        degree = 0
        while np.allclose(gram := self._gram(degree + 1), np.eye(len(gram)), 0, 1e-10):
            degree += 1
        # With 0 here, it would be taken to have one DoF in each cell.
        self._degree, self.embedded_superdegree = degree, max(degree, min(self.dim - 1, 1))
        tested = self._polynomials(degree, 0, self.points)[0] * self.weights
        self._coefficients = np.linalg.solve(self._gram(degree), tested)

    def tabulate(self, derivatives: int, points: np.ndarray) -> np.ndarray:
        """(derivatives, points, DoFs, 1), as in Basix."""
        polynomials = self._polynomials(self._degree, derivatives, points)
        return (polynomials.transpose(0, 2, 1) @ self._coefficients)[..., None]

    def _polynomials(self, degree: int, derivatives: int, points: np.ndarray) -> np.ndarray:
        """(derivatives, polynomials, points): an orthonormal basis."""
        kind, points = basix.PolysetType.standard, np.ascontiguousarray(points)
        return basix.polynomials.tabulate_polynomial_set(
            self.cell_type, kind, degree, derivatives, points
        )

    def _gram(self, degree: int) -> np.ndarray:
        values = self._polynomials(degree, 0, self.points)[0]
        return (values * self.weights) @ values.T
