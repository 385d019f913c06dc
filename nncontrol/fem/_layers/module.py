"""What the layers share: making a call, holding laws, and surviving a copy."""

import hashlib
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.func import debug_unwrap

from nncontrol._core import ranks
from nncontrol._core.contexts import setting
from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.locks import Lock
from nncontrol._core.moving import MOVING
from nncontrol._core.parts import to_parts
from nncontrol._core.structure import Sensors, complex_state
from nncontrol._core.torch_adapter import has_tangent, is_transformed, transforms, tree_leaves
from nncontrol._core.transfer import Defined
from nncontrol._mpi.exchange import spread
from nncontrol.fem._forms.form import Form
from nncontrol.fem._forms.laws.sample import sample
from nncontrol.fem._forms.laws.weights import Weights, weights_in
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import describe, shape_of
from nncontrol.fem._layers.autograd import evaluate, read
from nncontrol.fem._layers.call import Call, Linearization, Shape
from nncontrol.fem._layers.inputs import as_input, batch_size, bind
from nncontrol.fem._layers.moving import check_follows, check_moved
from nncontrol.fem._layers.pieces import Footprint
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._solve.equation import Equation
from nncontrol.fem._solve.members import Piece, all_finite, not_finite
from nncontrol.fem._spaces.parts import parts_of

# Torch swaps a module's parameters while a layer runs it, and layers may have modules in common.
_MODULES = Lock()
# The layer whose `attempt` is under way, and the shape of the batch in each of its calls.
_ATTEMPT: ContextVar[tuple[Any, list[Shape]]] = ContextVar("attempt")


