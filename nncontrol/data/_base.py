"""What all data modules share: one full batch, and the residual of a prediction against it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from pytorch_lightning import LightningDataModule
from torch import Tensor

from nncontrol._core.space import Space

observed_experiments: ContextVar[Tensor | None] = ContextVar("experiments", default=None)


@contextmanager
def observing(experiments: Tensor | None) -> Iterator[None]:
    """Meanwhile, a state holds just the problem's experiments of these numbers. None is all."""
    token = observed_experiments.set(experiments)
    try:
        yield
    finally:
        observed_experiments.reset(token)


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


class Once:
    """A loader of one batch. Lightning would take a list for a list of loaders."""

    def __init__(self, batch: Any) -> None:
        self.batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Any]:
        yield self.batch


class Data(LightningDataModule):
    """Known values of a field. A PDE couples those of an experiment, so they come at once."""

    space: Space
    training: Batch
    validation: Batch | None = None

    def observe(self, state: Tensor) -> Tensor:
        """The part of a state that these data can be compared with."""
        return state

    def train_dataloader(self) -> Once:
        return Once(self.training)

    def val_dataloader(self) -> Once | list[Any]:
        return [] if self.validation is None else Once(self.validation)

    def __repr__(self) -> str:
        held_out = 0 if self.validation is None else self.validation.values.numel()
        count = self.training.values.numel() + held_out
        detail = f", {held_out:,} held out" if held_out else ""
        return f"{type(self).__name__}({count:,} values{detail}, {self.space.dim:,} DoFs)"

    __str__ = __repr__  # Lightning's own takes a batch for a description of its loaders.

    def bind(self, times: Any, experiments: Sequence[str] | None) -> None:
        """Tells the data of the state's time levels and experiments."""

    def predicted(self, observed: Tensor, batch: Batch) -> Tensor:
        """The counterparts of `batch.values` in an observation."""
        raise NotImplementedError

    def select(self, batch: Batch, rows: Tensor, count: int) -> Batch:
        """What belongs to these of the batch's `count` experiments, for an observation of them."""
        raise NotImplementedError
