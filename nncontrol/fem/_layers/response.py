"""What sensors read of a layer's states, as one layer."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import Tensor

from nncontrol._core import ranks
from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.parts import from_parts
from nncontrol._core.structure import Sensors
from nncontrol._core.transfer import SOLVES, Defined
from nncontrol.fem._layers.functional import Functional
from nncontrol.fem._layers.layer import PDELayer
from nncontrol.fem._layers.module import attempted
from nncontrol.fem._layers.sensors import PointSensors
from nncontrol.fem._layers.stepper import TimeStepper
from nncontrol.fem._spaces.function import Function
from nncontrol.fem._spaces.space import split_space


class Response(Defined, torch.nn.Module):
    """`response(*values)` is `sensors(layer(*values))`, with a Jacobian that takes few solves.

    For a batch of S sources that share a matrix, and R sensors, that is S + R solves for all
    S × R readings. Optimisers, error bars and `torch.func` find it behind any torch code.

    Args:
        layer: a `PDELayer`, or a `TimeStepper`, whose every level is read.
        sensors: `PointSensors`, or their points. Or a `Functional` whose only input is a Function
            in the layer's space, and which is linear in that.

    Examples:
        >>> V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("Lagrange", 1))
        >>> u, v, q = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, shape=(2,))
        >>> ends, wells = fem.DirichletBC(V, 0, "boundary"), [[0.25], [0.5]]
        >>> layer = fem.PDELayer(u.dx(0) * v.dx(0) * ufl.dx, u, [q], [ends], sources={q: wells})
        >>> fem.Response(layer, wells)(16 * np.eye(2)).round()
        tensor([[3., 2.],
                [2., 4.]], dtype=torch.float64)
    """

    def __init__(self, layer: PDELayer | TimeStepper, sensors: Any) -> None:
        super().__init__()
        if not isinstance(layer, PDELayer | TimeStepper):
            kind = type(layer).__name__
            raise InputError(f"A Response takes a PDELayer or a TimeStepper, not a {kind}.")
        if layer.space.mesh in layer.inputs:
            raise UnsupportedError(
                "A Response cannot go with the mesh among the layer's `inputs`. Call the layer, "
                "and then the sensors with the mesh's points."
            )
        if isinstance(sensors, Functional):
            _check_linear(sensors, layer)
        elif not isinstance(sensors, PointSensors):
            sensors = PointSensors(layer.space, sensors)
        elif split_space(sensors.space, "A Response")[0] != layer.space:
            raise InputError("A Response's sensors must be on the space of the layer's unknown.")
        self.layer, self.sensors = layer, sensors

    @property
    def input_names(self) -> list[str | None]:
        """The layer's."""
        return self.layer.input_names

    def forward(self, /, *values: Any, **named: Any) -> Tensor:
        """For the layer's values: the sensors' shape, after any axes of a batch and of levels."""
        layer, sensors = self.layer, self.sensors
        if ranks.world is not None or SOLVES.get() is not None:
            states = layer(*values, **named)
            return torch.stack([*map(sensors, states)]) if states.ndim > 2 else sensors(states)
        if isinstance(sensors, Functional):
            (rows, offset), is_complex = _affine(sensors), sensors._complex
            shape = tuple(v.ufl_function_space().dim for v in sensors.form.arguments())
        else:
            rows, offset, is_complex = Sensors(sensors._evaluation), np.zeros(()), layer._complex
            rows, shape = rows.of_parts() if is_complex else rows, sensors._shape
        readings = layer._run("_readings", values, named, sensors=rows)
        readings = readings.unflatten(-1, (*layer._shape[:-1], -1))
        readings = readings + readings.new_tensor(offset) if np.any(offset) else readings
        readings = from_parts(readings) if is_complex else readings
        return readings.reshape(readings.shape[:-1] + shape)

    def attempt(self, /, *values: Any, **named: Any) -> tuple[Tensor, Tensor]:
        """The readings, and whether each member was solved, as from the layer's `attempt`."""
        return attempted(self.layer, partial(self, *values, **named))


def _check_linear(functional: Functional, layer: PDELayer | TimeStepper) -> None:
    state, *others = functional.inputs or [None]
    is_state = isinstance(state, Function) and state.space == layer.space
    if others or functional._weights or not is_state:
        raise InputError(
            "As sensors, a Functional must have no law, and one input: a Function in the space of "
            "the layer's unknown. Apply anything else to the Response's result."
        )
    if (slope := functional._forms[0].slope(0)) is None or not slope.constant:
        raise InputError("As sensors, a Functional must be linear in the state.")


def _affine(functional: Functional) -> tuple[Sensors, np.ndarray]:
    """Its matrix and its value at zero, for the present `.values` of what else it reads."""
    with functional._turn():
        at_zero = functional._evaluate(1, [np.zeros((1, functional._variables.sizes[0]))])
        rows = at_zero.vjp(np.eye(math.prod(functional._shape))[None], [0])[0][0]
    return Sensors(csr_matrix(rows.T)), at_zero.value[0]
