"""Eigenvalues and modes as differentiable functions of a layer's inputs."""

import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import ufl
from torch._C._functorch import TransformType, get_interpreter_stack

from nncontrol._core.errors import InputError, SolveError, UnsupportedError
from nncontrol._core.state import Modes
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import Directions, add_to
from nncontrol.fem._layers.autograd import Evaluate
from nncontrol.fem._layers.inputs import as_list, bind, check_inputs, check_used
from nncontrol.fem._layers.module import FormModule
from nncontrol.fem._solve.eigenproblem import Eigenpairs, Eigenproblem, space_of
from nncontrol.fem._spaces.dirichlet import DirichletBC
from nncontrol.fem._spaces.space import FunctionSpace

_NO_MODE = "its modes are not unique and have no derivative"


class EigenLayer(FormModule):
    """The smallest eigenvalues λ of a(u, v) = λ m(u, v), and their modes u.

    Args:
        a: a symmetric bilinear form, in a `ufl.TrialFunction` and a `ufl.TestFunction`.
        m: another, with m(u, u) ≥ 0.
        count: how many eigenvalues. A repeated one counts as often as it occurs.
        inputs: as in `PDELayer`.
        bcs: the modes are zero where these hold, whatever values they give.
        shift: if given, the eigenvalues are the `count` nearest to it instead.

    Attributes:
        space: the space of the modes.
    """

    _built = ("_problem", "_last")
    space: FunctionSpace
    _definition: tuple[ufl.Form, ufl.Form, list[DirichletBC]]
    _wanted: tuple[int, float | None]

    def __init__(
        self,
        a: ufl.Form,
        m: ufl.Form,
        count: int = 1,
        inputs: Sequence[Symbol] = (),
        bcs: Sequence[DirichletBC] = (),
        *,
        shift: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"`count` must be a whole number, 1 or more, not {count!r:.60}.")
        if shift is not None and not (isinstance(shift, Real) and math.isfinite(shift)):
            raise InputError(f"`shift` must be a finite number or None, not {shift!r:.60}.")
        self.space, self.inputs = space_of(a, m), check_inputs(inputs)
        self._definition, self._wanted = (a, m, as_list(bcs)), (int(count), shift)
        self._build()
        if count > (free := len(self._problem.free)):
            raise InputError(
                f"`count` is {count}, but only {free} DoFs are free. Ask for fewer eigenvalues, "
                "or refine the mesh."
            )

    def _build(self) -> None:
        a, m, bcs = self._definition
        self._problem = Eigenproblem(a, m, [*self.inputs, *self._hold_laws(a + m)], bcs)
        self._form, variables = self._problem.form, self._problem.variables
        check_used(self.inputs, variables, [variables.index[s] for s in self._form.sources])
        self._last: dict[bytes, Eigenpairs] = {}

    def forward(self, /, *values: Any, **named: Any) -> Modes:
        """The rising (count,) `values`, and the (count, space.dim) `modes`, with m(u, u) = 1.

        Both have a batch axis in front if an input has one.
        """
        values = tuple(bind("EigenLayer", self.input_names, values, named))
        # With a node for each, the values' derivatives do not wait on those of the modes.
        count, pulled = self._wanted[0], _is_forward_over_reverse()
        calls = (
            self._call(values, self.inputs, (count,), pulled=pulled),
            self._call(values, self.inputs, (count, self.space.dim), of_modes=True, pulled=pulled),
        )
        return Modes(*(Evaluate.apply(*call) for call in calls))

    def _prepare(self, values: Sequence[Any]) -> tuple:
        return self._call(values, self.inputs, self._wanted[:1])

    def _evaluate(
        self, batch: int, values: list[np.ndarray], of_modes: bool = False, pulled: bool = False
    ) -> "_Part":
        problem = self._problem
        z = problem.variables.gather(batch, values, problem.known)
        keys = [row.tobytes() for row in z]
        self._last = solved = {key: self._last[key] for key in keys if key in self._last}
        for key, row in zip(keys, z, strict=True):
            if key not in solved:
                solved[key] = Eigenpairs(problem, row, *self._wanted)
        return _Part([solved[key] for key in keys], of_modes, pulled)


