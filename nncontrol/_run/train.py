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
from threadpoolctl import threadpool_limits

from nncontrol._core.errors import InputError, NNControlError, SolveError, out_of_memory
from nncontrol._core.lightning import check_packages
from nncontrol._io.files import write_atomically
from nncontrol._io.yaml import parse_yaml
from nncontrol._mpi.world import current
from nncontrol._run import checkpoints, config, console, folder, stored
from nncontrol._run.build import Study
from nncontrol._run.checkpoints import CHECKPOINT_FILE, INPUTS_KEY, Safekeeper, Storage
from nncontrol._run.distribute import distribute
from nncontrol._run.trainer import TrainerSettings
from nncontrol._run.trust import record_trust
from nncontrol.report import SUMMARY_FILE, Report
from nncontrol.strategies import Strategy, check_fit, check_trainer, reassess


def main(flags: Namespace) -> int:
    if flags.petsc_options and not flags.distribute:
        raise InputError("`--petsc_options` needs `--distribute`, without which PETSc is not used.")
    with ExitStack() as stack:
        if flags.distribute:  # The first rank speaks for all, and an error on any ends them all.
            if distribute(flags.petsc_options):
                sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
            stack.enter_context(current().together("finish the run"))
        study, asked = _set_up(flags)
        if flags.print_config:
            print(config.dump(study.settings), end="")
            return 0
        return _train(flags, study, asked, stack)


def _set_up(flags: Namespace) -> tuple[Study, TrainerSettings]:
    settings, permits = flags.settings, (flags.trust, flags.accept_changed_inputs)
    if flags.run and settings.get("name") not in (None, flags.run.resolve().name):
        raise InputError("A resumed run keeps its `name`. To change that, move its folder.")
    with console.plain_warnings() as said:
        if flags.run is not None:
            stored.check_code(flags.run, settings, *permits)
        # To train from a config is to run it, as a script. To look at a run's config is not.
        for path in flags.config if flags.config and flags.print_config else ():
            if any((path.parent / name).exists() for name in (CHECKPOINT_FILE, SUMMARY_FILE)):
                stored.check_code(path.parent, settings, *permits, config.gather(None, [path]))
        asked = TrainerSettings(settings.get("trainer", {}))
        study = Study(settings)
    study.strategy.warnings += said
    study.settings.setdefault("error_bars", None)
    if settings.get("checkpoint_seconds") is None:
        study.settings["checkpoint_seconds"] = 60
    return study, asked


def _train(flags: Namespace, study: Study, asked: TrainerSettings, stack: ExitStack) -> int:
    strategy, control = study.strategy, study.strategy.problem.control
    text = config.dump(study.settings)
    # Past the limits of a config, this is refused, since the run could never be opened again.
    content = parse_yaml(text, "The run's config")
    for name in ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    report = Report(error_bars=study.settings["error_bars"])
    # One logger's arguments may hold a key, which is nothing for the others.
    settings = config.flat(config.merge({}, content, Path()))
    report.settings = {key: value for key, value in settings if key != "trainer.logger"}
    storage = Storage({INPUTS_KEY: study.inputs}, text)
    keeper = Safekeeper(study, storage, report)
    trainer = _trainer(strategy, [keeper, report], storage, asked)
    check_packages(trainer)
    check_trainer(trainer, strategy.problem)
    check_fit(trainer, len(strategy.train_dataloader()))

    def worth_keeping(error: BaseException) -> bool:
        return storage.used or (strategy.steps > 0 and not flags.run and not _is_refusal(error))

    stack.enter_context(warnings.catch_warnings())
    # The first is torch's, about Lightning 2.6, and the next is false for a frozen generator.
    # The summary has the others.
    for message in (
        ".*LeafSpec.*",
        ".* in eval mode at the start",
        ".*constraints.*: `",
        "The misfit couples",
        ".*The result has the weight",
        ".*The mesh stays",
    ):
        warnings.filterwarnings("ignore", message=message)
    # Idle BLAS threads spin, and take the cores from torch and from the factorisation.
    stack.enter_context(threadpool_limits(1, "blas"))
    if trainer.is_global_zero:
        parent = _output(flags.settings.get("output")) / strategy.problem.display_name
        place = folder.occupied(flags.run, parent, flags.settings.get("name"), worth_keeping)
        storage.folder = report.folder = stack.enter_context(place)
        if flags.run is None:
            write_atomically(storage.folder / config.CONFIG_FILE, text.encode())
    start = flags.run and _resume(flags, study, trainer, storage)
    if trainer.is_global_zero:
        trainer.loggers = asked.loggers(storage.folder)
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
    strategy: Strategy, callbacks: list[Any], storage: Storage, asked: TrainerSettings
) -> Trainer:
    lightning, options = asked.package, dict(asked.options)
    if with_bar := options.pop("enable_progress_bar", None) is not False:
        callbacks.insert(0, console.ProgressBar(strategy))
    theirs = config.listed(options.pop("callbacks", None))
    several = options.get("devices", 1) not in (1, "1", "auto") or options.get("num_nodes", 1) > 1
    if options.get("strategy", "ddp" if several else None) == "ddp":
        # Every process builds the same buffers, so there is no need to send them each step.
        options["strategy"] = lightning.strategies.DDPStrategy(forward_sync_buffers=False)
    steps = sum(phase.recipe.steps for phase in strategy.phases)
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
        return lightning.Trainer(
            **(standard | options),
            callbacks=[strategy, *theirs, *callbacks],
            plugins=[storage],
            max_epochs=-1,
            logger=False,
            enable_checkpointing=any(isinstance(c, lightning.callbacks.Checkpoint) for c in theirs),
            enable_progress_bar=with_bar,
        )
    except (ValueError, lightning.utilities.exceptions.MisconfigurationException) as error:
        raise InputError(f"In `trainer`: {error}") from None


def _output(given: config.Located | None) -> Path:
    path = given.path() if given else Path("lightning_logs")
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
