"""From settings to a problem and its strategy."""

import inspect
import random
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.optim.lr_scheduler import LRScheduler

from nncontrol import optim
from nncontrol._core.errors import InputError
from nncontrol._core.names import MISFITS, OPTIMIZERS, STRATEGIES, name_of, resolve
from nncontrol._io.format import FORMAT_VERSION
from nncontrol._problem.problem import Problem
from nncontrol._problem.recipe import Recipe
from nncontrol._problem.terms import choose_recipe
from nncontrol._run.classes import choose, defaults, plain
from nncontrol._run.config import LAST_PHASE, Settings, arguments, phase_count
from nncontrol._run.inputs import Input, recording, with_named_files
from nncontrol._run.priors import set_priors
from nncontrol.strategies import DataPhase, Phase, Strategy, recipe_kind

_NUMBERS = ("tolerance", "gradient_clip_val", "batch_size")


def build_problem(settings: Settings) -> tuple[Problem, Settings, list[Input]]:
    """The problem with its network, the complete settings of both, and the files that they read."""
    with recording() as read:
        problem, complete = _build_problem(settings)
    return problem, complete, with_named_files(read, complete)


def _build_problem(settings: Settings) -> tuple[Problem, Settings]:
    seed = settings.get("seed") or 0
    choice = choose(settings, "problem", "diffusion", Problem)
    complete = {"format_version": FORMAT_VERSION, "problem": None}
    complete |= defaults(choice, "problem") | choice.settings
    network = None
    if settings.get("network") or arguments(settings, "network"):
        network = choose(
            settings, "network", "mlp", torch.nn.Module, ("in_features", "out_features")
        )
        complete |= {"network": None} | defaults(network, "network") | network.settings
    _seed(seed)
    problem = choice.cls(**choice.arguments)
    if settings.get("misfit") or arguments(settings, "misfit"):
        complete |= _choose_misfit(problem, settings)
    complete |= set_priors(problem, settings)
    if network is not None:
        _seed(seed)
        problem.use_network(partial(network.cls, **network.arguments))
    return problem, complete | {"seed": seed}


def _choose_misfit(problem: Problem, settings: Settings) -> Settings:
    if (name := settings.get("misfit")) not in MISFITS:
        raise InputError(f"`misfit` must be one of {', '.join(MISFITS)}, not {name!r}.")
    term, given = getattr(optim, name), plain(arguments(settings, "misfit"))
    options = {p.name: p.default for p in [*inspect.signature(term).parameters.values()][1:]}
    for key in sorted(given.keys() - options.keys()):
        raise InputError(f"Unknown key misfit.{key}: {name} takes {', '.join(options) or 'none'}.")
    problem.use_misfit(partial(term, **options | given))
    problem.misfit(torch.zeros(1))  # A bad option is refused before the work.
    return {"misfit": name} | {f"misfit.{key}": value for key, value in (options | given).items()}


def build_strategy(problem: Problem, settings: Settings) -> tuple[Strategy, Settings]:
    """The strategy, and its complete settings."""
    if phase_count(settings):
        return _listed_phases(problem, settings)
    cls = resolve(settings.get("strategy") or problem.strategy, STRATEGIES, "strategy", Strategy)
    recipe, complete = _recipe(problem, cls.name, settings, "")
    complete = {"strategy": cls.name, **complete}
    options: dict[str, Any] = {}
    if cls.name == "mixed":
        options["pretrain"], pretrain = _recipe(problem, "data", settings, "pretrain.")
        complete |= pretrain
    if cls.name != "data" and "patience" in settings:
        options["patience"] = complete["patience"] = settings["patience"]
    return cls(problem, recipe, **options), complete


def _listed_phases(problem: Problem, settings: Settings) -> tuple[Strategy, Settings]:
    for key, value in settings.items():
        if key.split(".")[0] in ("strategy", "pretrain", *LAST_PHASE) and value:
            raise InputError(f"`{key}` cannot go with `phases`, which list the whole strategy.")
    phases, complete = list[Phase](), Settings()
    for number in range(phase_count(settings)):
        prefix, given = f"phases.{number}.", arguments(settings, f"phases.{number}")
        if not given:
            raise InputError(f"There is no `phases.{number}`. Phases are numbered from 0.")
        name = str(given.get("name") or f"phase_{number}")
        kind = str(given.get("kind") or "physics")
        cls = DataPhase if kind == "data" else Phase
        which = recipe_kind([phase.solves_pde for phase in phases] + [cls.solves_pde])
        recipe, stored = _recipe(problem, which, settings, prefix)
        parameters = plain(arguments(settings, f"{prefix}parameters"))
        patience = {key: given[key] for key in ["patience"] if key in given}
        phases.append(cls(name, recipe, parameters=parameters, **patience))
        complete |= {f"{prefix}name": name, f"{prefix}kind": kind} | stored
        complete |= {prefix + key: value for key, value in patience.items()}
        complete |= {f"{prefix}parameters.{key}": value for key, value in parameters.items()}
    return Strategy(problem, phases), complete


def _recipe(
    problem: Problem, kind: str, settings: Settings, prefix: str
) -> tuple[Recipe, Settings]:
    """The problem's recipe of that kind, changed by the settings that begin with `prefix`."""
    section, own = f"{prefix}optimizer", choose_recipe(problem, kind).optimizer_class
    choice = choose(settings, section, own, torch.optim.Optimizer, ("params",))
    recipe = choose_recipe(problem, kind, choice.cls)
    given = {k: settings[prefix + k] for k in _NUMBERS if prefix + k in settings}
    given["steps"] = settings.get(f"{prefix}steps") or recipe.steps
    recipe = replace(recipe, options=recipe.options | choice.arguments, **given)
    complete = {section: None} | {f"{section}.{k}": v for k, v in recipe.options.items()}
    complete |= choice.settings | {f"{prefix}steps": recipe.steps}
    if not isinstance(complete[section], str):
        name = name_of(own, OPTIMIZERS)
        complete[section] = name if name in OPTIMIZERS else f"{own.__module__}.{own.__name__}"
    for key in _NUMBERS:
        stated = prefix.startswith("phases") if key != "batch_size" else recipe.batch_size
        if key in given or prefix + key == "tolerance" or stated:
            complete[prefix + key] = getattr(recipe, key)

    section = f"{prefix}scheduler"
    if settings.get(section):
        choice = choose(settings, section, None, LRScheduler, ("optimizer",))
        scheduler = partial(choice.cls, **choice.arguments)
        return replace(recipe, scheduler=scheduler), complete | choice.settings
    if arguments(settings, section):
        raise InputError(f"`{section}` has settings but no class. Name one with --{section}.")
    if section in settings:
        return replace(recipe, scheduler=None), complete | {section: None}
    return recipe, complete


def _seed(seed: int) -> None:
    if seed >= 2**32:
        raise InputError(f"`seed` must be below 2^32, not {seed}.")
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)
