"""Short names for classes, and how a name or a path becomes its class. Imports nothing heavy."""

import difflib
import hashlib
import importlib
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from nncontrol._core.errors import InputError, NNControlError

PROBLEMS = {
    "poisson_scalar": "nncontrol.problems.PoissonScalar",
    "poisson_vector": "nncontrol.problems.PoissonVector",
    "heat_spacetime": "nncontrol.problems.HeatSpacetime",
    "heat_initial": "nncontrol.problems.HeatInitial",
    "thermal_fin": "nncontrol.problems.ThermalFin",
    "nonlinear_heat": "nncontrol.problems.NonlinearHeat",
    "navier_stokes": "nncontrol.problems.NavierStokes",
    "fsi": "nncontrol.problems.FSI",
    "diffusion": "nncontrol.problems.Diffusion",
    "diffusion_sources": "nncontrol.problems.DiffusionSources",
    "conductivity_law": "nncontrol.problems.ConductivityLaw",
    "diffusion_dolfin": "nncontrol.problems.DiffusionDolfin",
}
NETWORKS = {
    "mlp": "nncontrol.networks.MLP",
    "fourier": "nncontrol.networks.FourierFeatures",
    "siren": "nncontrol.networks.Siren",
    "resnet": "nncontrol.networks.ResidualMLP",
    "decoder": "nncontrol.networks.ConvDecoder",
    "monotone": "nncontrol.networks.MonotoneMLP",
    "convex": "nncontrol.networks.ConvexMLP",
}
OPTIMIZERS = {
    "rprop": "torch.optim.Rprop",
    "adam": "torch.optim.Adam",
    "lbfgs": "nncontrol.optim.LBFGS",
    "gauss_newton": "nncontrol.optim.GaussNewton",
    "newton_cg": "nncontrol.optim.NewtonCG",
}
SCHEDULERS = {
    "step": "torch.optim.lr_scheduler.StepLR",
    "exponential": "torch.optim.lr_scheduler.ExponentialLR",
    "cosine": "torch.optim.lr_scheduler.CosineAnnealingLR",
    "one_cycle": "torch.optim.lr_scheduler.OneCycleLR",
    "plateau": "torch.optim.lr_scheduler.ReduceLROnPlateau",
}
MISFITS = {
    "squares": "nncontrol.optim.squares",
    "huber": "nncontrol.optim.huber",
    "student_t": "nncontrol.optim.student_t",
}
STRATEGIES = {
    "data": "nncontrol.strategies.DataDriven",
    "physics": "nncontrol.strategies.PhysicsInformed",
    "mixed": "nncontrol.strategies.Mixed",
}


def short_name(text: str, names: Mapping[str, str]) -> str | None:
    """The short name that `text` spells, as itself or as its class, with any `-` or `_`."""

    def plain(name: str) -> str:
        return name.lower().replace("-", "").replace("_", "")

    for name, path in names.items():
        if text == path or plain(text) in (plain(name), plain(path.rpartition(".")[2])):
            return name
    return None


def name_of(cls: type, names: Mapping[str, str]) -> str:
    """A built-in class's short name, or else the class's own."""
    for name, path in names.items():
        package, _, attribute = path.rpartition(".")
        if cls.__name__ == attribute and cls.__module__.startswith(package):
            return name
    return cls.__name__


def suggestion(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def claim(name: str, taken: set[str], fold: Callable[[str], str] = str) -> str:
    """`name`, or else the first free one of `name_2`, `name_3`, ... It joins `taken`, folded."""
    free, number = name, 1
    while fold(free) in taken:
        number += 1
        free = f"{name}_{number}"
    taken.add(fold(free))
    return free


def resolve(
    given: str | type, names: Mapping[str, str], what: str, base: type, function: bool = False
) -> Any:
    """The class, or `function`, for a short name, `module.Class`, `file.py:Class` or `file.py`."""
    found = _find(given, names, what, base) if isinstance(given, str) else given
    if function and callable(found) and not isinstance(found, type):
        return found
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"The {what} {given} is not a subclass of {base.__name__}.")
    return found


def _find(text: str, names: Mapping[str, str], what: str, base: type) -> Any:
    if name := short_name(text, names):
        text = names[name]
    elif what == "optimizer" and text.isidentifier():
        keys = dir(importlib.import_module("torch.optim"))
        classes = {key: f"torch.optim.{key}" for key in keys if key[0].isupper()}
        text = classes.get(short_name(text, classes) or "", text)
    source, attribute = split(text)
    if not source:
        raise InputError(
            f"Unknown {what} {text!r}.{suggestion(text, names)} "
            f"Choose from {', '.join(names)}, or name your own as FILE.py:CLASS."
        )
    module = _load_file(Path(source), what) if source.endswith(".py") else _import(source, what)
    own = [
        key
        for key, value in vars(module).items()
        if isinstance(value, type)
        and issubclass(value, base)
        and value.__module__ == module.__name__
    ]
    if not attribute and len(own) == 1:
        attribute = own[0]
    if not hasattr(module, attribute):
        missing = f"has no {attribute}" if attribute else f"must define just one {base.__name__}"
        choices = f" Name one as {source}:CLASS, from {', '.join(own)}." if own else ""
        raise InputError(f"{source} {missing}.{choices}")
    return getattr(module, attribute)


def split(text: str) -> tuple[str, str]:
    """The file or module, and the class, that a class path names. Either may be empty."""
    if text.endswith(".py"):
        return text, ""
    source, _, attribute = text.rpartition(":" if ":" in text else ".")
    return source, attribute


def _import(name: str, what: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except (ModuleNotFoundError, TypeError) as error:
        missing = getattr(error, "name", name) or ""
        if isinstance(error, NNControlError) or not f"{name}.".startswith(f"{missing}."):
            raise
        raise InputError(
            f"There is no module {name!r} for the {what}. Name a file of yours as FILE.py:CLASS."
        ) from None


def _load_file(path: Path, what: str) -> ModuleType:
    if not path.is_file():
        raise InputError(f"The {what}'s file {path} does not exist.")
    path = path.resolve()
    # A name of its own, so that a file called `random.py` hides no other module.
    source = path.read_bytes()
    name = f"_nncontrol_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    if name not in sys.modules:
        sys.modules[name] = module = ModuleType(name)
        module.__file__ = str(path)
        # As when the file is run as a script, it can import its neighbours.
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        try:
            # As for a script, no bytecode is left beside the file, and none that is stale is run.
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
