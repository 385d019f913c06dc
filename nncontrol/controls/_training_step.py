"""The LightningModule that every control is, and what it asks of the callback that trains it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, runtime_checkable
from weakref import WeakSet

import torch
from pytorch_lightning import Trainer
from torch import Tensor, nn

from nncontrol._core import ranks
from nncontrol._core.errors import InputError, SolveError
from nncontrol._core.lightning import Module, package_of
from nncontrol._core.notebook import drawing
from nncontrol._core.progress import Status

# What `eval_until_fit` has switched off. The next fit may be of another problem with these modules.
_RESTING: WeakSet[nn.Module] = WeakSet()


class Task(Protocol):
    """What a step works on. `strategies.Phase` is one, and describes these members."""

    recipe: Any

    def control_values(self) -> Sequence[Tensor]: ...
    def solve(self, values: Sequence[Tensor], batch: Any) -> Any: ...
    def terms(self, batch: Any, values: Sequence[Tensor], solution: Any) -> Any: ...
    def take_step(self, optimizers: Any, objective: Callable[..., Any]) -> Any: ...


@runtime_checkable
class Driver(Protocol):
    """The callback that gives a control its task. `strategies.Strategy` is one."""

    control: Any

    @property
    def phase(self) -> Task: ...
    def attach(self, trainer: Trainer) -> None: ...
    def dataloader(self, stage: str) -> Iterable[Any]: ...
    def configure_optimizers(self) -> tuple[list[Any], list[Any]]: ...
    def record(self, point: Any) -> None: ...
    def fail(self, error: SolveError) -> None: ...
    def validate(self, batch: Any) -> tuple[float, float]: ...
    def predict(self) -> Any: ...
    def stamp(self, checkpoint: dict[str, Any]) -> None: ...
    def restore(self, checkpoint: dict[str, Any]) -> None: ...


class Trainable(Module):
    """The part of a `Control` that a Trainer calls. Data, loss and optimiser are the phase's."""

    layer: nn.Module | None

    def __init__(self) -> None:
        super().__init__()
        # A step may evaluate several trial points, and must end on an accepted one.
        self.automatic_optimization = False
        self._driver: Driver | None = None

    def training_step(self, batch: dict[str, Any]) -> Tensor:
        """One step of the present phase: values, PDE layer, loss, optimiser."""
        strategy = self._strategy()
        phase = strategy.phase

        def objective(batch: dict[str, Any] = batch) -> Any:
            values = phase.control_values()
            solution = phase.solve(values, batch)
            return phase.terms(batch, values, solution)

        try:
            # The optimiser evaluates and differentiates the objective at each point that it
            # tries, and ends on one that it accepts. Then the scheduler takes its step.
            with self._status():
                point = phase.take_step(self.optimizers(), objective)
        except SolveError as error:
            strategy.fail(error)
            return torch.tensor(torch.nan)
        strategy.record(point)
        return torch.scalar_tensor(point.loss, dtype=torch.float64)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if limit := self._strategy().phase.recipe.gradient_clip_val:
            self.clip_gradients(optimizer, limit)

    def validation_step(self, batch: dict[str, Any]) -> None:
        self._log_losses("val", batch)

    def test_step(self, batch: dict[str, Any]) -> None:
        self._log_losses("test", batch)

    def predict_step(self, batch: Any) -> Tensor:
        return self._driver.predict() if self._driver else self()

    def configure_callbacks(self) -> Any:
        """Finds the Trainer's strategy. To validate or predict, that of the last fit will do."""
        trainer: Any = self.trainer
        found = [callback for callback in trainer.callbacks if isinstance(callback, Driver)]
        if len(found) > 1:
            raise InputError("A Trainer takes one strategy. Give that several phases.")
        if trainer.state.fn == "fit":
            self.train_again()
        if found or trainer.state.fn == "fit":
            self._driver = found[0] if found else None
            self._strategy().attach(trainer)
        return []

    def configure_optimizers(self) -> Any:
        return self._strategy().configure_optimizers()

    def train_dataloader(self) -> Iterable[Any]:
        return self._strategy().dataloader("train")

    def val_dataloader(self) -> Iterable[Any]:
        return self._strategy().dataloader("validate")

    test_dataloader = val_dataloader

    def predict_dataloader(self) -> Iterable[Any]:
        return self._driver.dataloader("predict") if self._driver else range(1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._driver is not None:
            self._driver.stamp(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._driver is not None:
            if self is not self._driver.control:
                raise InputError("To load a checkpoint, give the Trainer `strategy.control`.")
            self._driver.restore(checkpoint)

    @classmethod
    def load_from_checkpoint(cls, *arguments: Any, **options: Any) -> Any:
        try:
            return super().load_from_checkpoint(*arguments, **options)
        except (TypeError, RuntimeError) as error:
            raise InputError(
                "A checkpoint holds neither the mesh nor the PDE. Make the problem again, and call "
                '`problem.control.load_state_dict(torch.load(path)["state_dict"])`. For the folder '
                "of a run, use `nncontrol.load`."
            ) from error

    def eval_until_fit(self) -> None:
        """Switches off dropout and batch statistics. Lightning would not switch them on again."""
        _RESTING.update(module for module in self.modules() if module.training)
        for module in list[Any](self.eval().modules()):
            if hasattr(module, "store_statistics"):
                module.store_statistics()

    def _repr_html_(self) -> str:
        return drawing().control_html(self)

    def train_again(self) -> None:
        for module in filter(_RESTING.__contains__, self.modules()):
            module.training = True
            _RESTING.remove(module)

    def become(self, other: "Trainable") -> None:
        """Is the other from now on, for whoever holds it. It stays with its Trainer."""
        kept = vars(Trainable()).keys() - vars(nn.Module()).keys()
        state = vars(other) | {name: vars(self)[name] for name in kept}
        other.__dict__ = shared = self.__dict__  # Those that it has become before share it too.
        shared.clear()
        shared.update(state)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_driver": None}

    def _strategy(self) -> Driver:
        if self._driver is None:
            raise InputError(
                "The Trainer has no strategy. Give it one, as in "
                "`Trainer(callbacks=[PhysicsInformed(problem)]).fit(problem.control)`."
            )
        return self._driver

    def _status(self) -> Status:
        """Shows how far a long step has come. SIGTERM ends one whose optimiser can take it back."""
        trainer = self.trainer
        shown = trainer.progress_bar_callback is not None and trainer.is_global_zero

        def check() -> None:
            alone = trainer.world_size == 1 and ranks.world is None
            if trainer.received_sigterm and alone and self._strategy().phase.recipe.self_stopping:
                raise package_of(trainer).utilities.exceptions.SIGTERMException

        return Status(f"step {trainer.global_step + 1}", shown, check)

    def _log_losses(self, stage: str, batch: dict[str, Any]) -> None:
        for name, number in zip(("misfit", "loss"), self._strategy().validate(batch), strict=True):
            value = torch.tensor(number, dtype=torch.float64)
            if self.trainer.state.fn == "fit" or self.trainer.barebones:
                self.trainer.callback_metrics[f"{stage}_{name}"] = value  # The history logs it.
            else:  # Every process holds the same value.
                self.log(f"{stage}_{name}", value, batch_size=1, sync_dist=True, reduce_fx="max")
