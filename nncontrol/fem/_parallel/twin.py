"""A layer's twin on this rank's part of the mesh.

The user's layer, spaces and values stay those of the whole mesh. A call hands the twin this rank's
entries of each input, and returns its result as a share of the whole.
"""

import copy
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
import ufl
from torch import Tensor, nn

from nncontrol._core import ranks
from nncontrol._core.errors import InputError
from nncontrol._core.state import each
from nncontrol._core.trials import note_warm_start
from nncontrol._mpi.exchange import Exchange, spread, summed
from nncontrol._mpi.shard import localize, shard
from nncontrol._mpi.world import current
from nncontrol.fem._forms.laws.sample import sample
from nncontrol.fem._forms.laws.weights import Weights
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._layers.call import Linearization
from nncontrol.fem._layers.functional import Functional
from nncontrol.fem._layers.inputs import as_input, as_list, batch_size, check_count
from nncontrol.fem._layers.layer import PDELayer
from nncontrol.fem._layers.module import FormModule
from nncontrol.fem._layers.stepping.known import Data
from nncontrol.fem._layers.stepping.stepper import TimeStepper
from nncontrol.fem._parallel.aside import set_aside
from nncontrol.fem._parallel.equation import SharedEquation, SharedStart, share_of
from nncontrol.fem._parallel.part import Part
from nncontrol.fem._parallel.support import check_supported
from nncontrol.fem._spaces.dirichlet import DirichletBC
from nncontrol.fem._spaces.function import Constant, Function


def twin_of(layer: FormModule) -> "_Twin":
    if layer not in _twins:
        with current().together("share out a layer"):
            check_supported(layer)
            kind = next(twin for base, twin in _KINDS.items() if isinstance(layer, base))
            twin = kind(layer)
        _twins[layer] = twin
        layer._form.regions.clear()
        set_aside()
    return _twins[layer]


class _Twin(FormModule):
    """Its `take_` methods stand in for those of the layer that are `distributable`."""

    _is_twin, _equation_type = True, SharedEquation

    def __init__(self, layer: FormModule) -> None:
        nn.Module.__init__(self)
        self._layer, mesh = weakref.ref(layer), layer._form.form.ufl_domain()
        state = {k: v for k, v in FormModule.__getstate__(layer).items() if k not in vars(self)}
        state["_data"] = list(state.get("_data", ()))  # A copy would tabulate all their values.
        copies: dict[int, Any] = {id(module): module for module in layer.modules()}
        copies[id(mesh)] = Part.of(mesh)
        vars(self).update(copy.deepcopy(state, copies))
        originals = copies[id(copies)]
        self._symbols = {s: copies[id(s)] for s in originals if isinstance(s, Function | Constant)}
        for bc in originals:
            if isinstance(bc, DirichletBC):
                _restrict(copies[id(bc)])
        self._copy_values()
        self._adapt(layer)
        self._build()

    def take_forward(self, *values: Any) -> Any:
        with current().together("call a layer"):
            return shard(self.forward(*self._local(values)), share_of(self.space))

    def take_operands(self, module: nn.Module, *values: Any) -> dict[str, Tensor]:
        with current().together("call a layer"):
            found = self.operands(module, *self._local(values))
        rows = current().collect(torch.column_stack(list(found.values())).numpy())
        return sample(((list(found), part) for part in rows), type(module).__name__)

    def _adapt(self, layer: Any) -> None:
        """Cuts down whatever else the definition holds for the whole mesh."""

    def _arguments(self, layer: Any) -> dict[Symbol, tuple[int, ...]]:
        """The symbols that a call has values for, each with its time axis."""
        return dict.fromkeys(layer.inputs, ())

    def _local(self, values: Sequence[Any]) -> list[Tensor]:
        layer: Any = self._layer()
        self._copy_values()
        check_count(layer, values, list(symbols := self._arguments(layer)))
        tensors = []
        for value, (symbol, time_axis) in zip(values, symbols.items(), strict=True):
            batch_size(tensor := as_input(value, symbol), symbol, time_axis)
            if isinstance(symbol, Function):
                tensors.append(localize(tensor, share_of(symbol.space)))
            else:
                tensors.append(spread(ranks.whole(tensor)))
        return tensors

    def _copy_values(self) -> None:
        for symbol, own in self._symbols.items():
            values = symbol.values
            if values is not None:
                current().meet(f"read the values of {symbol}", values.tobytes())
                is_field = isinstance(symbol, Function)
                values = values[share_of(symbol.space).index] if is_field else values
            own.values = values

    def _hold_laws(self, *where: Any) -> list[Weights]:
        self._weights = [_SharedWeights(weights.module) for weights in super()._hold_laws(*where)]
        return self._weights

    def _evaluate(self, *arguments: Any, **options: Any) -> Any:
        return _Together(super()._evaluate(*arguments, **options))


