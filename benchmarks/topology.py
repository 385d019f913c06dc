"""A whole topology optimisation beside dolfin-adjoint with IPOPT, on one thread. Prints Markdown.

Both solve examples/topology/heat.py. The peer runs first, and we run until a design
that meets the constraint is at least as good. The times are processor times, without set-up.
The peer has no continuation in the penalty, so we run both without it and with the example's.
"""

import json
import logging
import runpy
import sys
import time
import warnings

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

# The tutorial's settings stop far from the optimum, since the objective is only about 1e-4.
SETTINGS = {"as in the tutorial": {"acceptable_tol": 1e-3}, "scaled": {"obj_scaling_factor": 1e6}}


def ours(cells, target, continuation):
    from pytorch_lightning import Trainer
    from pytorch_lightning.callbacks import LambdaCallback

    from nncontrol import Recipe
    from nncontrol.strategies import Phase, Strategy

    def check(*_):
        # The last correction onto the constraint costs a little more than its price.
        volume = strategy.point.constraints["volume"]
        loss = strategy.point.loss + 3 * volume["multiplier"] * 0.4 * volume["violation"]
        if strategy.phase is strategy.phases[-1] and loss <= target:
            strategy.stop("reached")

    problem = runpy.run_path(str(ROOT / "examples/topology/heat.py"))["Heat"](cells)
    density = problem.control.value()
    (problem.misfit(problem.control()) + problem.regularization(density)).backward()  # compiles
    problem.volume(density).backward()
    plan = [(2, 20), (3, 20)] * continuation + [(5, 400)]
    phases = [Phase(f"p{p}", Recipe("lbfgs", n), parameters={"penalty": p}) for p, n in plan]
    strategy = Strategy(problem, phases)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    callbacks = [strategy, LambdaCallback(on_train_batch_end=check)]
    trainer = Trainer(callbacks=callbacks, accelerator="cpu", enable_model_summary=False, **quiet)
    start = time.process_time()
    trainer.fit(problem.control)
    return time.process_time() - start, strategy


def rows(cells, settings):
    path = install("ipopt", ["cyipopt-wheels==1.7.0.dev0"])
    options = json.dumps(SETTINGS[settings] | {"maximum_iterations": 100})
    peer = call("peers/topology.py", cells, options, python=LEGACY_PYTHON, PYTHONPATH=path)
    theirs = settings, f"{peer['loss']:.4e}", peer["solves"], duration(peer["seconds"])
    for continuation in (False, True):
        seconds, strategy = ours(cells, peer["loss"], continuation)
        first, loss = strategy.history["loss"][0], strategy.point.loss
        assert continuation or abs(first / peer["first"] - 1) < 1e-8, "not the same problem"
        ratio, solves = peer["seconds"] / seconds, sum(p.progress.solves for p in strategy.phases)
        as_good = loss <= peer["loss"] and not strategy.violation
        mine = "yes" if continuation else "no", f"{loss:.4e}", solves, duration(seconds)
        yield f"{cells} × {cells}", *theirs, *mine, f"{ratio:.1f}×" if as_good else "a worse design"


def main():
    use_threads(1)
    print_machine()
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", message=".*LeafSpec.*")
    if not LEGACY_PYTHON.exists():
        sys.exit("The peer needs legacy FEniCS: run scripts/setup_dolfin.sh.")
    result = ["objective", "solves", "time"]
    header = ["mesh", "IPOPT", *result, "our continuation", *result, "ratio"]
    sizes = [int(word) for word in sys.argv[1:]] or [100, 250]
    found = (row for n in sizes for settings in SETTINGS for row in rows(n, settings))
    print_table("Topology of a heat conductor", header, found)


if __name__ == "__main__":
    main()
