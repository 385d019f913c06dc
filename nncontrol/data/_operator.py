"""Solved examples for a neural operator, which are made once and kept in a file."""

import hashlib
import warnings
import zipfile
from collections.abc import Mapping
from functools import cached_property, partial
from inspect import signature
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from nncontrol._core import ranks
from nncontrol._core.errors import InputError, SolveError, UnsupportedError
from nncontrol._core.lightning import DataModule
from nncontrol._core.trials import cold_start
from nncontrol._io.files import write_npz


class Examples(NamedTuple):
    """For each input its state, some directions, and the state's derivative along each."""

    inputs: Tensor
    states: Tensor
    directions: Tensor
    tangents: Tensor


class OperatorData(DataModule):
    """Draws from a prior, with a layer's states and Jacobian-vector products at them.

    They are solved at first use and kept in a file. A file that was made with other settings, or
    by another layer, is refused. Draws for which the layer fails are left out, with a warning.

    Args:
        layer: A module that takes one draw as the first argument that is not `fixed`.
        prior: Such as a `priors.Matern`. The inputs are `prior.sample(count, seed=seed)`.
        path: The file, in NumPy's `.npz` format.
        directions: How many each input has. They are further draws, less the prior's mean.
        fixed: The values of the layer's other inputs, by name. They are the same for all draws.
        holdout: The share of the examples, the last ones, that go to the validation loader.

    Attributes:
        examples: The named tuple of (n, *shape) `inputs`, (n, *state) `states`,
            (n, directions, *shape) `directions` and (n, directions, *state) `tangents`.
            A loader's batches are such tuples too.
        solved: (count,) which of the draws are among those n.

    Examples:
        >>> import tempfile
        >>> prior = priors.Gaussian([0.0, 0.0, 0.0], sigma=1.0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     made = data.OperatorData(torch.nn.Tanh(), prior, 8, f"{folder}/a.npz", directions=2)
        ...     made.examples.tangents.shape
        torch.Size([8, 2, 3])
    """

    def __init__(
        self,
        layer: nn.Module,
        prior: Any,
        count: int,
        path: str | Path,
        *,
        directions: int = 0,
        fixed: Mapping[str, Any] | None = None,
        seed: int = 0,
        batch_size: int = 16,
        holdout: float = 0.0,
    ) -> None:
        super().__init__()
        seeded = hasattr(prior, "sample") and "seed" in signature(prior.sample).parameters
        if not (isinstance(layer, nn.Module) and seeded):
            raise InputError(
                "OperatorData takes a torch.nn.Module, and a prior with `sample(count, seed=)`, "
                "such as one of `nncontrol.priors`."
            )
        self._settings = {"count": count, "directions": directions, "seed": seed}
        for name, number in (self._settings | {"batch_size": batch_size}).items():
            least = int(name in ("count", "batch_size"))
            if not isinstance(number, Integral) or number < least:
                raise InputError(f"`{name}` must be a whole number from {least} up: {number!r}.")
        if not 0 <= holdout < 1:
            raise InputError(f"`holdout` is a share, from 0 to below 1, not {holdout}.")
        if ranks.world is not None:
            raise UnsupportedError("OperatorData cannot be distributed. Run it in one process.")
        self.layer, self.prior, self.path, self.fixed = layer, prior, Path(path), fixed or {}
        self.batch_size, self.holdout = batch_size, holdout

    def __repr__(self) -> str:
        return f"OperatorData({self._settings['count']:,} draws, in {self.path})"

    __str__ = __repr__  # Lightning's own would solve them all, to describe the loaders.

    def prepare_data(self) -> None:
        """Solves and writes the file, unless it is there."""
        if self.path.exists():
            return
        self.path.parent.mkdir(parents=True, exist_ok=True)
        (inputs, directions), results = self._draws(), {}
        for i in range(len(inputs)):
            try:
                results[i] = self._solve(inputs[i], directions[i])
            except SolveError as error:
                failure = error
        if not results:
            raise SolveError(f"The layer fails for every draw from the prior: {failure}")
        states, tangents = map(torch.stack, zip(*results.values(), strict=True))
        examples = Examples(inputs[[*results]], states, directions[[*results]], tangents)
        solved = np.isin(range(len(inputs)), [*results])
        labels = {f"made_with_{name}": label for name, label in self._labels().items()}
        write_npz(self.path, examples._asdict() | labels | {"solved": solved})

    @property
    def examples(self) -> Examples:
        return self._stored[0]

    @property
    def solved(self) -> Tensor:
        return self._stored[1]

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self._split()[0], self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader | list[Any]:
        return DataLoader(self._split()[1], self.batch_size) if self.holdout else []

    def _split(self) -> tuple[Any, Any]:
        rows = [*map(Examples, *self.examples)]
        kept = len(rows) - max(round(self.holdout * len(rows)), self.holdout > 0)
        if not kept:
            raise InputError(f"`holdout` leaves none of the {len(rows)} examples to train on.")
        return rows[:kept], rows[kept:]

    @cached_property
    @torch.inference_mode(False)
    def _stored(self) -> tuple[Examples, Tensor]:
        self.prepare_data()
        remedy, labels = "Delete it, or give another `path`.", self._labels()
        try:
            with self.path.open("rb") as opened, np.lib.npyio.NpzFile(opened) as file:
                *arrays, solved = (
                    torch.from_numpy(file[k]) for k in (*Examples.__match_args__, "solved")
                )
                differing = [f"`{k}`" for k in labels if file[f"made_with_{k}"] != labels[k]]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{self.path} is no whole OperatorData ({error}). {remedy}") from None
        examples = Examples(*arrays)
        if other := differing[0] if differing else self._other(examples, solved):
            raise InputError(f"{self.path} was made with another {other}. {remedy}")
        if not solved.all():
            warnings.warn(
                f"The layer failed for {int((~solved).sum())} of {len(solved)} draws. They are "
                "left out, so the examples do not cover all of the prior.",
                stacklevel=1,
            )
        return examples, solved

    def _labels(self) -> dict[str, Any]:
        """The settings, and a digest of what the layer's modules declare of themselves."""
        digest, modules = hashlib.sha256(), list[Any](self.layer.modules())
        for tensor in (*self.layer.parameters(), *self.layer.buffers()):
            if tensor.layout == torch.strided:
                digest.update(tensor.numpy(force=True).tobytes())
        for module in filter(lambda module: hasattr(module, "fingerprint"), modules):
            digest.update(module.fingerprint().encode())
        return self._settings | {"layer": digest.hexdigest()}

    def _other(self, examples: Examples, solved: Tensor) -> str | None:
        """Code declares nothing, so all is drawn again, and the two most extreme inputs solved."""
        inputs, directions = self._draws()
        if not all(map(_close, (inputs[solved], directions[solved]), examples[::2])):
            return "prior or mesh"
        numbers = examples.inputs.real.reshape(len(examples.inputs), -1)
        for i in {int(numbers.amin(1).argmin()), int(numbers.amax(1).argmax())}:
            try:
                found = self._solve(examples.inputs[i], examples.directions[i])
            except SolveError:
                return "layer"
            if not all(map(_close, found, (examples.states[i], examples.tangents[i]))):
                return "layer, mesh or `fixed` value"
        return None

    def _draws(self) -> tuple[Tensor, Tensor]:
        count, k, seed = self._settings.values()
        inputs = self.prior.sample(count, seed=seed)
        moves = self.prior.sample(count * k, seed=seed ^ 2**31) if k else inputs[:0]
        return inputs, (moves - self.prior.mean).reshape(count, k, *inputs.shape[1:])

    @torch.inference_mode(False)
    @torch.no_grad()
    def _solve(self, value: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """From the initial guess, since another draw's state could lead to another solution."""
        names = getattr(self.layer, "input_names", None) or signature(self.layer.forward).parameters
        place = next((i for i, name in enumerate(names) if name not in self.fixed), 0)
        rest = dict(self.fixed)
        layer = partial(self.layer, *[rest.pop(name) for name in [*names][:place]], **rest)
        with cold_start(self.layer):
            if len(directions):
                along: Any = torch.vmap(partial(torch.func.jvp, layer, (value,)))
                states, tangents = along((directions,))
                state = states[0].clone() if isinstance(states, Tensor) else states
            else:
                state, tangents = layer(value), None
        if not isinstance(state, Tensor):
            raise InputError(f"The layer must give one tensor, not a {type(state).__name__}.")
        tangents = state.new_empty(0, *state.shape) if tangents is None else tangents
        if not (state.isfinite().all() and tangents.isfinite().all()):
            raise SolveError("Its state, or a derivative, holds NaN or infinity.")
        return state, tangents


def _close(a: Tensor, b: Tensor) -> bool:
    """Equal but for the rounding of another machine."""
    return a.shape == b.shape and bool((a - b).norm() <= 1e-8 * b.norm())
