"""A form that reads intermediates, and the chain rule through them."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl
from scipy.sparse import csr_matrix
from torch import nn

from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.assemble import Assembler, Matrix
from nncontrol.fem._forms.form import Form, Slope, slope_of
from nncontrol.fem._forms.geometry import ChoiceFunction
from nncontrol.fem._forms.intermediates import (
    Application,
    Choice,
    Intermediate,
    in_order,
    reads,
    sources,
)
from nncontrol.fem._forms.law_function import LawFunction
from nncontrol.fem._forms.laws.expression import Law
from nncontrol.fem._forms.lower import lower_laws
from nncontrol.fem._forms.regions import Regions
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import Directions, Memo, Variables, add_to

# Intermediates have values at every quadrature point, so many directions are taken a few at a time.
_MOST_NUMBERS = 2**24


def make_form(form: ufl.Form, variables: Variables) -> Form:
    direct = not (in_order(form) or symbolic.find(form, Law))
    return (Form if direct else Chain)(form, variables, Regions())


class _Step(NamedTuple):
    """The computation of one intermediate."""

    symbol: Intermediate
    number: int
    function: Form | LawFunction | ChoiceFunction
    reads: set[int]  # The variables that `function` reads itself.
    memo: Memo[np.ndarray]


class _Plan:
    """What must be computed for a prepared form.

    Attributes:
        form: the form with its laws replaced by intermediates.
        variables: the given ones, and then the intermediates.
        steps: each after those that it reads.
    """

    def __init__(self, form: ufl.Form, variables: Variables, regions: Regions) -> None:
        self.form, self.steps = lower_laws(form, regions), list[_Step]()
        definitions = in_order(self.form, lambda form: lower_laws(form, regions))
        self.variables = whole = Variables([*variables.symbols, *definitions])
        for symbol, how in definitions.items():
            function: Form | LawFunction | ChoiceFunction
            if isinstance(how, Application):
                function = LawFunction(how, whole)
            elif isinstance(how, Choice):
                function = ChoiceFunction(how, whole)
            else:
                function = Form(how, whole, regions)
            read, places = {whole.index[s] for s in reads(how)}, whole.positions(symbol.sources)
            self.steps.append(_Step(symbol, whole.index[symbol], function, read, Memo(places)))

    def extend(self, z: np.ndarray, without: Collection[Symbol] = ()) -> np.ndarray:
        """`z`, followed by the intermediates, but for those that depend on `without`."""
        whole = np.empty(self.variables.size)
        whole[: len(z)] = z
        for step in self.steps:
            if not any(source in without for source in step.symbol.sources):
                place = self.variables.slices[step.number]
                whole[place] = step.memo.get(whole, step.function.value)
        return whole


class Chain(Form):
    """F(z, m₁(z), m₂(z, m₁), …) as a function of z. Its `variables` have the mᵢ at their end."""

    def __init__(self, form: ufl.Form, variables: Variables, regions: Regions) -> None:
        self._given, self._own, self._plan = form, variables, _Plan(form, variables, regions)
        super().__init__(self._plan.form, self._plan.variables, regions)

    def extend(self, z: np.ndarray, without: Collection[Symbol] = ()) -> np.ndarray:
        return self._plan.extend(z, without)

    def operands(self, z: np.ndarray, module: nn.Module) -> list[tuple[list[str], np.ndarray]]:
        whole, laws = self.extend(z), [step.symbol.definition for step in self._plan.steps]
        return [
            (law.key.labels, whole[self.variables.place(law.operands)])
            for law in laws
            if isinstance(law, Application) and law.key.module is module
        ]

    def slope(self, i: int) -> Slope | None:
        form, u = self._given, self.variables.symbols[i]
        if self._averages_of(u):
            return Slope(sources(form), False, False)
        return slope_of(form, symbolic.differentiate(form, u), u)

    def matrix(self, i: int, free: np.ndarray | None, complex: bool = False) -> Matrix:
        """Laws are local, so their part comes from UFL's derivative and takes one kernel.

        An average couples a whole cell or facet, so its part is a product of sparse matrices.
        """
        averages = self._averages_of(u := self.variables.symbols[i])

        def partials(form: ufl.Form, rows: np.ndarray | None) -> dict[Symbol, _Partial]:
            slopes = {by: symbolic.differentiate(form, by) for by in [u, *averages]}
            plans = {by: _Plan(slope, self._own, self.regions) for by, slope in slopes.items()}
            return {
                by: _Partial(plan, self.regions, rows, free if by is u else None, complex)
                for by, plan in plans.items()
                if not plan.form.empty()
            }

        steps: dict = {average: partials(average.definition, None) for average in averages}
        steps[None] = partials(self._given, free)
        shape = (self.size, self.variables.sizes[i]) if free is None else (len(free),) * 2
        return _Total(steps, u, shape) if averages else steps[None][u]

    def jvp(self, z: np.ndarray, tangents: Directions, k: int) -> np.ndarray:
        out = np.empty((len(z), self.size, k))
        for whole, part, n in self._parts(z, k):
            out[part] = super().jvp(whole, self._forward(whole, tangents, part, n), n)
        return out

    def vjp(self, z: np.ndarray, weights: np.ndarray, wanted: Iterable[int]) -> Directions:
        out = self.variables.zeros(len(z), wanted, weights.shape[2])
        for whole, part, _ in self._parts(z, weights.shape[2]):
            gradients = self._backward(whole, weights[part], out, out)
            for i in out:
                out[i][part] = gradients[i]
        return out

    def hvp(
        self, z: np.ndarray, weight: np.ndarray, tangents: Directions, wanted: Iterable[int], k: int
    ) -> Directions:
        out = self.variables.zeros(len(z), wanted, k)
        for whole, part, n in self._parts(z, k):
            moves = self._forward(whole, tangents, part, n)
            weights = self._backward(whole, weight[part[0]], out, [])
            found = super().hvp(whole, weight[part[0]], moves, [*out, *weights], n)
            for step in reversed(self._after(out)):
                mine, own = step.reads & found.keys(), _only(moves, step.reads)
                add_to(found, step.function.hvp(whole, weights[step.number], own, mine, n))
                add_to(found, step.function.vjp(whole, found[step.number], mine))
            for i in out:
                out[i][part] = found[i]
        return out

    def _averages_of(self, u: Symbol) -> list[Intermediate]:
        return [average for average in in_order(self._given) if u in average.sources]

    def _parts(self, z: np.ndarray, k: int) -> Iterator[tuple[np.ndarray, tuple, int]]:
        """Each member's extended z, the index of a few of its k directions, and their count."""
        width = max(1, _MOST_NUMBERS // self.variables.size)
        for b, row in enumerate(z):
            whole = self.extend(row)[None]
            for c in range(0, k, width):
                yield whole, np.s_[b : b + 1, :, c : c + width], min(width, k - c)

    def _after(self, variables: Iterable[int]) -> list[_Step]:
        """The steps that depend on any of these variables."""
        symbols = {self.variables.symbols[i] for i in variables}
        return [step for step in self._plan.steps if not symbols.isdisjoint(step.symbol.sources)]

    def _forward(self, z: np.ndarray, tangents: Directions, part: tuple, k: int) -> Directions:
        """A part of the tangents, with those of the intermediates that they move."""
        moves = {i: tangent[part] for i, tangent in tangents.items()}
        for step in self._after(tangents):
            moves[step.number] = step.function.jvp(z, _only(moves, step.reads), k)
        return moves

    def _backward(
        self, z: np.ndarray, weights: np.ndarray, moving: Iterable[int], wanted: Iterable[int]
    ) -> Directions:
        """The gradient by `wanted`, and by the intermediates that depend on `moving`."""
        steps = self._after(moving)
        out = super().vjp(z, weights, [*wanted, *(step.number for step in steps)])
        for step in reversed(steps):
            add_to(out, step.function.vjp(z, out[step.number], step.reads & out.keys()))
        return out


class _Partial(Matrix):
    """A bilinear form that computes its own intermediates."""

    def __init__(self, plan: _Plan, regions: Regions, *kept: Any) -> None:
        super().__init__(Assembler(plan.form, plan.variables, regions), *kept)
        self._plan = plan

    def values(self, z: np.ndarray, exact: bool = True) -> np.ndarray:
        return super().values(self._plan.extend(z), exact)


class _Total(Matrix):
    """`steps` has the partial derivatives of each average, and under None those of the form."""

    def __init__(
        self, steps: dict[Symbol, dict[Symbol, _Partial]], u: Symbol, shape: tuple
    ) -> None:
        self._steps, self._u, self.shape = steps, u, shape
        pattern = self._product(None)
        self.indptr, self.indices, self._keys = pattern.indptr, pattern.indices, _keys(pattern)

    def values(self, z: np.ndarray, exact: bool = True) -> np.ndarray:
        total, out = self._product(z, exact), np.zeros(len(self.indices))
        out[np.searchsorted(self._keys, _keys(total))] = total.data  # SciPy drops zeros.
        return out

    def _product(self, z: np.ndarray | None, exact: bool = True) -> csr_matrix:
        """Without `z`, every entry of every part is taken as one, which gives the pattern."""
        totals: dict[Symbol, csr_matrix] = {}
        for result, parts in self._steps.items():
            terms = []
            for by, part in parts.items():
                data = np.ones(len(part.indices)) if z is None else part.values(z, exact)
                matrix = csr_matrix((data, part.indices, part.indptr), part.shape)
                if by is self._u or by in totals:
                    terms.append(matrix if by is self._u else matrix @ totals[by])
            if terms:
                totals[result] = sum(terms[1:], terms[0])
        total = totals.get(None, csr_matrix(self.shape))
        total.sort_indices()
        return total


def _keys(matrix: csr_matrix) -> np.ndarray:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows * matrix.shape[1] + matrix.indices


def _only(directions: Directions, variables: Iterable[int]) -> Directions:
    return {i: directions[i] for i in sorted(directions.keys() & variables)}
