"""All that we need of Lightning and for which it has no public means, each with its reason.

`pyproject.toml` bounds Lightning's version for this file's sake.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.overrides.distributed import _IndexBatchSamplerWrapper
from pytorch_lightning.utilities import rank_zero_only
from torch.utils.data import BatchSampler

from nncontrol._core.lightning import EitherPackage, package_of
from nncontrol._mpi.world import current


def is_one_epoch(trainer: Trainer) -> bool:
    """Whether all steps make one epoch, as they do unless `limit_train_batches` cuts it up."""
    return isinstance(trainer.limit_train_batches, float) and trainer.limit_train_batches == 1


def lift_epoch_limits(trainer: Trainer) -> None:
    """A Trainer's limits have no setters, but a resumed fit may need a second epoch.

    And `min_steps` brings a `min_epochs` of 1 with it, which would hold back every early stop.
    """
    if is_one_epoch(trainer) and trainer.max_epochs:
        trainer.fit_loop.max_epochs = -1
    if trainer.min_steps is not None and trainer.min_epochs == 1:
        trainer.fit_loop.min_epochs = 0


def end_fit(trainer: Trainer) -> None:
    """With `should_stop` alone, `min_steps` would make Lightning ask for steps for ever."""
    trainer.should_stop, trainer.fit_loop.epoch_loop.min_steps = True, None


def out_of_epochs(trainer: Any) -> bool:
    """`current_epoch` does not count an epoch until its hooks have run."""
    return 0 <= trainer.max_epochs <= trainer.fit_loop.epoch_progress.current.processed


def was_given_data(trainer: Trainer) -> bool:
    """Whether `fit` got loaders. The Trainer shows them only once it has started on them."""
    loops = trainer.fit_loop, trainer.fit_loop.epoch_loop.val_loop
    return any(loop._data_source.instance not in (None, trainer.lightning_module) for loop in loops)


def ignore_false_warnings() -> None:
    """A fit ends by its recipes, and the loss that it logs belongs to the weights that it saves.

    The first warning comes before any hook, so neither can be ignored for the fit alone.
    """
    for text in ("`max_epochs` was not set", "Using ModelCheckpoint with manual optimization"):
        warnings.filterwarnings("ignore", text)


def saves_at_this_step(callback: Any, trainer: Trainer) -> bool:
    """A ModelCheckpoint does not show its `every_n_train_steps`."""
    every = getattr(callback, "_every_n_train_steps", 0)
    return bool(every) and trainer.global_step % every == 0


def save_by_the_clock(callback: Any, trainer: Trainer) -> None:
    """Under manual optimisation, a ModelCheckpoint ignores its `train_time_interval`."""
    interval, now = getattr(callback, "_train_time_interval", None), time.monotonic()
    if interval is None or callback._should_skip_saving_checkpoint(trainer):
        return
    if trainer.strategy.broadcast(now - callback._last_time_checked >= interval.total_seconds()):
        callback._last_time_checked, metrics = now, callback._monitor_candidates(trainer)
        callback._save_topk_checkpoint(trainer, metrics)
        callback._save_last_checkpoint(trainer, metrics)


class _Indices(EitherPackage, _IndexBatchSamplerWrapper):
    """A Trainer takes a batch's indices only from its own kind of sampler."""


class Loader:
    """Batches that are made as they are asked for.

    It has a length, so that Lightning does not fetch ahead across a change of phase; a state,
    though an empty one, so that Lightning resumes it with no warning; and the indices of a batch,
    which a prediction writer asks for. A DataLoader would have its sampler replaced under DDP.
    """

    def __init__(self, length: int, batches: Callable[[], Iterator[Any]]) -> None:
        self._length, self._batches = length, batches
        self.batch_sampler = _Indices(BatchSampler(range(1), 1, False))
        self.batch_sampler.seen_batch_indices = [[0]]

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        return self._batches()

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


def join_ranks(trainer: Trainer) -> bool:
    """Makes the Trainer one of those that share a mesh, if it runs on one CPU device.

    A Trainer's strategy cannot be replaced, and holds plugins and an accelerator that must stay.
    """
    strategy, single = trainer.strategy, package_of(trainer).strategies.SingleDeviceStrategy
    if type(strategy) not in (single, _one_of_many(single)):
        return False
    strategy.__class__ = _one_of_many(single)
    strategy.global_rank = strategy.local_rank = rank_zero_only.rank = current().rank  # type: ignore[attr-defined]
    return strategy.root_device.type == "cpu"


@cache
def _one_of_many(single: Any) -> type:
    """All take the same steps, and the first one writes. So its `world_size` stays 1."""

    class OneOfMany(single):
        @property
        def is_global_zero(self) -> bool:
            return current().rank == 0

        def barrier(self, *_: Any, **__: Any) -> None:
            current().meet("wait for the others")

        def broadcast(self, obj: Any, src: int = 0) -> Any:
            return current().collect(obj)[src]

        def reduce_boolean_decision(self, decision: bool, all: bool = True) -> bool:
            votes = current().reduce(bool(decision), "SUM")
            return bool(votes == current().size if all else votes)

        def lightning_module_state_dict(self) -> dict[str, Any]:
            current().saving = True
            try:
                return super().lightning_module_state_dict()
            finally:
                current().saving = False

    return OneOfMany
