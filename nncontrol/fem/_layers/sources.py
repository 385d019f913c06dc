"""Point `sources`, as matrices from their amplitudes to the residual."""

import math
from collections.abc import Mapping
from typing import Any

import scipy.sparse

from nncontrol._core.errors import InputError
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import describe
from nncontrol.fem._layers.sensors import PointSensors
from nncontrol.fem._spaces.function import Constant
from nncontrol.fem._spaces.space import FunctionSpace, split_space


def point_loads(sources: Any, space: FunctionSpace) -> dict[Symbol, scipy.sparse.csc_matrix]:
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
        loads[amplitude] = sensors.space.evaluation_matrix(sensors.points).T.tocsc()
    return loads
