"""What all data modules share, and the simplest of them: bare numbers, and those at every DoF."""

from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data import DataLoader

from nncontrol._core.errors import InputError
from nncontrol._core.lightning import DataModule
from nncontrol._core.parts import is_complex
from nncontrol._core.space import Nodes, Space, as_tensor, broadcast
from nncontrol._core.transfer import Defined

# The numbers of the problem's experiments that a state holds, if it lacks some.
OBSERVED: ContextVar[Tensor | None] = ContextVar("experiments", default=None)


class Batch(NamedTuple):
    """Values of a field, with the (n, dim) points and the (n,) components they belong to.

    `index` picks their counterparts from the flattened observation; None takes it as it is.
    """

    points: Tensor
    components: Tensor
    values: Tensor
    sigma: Tensor | None = None
    index: Tensor | None = None  # type: ignore[assignment]

    def residual(self, predicted: Tensor) -> Tensor:
        if predicted.is_complex() != self.values.is_complex():
            model, data = ("complex", "real") if predicted.is_complex() else ("real", "complex")
            raise InputError(
                f"The model gives {model} values, but the data are {data}. Give data of the same "
                "kind. For a state, `observe` can return what was measured, such as its `.abs()`."
            )
        difference = predicted.to(self.values.device) - self.values
        return difference if self.sigma is None else difference / self.sigma


