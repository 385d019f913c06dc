"""The network of examples/family.py, against optimising each of its held-out cases alone.

python benchmarks/family.py [RUN]     # trains the example, unless given a run of it
"""

import sys
import tempfile
import time
from pathlib import Path

from common import ROOT, duration, print_machine, print_table, use_threads


def median_seconds(function, arguments):
    times = []
    for argument in arguments:
        started = time.process_time()
        function(argument)
        times.append(time.process_time() - started)
    return sorted(times)[len(times) // 2]


def optimise(problem, case, optimizer, goal):
    """One case from a zero source until its cost is down to `goal`, with no Trainer."""
    import torch

    source = torch.zeros(problem.layer.space.dim, dtype=torch.float64, requires_grad=True)
    search, costs = optimizer([{"params": [source], "metric": problem.metric}]), []

    def cost():
        value = problem.cost(problem.layer.pde(source, case), source, case)
        costs.append(value.item())
        return value

    while not costs or min(costs) > goal:
        assert not search.stop_reason
        search.step(cost)


def main(folder):
    import numpy as np
    import torch
    from peers.source_control import SourceControl

    import nncontrol
    from nncontrol import cli, controls, optim

    if len(sys.argv) < 2:
        cli.main(["train", "--problem", str(ROOT / "examples/family.py"), "--output", folder])
    run = nncontrol.load(sys.argv[1] if sys.argv[1:] else next(Path(folder).glob("*/*")))
    problem, space = run.problem, run.problem.layer.space
    field = controls.FieldControl(space)
    problem.metric = controls.parameter_groups(field, with_metric=True)[0]["metric"]
    cases = problem.cases[[int(name) for name in run.summary["held_out_experiments"]]]
    grid = space.to_meshio({})
    exact = SourceControl(grid.points[:, :2], grid.cells[0].data)
    assert np.array_equal(grid.points[:, :2], space.dof_coordinates)
    with torch.no_grad():
        sources = run.control.at(cases).numpy()
    least = np.array([exact.cost(exact.optimum(c), c) for c in cases.numpy()])
    excess = np.array(list(map(exact.cost, sources, cases.numpy()))) / least - 1
    idle = np.array([exact.cost(0 * sources[0], c) for c in cases.numpy()]) / least - 1
    print_table(
        f"Cost above the exact optimum, on {len(cases)} held-out cases",
        ["control", "median", "worst"],
        [
            ["the network", f"{np.median(excess):.2%}", f"{excess.max():.2%}"],
            ["none", f"{np.median(idle):.0%}", f"{idle.max():.0%}"],
        ],
    )

    def answer(rows):
        with torch.no_grad():
            for _ in range(20):
                problem.network(rows)

    def alone(optimizer, excess):
        return lambda i: optimise(problem, cases[i], optimizer, least[i] * (1 + excess))

    ours = median_seconds(lambda case: answer(case[None]), cases) / 20
    together = median_seconds(answer, [cases] * 9) / 20 / len(cases)
    rivals = {
        "`lbfgs`, to 0.01 % above the optimum": alone(optim.LBFGS, 1e-4),
        "`lbfgs`, to 2 % above the optimum": alone(optim.LBFGS, 0.02),
        "`newton_cg`, to 0.01 % above the optimum": alone(optim.NewtonCG, 1e-4),
        "SciPy, one direct solve of the optimality system": lambda i: exact.optimum(
            cases[i].numpy()
        ),
    }
    times = {name: median_seconds(rival, range(21)) for name, rival in rivals.items()}
    print_table(
        f"One case: the network answers in {duration(ours)}, or in {duration(together)} as one "
        f"of {len(cases)} at once",
        ["optimising it alone", "time", "the network is faster by"],
        ([k, duration(t), f"{t / ours:.0f}×"] for k, t in times.items()),
    )


if __name__ == "__main__":
    use_threads(1)
    print_machine()
    with tempfile.TemporaryDirectory() as temporary:
        main(temporary)