def _is_forward_over_reverse() -> bool:
    """As in `torch.func.hessian`."""
    kinds = [interpreter.key() for interpreter in get_interpreter_stack() or ()]
    kinds = [kind for kind in kinds if kind != TransformType.Vmap]
    return kinds[-2:] == [TransformType.Jvp, TransformType.Grad]


class _Part:
    """The values of a batch, or its modes. If `pulled`, every push is a `push_to_pull`."""

    def __init__(self, batch: list[Eigenpairs], of_modes: bool, pulled: bool) -> None:
        self._batch, self._of_modes, self._pulled = batch, of_modes, pulled

    @property
    def value(self) -> np.ndarray:
        rows = [[p.mode if self._of_modes else p.value for p in one.pairs] for one in self._batch]
        return np.array(rows).reshape(len(rows), -1)

    def members(self) -> Iterable[np.ndarray]:
        return [member.z for member in self._batch]

    def jvp(self, tangents: Directions, k: int) -> np.ndarray:
        for b, member in enumerate([] if self._pulled else self._batch):
            if self._of_modes:
                why = f"{_NO_MODE}, which forward mode takes of every output"
                member.check_simple(np.ones(len(member.pairs)), why, UnsupportedError)
            else:
                member.check_tangents({i: t[b : b + 1] for i, t in tangents.items()}, k)
        return self.push_to_pull(tangents, k)

    def push_to_pull(self, tangents: Directions, k: int) -> np.ndarray:
        """Refuses nothing: if a repeated value's slope counts, `vjp` meets it as a weight."""
        out = []
        for b, member in enumerate(self._batch):
            own = {i: tangent[b : b + 1] for i, tangent in tangents.items()}
            if self._of_modes:
                out.append(member.jvp_modes(own, k))
            else:
                out.append(np.stack([pair.jvp_value(own, k) for pair in member.pairs]))
        return np.stack(out)

    def vjp(self, weights: np.ndarray, wanted: Sequence[int]) -> Directions:
        for member, own in zip(self._batch, weights, strict=True):
            if self._of_modes:
                member.check_simple(_used(member, own), _NO_MODE, SolveError)
            else:
                member.check_weights(own, wanted)
        return self._sum(weights, wanted, weights.shape[2], lambda b, p, *w: p.vjp(*w, wanted))

    def hvp(
        self, weight: np.ndarray, tangents: Directions, wanted: Sequence[int], k: int
    ) -> Directions:
        def term(b: int, pair: Any, *weights: Any) -> Directions:
            return pair.hvp(*weights, {i: t[b : b + 1] for i, t in tangents.items()}, wanted, k)

        for member, own in zip(self._batch, weight, strict=True):
            why = "its second derivatives are not provided"
            member.check_simple(_used(member, own), why, UnsupportedError)
        return self._sum(weight, wanted, k, term)

    def _sum(
        self, weights: np.ndarray, wanted: Sequence[int], k: int, term: Callable[..., Directions]
    ) -> Directions:
        """Adds `term(b, pair, weights on its value, on its mode)` over the pairs with a weight."""
        sizes = self._batch[0].problem.variables.sizes
        out = {i: np.zeros((len(self._batch), sizes[i], k)) for i in wanted}
        for b, member in enumerate(self._batch):
            for pair, own in zip(
                member.pairs, np.split(weights[b], len(member.pairs)), strict=True
            ):
                if own.any():
                    split = (np.zeros(own.shape[1]), own) if self._of_modes else (own[0], None)
                    add_to({i: out[i][b : b + 1] for i in wanted}, term(b, pair, *split))
        return out


def _used(member: Eigenpairs, weights: np.ndarray) -> np.ndarray:
    return np.count_nonzero(weights.reshape(len(member.pairs), -1), axis=1)
