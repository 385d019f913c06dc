"""Runs the paper's problems and the examples at full size, beside the results stated for them."""

import argparse
import contextlib
import io
import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

from nncontrol import cli, load

FOLDER = Path(__file__).resolve().parents[1] / "examples"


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


def law(run: Path, summary: dict) -> tuple[str, float]:
    (found,) = summary["laws"].values()
    return f"{100 * found['relative_error']:.2g} %", found["relative_error"]


def objective(run: Path, summary: dict) -> tuple[str, float]:
    return f"{summary['loss']:.4g}", summary["loss"]


def frequency(run: Path, summary: dict) -> tuple[str, float]:
    hertz = math.sqrt(summary["eigenvalues"][0]) / (2 * math.pi)
    return f"{hertz:.0f} Hz", -hertz


def converter(run: Path, summary: dict) -> tuple[str, float]:
    text = "{transmission:.3f} dB, {reflection:.1f} dB, {feature} nm".format(**summary)
    met = summary["transmission"] > -0.02 and summary["feature"] >= 90
    return text, summary["reflection"] if met else math.inf


def surrogate(run: Path, summary: dict) -> tuple[str, float]:
    errors = [100 * summary[way]["state"] for way in ("data", "derivatives", "residual")]
    solves = [summary[way]["lbfgs"] for way in ("derivatives", "none")]
    text = "{:.1f}, {:.1f} and {:.1f} %, {:.0f} of {:.0f} solves".format(*errors, *solves)
    met = all(ours < most for ours, most in zip(errors, (6, 2, 4.5), strict=True))
    return text, solves[0] / solves[1] if met else math.inf


# The command's arguments, the stated result, what to measure, and the most that it may be.
PAPER = [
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
# Designs have many local minima, and rounding can lead to another.
EXAMPLES = [
    ("laws/steel.py", "0.28 %", law, 0.005),
    ("laws/hyperelastic.py", "0.10 %", law, 0.002),
    ("laws/reaction.py", "2.1 %", law, 0.035),
    ("hardening.py", "1.1 %", law, 0.02),
    ("shapes/poisson.py", "-0.0938", objective, -0.0937),
    ("shapes/obstacle.py", "21.44", objective, 21.45),
    ("frequency.py", "196 Hz", frequency, -190),
    ("topology/cantilever.yaml", "84.5", objective, 87),
    ("topology/cantilever_network.yaml", "87.3", objective, 90),
    ("topology/double_pipe.yaml", "24.15", objective, 24.9),
    ("topology/heat.yaml", "6.38e-05", objective, 6.6e-5),
    ("topology/cantilever_3d.yaml", "1762", objective, 1815),
    ("python converter.py", "-0.003 dB, -50.4 dB, 100 nm", converter, -40),
    ("python surrogate.py", "4.7, 1.6 and 3.4 %, 29 of 54 solves", surrogate, 0.7),
]
PICTURES = {
    "poisson_scalar": "parameters",
    "poisson_vector": "f",
    "heat_initial": "u0",
    "nonlinear_heat": "u0",
    "diffusion": "kappa",
}


def train(words: str, output: str) -> Path:
    name, *flags = words.split()
    if name == "python":  # A script with a command line of its own.
        run = Path(output, Path(flags[0]).stem)
        command = [sys.executable, FOLDER / flags[0], "--output", run]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return run
    source = str(FOLDER / name) if "." in name else name
    flags += ["--config" if name.endswith(".yaml") else "--problem", source, "--output", output]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if status := cli.main(["train", *flags, "--trainer.enable_progress_bar", "false"]):
            sys.exit(status)
    return Path(printed.getvalue().rpartition("Run: ")[2].strip())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["paper", "examples"], help="run one of the two tables")
    parser.add_argument("--output", default="lightning_logs", help="where the runs go")
    parser.add_argument(
        "--pictures", type=Path, help="copy a figure of each of the paper's problems to this folder"
    )
    given, missed = parser.parse_args(), 0
    tables = {"paper": ("`--problem` | paper", PAPER), "examples": ("example | manual", EXAMPLES)}
    for key in [given.only] if given.only else tables:
        heading, rows = tables[key]
        print(f"| {heading} | nncontrol | reached |\n|---|---|---|---|")
        for words, stated, measure, most in rows:
            run = train(words, given.output)
            ours, size = measure(run, json.loads((run / "summary.json").read_text()))
            missed += size > most
            if given.pictures and rows is PAPER:
                name = run.parent.name
                figure = run / "figures" / f"{PICTURES.get(name, 'state')}.png"
                shutil.copy(figure, given.pictures / f"{name}.png")
            print(
                f"| `{words}` | {stated} | {ours} | {'no' if size > most else 'yes'} |", flush=True
            )
        print()
    print(f"The runs and their figures are in {given.output}.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
