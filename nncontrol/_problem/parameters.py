"""A problem's parameters: the attributes that a phase changes, by their dotted names."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from numbers import Complex, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError
from nncontrol._core.names import suggestion
from nncontrol._core.parts import is_complex
from nncontrol._core.space import as_tensor


def read_parameters(problem: Any, names: Iterable[str]) -> dict[str, Any]:
    """Their present values, as the primitives and tensors that a checkpoint can hold."""
    return {name: _storable(name, getattr(*_locate(problem, name))) for name in names}


def plain_parameters(problem: Any) -> dict[str, Any]:
    """The values of its own attributes that are numbers, or `Constant`s other than inputs."""
    found: dict[str, Any] = {}
    for name, value in vars(problem).items():
        if isinstance(value, Complex) or (
            hasattr(value, "ufl_shape") and not hasattr(value, "space")
        ):
            with suppress(InputError, AttributeError):
                found |= read_parameters(problem, [name])
    return found


def write_parameters(problem: Any, values: Mapping[str, Any]) -> set[str]:
    """Returns the names whose values have changed, and which have no effect until they are read."""
    changed = set()
    problem._written = {*vars(problem).get("_written", ()), *values}  # For another mesh.
    for name, given in values.items():
        owner, key = _locate(problem, name)
        old, new = getattr(owner, key), _storable(name, given)
        before = _storable(name, old)
        try:
            if isinstance(old, Tensor | np.ndarray):
                shaped = as_tensor(new, is_complex(old)).expand(old.shape).clone()
                new = shaped.to(old) if isinstance(old, Tensor) else shaped.numpy()
                if isinstance(old, nn.Parameter):
                    new = nn.Parameter(shaped.to(old), old.requires_grad)
            elif isinstance(old, Real) and not isinstance(new, Real | Tensor):
                raise TypeError("it is a number")
            setattr(owner, key, new)
        except (AttributeError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"The parameter `{name}` cannot be {given!r:.60}: {error}") from None
        if _must_be_read(owner, key) and not np.array_equal(before, _storable(name, new)):
            changed.add(name)
    return changed


@contextmanager
def noting_reads(problem: Any, unread: set[str]) -> Iterator[None]:
    """Strikes a name from `unread` as soon as anything reads that attribute."""

    def watch(name: str, stack: ExitStack) -> None:
        owner, key = _locate(problem, name)
        cls: Any = type(owner)

        def read(self: Any, attribute: str) -> Any:
            if attribute == key:
                unread.discard(name)
            return cls.__getattribute__(self, attribute)

        members = {"__getattribute__": read, "__slots__": (), "__module__": cls.__module__}
        with suppress(TypeError):
            owner.__class__ = type(cls.__name__, (cls,), members)
            stack.callback(setattr, owner, "__class__", cls)
            return
        unread.discard(name)  # An object of a built-in class cannot be watched.

    with ExitStack() as stack:
        for name in sorted(unread):
            watch(name, stack)
        yield


def refuse_unread(unread: set[str]) -> None:
    for name in sorted(unread):
        raise InputError(
            f"A phase changes the parameter `{name}`, but a whole step never reads it, so it has "
            "no effect. A plain number in a form or a boundary condition is compiled in: keep a "
            "`fem.Constant` under that name, and use it there. To pass a value on to other "
            "objects, make it a property with a setter."
        )


def check_parameters(problem: Any, values: Mapping[str, Any]) -> None:
    """Tries each value, and puts back what was there."""
    for name, value in values.items():
        owner, key = _locate(problem, name)
        _storable(name, old := getattr(owner, key))
        write_parameters(problem, {name: value})
        setattr(owner, key, old)


def _locate(problem: Any, name: str) -> tuple[Any, str]:
    found: Any = problem
    for key in str(name).split("."):
        owner = found
        if key.startswith("__"):
            raise InputError(f"`{name}` is no parameter: `{key}` belongs to Python.")
        if not hasattr(owner, key):
            parts = vars(problem).items() if owner is problem else ()
            paths = [f"`{at}.{key}`" for at, part in parts if key in dir(part)]
            hint = f" Did you mean {' or '.join(paths)}?" if paths else suggestion(key, dir(owner))
            hint = hint or f" Keep it as `self.{key}` in `__init__`."
            raise InputError(f"{type(owner).__name__} has no parameter `{key}` to change.{hint}")
        found = getattr(owner, key)
    if any(found is symbol for symbol in getattr(problem.layer, "inputs", ())):
        raise InputError(f"`{name}` is an input of the layer, so each call overwrites it.")
    # A form holds on to its Constant or Function, whose values are what can change.
    return (found, "values") if hasattr(found, "ufl_shape") else (owner, key)


def _must_be_read(owner: Any, key: str) -> bool:
    """Not if setting it does more than to store it."""
    cls = type(owner)
    if hasattr(getattr(cls, key, None), "__set__") or hasattr(owner, "ufl_shape"):
        return False
    return cls.__setattr__ in (object.__setattr__, nn.Module.__setattr__)


def _storable(name: str, value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray | Tensor):
        return torch.tensor(value) if isinstance(value, np.ndarray) else value.detach().clone()
    if isinstance(value, list | tuple):
        return [_storable(name, item) for item in value]
    if value is None or isinstance(value, int | float | complex | str):
        return str(value) if isinstance(value, str) else value
    raise InputError(
        f"The parameter `{name}` must hold numbers or text, not a {type(value).__name__}."
    )
