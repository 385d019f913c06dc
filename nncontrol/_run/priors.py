"""The priors that a config gives to a problem's controls, as in `priors.kappa.sigma`."""

from typing import Any

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.names import suggestion
from nncontrol._problem.problem import Problem
from nncontrol._run.classes import plain
from nncontrol._run.config import Settings, arguments
from nncontrol.controls import VectorControl
from nncontrol.priors import Gaussian, Matern

_FIELD, _NUMBERS = ("sigma", "length", "mean", "axes"), ("sigma", "mean", "covariance")


def set_priors(problem: Problem, settings: Settings) -> Settings:
    """Each replaces the control's own. It is a `Matern` if it has a length, or a `Gaussian`."""
    given = plain(arguments(settings, "priors"))
    by_control: dict[str, dict[str, Any]] = {}
    for key, value in given.items():
        name, _, option = key.rpartition(".")
        if value is not None:
            by_control.setdefault(name, {})[option] = value
    for name, options in by_control.items():
        try:
            _set(problem.control.unknown(name), options)
        except (InputError, UnsupportedError) as error:
            raise type(error)(f"In `priors.{name}`: {error}") from None
    return {f"priors.{key}": value for key, value in given.items()}


def _set(part: Any, options: dict[str, Any]) -> None:
    if not isinstance(part, VectorControl):
        raise UnsupportedError(f"A {type(part).__name__} takes no prior.")
    support = part.support
    known = _FIELD if support is not None and "covariance" not in options else _NUMBERS
    for key in sorted(options.keys() - set(known)):
        hint = suggestion(key, known) or f" It takes {', '.join(known)}."
        raise InputError(f"This prior has no setting `{key}`.{hint}")
    if support is None or not options.keys() & {"length", "axes"}:
        if support is not None and "covariance" not in options and "sigma" not in options:
            raise InputError("A field's prior needs a `sigma`, and usually a `length`.")
        part.prior = Gaussian(**options)
    elif not options.keys() >= {"sigma", "length"}:
        raise InputError("A Matérn prior needs a `sigma` and a `length`.")
    else:
        part.prior = Matern(support.space, **options)
