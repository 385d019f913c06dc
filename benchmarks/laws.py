"""A network as a law: beside a formula in UFL, beside the peers, and its memory. Prints Markdown.

A step is the solve and the gradient of mean(u²) by the parameters, along ten steps of Adam. Each
network has 16 tanh units. The peers get the same mesh and iterates, and must match our gradient.
"""

import json
import sys
import tempfile
import time
from statistics import mean

import numpy as np
from common import (
    LEGACY_PYTHON,
    call,
    duration,
    install,
    peak_megabytes,
    print_machine,
    print_table,
    use_threads,
)

# The problem, its cells along a side, its peer, and how many times faster we should be.
CASES = [
    ("conductivity", 32, "dolfin-adjoint"),
    ("conductivity", 128, "dolfin-adjoint"),
    ("energy", 6, "torch-fem"),
    ("energy", 12, "torch-fem"),
]


def build(problem, cells, with_network):
    """The solve as a function of nothing, what it depends on, and the mesh."""
    import torch
    import ufl
    from torch import nn
    from ufl import dx, grad, inner

    from nncontrol import fem

    torch.manual_seed(0)
    heat = problem == "conductivity"
    network = nn.Sequential(nn.Linear(2 - heat, 16), nn.Tanh(), nn.Linear(16, 1)).double()
    if heat:
        mesh = fem.Mesh.rectangle((0, 0), (1, 1), cells)
    else:
        mesh = fem.Mesh.box((0, 0, 0), (1, 1, 1), cells)
    V = fem.FunctionSpace(mesh, ("Lagrange", 1, () if heat else (3,)))
    u, v, p = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh, shape=2)

    def law(*operands):
        return (
            fem.Law(network, *operands) if with_network else p[0] * ufl.tanh(p[1] * sum(operands))
        )

    if heat:
        form = (ufl.exp(law(u)) * inner(grad(u), grad(v)) - 10 * v) * dx(degree=2)
    else:
        F = ufl.Identity(3) + grad(u)
        i, j = inner(F, F) - 3, ufl.det(F) - 1
        energy = i / 2 - ufl.ln(1 + j) + j**2 + 0.1 * law(i, j)
        form = ufl.derivative(energy * dx(degree=1), u, v) - 0.1 * v[2] * dx
    bcs = [fem.DirichletBC(V, 0.0, "boundary" if heat else "left")]
    layer = fem.PDELayer(form, u, [] if with_network else [p], bcs)
    numbers = torch.tensor([0.3, 0.8], dtype=torch.float64, requires_grad=True)
    if with_network:
        return layer, list(network.parameters()), mesh
    return lambda: layer(numbers), [numbers], mesh


def clock_the_module():
    """Adds up the time in the module and in torch's passes back through it."""
    import torch

    spent = [0.0]

    def timed(function):
        def run(*arguments, **options):
            spent[0] -= time.perf_counter()
            result = function(*arguments, **options)
            spent[0] += time.perf_counter()
            return result

        return run

    torch.nn.Sequential.forward = timed(torch.nn.Sequential.forward)
    torch.autograd.grad = timed(torch.autograd.grad)
    return spent


def ours(problem, cells, with_network, steps, path=None):
    import torch
    from torch.nn.utils import parameters_to_vector as vector

    solve, parameters, mesh = build(problem, int(cells), int(with_network))
    optimizer, spent, records = torch.optim.Adam(parameters, 0.003), clock_the_module(), []
    for _ in range(1 + int(steps)):
        optimizer.zero_grad()
        spent[0], start = 0.0, time.perf_counter()
        solve().square().mean().backward()
        seconds = time.perf_counter() - start
        gradient = vector(parameter.grad for parameter in parameters)
        records.append((seconds, spent[0], vector(parameters).detach(), gradient))
        optimizer.step()
    seconds, module, iterates, gradients = zip(*records, strict=True)
    if path:
        arrays = {"iterates": np.stack(iterates), "gradients": np.stack(gradients)}
        np.savez(path, points=mesh.points, cells=mesh.cells, **arrays)
    return {"seconds": mean(seconds[1:]), "module": mean(module[1:])}


def memory(cells, with_network):
    """The peak of two steps, beyond that of the same on a tiny mesh."""
    ours("conductivity", 2, with_network, 1)
    before = peak_megabytes()
    ours("conductivity", cells, with_network, 1)
    return peak_megabytes() - before


def theirs(problem, path):
    from peers import laws

    run, seconds, differences = np.load(path), [], []
    gradient = getattr(laws, problem)(run["points"], run["cells"])
    for parameters, expected in zip(run["iterates"], run["gradients"], strict=True):
        start = time.perf_counter()
        found = gradient(parameters)
        seconds.append(time.perf_counter() - start)
        differences.append(np.abs(found - expected).max() / np.abs(expected).max())
    if max(differences) > 1e-6:
        sys.exit(f"The peer's gradient differs from ours by {max(differences):.0e}.")
    return {"seconds": mean(seconds[1:]), "difference": max(differences)}


def step_row(problem, cells, peer):
    where = {"python": LEGACY_PYTHON}
    if peer == "torch-fem":
        where = {"PYTHONPATH": install("torch-fem", ["torch-fem==0.14.0"])}
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        law = call("laws.py", "ours", problem, cells, 1, 10, file.name)
        formula = call("laws.py", "ours", problem, cells, 0, 10)["seconds"]
        other = call("laws.py", "theirs", problem, file.name, **where)
    beyond, ratio = (law["seconds"] - law["module"]) / formula, other["seconds"] / law["seconds"]
    return [
        f"{problem}, {cells}{'²' if problem == 'conductivity' else '³'}",
        *map(duration, (law["seconds"], law["module"], formula)),
        f"{beyond:.1f}×",
        f"{peer} {duration(other['seconds'])}",
        f"{ratio:.1f}×",
        f"{other['difference']:.0e}",
    ]


def memory_row(with_network):
    small, large = (call("laws.py", "memory", cells, with_network) for cells in (200, 632))
    name = "a network" if with_network else "a formula"
    return name, f"{small:.0f} MB", f"{large:.0f} MB", f"{large / small:.1f}×"


def main():
    use_threads(1)
    print_machine()
    header = ["problem", "network", "of which the module", "formula", "the rest over the formula"]
    header += ["peer", "faster by", "difference"]
    print_table("One step with a law", header, (step_row(*case) for case in CASES))
    header = ["conductivity", "80,000 cells", "800,000 cells", "growth"]
    print_table("Memory of a law", header, map(memory_row, (0, 1)))


if __name__ == "__main__":
    if sys.argv[1:]:
        commands = {f.__name__: f for f in (ours, theirs, memory)}
        print(json.dumps(commands[sys.argv[1]](*sys.argv[2:])))
    else:
        main()
