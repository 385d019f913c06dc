"""From settings to a strategy, with the problems of its phases."""

import argparse
import copy
import inspect
import random
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from jsonargparse import ArgumentParser
from torch import nn
from torch.optim.lr_scheduler import LRScheduler

from nncontrol import optim
from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.names import MISFITS, OPTIMIZERS, STRATEGIES, name_of, resolve, suggestion
from nncontrol._io.format import FORMAT_VERSION
from nncontrol._problem.parameters import plain_parameters
from nncontrol._problem.problem import Problem
from nncontrol._problem.recipe import Recipe
from nncontrol._run import inputs
from nncontrol._run.config import CLASSES, OF_LAST_PHASE, OF_STOPPING, Settings, plain
from nncontrol.controls import GeneratedControl, VectorControl
from nncontrol.priors import Gaussian, Matern, Smooth, TotalVariation, Weights
from nncontrol.strategies import DataPhase, Phase, Strategy, recipe_kind

_SEMINORMS = {"smooth": Smooth, "total_variation": TotalVariation}
_FIELD_PRIOR = ("sigma", "length", "mean", "axes", *_SEMINORMS)
_OTHER_PRIOR = ("sigma", "mean", "covariance")


class Study:
    """What a run's settings describe. Building it runs the code that they name.

    Attributes:
        settings: A copy of them, with nothing left to a default.
        inputs: The fingerprints of the files that it was built from.
    """

    def __init__(self, given: Settings) -> None:
        self.settings = settings = copy.deepcopy(given)
        settings.update(format_version=FORMAT_VERSION, seed=settings.get("seed") or 0)
        self._as_built: dict[int, dict[str, Any]] = {}
        with inputs.recording() as read:
            problem = self._problem(choose(settings, "problem", "diffusion", Problem))
            self.strategy = (self._listed if settings.get("phases") else self._named)(problem)
        self.inputs = read + inputs.named_files(settings, read)

    def changed_parameters(self) -> dict[str, Any]:
        """The present problem's numbers that a callback, say, has changed since it was built."""
        before, now = (
            self._as_built[id(self.strategy.problem)],
            plain_parameters(self.strategy.problem),
        )
        return {k: x for k, x in now.items() if k in before and not np.array_equal(x, before[k])}

    def _problem(self, make: Callable[..., Problem], *last: Problem) -> Problem:
        """The problem with the run's misfit, priors and network. A function is given the last."""
        settings = self.settings
        _seed(settings["seed"])
        if not isinstance(problem := make(*last), Problem):
            raise InputError(f"A phase's function must return a Problem, not {problem!r:.60}.")
        if _has(settings, "misfit"):
            problem.use_misfit(_misfit(settings["misfit"]))
            problem.misfit(torch.zeros(1))  # A bad option is refused before the work.
        trained = {p for earlier in last for p in earlier.control.parameters()}
        if _has(settings, "network") and trained.isdisjoint(problem.control.parameters()):
            supplied = "in_features", "out_features", "space"
            network = choose(settings, "network", "mlp", nn.Module, *supplied)
            _seed(settings["seed"])
            problem.use_network(network)
        for name, options in plain(settings.get("priors", {})).items():
            try:
                if options := {key: value for key, value in options.items() if value is not None}:
                    _set_prior(problem.control.unknown(name), options)
            except InputError as error:
                raise type(error)(f"In `priors.{name}`: {error}") from None
        if problem not in last:
            self._as_built[id(problem)] = plain_parameters(problem)
        return problem

    def _named(self, problem: Problem) -> Strategy:
        settings = self.settings
        name = settings.get("strategy") or problem.strategy
        cls = resolve(name, STRATEGIES, "strategy", Strategy)
        settings["strategy"], pretrain = cls.name, settings.pop("pretrain", {})
        if cls.name == "data" and settings.get("refine"):
            raise InputError("`refine` needs a PDE, and the data strategy solves none.")
        options = {} if cls.name == "data" else _given(settings, *OF_STOPPING)
        if cls.name == "mixed":
            options["pretrain"] = _recipe(problem, "data", pretrain, "pretrain.")
            settings["pretrain"] = pretrain
        return cls(problem, _recipe(problem, cls.name, settings, ""), **options)

    def _listed(self, first: Problem) -> Strategy:
        for key in filter(self.settings.get, ("strategy", "pretrain", *OF_LAST_PHASE)):
            raise InputError(f"`{key}` cannot go with `phases`, which list the whole strategy.")
        phases, problem, last = list[Phase](), first, self.settings["problem"]
        for number in range(len(self.settings["phases"])):
            if (section := self.settings["phases"].get(number)) is None:
                raise InputError(f"There is no `phases.{number}`. Phases are numbered from 0.")
            section["name"] = section.get("name") or f"phase_{number}"
            section["kind"] = section.get("kind") or "physics"
            options = plain(_given(section, *OF_STOPPING, "parameters"))
            if _has(section, "problem"):
                if not (own := section["problem"]).get("class_path"):  # It changes the last one's.
                    own["init_args"] = last["init_args"] | own["init_args"]
                make = choose(section, f"phases.{number}.problem", last["class_path"], Problem)
                last = section["problem"]
                options["problem"] = partial(self._problem, make)
                if inspect.isclass(make.func):  # Its mistakes and its files are known at once.
                    options["problem"] = problem = self._problem(make)
            cls = DataPhase if section["kind"] == "data" else Phase
            kind = recipe_kind([phase.solves_pde for phase in phases] + [cls.solves_pde])
            recipe = _recipe(problem, kind, section, f"phases.{number}.")
            phases.append(cls(str(section["name"]), recipe, **options))
        return Strategy(first, phases)


