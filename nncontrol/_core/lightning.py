"""Lightning is published twice, as `pytorch_lightning` and as `lightning.pytorch`.

The two have the same code and share no class. We build on the first and never import the second.
"""

import sys
from functools import cache
from inspect import getmembers, isfunction
from typing import Any

import pytorch_lightning
from pytorch_lightning.core.hooks import DataHooks, ModelHooks

from nncontrol._core.errors import InputError, UnsupportedError

_OURS, _OTHER = "pytorch_lightning", "lightning.pytorch"
_COUNTERPARTS = {_OURS: _OTHER, "lightning_fabric": "lightning.fabric"}
_TRAINER: Any = pytorch_lightning.LightningModule.trainer


class EitherPackage:
    """Makes a subclass of one of `pytorch_lightning`'s classes pass for one of `lightning`'s too.

    A Trainer asks `isinstance`, which falls back on `__class__`. So the answer can follow a later
    `import lightning`, whereas the object's `type` and its behaviour stay as they are.
    """

    @property
    def __class__(self) -> type:
        cls: type = type(self)
        imported = hasattr(sys.modules.get(_OTHER), "Trainer")
        return _in_both(cls) if imported else cls

    @__class__.setter
    def __class__(self, cls: type) -> None:  # torch's parametrizations assign it.
        vars(object)["__class__"].__set__(self, cls)

    def __reduce__(self) -> tuple[Any, ...]:  # Pickle's own way insists that the two agree.
        return object.__new__, (type(self),), self.__getstate__()


@cache
def _in_both(cls: type) -> type:
    """A subclass of the same name, which also has the counterpart of its base in Lightning."""
    base = next(b for b in cls.__mro__ if b.__module__.partition(".")[0] in _COUNTERPARTS)
    package, _, path = base.__module__.partition(".")
    other = getattr(sys.modules.get(f"{_COUNTERPARTS[package]}.{path}"), base.__name__, object)
    names = {"__module__": cls.__module__, "__qualname__": cls.__qualname__}
    return cls if issubclass(cls, other) else type(cls.__name__, (cls, other), names)


class Callback(EitherPackage, pytorch_lightning.Callback):
    """A callback for a Trainer of either package."""


class Module(EitherPackage, pytorch_lightning.LightningModule):
    """A module for a Trainer of either package."""

    @_TRAINER.setter
    def trainer(self, trainer: Any) -> None:  # To set it is the first thing that a Trainer does.
        check_packages(trainer)
        _TRAINER.fset(self, trainer)


class DataModule(EitherPackage, pytorch_lightning.LightningDataModule):
    """A data module for a Trainer of either package."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "trainer":
            check_packages(value)
        super().__setattr__(name, value)


class _DefaultHook:
    """A hook that we do not override, taken from the package of the object's Trainer.

    A Trainer takes a hook for overridden if its code is not its own, and the docstrings differ.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, module: Any, cls: type) -> Any:
        try:
            package = package_of(module.trainer)
        except (AttributeError, RuntimeError):  # It has none yet.
            package = pytorch_lightning
        return getattr(package.LightningModule, self._name).__get__(module, cls)


for _cls, _hooks in ((Module, ModelHooks), (Module, DataHooks), (DataModule, DataHooks)):
    for _name, _ in getmembers(_hooks, isfunction):
        if not _name.startswith("_"):
            setattr(_cls, _name, _DefaultHook(_name))


def package_of(thing: Any) -> Any:
    """The package, as a module, that a Trainer or a callback is from."""
    cls: type = type(thing)
    return common_package(cls)


@cache
def common_package(*classes: type) -> Any:
    """The package that all of these go with. It is `pytorch_lightning` if either would do."""
    only = dict[str, str]()
    for cls in classes:
        modules = [base.__module__ for base in cls.__mro__]
        found = {p for p in (_OURS, _OTHER) for module in modules if module.startswith(f"{p}.")}
        if len(found) == 1 and not issubclass(cls, EitherPackage):
            only.setdefault(found.pop(), cls.__name__)
    if len(only) > 1:
        raise InputError(
            f"{only[_OTHER]} is from `{_OTHER}`, but {only[_OURS]} is from `{_OURS}`. A Trainer "
            "does not recognise the other package's classes, so take them all from one."
        )
    package = sys.modules[next(iter(only), _OURS)]
    # The methods that we inherit from the one use private parts of the other's Trainer.
    if (theirs := package.__version__) != (ours := pytorch_lightning.__version__):
        raise UnsupportedError(
            f"nncontrol needs `lightning` in the version of `pytorch_lightning`, {ours}, and not "
            f"{theirs}. Run `pip install lightning=={ours}`, or import from `pytorch_lightning`."
        )
    return package


def check_packages(trainer: Any) -> None:
    """Refuses a mix of the two, in which a callback may never fire."""
    if trainer is not None:
        common_package(*map(type, [trainer, *trainer.callbacks, *trainer.loggers]))
