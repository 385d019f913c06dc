"""What each symbol stands for in a stepper's form."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._forms.symbolic import Expr, Symbol
from nncontrol.fem._forms.variables import describe, shape_of
from nncontrol.fem._spaces.function import Constant, Function


@dataclass
class Roles:
    """As in the arguments of a `TimeStepper`."""

    u: Function
    time: Constant | None
    step: Constant | None
    inputs: list[Symbol]
    series: list[Symbol]
    data: list[Symbol]
    feedback: list[Symbol]
    history: dict[Function, Expr]
    boundary: list[Symbol]  # The sources of Dirichlet values.

    def __post_init__(self) -> None:
        self.clock = [symbol for symbol in (self.time, self.step) if symbol is not None]
        if not all(isinstance(symbol, Constant) and not symbol.ufl_shape for symbol in self.clock):
            raise InputError("`time` and `step` must be scalar fem.Constant objects.")
        if not set(self.series) <= set(self.inputs):
            raise InputError("Everything in `series` must be listed in `inputs` too.")
        if self.u.space.mesh in self.series:
            raise UnsupportedError("The mesh cannot be in `series`: it is the same at every time.")
        self.by_level = [self.u, *self.clock, *self.series, *self.data]  # With a value at each.

    def check(self, lagged: Mapping[Symbol, Symbol], rates: Collection[Symbol]) -> None:
        """Each symbol has one role, also beside a scheme's own."""
        if self.u not in lagged or not lagged.keys() <= set(self.by_level):
            raise InputError(
                "The keys of `previous` must be the unknown and, if needed, `time`, `step` and "
                "members of `series` and `data`."
            )
        for now, before in lagged.items():
            alike = type(before) is type(now) and shape_of(before) == shape_of(now)
            if not alike or getattr(before, "space", None) != getattr(now, "space", None):
                raise InputError(f"`previous` needs a twin of the {describe(now)}, on its space.")
        roles = [*self.by_level, *lagged.values(), *rates, *self.feedback, *self.history]
        roles += [s for s in self.inputs if s not in self.series and s not in self.history]
        if twice := [symbol for symbol in roles if roles.count(symbol) > 1]:
            raise InputError(
                f"The {describe(twice[0])} has two roles. It can be only one of the unknown, its "
                "velocity, `previous`, `time`, `step`, `inputs`, `data`, `feedback` and `history`, "
                "though `inputs` may give the history's initial values. The initial state needs no "
                "place there: it is the first argument of a call."
            )

    def check_fixed(self, symbol: Symbol, times: np.ndarray) -> None:
        """Refuses a Constant that keeps its value, although it is named like the clock."""
        if not isinstance(symbol, Constant) or symbol.ufl_shape or symbol.values is None:
            return
        is_time = self.time is None and symbol.name in ("t", "time")
        is_step = self.step is None and symbol.name in ("dt", "step")
        if is_time or (is_step and not np.allclose(np.diff(times), symbol.values, 1e-3, 0)):
            role, meaning = ("time", "the time") if is_time else ("step", "the length of a step")
            raise InputError(
                f"The {describe(symbol)} would stay at {symbol.values:g}, whatever the `times`. If "
                f"it stands for {meaning}, pass it as `{role}=`. If not, give it another name."
            )