def _has(section: Settings, key: str) -> bool:
    """Whether it names a class there, or arguments for one."""
    return any(section.get(key, {}).values())


def _given(section: Settings, *keys: str) -> Settings:
    return {key: section[key] for key in keys if key in section}


def _recipe(problem: Problem, kind: str, section: Settings, prefix: str) -> Recipe:
    """The problem's recipe of that kind, changed by the section, which this completes."""
    own = problem.choose_recipe(kind).optimizer_class
    optimizer = choose(section, f"{prefix}optimizer", own, torch.optim.Optimizer, "params")
    recipe, entry = problem.choose_recipe(kind, optimizer.func), section["optimizer"]
    entry["init_args"] = {**recipe.options, **entry["init_args"]}
    if entry["class_path"] is own:
        name = name_of(own, OPTIMIZERS)
        entry["class_path"] = name if name in OPTIMIZERS else f"{own.__module__}.{name}"
    section["steps"] = section.get("steps") or recipe.steps
    for key in ("tolerance", "gradient_clip_val", "batch_size"):
        if getattr(recipe, key) is not None or prefix + key == "tolerance":
            section.setdefault(key, getattr(recipe, key))
    given = _given(section, "steps", "tolerance", "gradient_clip_val", "batch_size")
    if "scheduler" in section:
        given["scheduler"], key = None, f"{prefix}scheduler"
        if section["scheduler"].get("class_path"):
            given["scheduler"] = choose(section, key, None, LRScheduler, "optimizer")
        elif _has(section, "scheduler"):
            raise InputError(f"`{key}` has settings but no class. Name one with --{key}.")
    return replace(recipe, options=recipe.options | optimizer.keywords, **given)


def _misfit(entry: Settings) -> partial[Any]:
    if (name := entry.get("class_path")) not in MISFITS:
        raise InputError(f"`misfit` must be one of {', '.join(MISFITS)}, not {name!r}.")
    term = getattr(optim, name)
    known = {p.name: p.default for p in [*inspect.signature(term).parameters.values()][1:]}
    for key in sorted(entry["init_args"].keys() - known.keys()):
        raise InputError(f"Unknown key misfit.{key}: {name} takes {', '.join(known) or 'none'}.")
    entry["init_args"] = known | entry["init_args"]
    return partial(term, **entry["init_args"])


