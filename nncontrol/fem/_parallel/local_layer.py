"""A layer's copy on this rank's part of the mesh.

The user's layer, spaces and values stay those of the whole mesh. A call hands the copy this rank's
entries of each input, and returns its result as a share of the whole.
"""

import copy
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import basix
import numpy as np
import scipy.sparse
import torch
import ufl
from torch import Tensor, nn
from ufl import classes

from nncontrol._core import ranks
from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.torch_adapter import tree_map_only
from nncontrol._mpi.exchange import Exchange, spread, summed
from nncontrol._mpi.shard import localize, shard
from nncontrol._mpi.world import current
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.laws.sample import sample
from nncontrol.fem._forms.laws.weights import Weights
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import describe
from nncontrol.fem._layers.functional import Functional
from nncontrol.fem._layers.inputs import batch_size
from nncontrol.fem._layers.layer import PDELayer
from nncontrol.fem._layers.module import FormModule
from nncontrol.fem._layers.stepper import TimeStepper
from nncontrol.fem._layers.time_data import TimeData
from nncontrol.fem._parallel.equation import SharedEquation
from nncontrol.fem._parallel.offload import offload
from nncontrol.fem._parallel.part import Part, share_of
from nncontrol.fem._spaces.dirichlet import DirichletBC
from nncontrol.fem._spaces.element import leaves
from nncontrol.fem._spaces.function import Constant, Function
from nncontrol.fem._spaces.space import FunctionSpace


def local_layer(layer: FormModule) -> "LocalLayer":
    if layer not in _local:
        with current().together("share out a layer"):
            if what := _unsupported(layer):
                raise UnsupportedError(
                    f"{what} cannot be distributed. Run this problem in one process."
                )
            local = LocalLayer(layer)
        _local[layer] = local
        layer._forms[0].regions.clear()
        offload()
    return _local[layer]


class LocalLayer:
    """It does the jobs of `FormModule._run`, with the `copy`."""

    def __init__(self, layer: Any) -> None:
        self._arguments, self._time_axes = layer.arguments, layer._time_axes
        mesh, state = layer._forms[0].form.ufl_domain(), FormModule.__getstate__(layer)
        # These stay the user's. A copy of the data would tabulate all their values.
        shared = [*layer.modules(), state.get("_warm_start"), state.get("_data")]
        copies: dict[int, Any] = {id(one): one for one in shared} | {id(mesh): Part.of(mesh)}
        self.copy: Any = object.__new__(type(layer))
        nn.Module.__init__(self.copy)
        own = {key: value for key, value in state.items() if key not in vars(self.copy)}
        vars(self.copy).update(copy.deepcopy(own, copies), _equation_type=SharedEquation)
        originals = copies[id(copies)]
        self._symbols = {s: copies[id(s)] for s in originals if isinstance(s, Function | Constant)}
        for bc in originals:
            if isinstance(bc, DirichletBC):
                _restrict(copies[id(bc)])
        self._copy_values()
        for amplitude, load in getattr(self.copy, "_points", {}).items():
            share = share_of(layer.space)
            once = scipy.sparse.diags(share.owned.astype(float))
            self.copy._points[amplitude] = once @ load.tocsr()[share.index]
        if isinstance(layer, TimeStepper):
            self._adapt_stepper(layer)
        self.copy._build()

    def _result(self, tensors: list[Tensor], **options: Any) -> Any:
        with current().together("call a layer"):
            parts = self.copy._result(self._localized(tensors), **options)
            if not self.copy._shape:
                return summed(parts)
            share = share_of(self.copy._forms[0].form.arguments()[0].ufl_function_space())
            if isinstance(self.copy, Functional):
                parts = Exchange.apply(parts, share.halo.sum_tensor, share.halo.sum_tensor)
            return tree_map_only(Tensor, partial(shard, share=share), parts)

    def _operands(self, tensors: list[Tensor], module: nn.Module, **options: Any) -> Any:
        with current().together("call a layer"):
            found = self.copy._operands(self._localized(tensors), module, **options)
        rows = current().collect(torch.column_stack(list(found.values())).numpy())
        return sample(((list(found), part) for part in rows), type(module).__name__)

    def _localized(self, tensors: list[Tensor]) -> list[Tensor]:
        def local(tensor: Tensor, symbol: Symbol) -> Tensor:
            batch_size(tensor, symbol, self._time_axes)
            if isinstance(symbol, Function):
                return localize(tensor, share_of(symbol.space))
            return spread(ranks.whole(tensor))

        self._copy_values()
        return list(map(local, tensors, self._arguments))

    def _copy_values(self) -> None:
        for symbol, own in self._symbols.items():
            values = symbol.values
            if values is not None:
                current().meet(f"read the values of {symbol}", values.tobytes())
                is_field = isinstance(symbol, Function)
                values = values[share_of(symbol.space).index] if is_field else values
            own.values = values

    def _adapt_stepper(self, layer: TimeStepper) -> None:
        own, share = self.copy, share_of(layer.space)
        data = {self._symbols[s]: partial(_data_on_part, s, f) for s, f in layer._data.items()}
        own._data = TimeData(data, own._scheme.times, own.inputs)
        if own._scheme.algebraic is not None:
            own._scheme.algebraic = own._scheme.algebraic[share.index]


