"""What the layers share: making a call, holding laws, and surviving a copy."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import numpy as np
import torch
import ufl
from torch import Tensor

from nncontrol._core import ranks
from nncontrol._core.errors import InputError, NonFiniteError, UnsupportedError
from nncontrol._core.locks import Lock
from nncontrol._core.moving import MOVING, setting
from nncontrol.fem._forms.form import Form
from nncontrol.fem._forms.laws.sample import sample
from nncontrol.fem._forms.laws.weights import Weights, weights_in
from nncontrol.fem._forms.symbolic import Expr, Symbol
from nncontrol.fem._forms.variables import describe
from nncontrol.fem._layers.call import Call, Linearization, Shape
from nncontrol.fem._layers.inputs import as_input, batch_size, bind, check_count
from nncontrol.fem._layers.moving import check_attached, check_follows, check_points, check_seams
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._solve.equation import Equation

Method = TypeVar("Method", bound=Callable)

# Torch swaps a module's parameters while a layer runs it, and layers may have modules in common.
_MODULES = Lock()


def distributable(method: Method) -> Method:
    """In a distributed run the call goes to the layer's twin, in `fem/_parallel`."""

    @functools.wraps(method)
    def call(self: "FormModule", *values: Any, **options: Any) -> Any:
        named = {key: options.pop(key) for key in [*options] if key not in self._keywords}
        own = method.__name__ == "operands"
        names = self.input_names
        values = (*values[:own], *bind(type(self).__name__, names, values[own:], named))
        if ranks.world is None or self._is_twin:
            return method(self, *values, **options)
        twin = ranks.world.meshes.twin_of(self)
        return getattr(twin, f"take_{method.__name__}")(*values, **options)

    return cast(Method, call)


class FormModule(torch.nn.Module):
    """A module that keeps its definition, and builds from that whatever cannot be copied."""

    inputs: list[Symbol]
    _built: tuple[str, ...]  # The attributes that `_build` makes, besides these two.
    _form: Form
    _further_forms: Sequence[Form] = ()  # Others that are evaluated at the same `z`.
    _weights: list[Weights]
    _is_twin, _equation_type = False, Equation

    _keywords: tuple[str, ...] = ()

    @property
    def arguments(self) -> list[Symbol]:
        """The symbols for which a call takes values, in their order."""
        return self.inputs

    @property
    def input_names(self) -> list[str | None]:
        """The name by which a call takes each of its values, or None for an unnamed one."""
        return ["mesh" if isinstance(s, Mesh) else s.name for s in self.arguments]

    def _build(self) -> None:
        raise NotImplementedError

    def _prepare(self, values: Sequence[Any]) -> tuple:
        """The `Call` for the arguments of `forward`, and then its tensors."""
        raise NotImplementedError

    def _evaluate(self, batch: int, values: list[np.ndarray]) -> Linearization:
        raise NotImplementedError

    def _turn(self) -> AbstractContextManager:
        """Python's threads take turns with what a layer remembers, and with its torch modules."""
        own = vars(self)
        return _MODULES if self._modules else own.get("_lock") or own.setdefault("_lock", Lock())

    def _hold_laws(self, *where: Any) -> list[Weights]:
        """Makes the forms' modules this one's children. Their parameters follow the inputs."""
        found = (weights_in(one) for one in where if isinstance(one, ufl.Form | Expr))
        self._weights = list(dict.fromkeys(weights for some in found for weights in some))
        if self._weights:
            self.laws = torch.nn.ModuleList(weights.module for weights in self._weights)
        return self._weights

    @distributable
    def operands(self, module: torch.nn.Module, *values: Any) -> dict[str, Tensor]:
        """What a law's module is given at the solution for these inputs: (points,) for each column.

        Beyond 10,000 points it is an even sample, with each column's least and greatest entry.
        """
        call, *tensors = self._prepare(values)
        forms, members = (self._form, *self._further_forms), call.at(tensors).members()
        uses = (use for z in members for form in forms for use in form.operands(z, module))
        with call.revisited():  # The laws run again, and so may the steps.
            return sample(uses, type(module).__name__)

    def __getstate__(self) -> dict[str, Any]:
        built = (*self._built, "_form", "_weights", "_lock")
        return {k: v for k, v in super().__getstate__().items() if k not in built}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._build()

    def _check_moving(self, mesh: Mesh, points: np.ndarray) -> None:
        unknown = getattr(self, "u", None)
        read = [symbol for form in (self._form, *self._further_forms) for symbol in form.sources]
        read += getattr(self, "_initial", {}).values()
        check_attached([symbol for symbol in read if symbol is not unknown], self.inputs)
        check_points(mesh, points, getattr(self, "bcs", ()), self.inputs)
        check_seams([*read, *self._form.form.arguments()], points.reshape(-1, *mesh.points.shape))

    def _call(
        self,
        values: Sequence[Any],
        symbols: Sequence[Symbol],
        output_shape: Shape,
        levels: dict[Symbol, int] | None = None,
        **options: Any,
    ) -> tuple:
        """A call with one value for each symbol. Those in `levels` have a time axis.

        `options` are passed on to `_evaluate`.
        """
        if ranks.world is not None and not self._is_twin:
            raise UnsupportedError(f"The {type(self).__name__} cannot be distributed.")
        check_count(self, values, symbols)
        lock = self._turn()
        if self._weights:
            with lock:
                if any(weights.outdated() for weights in self._weights):
                    self._build()  # Nothing that it remembers holds any more.
                values = [*values, *(weights.tensor() for weights in self._weights)]
            symbols = [*symbols, *self._weights]
        tensors, batches = [], []
        for value, symbol in zip(values, symbols, strict=True):
            tensors.append(as_input(value, symbol))
            time_axis = (levels[symbol],) if levels and symbol in levels else ()
            batches.append(batch_size(tensors[-1], symbol, time_axis))
        check_follows(self, symbols, tensors)
        sizes = set(batches) - {None}
        if len(sizes - {1}) > 1:
            raise InputError(f"The inputs have different batch sizes: {sorted(sizes - {1})}.")  # type: ignore[type-var]
        batch = max(size or 1 for size in [*batches, 1])

        def evaluate(batch: int, arrays: list[np.ndarray]) -> Linearization:
            for array, symbol in zip(arrays, symbols, strict=True):
                if not np.isfinite(array).all():
                    raise NonFiniteError(
                        f"The input for the {describe(symbol)} holds NaN or infinity."
                    )
                if isinstance(symbol, Mesh):
                    self._check_moving(symbol, array)
            with setting(MOVING, None):  # Policies and `data` are not given the points.
                return self._evaluate(batch, arrays, **options)

        devices = [tensor.device for tensor in tensors if not tensor.is_cpu]
        call = Call(
            evaluate,
            batch,
            [size == batch for size in batches],
            [tuple(tensor.shape) for tensor in tensors],
            (batch, *output_shape) if sizes else output_shape,
            devices[0] if devices else torch.device("cpu"),
            lock,
            [symbol for symbol in symbols if isinstance(symbol, Weights)],
        )
        return call, *tensors
