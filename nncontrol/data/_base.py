"""What all data modules share, and the simplest of them: a field that is known at every DoF."""

from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from nncontrol._core.errors import InputError
from nncontrol._core.space import Nodes, Space, as_tensor, broadcast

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
        difference = predicted.to(self.values.device) - self.values
        return difference if self.sigma is None else difference / self.sigma


class Data(LightningDataModule):
    """Known values of a field. A PDE couples those of an experiment, so they come at once."""

    space: Space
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
        return f"{type(self).__name__}({count:,} values{detail}, {self.space.dim:,} DoFs)"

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


class DofData(Data):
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

    def __init__(self, space: Any, values: Any, *, sigma: Any = None) -> None:
        super().__init__()
        self.space = as_space(space, within_root=True)
        self.values = as_tensor(values)
        if self.values.shape[-1:] != (self.space.dim,):
            raise InputError(
                f"The data have shape {tuple(self.values.shape)}, but their last axis must have "
                f"one value for each of the {self.space.dim} DoFs."
                + " For a sub-space, give `state[..., space.dofs]`."
                * hasattr(space, "root")
            )
        if not self.values.isfinite().all():
            raise InputError("The data hold NaN or infinity.")
        self.training = Batch(
            as_tensor(self.space.dof_coordinates),
            torch.tensor(self.space.dof_components, dtype=torch.long),
            self.values,
            noise(sigma, self.values.shape),
        )

    def observe(self, state: Tensor) -> Tensor:
        """The state, or for a sub-space its part of the state."""
        space: Any = self.space
        is_whole = hasattr(space, "root") and state.shape[-1:] == (space.root.dim,)
        return state[..., space.dofs] if is_whole else state

    def predicted(self, observed: Tensor, batch: Batch) -> Tensor:
        """The counterparts of `batch.values` in an observation."""
        if observed.shape != batch.values.shape:
            raise InputError(
                f"The observed state has shape {tuple(observed.shape)}, but the data have "
                f"{tuple(batch.values.shape)}."
            )
        return observed

    def select(self, batch: Batch, rows: Tensor, count: int) -> Batch:
        """What belongs to these of the batch's `count` experiments, for an observation of them."""
        if batch.values.ndim < 2 or len(batch.values) != count:
            raise InputError(
                f"The data have shape {tuple(batch.values.shape)}, but need a row for each of the "
                f"{count} experiments."
            )
        sigma = None if batch.sigma is None else batch.sigma[rows]
        return batch._replace(values=batch.values[rows], sigma=sigma)


def noise(sigma: Any, shape: tuple[int, ...]) -> Tensor | None:
    """Checks standard deviations, and gives one for each value."""
    if sigma is None:
        return None
    deviations = as_tensor(sigma)
    if not (deviations.isfinite() & (deviations > 0)).all():
        raise InputError("`sigma` must be positive and finite.")
    return broadcast(deviations, shape, "sigma", "the values have")
