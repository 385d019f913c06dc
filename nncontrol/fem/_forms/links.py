"""Computes the values that a form's kernels read but that are none of the user's variables."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import ufl

from nncontrol.fem._forms.computed import Application, Computed, Definition, reads
from nncontrol.fem._forms.corners import ChoiceFunction
from nncontrol.fem._forms.form import Form
from nncontrol.fem._forms.laws.function import LawFunction
from nncontrol.fem._forms.laws.lower import lower_laws
from nncontrol.fem._forms.regions import Regions
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import Memo, Variables


class Link(NamedTuple):
    """One `Computed` value."""

    symbol: Computed
    number: int
    function: Form | LawFunction | ChoiceFunction
    reads: set[int]  # The variables that `function` reads itself.
    memo: Memo[np.ndarray]


class Links:
    """What must be computed for a prepared form.

    Attributes:
        form: the form with its laws replaced by links.
        variables: the given ones, and then the links.
        all: the links, each after those that it reads.
    """

    def __init__(self, form: ufl.Form, variables: Variables, regions: Regions) -> None:
        self.form, steps = lower_laws(form, regions), {}

        def visit(reader: Definition) -> None:
            for symbol in reads(reader):
                if isinstance(symbol, Computed) and symbol not in steps:
                    how = symbol.definition
                    visit(how := lower_laws(how, regions) if isinstance(how, ufl.Form) else how)
                    steps[symbol] = how

        visit(self.form)
        self.variables = whole = Variables([*variables.symbols, *steps])

        def function(how: Definition) -> Form | LawFunction | ChoiceFunction:
            if isinstance(how, ufl.Form):
                return Form(how, whole, regions)
            if isinstance(how, Application):
                return LawFunction(how, whole)
            return ChoiceFunction(how, whole)

        self.all = [
            Link(
                symbol,
                whole.index[symbol],
                function(how),
                {whole.index[read] for read in reads(how)},
                Memo(variables.positions(symbol.sources)),
            )
            for symbol, how in steps.items()
        ]

    def extend(self, z: np.ndarray, without: Collection[Symbol] = ()) -> np.ndarray:
        """`z`, followed by the values of the links, but for those that depend on `without`."""
        whole = np.empty(self.variables.size)
        whole[: len(z)] = z
        for link in self.all:
            if not any(source in without for source in link.symbol.sources):
                place = self.variables.slices[link.number]
                whole[place] = link.memo.get(whole, link.function.value)
        return whole
