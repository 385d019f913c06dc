"""nncontrol beside its peers, on the same meshes and threads. Prints Markdown.

Each row trains by the paper's recipe and keeps the iterates. Then we and each peer, one process at
a time, compute the loss and its gradient along them; the network and the optimiser's update, which
are torch's on both sides, are left out. The first iterate is not timed: it warms up, and the peer
must match our state, loss and gradient there. The losses of the timed steps are compared too.

A peer that starts Newton from its last state takes every step. The others cost the same at each,
so the slow ones take evenly spaced steps.
"""

import argparse
import json
import os
import pty
import subprocess
import sys
import tempfile
import termios
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple

from common import (
    LEGACY_PYTHON,
    ROOT,
    call,
    duration,
    install,
    print_machine,
    print_table,
    use_threads,
)

TENSORMESH_PACKAGES = ["tensormesh-fem==0.2.1", "torch-sla==0.4.0", "psutil==7.2.2", "toml==0.10.2"]
PEER_NAMES = {
    "fenics_problems": "FEniCS",
    "finite_differences": "torch_sparse_solve",
    "tensormesh_diffusion": "TensorMesh",
}


class Row(NamedTuple):
    problem: str
    peers: tuple[str, ...]
    steps: int
    stride: int = 1
    options: tuple[str, ...] = ()
    tolerance: float = 1e-8
    rounds: int = 1


DIFFUSION = ("fenics_problems.Diffusion", "tensormesh_diffusion.Diffusion")
ROWS = {
    "diffusion": Row("diffusion", DIFFUSION, 1000, 5, rounds=3),
    "diffusion_128": Row("diffusion", DIFFUSION, 100, 5, ("cells=128",)),
    "diffusion_400": Row("diffusion", DIFFUSION, 12, 4, ("cells=400",)),
    "thermal_fin": Row("thermal_fin", ("fenics_problems.ThermalFin",), 100),
    "nonlinear_heat": Row("nonlinear_heat", ("fenics_problems.NonlinearHeat",), 100, 10),
    "navier_stokes": Row("navier_stokes", ("fenics_problems.NavierStokes",), 50),
    "fsi": Row("fsi", ("fenics_problems.FluidStructure",), 50, tolerance=1e-6),
    "heat_spacetime": Row("heat_spacetime", ("finite_differences.HeatSpacetime",), 1000, 4),
    "heat_initial": Row("heat_initial", ("finite_differences.HeatInitial",), 500, 4),
}
PROGRAMS = ("lightning", "process", "help", "accuracy_diffusion", "accuracy_fsi", "ddp")


def call_peer(peer, *arguments):
    if peer.startswith("tensormesh"):
        return call("theirs.py", *arguments, PYTHONPATH=install("tensormesh", TENSORMESH_PACKAGES))
    return call("theirs.py", *arguments, python=LEGACY_PYTHON)


