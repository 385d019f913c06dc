"""What a step makes of the values at quadrature points that it hands on to the next."""

from collections.abc import Iterable, Sequence

import numpy as np
import ufl

from nncontrol._core.errors import NonFiniteError
from nncontrol.fem._forms.chain import make_form
from nncontrol.fem._forms.variables import Directions, Variables, describe


class Update:
    """The new values of the history variables that share a rule, as a function of a solved step.

    One `form` gives them all, side by side at each point, so that what they have in common is
    computed and compiled once.
    """

    def __init__(self, form: ufl.Form, symbols: Sequence[ufl.Coefficient], variables: Variables):
        self.form, self._symbols = make_form(form, variables), symbols
        self.numbers = [variables.index[symbol] for symbol in symbols]
        self._widths = [symbol.ufl_element().block_size for symbol in symbols]

    def value(self, z: np.ndarray) -> Directions:
        parts = self._split(np.array([self.form.value(row) for row in z]))
        for symbol, part in zip(self._symbols, parts.values(), strict=True):
            if not np.isfinite(part).all():
                raise NonFiniteError(
                    f"The update of the {describe(symbol)} gives NaN or infinity. Check it for a "
                    "log, root or division that fails for these inputs."
                )
        return parts

    def jvp(self, z: np.ndarray, tangents: Directions, k: int) -> Directions:
        return self._split(self.form.jvp(z, tangents, k))

    def vjp(self, z: np.ndarray, weights: Directions, wanted: Iterable[int]) -> Directions:
        return self.form.vjp(z, self._joined(weights), wanted)

    def hvp(
        self, z: np.ndarray, weight: Directions, tangents: Directions, wanted: Iterable[int], k: int
    ) -> Directions:
        return self.form.hvp(z, self._joined(weight), tangents, wanted, k)

    def _split(self, whole: np.ndarray) -> Directions:
        batch, _, *k = whole.shape
        by_point = whole.reshape(batch, -1, sum(self._widths), *k)
        parts = np.split(by_point, np.cumsum(self._widths[:-1], dtype=int), axis=2)
        return {i: p.reshape(batch, -1, *k) for i, p in zip(self.numbers, parts, strict=True)}

    def _joined(self, parts: Directions) -> np.ndarray:
        batch, _, k = parts[self.numbers[0]].shape
        pairs = zip(self.numbers, self._widths, strict=True)
        by_point = [parts[i].reshape(batch, -1, width, k) for i, width in pairs]
        return np.concatenate(by_point, axis=2).reshape(batch, -1, k)