def _set_prior(part: Any, options: dict[str, Any]) -> None:
    """It replaces the control's own. Unless it is named, it is a `Matern` if it has a length."""
    if not hasattr(type(part), "prior"):
        raise UnsupportedError(f"A {type(part).__name__} takes no prior.")
    direct, generated = isinstance(part, VectorControl), isinstance(part, GeneratedControl)
    support = part.support if direct and "covariance" not in options else None
    known: tuple[str, ...] = _OTHER_PRIOR if support is None else _FIELD_PRIOR
    known = known if direct else ("weights", *known * generated)
    for key in sorted(options.keys() - set(known)):
        hint = suggestion(key, known) or f" It takes {', '.join(known)}."
        raise InputError(f"This prior has no setting `{key}`.{hint}")
    weights = [Weights(options.pop("weights"))] if "weights" in options else []
    if not options:
        (part.prior,) = weights
        return
    if support is not None and (named := sorted(options.keys() & _SEMINORMS.keys())):
        if len(options) > 1:
            raise InputError(f"`{named[0]}` is a whole prior, given by its weight. Give no more.")
        part.prior = _SEMINORMS[named[0]](support.space, options[named[0]])
        return
    if support is not None and "sigma" not in options:
        raise InputError("A field's prior needs a `sigma`, and usually a `length`.")
    if "axes" in options and "length" not in options:
        raise InputError("A Matérn prior needs a `sigma` and a `length`.")
    for key in options.keys() & {"mean", "sigma"}:
        with suppress(ValueError):  # YAML has complex numbers as text.
            if (given := np.array(options[key])).dtype.kind == "U":
                options = options | {key: given.astype(complex)}
    space = support.space if support is not None and "length" in options else None
    prior = Gaussian(**options) if space is None else Matern(space, **options)
    part.prior = [prior, *weights] if weights else prior


def _seed(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)


def choose(section: Settings, key: str, default: Any, base: type, *supplied: str) -> Any:
    """A `partial` of the class that the section holds under the last part of `key`.

    The section's entry is completed, so that it means the same from any folder. `supplied` are the
    arguments that nncontrol passes itself. A phase's problem may be a function, which is supplied
    with its first argument.
    """
    phase, _, kind = key.rpartition(".")
    entry = section.get(kind, {})
    name, given = entry.get("class_path") or default, entry.get("init_args", {})
    cls = resolve(name, CLASSES[kind], kind, base, function=bool(phase) and kind == "problem")
    parameters = inspect.signature(cls).parameters
    supplied = supplied if inspect.isclass(cls) else tuple(parameters)[:1]
    arguments = check_arguments(cls, given, key, supplied)
    # Stored with a run, the plain defaults of what is trained outlast a change to its class.
    defaults = {
        name: p.default
        for name, p in parameters.items()
        if kind in ("problem", "network") and name not in supplied
        if type(p.default) in (bool, int, float, str, type(None))
    }
    section[kind] = {"class_path": name, "init_args": defaults | given}
    return partial(cls, **arguments)


def check_arguments(
    cls: Any, given: Settings, key: str, supplied: Collection[str] = ()
) -> Settings:
    """The arguments, converted to the class's annotations. Paths in `given` are made absolute."""
    parameters = inspect.signature(cls).parameters
    for name, value in given.items():
        is_path = name in parameters and "Path" in str(parameters[name].annotation)
        given[name] = plain(value, is_path)
    converted = _convert(cls, given, key, set(supplied)) if given else {}
    for name, p in parameters.items():
        named = p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        if named and p.default is p.empty and name not in {*supplied, *converted}:
            raise InputError(f"{cls.__name__} needs `{name}`. Set it with --{key}.{name}.")
    return converted


def _convert(cls: Any, given: dict[str, Any], section: str, supplied: set[Any]) -> dict[str, Any]:
    parser = ArgumentParser(exit_on_error=False)
    add: Any = parser.add_class_arguments if inspect.isclass(cls) else parser.add_function_arguments
    known = add(cls, fail_untyped=False, skip=supplied)
    names = {key.split(".")[0] for key in given}
    for name in sorted(names - {key.split(".")[0] for key in known}):
        hint = suggestion(name, known) or f" It takes {', '.join(known) or 'none'}."
        raise InputError(f"Unknown key {section}.{name}: {cls.__name__} has no such setting.{hint}")
    try:
        converted = parser.instantiate(parser.parse_object(plain(given)))
    except argparse.ArgumentError as error:
        text = " ".join(str(error).split()).replace('Parser key "', f'"{section}.')
        raise InputError(f"In `{section}`: {text}") from None
    return {name: converted[name] for name in names}