class Data(Defined, DataModule):
    """Known values. A PDE couples those of an experiment, so they come at once."""

    space: Any = None  # That of the field which they are values of, if there is one.
    skipped = 0
    training: Batch
    validation: Batch | None = None

    def train_dataloader(self) -> DataLoader:
        return DataLoader([self.training], batch_size=None)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader | list[Any]:
        held_out: Any = [self.validation]
        return [] if self.validation is None else DataLoader(held_out, batch_size=None)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("values", "sigma") and "training" in vars(self):
            raise InputError(f"The `{name}` of data cannot be changed. Make new data.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        held_out = 0 if self.validation is None else self.validation.values.numel()
        count = self.training.values.numel() + held_out
        detail = f", {held_out:,} held out" if held_out else ""
        detail += f", {self.space.dim:,} DoFs" if self.space else ""
        return f"{type(self).__name__}({count:,} values{detail})"

    __str__ = __repr__  # Lightning's own takes a batch for a description of its loaders.

    def bind(self, times: Any, experiments: Sequence[str] | None) -> None:
        """Tells the data of the state's time levels and experiments."""


def as_space(space: Space | ArrayLike | Tensor, *, within_root: bool = False) -> Space:
    """A function space as it is, and an array of points as `Nodes`.

    A sub-space becomes a space of its own, unless it is to read its root's vectors.
    """
    if hasattr(space, "tabulate_dof_coordinates"):
        from nncontrol.dolfin import LegacySpace

        return LegacySpace(space)
    if hasattr(space, "root") and not within_root:
        return space.collapse()  # type: ignore[union-attr]
    if hasattr(space, "dof_coordinates"):
        return space  # type: ignore[return-value]
    return Nodes(space)


class Readings(Data):
    """Numbers that belong to no point, such as a survey's apparent resistivities.

    They are compared with what the problem's layer gives, or with what its `observe` makes of that.

    Args:
        values: Of any shape. For mini-batches and held-out experiments, a row for each experiment.
        sigma: The standard deviation of their noise: a number, or an array that broadcasts to
            their shape. It divides the residual. For complex values, it is that of each part.

    Examples:
        >>> data.Readings([[1.2, 0.7, 0.4], [0.6, 1.1, 0.8]], sigma=0.05)
        Readings(6 values)
    """

    def __init__(self, values: ArrayLike | Tensor, *, sigma: Any = None) -> None:
        super().__init__()
        self.values = as_tensor(values, None)
        if not self.values.numel():
            raise InputError("There are no readings.")
        for index in (~self.values.isfinite()).nonzero()[:1].tolist():
            raise InputError(
                f"The data hold NaN or infinity, or are masked, first at the index {index}. "
                "Leave such values out, both here and in what the layer or `observe` gives."
            )
        self.sigma = noise(sigma, self.values.shape)
        self.training = Batch(*self._nodes(), self.values, self.sigma)

    def observe(self, state: Tensor) -> Tensor:
        return state

    def predicted(self, observed: Tensor, batch: Batch) -> Tensor:
        """The counterparts of `batch.values` in an observation."""
        shape = tuple(observed.shape) if hasattr(observed, "shape") else type(observed).__name__
        if shape != batch.values.shape:
            raise InputError(
                f"The observed state has shape {shape}, but the data have "
                f"{tuple(batch.values.shape)}. The layer or `observe` must give one for each."
            )
        return observed

    def select(self, batch: Batch, rows: Tensor, count: int) -> Batch:
        """What belongs to these of the batch's `count` experiments, for an observation of them."""
        leading = batch.values.shape[: -1 if self.space else None]
        if leading[:1] != (count,):
            raise InputError(
                f"The data have shape {tuple(batch.values.shape)}, but need a row for each of the "
                f"{count} experiments."
            )
        sigma = None if batch.sigma is None else batch.sigma[rows]
        return batch._replace(values=batch.values[rows], sigma=sigma)

    def places(self) -> dict[str, Any]:
        """Columns by name that say which each value is, once they are flattened."""
        axes = [axis.ravel() for axis in np.indices(self.values.shape)]
        return {"index" + f"_{i}" * (len(axes) > 1): axis for i, axis in enumerate(axes)}

    def _nodes(self) -> tuple[Tensor, Tensor]:
        """The points and the components of a `Batch`."""
        return torch.empty(0, 0), torch.empty(0)


class DofData(Readings):
    """The DoF values that a state should have, such as `space.interpolate(function)`.

    Args:
        space: A `fem.FunctionSpace` or one of its sub-spaces, or the (n, dim) points of a grid.
        values: (..., space.dim), with the leading axes of the state (experiments, time levels).
        sigma: The standard deviation of their noise, a number or one for each. It divides the
            residual.

    Examples:
        >>> data.DofData([0.0, 0.5, 1.0], [0.0, 0.25, 1.0], sigma=0.1)
        DofData(3 values, 3 DoFs)
    """

    dof_arguments = "values", "sigma"

    def __init__(self, space: Any, values: Any, *, sigma: Any = None) -> None:
        self.space = as_space(space, within_root=True)
        if (values := as_tensor(values, None)).shape[-1:] != (self.space.dim,):
            raise InputError(
                f"The data have shape {tuple(values.shape)}, but their last axis must have "
                f"one value for each of the {self.space.dim} DoFs."
                + " For a sub-space, give `state[..., space.dofs]`."
                * hasattr(space, "root")
            )
        super().__init__(values, sigma=sigma)

    def observe(self, state: Tensor) -> Tensor:
        """The state, or for a sub-space its part of the state."""
        space = self.space
        is_whole = hasattr(space, "root") and state.shape[-1:] == (space.root.dim,)
        return state[..., space.dofs] if is_whole else state

    def _nodes(self) -> tuple[Tensor, Tensor]:
        points, components = self.space.dof_coordinates, self.space.dof_components
        return as_tensor(points), torch.tensor(components, dtype=torch.long)


def noise(sigma: Any, shape: tuple[int, ...]) -> Tensor | None:
    """Checks standard deviations, and gives one for each value."""
    if sigma is None:
        return None
    if is_complex(sigma):
        raise InputError(
            "`sigma` must be real: it is the deviation of each of a value's two parts."
        )
    deviations = as_tensor(sigma)
    if not (deviations.isfinite() & (deviations > 0)).all():
        raise InputError("`sigma` must be positive and finite.")
    return broadcast(deviations, shape, "sigma", "the values have")
