"""The prior of a control whose parameters are a module's weights."""

from typing import Any

import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.parts import to_parts
from nncontrol.controls._base import Control, FoundWeight
from nncontrol.priors import Gaussian, Prior, Weights


class Weighted(Control):
    """A control that can have a `priors.Weights`."""

    _anchor: Any

    @property
    def prior(self) -> Any:
        """Setting it replaces the one before, and centres it on the present weights."""
        return self._asked_prior

    @prior.setter
    def prior(self, prior: Any) -> None:
        self._set_prior(prior)
        self._asked_prior = prior

    def has_modes(self) -> bool:
        return True

    def penalised(self, value: Tensor) -> Tensor:
        changes = [(to_parts(p).ravel() - mean) / unit for p, mean, unit in self._anchored()]
        return torch.cat(changes) if changes else value.new_zeros(0, dtype=torch.float64)

    def is_penalised(self) -> bool:
        return bool(self._anchored())

    def group_priors(self) -> list[Prior | None]:
        if not any(p.requires_grad for p in self._weights()):
            return []
        if self.seminorm is None:
            return [None]
        self.seminorm.penalty(self.penalised(self.value()))  # It needs its weight by now.
        _, means, units = zip(*self._anchored(), strict=True)
        sigma = torch.cat([torch.full_like(x, unit) for x, unit in zip(means, units, strict=True)])
        return [Gaussian(torch.cat(means), sigma * self.seminorm.weight**-0.5)]

    def _weights(self) -> list[nn.Parameter]:
        raise NotImplementedError

    def _set_prior(self, prior: Any) -> None:
        if not isinstance(prior, Weights | None):
            raise UnsupportedError(
                f"The prior of a {type(self).__name__} is one of its weights, `priors.Weights`, "
                f"and not a {type(prior).__name__}."
            )
        if prior and not any(p.requires_grad for p in self._weights()):
            raise InputError("There is a prior on the weights, but the module trains none.")
        self.seminorm, self.found = prior, FoundWeight(prior) if prior and prior.rule else None
        self.add_module("_anchor", _Anchor(self._weights()) if prior else None)

    def _anchored(self) -> list[tuple[nn.Parameter, Tensor, float]]:
        """Each trained parameter, with its flat mean and its unit."""
        found = []
        for p, mean in zip(self._weights(), self._anchor.buffers(), strict=True):
            if p.requires_grad:
                unit = float(mean.square().mean().sqrt()) if p.ndim > 1 else 1.0
                found.append((p, mean, unit or 1.0))
        return found

    def _take_anchor(self, source: "Weighted") -> None:
        """After the weights were copied from there."""
        if self.seminorm and source.seminorm:
            self._anchor.load_state_dict(source._anchor.state_dict())


class _Anchor(nn.Module):
    def __init__(self, weights: list[nn.Parameter]) -> None:
        super().__init__()
        for i, p in enumerate(weights):
            self.register_buffer(str(i), to_parts(p.detach()).ravel().to(torch.float64, copy=True))
