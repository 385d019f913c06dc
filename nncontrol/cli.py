"""The command line: `nncontrol train`, `check`, `predict`, `sample`, `export` and `mesh`.

Each command is the function `main` of its module in `_run`. Only those modules import torch, so
that help and mistakes are answered at once.
"""

import argparse
import gc
import importlib
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import NoReturn

import nncontrol
from nncontrol._core.errors import InputError, NNControlError, SolveError, out_of_memory
from nncontrol._core.names import MISFITS, NETWORKS, OPTIMIZERS, PROBLEMS, SCHEDULERS, suggestion
from nncontrol._run import config

_OWN = "or your own as FILE.py:CLASS"
# Flags that are settings. They are here for the help, and are read as those with dots are.
_SETTINGS = {
    "problem": ("NAME", f"{', '.join(PROBLEMS)}, {_OWN} (default: diffusion)"),
    "strategy": ("NAME", "data, physics or mixed (default: the problem's)"),
    "network": ("NAME", f"for unknown fields and laws: {', '.join(NETWORKS)}, {_OWN}"),
    "misfit": ("NAME", f"{', '.join(MISFITS)}; the last two discount outliers"),
    "optimizer": ("NAME", f"of the last phase: {', '.join(OPTIMIZERS)}, or any torch class"),
    "steps": ("N", "the most steps of the last phase"),
    "tolerance": ("X", "stop at this misfit"),
    "scheduler": ("NAME", f"of its learning rate: {', '.join(SCHEDULERS)}, or any torch class"),
    "gradient_clip_val": ("X", "scale its gradients down to at most this norm"),
    "batch_size": ("N", "solve only N of the experiments at each step"),
    "patience": ("N", "stop after N validations with no gain on held-out data (default: 20)"),
    "refine": ("X", "refine the mesh until no reading moves by X sigma (or the objective by X)"),
    "max_dofs": ("N", "but keep the state to about N DoFs (default: 100000)"),
    "error_bars": ("BOOL", "estimate them (default: with measurements or gauss_newton)"),
    "seed": ("N", "the same seed gives the same result (default: 0)"),
    "output": ("DIR", "a run goes to DIR/<problem>/version_N (default: lightning_logs)"),
    "name": ("TEXT", "of the run's folder, in place of version_N"),
    "checkpoint_seconds": ("X", "time between checkpoints (default: 60)"),
}
_TRAIN_EPILOG = """\
Dotted flags reach further in:
  --problem.cells 80  --network.width 32  --optimizer.lr 0.01  --misfit.dof 3
  --pretrain.steps 200  --pretrain.optimizer lbfgs  --trainer.devices 2
  --priors.kappa.sigma 1  --priors.kappa.length 0.2 (for the control kappa)
  --scheduler.gamma 0.99  --phases.1.steps 50 (for a config with a list of phases)
  --trainer.logger CSVLogger  --trainer.logger.save_dir logs (beside TensorBoard)
What you leave out comes from the problem's recipe; --print_config shows it."""

_PREDICT_EPILOG = """\
Options for reading the table follow a dot: --points.decimal , --points.columns "[x, y]"
So do the problem's, if its files have moved: --problem.mesh FILE"""

