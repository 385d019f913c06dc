"""Another architecture for the networks inside a module."""

import warnings

from torch import nn

from nncontrol.networks._architectures import Architecture
from nncontrol.networks._laws import Wrapper


def networks_in(module: nn.Module, wrapped: bool = False) -> dict[nn.Module, tuple[int, int]]:
    """The built-in networks, and those in a `Scaled` or `Positive`, with their sizes.

    Any other stays, since its layers may be what keeps the law positive or in its units.
    """
    if isinstance(module, Architecture):
        return {module: (module.in_features, module.out_features)}
    wraps, found = isinstance(module, Wrapper), dict[nn.Module, tuple[int, int]]()
    for child in module.children():
        found |= networks_in(child, wraps)
    layers = [part for part in module.modules() if isinstance(part, nn.Linear)]
    if wrapped and layers and not found:
        return {module: (layers[0].in_features, layers[-1].out_features)}
    return found


def swap(old: nn.Module, new: nn.Module) -> None:
    """Turns `old` into `new`. It stays the same object, since forms and closures refer to it."""
    kept = getattr(new, "guarantees", ())
    if lost := [g for g in getattr(old, "guarantees", ()) if g not in kept]:
        warnings.warn(
            f"The {type(old).__name__} was {' and '.join(lost)} by construction, which the "
            f"{type(new).__name__} in its place is not known to be.",
            stacklevel=2,
        )
    old.__class__, old.__dict__ = type(new), vars(new)
