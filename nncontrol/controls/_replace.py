"""Another network for a problem's fields and laws."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.controls._base import Control
from nncontrol.controls._density import DensityControl
from nncontrol.controls._generated import GeneratedControl, make_generator, needs_input, own_latent
from nncontrol.controls._module import ModuleControl
from nncontrol.controls._network import Network, asks_for_space
from nncontrol.controls._neural import NeuralControl, build_network
from nncontrol.networks import networks_in
from nncontrol.priors import Weights


def with_networks(controls: Mapping[str, Control], network: Network) -> dict[str, Control]:
    """What `Problem.use_network` makes of the unknowns."""
    fields = [name for name, part in controls.items() if part.support is not None]
    modules = {k: p.module for k, p in controls.items() if isinstance(p, ModuleControl)}
    inside = networks_in(nn.ModuleList(modules.values()))
    if modules and not fields and not inside:
        raise InputError(
            f"There is no network to replace in {' or '.join(modules)}. That takes one from "
            "`nncontrol.networks`, or your own with linear layers in a `Scaled` or `Positive`."
        )
    if not fields and not inside:
        raise InputError(
            "A network maps points to the values of a field, but the problem has only numbers as "
            f"unknowns ({', '.join(controls)})."
        )
    if isinstance(network, nn.Module) and len(fields) + len(inside) > 1:
        names = " and ".join([*fields, *modules])
        raise InputError(f"{names} cannot share a network. Give its class.")
    if inside and asks_for_space(network):
        raise InputError(
            f"The network asks for a `space`, which the law {next(iter(modules))} lacks."
        )
    for old, new in [(old, build_network(network, *inside[old])) for old in inside]:
        _swap(old, new.double())
    for part in controls.values():
        if isinstance(part, ModuleControl):
            part.prior = part.prior  # It is centred on the new weights.
    return {**controls, **{name: _as_network(controls[name], network) for name in fields}}


def _as_network(field: Any, network: Network) -> Control:
    if isinstance(field, DensityControl):  # It stays, since phases may know it by name.
        field.field = _as_network(field.field, network)
        return field
    if field.entry_prior or not isinstance(field.seminorm, Weights | None):
        raise UnsupportedError(
            f"{field.name} has a prior, which is a density of its DoF values and not of a "
            "network's weights. Leave out either the prior or the network."
        )
    start, lower, upper = map(field.support.joined, (field._first_guess, field.lower, field.upper))
    same = {"log": field._log_scale, "truth": field.truth, "samples": field.samples}
    same |= {"start": start, "lower": lower, "upper": upper, "prior": field.seminorm}
    support = field.support
    if asks_for_space(network):
        return GeneratedControl(support, network, **same)
    if support.times is None:
        network = made = make_generator(network, support)
    else:  # A network of points has other sizes, and is made again.
        with torch.random.fork_rng(devices=[]):
            made = make_generator(network, support)
    whole = own_latent(made) is not None or not needs_input(made)
    return (GeneratedControl if whole else NeuralControl)(support, network, **same)


def _swap(old: nn.Module, new: nn.Module) -> None:
    """Turns `old` into `new`. It stays the same object, since forms and closures refer to it."""
    kept = getattr(new, "guarantees", ())
    if lost := [g for g in getattr(old, "guarantees", ()) if g not in kept]:
        warnings.warn(
            f"The {type(old).__name__} was {' and '.join(lost)} by construction, which the "
            f"{type(new).__name__} in its place is not known to be.",
            stacklevel=2,
        )
    old.__class__, old.__dict__ = type(new), vars(new)