class FormModule(Defined, torch.nn.Module):
    """A module that keeps its definition, and builds from that whatever cannot be copied.

    In a distributed run, calls go to the layer's copy in `fem/_parallel`.
    """

    inputs: list[Symbol]
    # Sets `_forms`, `_shape`, and the other attributes that are `_built`.
    _build: Callable[[], None]
    # Takes what a `Call.evaluate` does, for the `arguments` and the modules, and then `_options`.
    _evaluate: Callable[..., Linearization]
    _built: tuple[str, ...] = ()
    _forms: list[Form]  # All are evaluated at the same `z`.
    _shape: Shape  # Of the result, or of its parts if it is `_complex`.
    _complex = False
    _work = 0  # The DoFs that one member of a batch solves for.
    _gives_states = False  # Whether a result of that shape is one that sensors can read.
    _time_axes: Mapping[Symbol, Shape] = {}
    _equation_type = Equation

    def _options(self) -> dict[str, Any]:
        """What the user's layer passes on to `_evaluate`."""
        return {}

    def _matrices(self) -> tuple[int, Collection[int] | None]:
        """The entries of the matrices that a member factorises, and `Footprint.reads`."""
        return 0, ()

    @property
    def arguments(self) -> list[Symbol]:
        """The symbols for which a call takes values, in their order."""
        return self.inputs

    @property
    def input_names(self) -> list[str | None]:
        """The name by which a call takes each of its values, or None for an unnamed one."""
        return ["mesh" if isinstance(s, Mesh) else s.name for s in self.arguments]

    def attempt(self, /, *values: Any, **named: Any) -> tuple[Any, Tensor]:
        """What a call gives, and whether each member of the batch was solved: (batch,), or ().

        A member for which a call would raise a `SolveError` is NaN, and adds to no derivative.

        Examples:
            >>> mesh = fem.Mesh.interval(0, 1, 4)
            >>> c = fem.Constant(mesh)
            >>> fem.Functional(ufl.sqrt(c) * ufl.dx(mesh), [c]).attempt([4.0, -1.0])
            (tensor([2., nan], dtype=torch.float64), tensor([ True, False]))
        """
        return attempted(self, partial(self, *values, **named))

    def operands(self, module: torch.nn.Module, /, *values: Any, **named: Any) -> dict[str, Tensor]:
        """What a law's module is given at the solution for these inputs: (points,) for each column.

        Beyond 10,000 points it is an even sample, with each column's least and greatest entry.
        """
        return self._run("_operands", values, named, module=module)

    def extra_repr(self) -> str:
        inputs = (
            f"{name or '<unnamed>'}: {self._time_axes.get(s, ()) + shape_of(s)}"
            + " complex" * getattr(s, "complex", False)
            for name, s in zip(self.input_names, self.arguments, strict=True)
        )
        return f"{', '.join(inputs) or 'no inputs'} -> {self._gives()}"

    def _gives(self) -> str:
        raise NotImplementedError

    def fingerprint(self) -> str:
        """Of its forms and the `.values` that they read, in any process. It is not public."""
        given = [*map(parts_of, self.arguments)]
        digest = hashlib.sha256(repr(getattr(self, "_solver", None)).encode())
        for form in self._forms:
            digest.update(form.form.signature().encode())
            for symbol in form.sources:
                if symbol not in given and (values := getattr(symbol, "values", None)) is not None:
                    digest.update(values.tobytes())
        return digest.hexdigest()

    def _run(self, job: str, values: Sequence[Any], named: Mapping[str, Any], **more: Any) -> Any:
        """Does a job, such as `_result`, with the arguments of a call."""
        runs = self if ranks.world is None else ranks.world.meshes.local_layer(self)
        if named or len(values) != len(self.arguments):
            values = bind(type(self).__name__, self.input_names, values, named)
        tensors = list(map(as_input, values, self.arguments))
        return getattr(runs, job)(tensors, **self._options() | more)

    def _result(self, tensors: list[Tensor], **options: Any) -> Any:
        result = evaluate(*self._call(tensors, self._shape, **options))
        return complex_state(result) if self._complex else result

    def _readings(self, tensors: list[Tensor], sensors: Sensors, **options: Any) -> Tensor:
        call, *tensors = self._call(tensors, self._shape, **options)
        return read(call, tensors, sensors)

    def _operands(self, tensors: list[Tensor], module: torch.nn.Module, **options: Any) -> Any:
        call, *tensors = self._call(tensors, self._shape, **options)
        call.differentiable = True  # So that it keeps more than its values.
        result, forms = call.at(tensors), self._forms
        with call.holding(Weights.as_called):  # The laws run again, and so may the steps.
            uses = (use for z in result.z for form in forms for use in form.operands(z, module))
            return sample(uses, type(module).__name__)

    def _call(
        self, tensors: list[Tensor], shape: Shape, last: Mapping = {}, **options: Any
    ) -> tuple:
        """The `Call` for a result of this shape, and then its tensors.

        `last` has the tensors of further symbols, which follow the modules' parameters.
        """
        lock, symbols, policies = self._turn(), self.arguments, options.get("policies", [])
        if modules := self._weights or policies:
            with lock:
                if ranks.largest(any(weights.outdated() for weights in self._weights)):
                    self._build()  # Nothing that it remembers holds any more.
                modules = [*self._weights, *policies]
                parameters = [module.tensor() for module in modules]
            tensors = [*tensors, *(map(spread, parameters) if ranks.world else parameters)]
            symbols = [*symbols, *modules]
        if last:
            tensors, symbols = [*tensors, *last.values()], [*symbols, *last]
        sizes = [batch_size(x, s, self._time_axes) for x, s in zip(tensors, symbols, strict=True)]
        check_follows(self, self._forms[0], symbols, tensors)
        tensors = [*map(to_parts, tensors)]
        if len(batches := sorted({size or 1 for size in sizes} - {1})) > 1:
            raise InputError(f"The inputs have different batch sizes: {batches}.")
        batch, fits = batches[0] if batches else 1, len(shape) == len(self._shape)
        attempting, shapes = _ATTEMPT.get((None, []))
        if attempting is self:
            shapes.append((batch,) * any(sizes))
        call = Call(
            partial(self._checked, symbols, options),
            batch,
            {i for i, size in enumerate(sizes) if (size or 1) < batch},
            [tuple(tensor.shape) for tensor in tensors],
            (batch, *shape) if any(sizes) else shape,
            next((tensor.device for tensor in tensors if not tensor.is_cpu), torch.device("cpu")),
            lock,
            modules,
            batch * self._work,
            len(shape) if self._gives_states and ranks.world is None and fits else 0,
            partial(self._footprint, symbols, shape),
            ranks.world is not None or differentiable(tensors),  # Ranks would differ in pieces.
            batch if policies else math.inf,  # A trajectory has one set of a policy's parameters.
            attempting is self,
        )
        return call, *tensors

    def _footprint(self, symbols: list, shape: Shape, solves: bool = True) -> Footprint:
        series = sum(math.prod(self._time_axes.get(s, (0,)) + shape_of(s)) for s in symbols)
        numbers = self._forms[0].variables.size + series + math.prod(shape)
        entries, reads = self._matrices() if solves else (0, ())
        # Generous guesses at the copies of the vectors, and at the fill of a factorisation.
        return Footprint(3 * 8 * numbers, 100 * entries, reads)

    def _checked(
        self, symbols: list, options: dict, batch: int, values: list, piece: Piece | None
    ) -> Linearization:
        for array, symbol in zip(values, symbols, strict=True):
            if not all_finite(array):
                message = f"The input for the {describe(symbol)} holds NaN or infinity."
                raise not_finite(array, message)
            if isinstance(symbol, Mesh):
                check_moved(self, self._forms, symbol, array)
        if not MOVING.get():
            return self._evaluate(batch, values, piece, **options)
        with setting(MOVING, None):  # Policies and `data` are not given the points.
            return self._evaluate(batch, values, piece, **options)

    def _turn(self) -> AbstractContextManager:
        """Threads take turns with what a layer remembers, and its modules. Ranks fail alike."""
        if ranks.world is not None:
            return ranks.world.together("use a layer")
        own = vars(self)
        return _MODULES if self._modules else own.get("_lock") or own.setdefault("_lock", Lock())

    def _hold_laws(self, *where: Any) -> list[Weights]:
        """Makes the modules in these forms or expressions this one's children."""
        self._weights = list(dict.fromkeys(weights for one in where for weights in weights_in(one)))
        if self._weights:
            self.laws = torch.nn.ModuleList(weights.module for weights in self._weights)
        return self._weights

    def __getstate__(self) -> dict[str, Any]:
        built = (*self._built, "_forms", "_weights", "_lock")
        return {k: v for k, v in super().__getstate__().items() if k not in built}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._build()


def differentiable(tensors: Sequence[Tensor]) -> bool:
    """Whether a derivative can be asked of what is computed from these."""
    if is_transformed():
        if set(transforms()) != {"Vmap"} or any(map(has_tangent, map(debug_unwrap, tensors))):
            return True
        tensors = [*map(debug_unwrap, tensors)]  # Under vmap, none admits to a gradient.
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def attempted(layer: FormModule, call: Callable[[], Any]) -> tuple[Any, Tensor]:
    """As `attempt`, for a function that calls this layer."""
    refuse_ranks("`attempt`")
    with setting(_ATTEMPT, (layer, shapes := list[Shape]())):
        result = call()
    return result, ~tree_leaves(result)[0].isnan().reshape(*shapes[0], -1).any(-1)


def refuse_ranks(what: str) -> None:
    if ranks.world is not None:
        raise UnsupportedError(f"{what} cannot be distributed. Run this in one process.")