class _PDELayer(_Twin, PDELayer):
    def _evaluate(self, *arguments: Any, **options: Any) -> Any:
        # The layer keeps the warm start, so that its `cold_start` and its checkpoints reach it.
        layer: Any = self._layer()
        note_warm_start(layer)
        start, equation = layer._warm_start, self._equation
        if not equation.linear and (
            start._equation is not equation
            or ranks.largest(not np.array_equal(start.guess, self._guess()))
        ):
            stored = None if isinstance(start, SharedStart) else start.loaded
            layer._warm_start = SharedStart(equation, self._guess(), stored)  # type: ignore[arg-type]
        if not equation.linear:
            self._warm_start = layer._warm_start
        return super()._evaluate(*arguments, **options)


class _Functional(_Twin, Functional):
    def take_forward(self, *values: Any) -> Any:
        with current().together("call a layer"):
            parts = self.forward(*self._local(values))
            if not self._shape:
                return summed(parts)
            share = share_of(self._form.form.arguments()[0].ufl_function_space())
            return shard(Exchange.apply(parts, share.halo.sum_tensor, share.halo.sum_tensor), share)


class _TimeStepper(_Twin, TimeStepper):
    def take_forward(self, *values: Any, also: Sequence[Symbol] | None = None) -> Any:
        layer: Any = self._layer()
        if self.hidden_levels is not layer.hidden_levels:
            self.hidden_levels = layer.hidden_levels
        with current().together("call a layer"):
            own = None if also is None else [self._symbols.get(s, s) for s in as_list(also)]
            results = self.forward(*self._local(values), also=own)
            shared = partial(each, partial(shard, share=share_of(self.space)))
            return shared(results) if also is None else tuple(map(shared, results))

    def _adapt(self, layer: Any) -> None:
        data = {self._symbols[s]: _on_part(s, given) for s, given in layer._data.items()}
        self._data = Data(data, self._all_times, self.inputs)
        share = share_of(self.space)
        once = scipy.sparse.diags(share.owned.astype(float))
        self._loads = {s: (once @ load[share.index]).tocsr() for s, load in self._loads.items()}

    def _arguments(self, layer: Any) -> dict[Symbol, tuple[int, ...]]:
        asked = [symbol for symbol, known in layer._initial.items() if known is None]
        time_axis = (len(self._all_times),)
        return {s: time_axis * (s in layer.series) for s in (*asked, *layer.inputs)}

    def _evaluate(self, *arguments: Any, **options: Any) -> Any:
        self._last = None  # This rank's inputs may be the same when another's are not.
        return super()._evaluate(*arguments, **options)


_KINDS = {PDELayer: _PDELayer, Functional: _Functional, TimeStepper: _TimeStepper}
_twins: weakref.WeakKeyDictionary[FormModule, _Twin] = weakref.WeakKeyDictionary()


class _SharedWeights(Weights):
    def tensor(self) -> Tensor:
        return spread(super().tensor())

    def outdated(self) -> bool:
        return bool(ranks.largest(super().outdated()))


class _Together:
    """An evaluation whose derivatives fail on all ranks or on none."""

    def __init__(self, inner: Linearization) -> None:
        self._inner, self.value, self.members = inner, inner.value, inner.members

    def __getattr__(self, product: str) -> Callable[..., Any]:
        method = getattr(self._inner, product)

        def take(*arguments: Any) -> Any:
            with current().together(f"differentiate a layer ({product})"):
                return method(*arguments)

        return take


def _restrict(bc: DirichletBC) -> None:
    """Makes a copied condition, which still has the numbers of the whole mesh, that of the part."""
    rows, bc.dofs = share_of(bc.space).find(bc.dofs)
    if bc.source is None:
        bc._fixed = bc._fixed[rows]
    elif isinstance(bc.source, Function):
        bc._lift = bc._lift[rows][:, share_of(bc.source.space).index]
    else:
        bc._lift = bc._lift[rows]


def _on_part(symbol: Symbol, given: Callable[[float], Any]) -> Callable[[float], Any]:
    if not isinstance(symbol, ufl.Coefficient):
        return given

    def values(time: float) -> Any:
        found, share = given(time), share_of(symbol.space)
        if found is None or callable(found) or np.shape(found) in ((), symbol.ufl_shape):
            return found
        if np.shape(found) != (share.size,):
            raise InputError(f"The `data` for {symbol} must have shape ({share.size},).")
        return localize(found, share) if isinstance(found, Tensor) else np.take(found, share.index)

    return values