_SAMPLE_EPILOG = """\
The same command goes on from the draws that are there, after an interruption or for more --draws.
If the problem's files have moved, say where to: --problem.mesh FILE"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status.

    That is 0 for success, 1 for a failed run, 2 for bad input, and 128 + N after signal N.
    """
    try:
        flags = _parse(arguments)
        return _command(flags.command).main(flags)
    except (NNControlError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1 if isinstance(error, SolveError | OSError) else 2
    except KeyboardInterrupt:
        return 130
    except (MemoryError, RuntimeError) as error:
        if not out_of_memory(error):
            raise
        print("error: Out of memory. Use a coarser mesh or a smaller network.", file=sys.stderr)
        return 2


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The flags, with the `settings` that result, and the options for `reading` a table."""
    flags, rest = _parser().parse_known_args(arguments)
    given = {k: text for k in _SETTINGS if (text := vars(flags).get(f"_{k}")) is not None}
    flags.reading = {}
    while rest:  # Flags with dots. Which there are depends on classes that are not imported yet.
        flag, equals, text = rest.pop(0).partition("=")
        name, dot, option = flag[2:].partition(".")
        name, of_run = (
            name.replace("-", "_"),
            "run" in flags and name in (*config.OF_PROBLEM, "phases"),
        )
        of_table = (flags.command, name, dot) == ("predict", "points", ".")
        if not flag.startswith("--"):
            raise InputError(f"Unexpected argument {flag!r}. See --help.")
        if not (flags.command == "train" or of_run or of_table):
            raise InputError(f"Unknown flag {flag}. See `nncontrol {flags.command} --help`.")
        if not equals and (not rest or rest[0].startswith("--")):
            switches = "print_config", "distribute", "trust", "accept_changed_inputs"
            hint = suggestion(name, switches)
            raise InputError(f"{flag} is unknown, or needs a value.{hint or ' See --help.'}")
        into, key = (flags.reading, option) if of_table else (given, name + dot + option)
        into[key] = text if equals else rest.pop(0)
    if "run" in flags:
        flags.settings = config.gather(flags.run, vars(flags).get("config") or [], given)
    return flags


def _command(name: str) -> ModuleType:
    """Spares the garbage collector the lasting objects of torch and Lightning: a second or two."""
    first = "torch" not in sys.modules and gc.isenabled()
    if first:
        gc.disable()
    module = importlib.import_module(f"nncontrol._run.{name}")
    if first:
        gc.freeze()
        gc.enable()
    return module


def _parser() -> _Parser:
    parser = _Parser(prog="nncontrol", description=nncontrol.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=nncontrol.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")

    def command(name: str, text: str, epilog: str = "") -> _Parser:
        return commands.add_parser(
            name,
            help=text,
            description=f"{text.capitalize()}.",
            epilog=epilog,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    train = command("train", "train a control and write a run's folder", _TRAIN_EPILOG)
    train.usage, add = "nncontrol train [options]", train.add_argument
    for name, (kind, text) in _SETTINGS.items():
        add(f"--{name}", dest=f"_{name}", metavar=kind, help=text)
    add("--config", metavar="FILE", type=Path, action="append", help="the same, in YAML")
    add("--print_config", action="store_true", help="print the whole config, and stop")
    add("--resume", dest="run", metavar="RUN", type=Path, help="continue the run in this folder")
    add("--distribute", action="store_true", help="share the mesh among the ranks of mpiexec")
    add("--petsc_options", metavar="TEXT", default="", help='for that, as in "-pc_type hypre"')

    check = command("check", "solve a run's result on a finer mesh, and compare")
    check.add_argument("run", metavar="RUN", type=Path, help="a run's folder")

    predict = command("predict", "evaluate a trained control and its state", _PREDICT_EPILOG)
    add = predict.add_mutually_exclusive_group().add_argument
    add("--points", metavar="FILE", type=Path, help="a table of x, y, z (and time)")
    add("--mesh", metavar="FILE", type=Path, help="a mesh (default: the run's own)")
    add("--operands", metavar="FILE", type=Path, help="a table of a law's operands")
    add = predict.add_argument
    add("run", metavar="RUN", type=Path, help="a run's folder")
    add("--time", metavar="T", type=float, help="one time (default: every level)")
    add("--experiments", metavar="FILE", type=Path, help="a table of new experiments' inputs")
    add("--law", metavar="NAME", help="which law, if there are several")
    add("--output", metavar="FILE", type=Path, help=".csv, .npz or .vtu (default: print a CSV)")

    sample = command("sample", "draw from the posterior of a run", _SAMPLE_EPILOG)
    add = sample.add_argument
    add("run", metavar="RUN", type=Path, help="a run's folder")
    add("--draws", metavar="N", type=int, help="how many each chain keeps (default: 1000)")
    add("--chains", metavar="N", type=int, help="how many chains (default: 4)")
    add("--seed", metavar="N", type=int, help="the same seed gives the same draws (default: 0)")
    add("--output", metavar="DIR", type=Path, help="(default: RUN/posterior)")

    export = command("export", "write a trained network as a model for use elsewhere")
    add = export.add_argument
    add("run", metavar="RUN", type=Path, help="a run's folder")
    add("--control", metavar="NAME", help="which one, if there are several")
    add("--output", metavar="FILE", type=Path, help=".pt2 or .onnx (default: RUN/NAME.pt2)")
    add("--float32", action="store_true", help="in single precision (default: double)")

    for add in (each.add_argument for each in (train, check, predict, sample, export)):
        add("--trust", action="store_true", help="let the code that the run names run, from now on")
        add(
            "--accept_changed_inputs",
            "--accept-changed-inputs",
            action="store_true",
            help="go on although an input has changed since the run was trained",
        )

    add = command("mesh", "describe a mesh file").add_argument
    add("file", metavar="FILE", type=Path)
    add("tags", metavar="TAGS", type=Path, nargs="*", help="files that hold its tags")
    add("--array", metavar="NAME", nargs="+", default=[], help="the data that are tags")
    add("--plot", metavar="PICTURE", type=Path, help="draw it with its tags")
    return parser
