"""A form that reads `Computed` values, and the chain rule through them."""

from collections.abc import Callable, Collection, Iterable

import numpy as np
import ufl
from torch import nn

from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.computed import Application, in_order, sources
from nncontrol.fem._forms.form import Form, Slope, SparseMatrix, slope_of
from nncontrol.fem._forms.laws.expression import Law
from nncontrol.fem._forms.links import Link, Links
from nncontrol.fem._forms.regions import Regions
from nncontrol.fem._forms.tangent import averages_of, tangent
from nncontrol.fem._forms.variables import Directions, Variables, add_to

# Links have values at every quadrature point, so many directions are taken a few at a time.
_MOST_NUMBERS = 2**24


def make_form(form: ufl.Form, variables: Variables) -> Form:
    linked = in_order(form) or symbolic.find(form, Law)
    return (Chain if linked else Form)(form, variables, Regions())


class Chain(Form):
    """F(z, m₁(z), m₂(z, m₁), …) as a function of z. Its `variables` have the mᵢ at their end."""

    def __init__(self, form: ufl.Form, variables: Variables, regions: Regions) -> None:
        self._given, self._own, self._links = form, variables, Links(form, variables, regions)
        super().__init__(self._links.form, self._links.variables, regions)

    def extend(self, z: np.ndarray, without: Collection[symbolic.Symbol] = ()) -> np.ndarray:
        return self._links.extend(z, without)

    def operands(self, z: np.ndarray, module: nn.Module) -> list[tuple[list[str], np.ndarray]]:
        whole, laws = self.extend(z), [link.symbol.definition for link in self._links.all]
        return [
            (law.key.labels, whole[self.variables.place(law.operands)])
            for law in laws
            if isinstance(law, Application) and law.key.module is module
        ]

    def slope(self, i: int) -> Slope | None:
        form, u = self._given, self.variables.symbols[i]
        if averages_of(form, u):
            return Slope(sources(form), False, False)
        return slope_of(form, symbolic.differentiate(form, u), u)

    def matrix(self, i: int, free: np.ndarray) -> SparseMatrix:
        return tangent(self._given, self.variables.symbols[i], self._own, self.regions, free)

    def jvp(self, z: np.ndarray, tangents: Directions, k: int) -> np.ndarray:
        def work(z: np.ndarray, b: slice, c: slice, k: int) -> Directions:
            return {0: Form.jvp(self, z, self._forward(z, _cut(tangents, b, c), k), k)}

        return self._in_parts(z, k, work)[0]

    def vjp(self, z: np.ndarray, weights: np.ndarray, wanted: Iterable[int]) -> Directions:
        def work(z: np.ndarray, b: slice, c: slice, k: int) -> Directions:
            return _only(self._backward(z, weights[b, :, c], chosen, chosen), chosen)

        chosen = list(wanted)
        return self._in_parts(z, weights.shape[2], work)

    def hvp(
        self, z: np.ndarray, weight: np.ndarray, tangents: Directions, wanted: Iterable[int], k: int
    ) -> Directions:
        def work(z: np.ndarray, b: slice, c: slice, k: int) -> Directions:
            moves = self._forward(z, _cut(tangents, b, c), k)
            weights = self._backward(z, weight[b], chosen, [])
            out = Form.hvp(self, z, weight[b], moves, [*chosen, *weights], k)
            for link in reversed(self._after(chosen)):
                mine, own = link.reads & out.keys(), _only(moves, link.reads)
                add_to(out, link.function.hvp(z, weights[link.number], own, mine, k))
                add_to(out, link.function.vjp(z, out[link.number], mine))
            return _only(out, chosen)

        chosen = list(wanted)
        return self._in_parts(z, k, work)

    def _in_parts(self, z: np.ndarray, k: int, work: Callable[..., Directions]) -> Directions:
        """Joins the results for each member of the batch and each few of the k directions."""
        width, members = max(1, _MOST_NUMBERS // self.variables.size), []
        for b, row in enumerate(z):
            whole, member = self.extend(row)[None], slice(b, b + 1)
            parts = [
                work(whole, member, slice(c, c + width), min(width, k - c))
                for c in range(0, k, width)
            ]
            members.append({i: np.concatenate([part[i] for part in parts], 2) for i in parts[0]})
        return {i: np.concatenate([member[i] for member in members]) for i in members[0]}

    def _after(self, variables: Iterable[int]) -> list[Link]:
        """The links that depend on any of these variables."""
        symbols = {self.variables.symbols[i] for i in variables}
        return [link for link in self._links.all if not symbols.isdisjoint(link.symbol.sources)]

    def _forward(self, z: np.ndarray, tangents: Directions, k: int) -> Directions:
        """The tangents, with those of the links that they move."""
        for link in self._after(tangents):
            tangents[link.number] = link.function.jvp(z, _only(tangents, link.reads), k)
        return tangents

    def _backward(
        self, z: np.ndarray, weights: np.ndarray, moving: list[int], wanted: list[int]
    ) -> Directions:
        """The gradient by `wanted`, and by the links that depend on `moving`."""
        links = self._after(moving)
        out = super().vjp(z, weights, [*wanted, *(link.number for link in links)])
        for link in reversed(links):
            add_to(out, link.function.vjp(z, out[link.number], link.reads & out.keys()))
        return out


def _cut(directions: Directions, members: slice, columns: slice) -> Directions:
    return {i: direction[members, :, columns] for i, direction in directions.items()}


def _only(directions: Directions, variables: Iterable[int]) -> Directions:
    return {i: directions[i] for i in sorted(directions.keys() & variables)}
