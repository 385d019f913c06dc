"""`nncontrol train`."""

import logging
import os
import shlex
import sys
import warnings
from argparse import Namespace
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from threadpoolctl import threadpool_limits

from nncontrol._core.errors import InputError, NNControlError, SolveError, out_of_memory
from nncontrol._io.files import write_atomically
from nncontrol._io.yaml import parse_yaml
from nncontrol._mpi.world import current
from nncontrol._run import checkpoints, config, console, folder, stored
from nncontrol._run.build import Study, check_arguments
from nncontrol._run.checkpoints import CHECKPOINT_FILE, INPUTS_KEY, Safekeeper, Storage
from nncontrol._run.distribute import distribute
from nncontrol._run.trust import record_trust
from nncontrol.report import SUMMARY_FILE, Report
from nncontrol.strategies import Strategy, check_fit, check_trainer, reassess

# The Trainer's arguments that the command line sets itself, with what to use instead.
_RESERVED = {
    **dict.fromkeys(["max_epochs", "min_epochs", "max_steps", "min_steps"], "use `steps`"),
    "limit_train_batches": "use `steps`",
    "accumulate_grad_batches": "use `batch_size`",
    "gradient_clip_val": "use `gradient_clip_val`",
    "default_root_dir": "use `output`",
    "enable_checkpointing": "use `checkpoint_seconds`",
    "precision": "solves are always in float64, and a network keeps its own precision",
    "logger": "for another logger, use a Trainer from Python",
    "plugins": "for plugins, use a Trainer from Python",
}


def main(flags: Namespace) -> int:
    if flags.petsc_options and not flags.distribute:
        raise InputError("`--petsc_options` needs `--distribute`, without which PETSc is not used.")
    with ExitStack() as stack:
        if flags.distribute:  # The first rank speaks for all, and an error on any ends them all.
            if distribute(flags.petsc_options):
                sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
            stack.enter_context(current().together("finish the run"))
        study, options = _set_up(flags)
        if flags.print_config:
            print(config.dump(study.settings), end="")
            return 0
        return _train(flags, study, options, stack)


def _set_up(flags: Namespace) -> tuple[Study, dict[str, Any]]:
    """The study, and the Trainer's arguments."""
    settings, permits = flags.settings, (flags.trust, flags.accept_changed_inputs)
    for key, advice in _RESERVED.items():
        if key in settings.get("trainer", {}):
            raise InputError(f"`trainer.{key}` cannot be set: {advice}.")
    with console.plain_warnings() as said:
        if flags.run is not None:
            stored.check_code(flags.run, settings, *permits)
        # To train from a config is to run it, as a script. To look at a run's config is not.
        for path in flags.config if flags.config and flags.print_config else ():
            if any((path.parent / name).exists() for name in (CHECKPOINT_FILE, SUMMARY_FILE)):
                stored.check_code(path.parent, settings, *permits, config.gather(None, [path]))
        options = check_arguments(Trainer, settings.get("trainer", {}), "trainer")
        study = Study(settings)
    study.strategy.warnings += said
    study.settings.setdefault("error_bars", None)
    if settings.get("checkpoint_seconds") is None:
        study.settings["checkpoint_seconds"] = 60
    return study, options


