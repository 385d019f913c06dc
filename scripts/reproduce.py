"""Runs the paper's nine problems with its recipes, and prints the results beside the paper's."""

import argparse
import contextlib
import io
import json
import shutil
import sys
from pathlib import Path

from nncontrol import cli, load


def misfit(run: Path, summary: dict) -> tuple[str, float]:
    return f"misfit {summary['misfit']:.3g}", summary["misfit"]


def force(run: Path, summary: dict) -> tuple[str, float]:
    (f,) = summary["control"]
    return f"f = {f:.9f} at step {summary['steps']}", abs(f + 1)


def fin(run: Path, summary: dict) -> tuple[str, float]:
    control = load(run).control
    error = (control.value() / control.truth - 1).abs().max().item()
    text = f"misfit {summary['misfit']:.3g}, parameters within {100 * error:.2f} %"
    return text, max(summary["misfit"], error)


def drag(run: Path, summary: dict) -> tuple[str, float]:
    return f"C_D² = {summary['misfit']:.2g}", summary["misfit"]


def modulus(run: Path, summary: dict) -> tuple[str, float]:
    (mu,) = summary["control"]
    return f"μ = {mu:,.0f} at step {summary['steps']}", abs(mu / 5e5 - 1)


def error(run: Path, summary: dict) -> tuple[str, float]:
    return f"`control_mse` {summary['control_mse']:.2e}", summary["control_mse"]


# The command's arguments, the paper's result, what to measure, and the most that it may be.
ROWS = [
    ("poisson_scalar", "f = -0.999999583 at step 55", force, 2e-6),
    ("poisson_vector", "misfit 2.15e-05", misfit, 3e-5),
    ("heat_spacetime", "misfit 0.0103", misfit, 0.012),
    ("heat_initial", "misfit 0.000805", misfit, 1e-3),
    ("thermal_fin", "misfit 0.014, parameters within 0.94 %", fin, 0.015),
    ("nonlinear_heat", "misfit 0.0393", misfit, 0.0393),
    ("navier_stokes", "C_D² about 1e-08", drag, 1e-5),
    ("fsi", "μ = 499,225 at step 16", modulus, 0.0025),
    ("diffusion --strategy data", "about 3.9e-04", error, 7e-4),
    ("diffusion --strategy physics", "9.2e-03", error, 9.2e-3),
    ("diffusion --strategy mixed", "2.8e-04", error, 5e-4),
]
PICTURES = {
    "poisson_scalar": "parameters",
    "poisson_vector": "f",
    "heat_initial": "u0",
    "nonlinear_heat": "u0",
    "diffusion": "kappa",
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="lightning_logs", help="where the runs go")
    parser.add_argument(
        "--pictures", type=Path, help="copy a figure of each problem to this folder"
    )
    given = parser.parse_args()
    output = given.output
    print("| `--problem` | paper | nncontrol | reached |\n|---|---|---|---|")
    missed = 0
    for words, paper, measure, most in ROWS:
        quiet = ["--output", output, "--trainer.enable_progress_bar", "false"]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if status := cli.main(["train", "--problem", *words.split(), *quiet]):
                return status
        run = Path(printed.getvalue().rpartition("Run: ")[2].strip())
        ours, size = measure(run, json.loads((run / "summary.json").read_text()))
        missed += size > most
        if given.pictures:
            name = run.parent.name
            figure = run / "figures" / f"{PICTURES.get(name, 'state')}.png"
            shutil.copy(figure, given.pictures / f"{name}.png")
        print(f"| `{words}` | {paper} | {ours} | {'no' if size > most else 'yes'} |", flush=True)
    print(f"\nThe runs and their figures are in {output}.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