_local: weakref.WeakKeyDictionary[FormModule, LocalLayer] = weakref.WeakKeyDictionary()


def _restrict(bc: DirichletBC) -> None:
    """Makes a copied condition, which still has the numbers of the whole mesh, that of the part."""
    rows, bc.dofs = share_of(bc.space).find(bc.dofs)
    if bc.source is None:
        bc._fixed = bc._fixed[rows]
    elif isinstance(bc.source, Function):
        bc._lift = bc._lift[rows][:, share_of(bc.source.space).index]
    else:
        bc._lift = bc._lift[rows]


def _data_on_part(symbol: Symbol, given: Callable[[float], Any], time: float) -> Any:
    found = given(time)
    if isinstance(symbol, Constant) or callable(found) or np.shape(found) in ((), symbol.ufl_shape):
        return found
    if np.shape(found) != ((share := share_of(symbol.space)).size,):
        raise InputError(f"The `data` for {symbol} must have shape ({share.size},).")
    return localize(found, share) if isinstance(found, Tensor) else np.take(found, share.index)


def _unsupported(layer: FormModule) -> str | None:
    """What in a layer is not known to work on many ranks."""
    if not isinstance(layer, PDELayer | TimeStepper | Functional):
        return f"The {type(layer).__name__}"
    for option in ("feedback", "history"):
        if isinstance(layer, TimeStepper) and getattr(layer, option):
            return f"A stepper with `{option}`"
    symbolic.refuse_complex(form := layer.residual if isinstance(layer, PDELayer) else layer.form)
    variables = layer._variables if isinstance(layer, Functional) else layer._equation.variables
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    for symbol in variables.symbols:
        if not isinstance(symbol, Function | Constant | Weights):
            return f"A layer with the {describe(symbol)} among its inputs"
        spaces += [symbol.space] if isinstance(symbol, Function) else []
    if not all(map(_is_plain, spaces)):
        return "A space that is periodic, or not of Lagrange or DG elements,"
    straight = form.ufl_domain().is_piecewise_linear_simplex_domain()
    over_cells = classes.CellAvg if straight else (classes.CellAvg, classes.CellVolume)
    for integral in form.integrals_by_type("interior_facet"):
        if symbolic.find(ufl.Form([integral]), over_cells):
            return "In `dS`, `cell_avg` or the `CellVolume` of cells other than straight simplices"
    return None


def _is_plain(space: FunctionSpace) -> bool:
    return not space._seams and all(
        not (leaf.is_quadrature or leaf.is_real or leaf.is_custom_element or leaf.is_symmetric)
        and leaf.element_family == basix.ElementFamily.P
        and leaf.basix_element.interpolation_is_identity
        for leaf in leaves(space.ufl_element())
    )