@cache
def compare(name, most_steps):
    """Our timings, and each peer's by its name."""
    row, peers = ROWS[name], {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.npz"
        call("ours.py", "record", path, row.problem, min(row.steps, most_steps), *row.options)
        # A shared machine's speed drifts, so we are timed before and after each run of a peer.
        ours = [call("ours.py", "replay", path)]
        losses = ours[0]["losses"]
        for peer in row.peers * row.rounds:
            theirs = call_peer(peer, path, peer, row.stride, row.tolerance)
            pairs = zip(theirs["indices"], theirs["losses"], strict=True)
            drift = [abs(losses[i] - loss) / max(losses) for i, loss in pairs]
            if not all(value <= 100 * row.tolerance for value in drift):
                sys.exit(f"{peer} leaves our losses during the run, by {max(drift):.1e}.")
            peers.setdefault(PEER_NAMES[peer.split(".")[0]], []).append(theirs)
            ours.append(call("ours.py", "replay", path))
    solver = {"solver_seconds": mean(run["solver_seconds"] for run in ours)}
    return average(ours) | solver, {name: average(runs) for name, runs in peers.items()}


def average(runs):
    steps = zip(*(run["seconds"] for run in runs), strict=True)
    return runs[0] | {"seconds": [mean(step) for step in steps]}


def step_row(name, most_steps):
    ours, peers = compare(name, most_steps)
    step, share = mean(ours["seconds"]), ours["solver_seconds"] / sum(ours["seconds"])
    ratio = min(mean(theirs["seconds"]) for theirs in peers.values()) / step
    return [
        f"`{name}`",
        f"{len(ours['seconds'])} / {min(len(theirs['seconds']) for theirs in peers.values())}",
        duration(step),
        ", ".join(f"{peer} {duration(mean(theirs['seconds']))}" for peer, theirs in peers.items()),
        f"{ratio:.1f}×",
        f"{share:.0%}",
        f"{max(theirs['difference'] for theirs in peers.values()):.0e}",
    ]


def train(*arguments):
    """The seconds that `scripts/train.py` takes on a terminal, and its summary if it wrote one."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, ROOT / "scripts/train.py", "--output", folder]
        screen, terminal = pty.openpty()
        termios.tcsetwinsize(terminal, (24, 100))
        start, shown = time.perf_counter(), b""
        process = subprocess.Popen(
            [*command, *map(str, arguments)], stdout=terminal, stderr=terminal
        )
        os.close(terminal)
        # On Linux, reading from a terminal that has closed is an error.
        with suppress(OSError):
            while text := os.read(screen, 1 << 16):
                shown += text
        os.close(screen)
        if process.wait():
            sys.exit(shown.decode(errors="replace"))
        seconds = time.perf_counter() - start
        summaries = [json.loads(path.read_text()) for path in Path(folder).rglob("summary.json")]
    return seconds, summaries[0] if summaries else None


@cache
def plain_script(steps):
    """The mixed recipe on FEniCS, after a short run has compiled its forms."""
    call("peers/mixed_recipe.py", 1, python=LEGACY_PYTHON)
    start = time.perf_counter()
    result = call("peers/mixed_recipe.py", steps, python=LEGACY_PYTHON)
    return time.perf_counter() - start, result


def speed_up(what, ours, theirs):
    if ours is None:
        return [what, "never", duration(theirs), ""]
    return [what, duration(ours), duration(theirs), f"{theirs / ours:.1f}×"]


def program_row(name, most_steps):
    steps = min(1000, most_steps)
    if name == "help":
        seconds = median(train("--help")[0] for _ in range(3))
        return ["`--help`", duration(seconds), "", ""]
    if name == "lightning":
        call("ours.py", "plain_loop", 1)
        runs = [
            (call("ours.py", "plain_loop", steps), train("--strategy=physics", "--steps", steps)[1])
            for _ in range(3)
        ]
        plain = mean(seconds for seconds, _ in runs)
        step = mean(summary["train_seconds"] / summary["steps"] for _, summary in runs)
        what = "A step with Lightning, its logs and its progress bar, against a plain loop"
        return [what, duration(step), duration(plain), f"{1e3 * (step - plain):+.2f} ms"]
    if name == "process":
        call("ours.py", "plain_loop", 1)
        ours = train("--strategy", "mixed", "--steps", steps, "--pretrain.steps", steps)[0]
        what = "`train.py --strategy mixed` with figures, against a plain script on FEniCS"
        return speed_up(what, ours, plain_script(steps)[0])
    if name == "ddp":
        run = "--config", ROOT / "configs/diffusion_sources.yaml", "--steps", min(10, most_steps)
        one, two = (train(*run, "--trainer.devices", n)[1]["train_seconds"] for n in (1, 2))
        what = "Training on 16 experiments with two processes, against one"
        return [what, duration(two), duration(one), f"{one / two:.1f}×"]
    if name == "accuracy_diffusion":
        peer = plain_script(steps)[1]
        theirs, note = peer["train_seconds"], f", which ends at {peer['control_mse']:.1e}"
        goal = "`diffusion` to a `control_mse` of 2.8e-4 and a misfit of 0.019"
    else:
        # Along the same iterates, the peer's steps are its own run of the paper's recipe.
        theirs = sum(compare("fsi", most_steps)[1]["FEniCS"]["seconds"])
        goal, note = "`fsi` to μ within 775", ", both less their first solve"
    ours = call("ours.py", "to_accuracy", name.removeprefix("accuracy_"))
    counts = " + ".join(map(str, ours["steps"]))
    what = f"{goal}: {counts} Gauss-Newton steps, against the paper's recipe on FEniCS{note}"
    return speed_up(what, ours["seconds"], theirs)


def gradient_row(what, script, sizes):
    ours = call(script, "ours", *sizes, 50)
    theirs = call(script, "theirs", *sizes, 3, python=LEGACY_PYTHON)
    mine, other = ([x for level in side["gradient"] for x in level] for side in (ours, theirs))
    difference = max(abs(a - b) for a, b in zip(mine, other, strict=True)) / max(map(abs, other))
    difference = max(difference, abs(ours["cost"] / theirs["cost"] - 1))
    if not difference < 1e-8:
        sys.exit(f"dolfin-adjoint's cost or gradient differs from ours by {difference:.1e}.")
    return [*speed_up(what, ours["seconds"], theirs["seconds"]), f"{difference:.0e}"]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    known = [*ROWS, "time_control", "mixed_poisson", *PROGRAMS]
    parser.add_argument(
        "rows", nargs="*", metavar="ROW", help=f"default: all of {', '.join(known)}"
    )
    parser.add_argument("--steps", type=int, default=1000, help="cut runs short, for a trial")
    parser.add_argument("--threads", type=int, default=1, help="on both sides (default: 1)")
    options = parser.parse_args()
    chosen = options.rows or known
    if unknown := set(chosen) - set(known):
        parser.error(f"unknown row {unknown.pop()}; choose from {', '.join(known)}")
    subprocess.run([ROOT / "scripts/setup_dolfin.sh"], check=True, stdout=sys.stderr)
    use_threads(options.threads)

    print_machine()
    if options.steps < 1000:
        print(f"\nA trial: runs were cut to {options.steps} steps, so the ratios mean little.")
    if names := [name for name in chosen if name in ROWS]:
        header = ["problem", "steps timed, ours / peer", "nncontrol", "peers", "faster by"]
        header += ["share in the solver", "difference"]
        rows = (step_row(name, options.steps) for name in names)
        print_table("One step: solve and gradient", header, rows)
    header = ["size", "nncontrol", "dolfin-adjoint", "faster by", "difference"]
    if "time_control" in chosen:
        rows = (
            gradient_row(f"{n} × {n} squares, {steps} steps", "time_control.py", (n, steps))
            for n, steps in [(8, 20), (32, 50)]
        )
        print_table("The time-distributed control problem: cost and gradient", header, rows)
    if "mixed_poisson" in chosen:
        rows = (
            gradient_row(f"{n} × {n} squares, RT{degree}", "mixed_poisson.py", (n, degree))
            for n, degree in [(32, 1), (128, 1), (64, 2)]
        )
        print_table("Mixed Poisson: cost and gradient", header, rows)
    if names := [name for name in chosen if name in PROGRAMS]:
        rows = (program_row(name, options.steps) for name in names)
        print_table("Whole runs", ["what", "nncontrol", "baseline", "result"], rows)


if __name__ == "__main__":
    main()
