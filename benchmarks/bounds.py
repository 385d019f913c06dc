"""The optimisers with thousands of active bounds, on one thread. Prints Markdown.

The problem is ½∫(u − d)² + (α/2)∫f² + β∫|f| with −Δu = f and |f| ≤ 30, for a P1 control. The
first table has β = 0, and gives SciPy's L-BFGS-B the same torch function. The second has
β = 1e-3, and writes |f| either as a norm or through f = f⁺ − f⁻.
"""

import sys
import time

from common import duration, print_machine, print_table, use_threads

STEPS = 50


def build(cells, alpha, beta=0.0, split=False):
    """The objective as a function of some fields, and a maker of their parameter groups."""
    import torch
    from ufl import SpatialCoordinate, TestFunction, dx, exp, grad, inner, pi, sin

    from nncontrol import fem, optim

    V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), cells), ("Lagrange", 1))
    u, f, v = fem.Function(V), fem.Function(V), TestFunction(V)
    x, y = SpatialCoordinate(V.mesh)
    wanted = sin(2 * pi * x) * sin(2 * pi * y) * exp(2 * x) / 6
    bcs = [fem.DirichletBC(V, 0.0, "boundary")]
    layer = fem.PDELayer((inner(grad(u), grad(v)) - f * v) * dx, u, [f], bcs)
    cost = fem.Functional(((u - wanted) ** 2 + alpha * f**2) / 2 * dx(degree=2), [u, f])
    mass = V.mass_matrix()
    areas = torch.from_numpy(mass.sum(axis=1).A1)

    def objective(*fields):
        source = fields[0] - fields[1] if split else fields[0]
        value = cost(layer(source), source)
        if split:
            return value + beta * areas @ sum(fields)
        return value + beta * optim.norm((areas * source)[:, None], dim=1) if beta else value

    def groups():
        bounds = {"lower": 0 if split else -30, "upper": 30, "metric": mass}
        fields = [torch.zeros(V.dim, dtype=torch.float64) for _ in range(1 + split)]
        return [{"params": [field.requires_grad_()], **bounds} for field in fields]

    objective(*(group["params"][0] for group in groups())).backward()  # compiles and factorises
    return objective, groups


def ours(optimizer_class, objective, groups, steps):
    from nncontrol.optim import Objective

    optimizer, start, taken = optimizer_class(groups), time.process_time(), 0
    fields = [group["params"][0] for group in groups]
    while taken < steps and not optimizer.stop_reason:
        loss, taken = optimizer.step(lambda: objective(*fields)), taken + 1
    return time.process_time() - start, taken, float(Objective.of(loss))


def scipys(objective, size, steps):
    import numpy as np
    import torch
    from scipy.optimize import Bounds, minimize

    def function(x):
        loss = objective(field := torch.from_numpy(x).requires_grad_())
        return loss.item(), torch.autograd.grad(loss, field)[0].numpy()

    options, start = {"maxiter": steps, "ftol": 0, "gtol": 0}, time.process_time()
    given = {"jac": True, "method": "L-BFGS-B", "bounds": Bounds(-30, 30), "options": options}
    result = minimize(function, np.zeros(size), **given)
    return time.process_time() - start, result.nit, result.fun


def against_scipy(cells):
    from nncontrol import optim

    objective, groups = build(cells, alpha=1e-8)
    size, runs = (cells + 1) ** 2, []
    for _ in range(3 if size < 50_000 else 1):
        mine = ours(optim.LBFGS, objective, found := groups(), STEPS)
        runs.append((mine, scipys(objective, size, mine[1])))
    (seconds, steps, loss), (theirs, _, their_loss) = map(min, zip(*runs, strict=True))
    active = int((found[0]["params"][0].abs() == 30).sum())
    times = duration(seconds), duration(theirs), f"{seconds / theirs:.2f}×"
    return f"{size:,}", f"{active:,}", steps, *times, f"{loss:.8e}", f"{their_loss:.8e}"


def sparse_control(cells, split):
    from nncontrol import optim

    objective, groups = build(cells, alpha=1e-7, beta=1e-3, split=split)
    seconds, steps, loss = ours(optim.NewtonCG, objective, groups(), 100)
    reference = build(cells, alpha=1e-7, beta=1e-3, split=True)
    theirs, their_steps, their_loss = ours(optim.LBFGS, reference[0], reference[1](), 1000)
    cell = [f"{(cells + 1) ** 2 * (1 + split):,}", "f⁺ − f⁻" if split else "norm"]
    newton = steps, duration(seconds), f"{loss:.10e}"
    return *cell, *newton, their_steps, duration(theirs), f"{their_loss:.10e}"


def main():
    use_threads(1)
    print_machine()
    quick = "--quick" in sys.argv
    header = ["values", "on a bound", "steps", "`LBFGS`", "SciPy", "ratio", "loss", "SciPy's"]
    sizes = (31, 99) if quick else (31, 77, 99, 315)
    print_table("Bounded L-BFGS with a mass matrix", header, map(against_scipy, sizes))
    header = ["values", "L1 as", "Newton steps", "time", "loss", "L-BFGS steps", "time", "loss"]
    sizes = (16, 32) if quick else (8, 16, 32, 64, 128)
    rows = (sparse_control(cells, split) for split in (True, False) for cells in sizes)
    print_table("An L1 cost with bounds", header, rows)


if __name__ == "__main__":
    main()