def _train(flags: Namespace, study: Study, options: dict[str, Any], stack: ExitStack) -> int:
    strategy, control = study.strategy, study.strategy.problem.control
    text = config.dump(study.settings)
    # Past the limits of a config, this is refused, since the run could never be opened again.
    content = parse_yaml(text, "The run's config")
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    report = Report(error_bars=study.settings["error_bars"])
    report.settings = dict(config.flat(config.merge({}, content, Path())))
    storage = Storage({INPUTS_KEY: study.inputs}, text)
    keeper = Safekeeper(study, storage, report)
    trainer = _trainer(strategy, [keeper, report], storage, options)
    check_trainer(trainer, strategy.problem)
    check_fit(trainer, len(strategy.train_dataloader()))

    def worth_keeping(error: BaseException) -> bool:
        return storage.used or (strategy.steps > 0 and not flags.run and not _is_refusal(error))

    stack.enter_context(warnings.catch_warnings())
    # The first is torch's, about Lightning 2.6. The summary has the others.
    for message in (
        ".*LeafSpec.*",
        ".*constraints.*: `",
        "The misfit couples",
        ".*The result has the weight",
    ):
        warnings.filterwarnings("ignore", message=message)
    # Idle BLAS threads spin, and take the cores from torch and from the factorisation.
    stack.enter_context(threadpool_limits(1, "blas"))
    if trainer.is_global_zero:
        parent = _output(flags.settings.get("output")) / strategy.problem.display_name
        storage.folder = stack.enter_context(folder.occupied(flags.run, parent, worth_keeping))
        trainer.logger = TensorBoardLogger(storage.folder, "", "", default_hp_metric=False)
        if flags.run is None:
            write_atomically(storage.folder / config.CONFIG_FILE, text.encode())
    start = flags.run and _resume(flags, study, trainer, storage)
    if trainer.is_global_zero:
        as_stored = config.merge({}, content, storage.folder.resolve())
        record_trust(as_stored, as_stored)
    try:
        with suppress(checkpoints.Abandoned):
            trainer.fit(control, ckpt_path=start, weights_only=True)
    except Exception as error:
        # An infeasible fit has its summary, which is printed below and names the constraints.
        if not (isinstance(error, InputError) and str(error) == strategy.violation):
            if storage.used and (isinstance(error, SolveError) or _is_refusal(error)):
                # With a checkpoint written, this is a failed run and not a refused command.
                cause = "Out of memory." if out_of_memory(error) else error
                raise SolveError(f"{cause}\nThe last good state is in {storage.folder}") from error
            raise

    unfinished = strategy.stop_reason in (None, "max_time")
    if trainer.is_global_zero:
        if not report.summary:
            raise InputError("The `trainer` settings, such as `max_time`, leave no step to take.")
        print(console.describe(report.summary, strategy.warnings))
        print(f"Run: {storage.folder}")
        if unfinished:
            again = f"nncontrol train --resume {shlex.quote(str(storage.folder))}"
            again += " --distribute" * flags.distribute
            again += " --trainer.max_time null" * bool(strategy.stop_reason)
            print(f"Stopped after step {strategy.steps}. To continue: {again}", file=sys.stderr)
    if strategy.violation and not unfinished:
        return 1
    return 128 + keeper.signal if keeper.signal and strategy.stop_reason is None else 0


def _resume(flags: Namespace, study: Study, trainer: Any, storage: Storage) -> Path | None:
    """Checks the stored run, and hands its checkpoint to the storage if it has one."""
    folder.check_same_run(config.gather(flags.run), flags.settings, study.settings)
    if not (path := flags.run / CHECKPOINT_FILE).exists():
        return None
    storage.start = start = checkpoints.read_checkpoint(path)
    with console.plain_warnings():
        changed = stored.restore(study, start, flags.accept_changed_inputs)
    storage.step = (start["global_step"], None) if changed else checkpoints.step_of(start)
    if changed:
        reassess(start, study.strategy)
    # `trainer` may change, and Lightning would warn of each callback that is gone.
    for key in start["callbacks"].keys() - {callback.state_key for callback in trainer.callbacks}:
        del start["callbacks"][key]
    return path


def _is_refusal(error: BaseException) -> bool:
    ours = isinstance(error, NNControlError) and not isinstance(error, SolveError)
    return ours or out_of_memory(error)


def _trainer(
    strategy: Strategy, callbacks: list[Any], storage: Storage, options: dict[str, Any]
) -> Trainer:
    if with_bar := options.pop("enable_progress_bar", None) is not False:
        callbacks.insert(0, console.ProgressBar(strategy))
    theirs = options.pop("callbacks", None) or []
    theirs = theirs if isinstance(theirs, list) else [theirs]
    several = options.get("devices", 1) not in (1, "1", "auto") or options.get("num_nodes", 1) > 1
    if options.get("strategy", "ddp" if several else None) == "ddp":
        # Every process builds the same buffers, so there is no need to send them each step.
        options["strategy"] = DDPStrategy(forward_sync_buffers=False)
    steps = len(strategy.train_dataloader())
    standard = {
        # "auto" would pick a Mac's GPU, which has no float64.
        "accelerator": "cpu",
        "devices": 1,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": 20 if steps > 400 else 1,
        "enable_autolog_hparams": False,
    }
    try:
        return Trainer(
            **(standard | options),  # type: ignore[arg-type]
            callbacks=[strategy, *theirs, *callbacks],
            plugins=[storage],
            max_epochs=-1,
            logger=False,
            enable_checkpointing=any(isinstance(c, Checkpoint) for c in theirs),
            enable_progress_bar=with_bar,
        )
    except (ValueError, MisconfigurationException) as error:
        raise InputError(f"In `trainer`: {error}") from None


def _output(given: config.Located | None) -> Path:
    path = given.path() if given else Path("lightning_logs")
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
