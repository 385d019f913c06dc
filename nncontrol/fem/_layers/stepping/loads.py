"""A stepper's point `sources`, as matrices from their amplitudes to the residual."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from nncontrol._core.errors import InputError
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import describe
from nncontrol.fem._layers.sensors import PointSensors
from nncontrol.fem._layers.stepping.schemes import Scheme
from nncontrol.fem._spaces.function import Constant, Function
from nncontrol.fem._spaces.space import FunctionSpace, split_space


def point_loads(sources: Any, space: FunctionSpace) -> dict[Symbol, scipy.sparse.csr_matrix]:
    """For each amplitude, the (space.dim, size) values of the test functions at its points."""
    if not isinstance(sources, Mapping | None) or not all(
        isinstance(amplitude, Constant) for amplitude in sources or ()
    ):
        raise InputError("`sources` must map fem.Constant objects, the amplitudes, to points.")
    loads = {}
    for amplitude, where in (sources or {}).items():
        sensors = where if isinstance(where, PointSensors) else PointSensors(space, where)
        root, own = split_space(sensors.space, "A source")
        if root != space:
            raise InputError("A source's PointSensors must be on the space of the unknown.")
        shape = (len(sensors.points), *own.value_shape)
        flat = (shape[0], math.prod(shape[1:]))
        if amplitude.ufl_shape not in (shape, flat, shape[shape[0] == 1 :]):
            raise InputError(
                f"The {describe(amplitude)} has shape {amplitude.ufl_shape}, but as the "
                f"amplitudes of {shape[0]} point source(s) it needs shape {shape}."
            )
        loads[amplitude] = sensors.space.evaluation_matrix(sensors.points).T.tocsr()
    return loads


def load_shares(
    amplitudes: Iterable[Symbol], lagged: Mapping[Symbol, Symbol], scheme: Scheme, u: Function
) -> dict[Symbol, tuple[Symbol, Constant]]:
    """For each symbol that holds amplitudes: whose they are, and their factor in the residual."""
    new, old = scheme.weights
    shares: dict[Symbol, tuple[Symbol, Constant]] = {}
    for s in amplitudes:
        weights = {s: new, lagged[s]: old} if s in lagged else {s: new + old}
        shares |= {r: (s, scheme.coefficient(u, -w)) for r, w in weights.items() if np.any(w)}
    return shares
