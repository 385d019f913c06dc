"""Computations that must give the same numbers in one process and on many ranks.

Each returns tensors by name. Nothing here knows whether it is distributed.
"""

import numpy as np
import torch
import ufl
from pytorch_lightning import Trainer
from ufl import avg, div, dot, dx, grad, inner, jump

from nncontrol import Problem, Recipe, controls, fem, networks, optim
from nncontrol.data import DofData, Measurements
from nncontrol.strategies import PhysicsInformed

CASES = {}
P1 = ("Lagrange", 1)


def case(function):
    CASES[function.__name__] = function
    return function


def noise(*shape):
    return torch.rand(shape, dtype=torch.float64)


def plate(n=6, cell="triangle"):
    """A distorted square. Of triangles, its points and cells come in a random order."""
    random, mesh = np.random.default_rng(1), fem.Mesh.rectangle((0, 0), (1, 1), (n, n), cell)
    inside = (mesh.points * (1 - mesh.points)).min(axis=1, keepdims=True) > 0
    points = mesh.points + inside * random.uniform(-0.2, 0.2, mesh.points.shape) / n
    if cell != "triangle":
        return mesh.moved(points)
    order = random.permutation(len(points))
    cells = random.permutation(order.argsort()[np.array(mesh.cells)])
    sides = {"left": lambda x: x[:, 0] == 0, "right": lambda x: x[:, 0] == 1}
    corner = {"corner": lambda x: x.max(axis=1) < 0.3}
    return fem.Mesh(points[order], cells, facet_tags=sides, cell_tags=corner)


def diffusion(V, **options):
    u, v = fem.Function(V), ufl.TestFunction(V)
    kappa, f = fem.Function(V, name="kappa"), fem.Constant(V.mesh, name="f")
    residual = (kappa * inner(grad(u), grad(v)) - f * v) * dx
    return fem.PDELayer(residual, u, [kappa, f], [fem.DirichletBC(V, 0.0, "left")], **options)


def derivatives(function, *inputs, parameters=(), second=True):
    """The value, and the gradient and a Hessian product of a weighted sum of its cubes."""
    inputs = [x.clone().requires_grad_() for x in inputs]
    value, wanted = function(*inputs), [*inputs, *parameters]
    loss = (noise(*value.shape) * value**3).sum()
    slopes = torch.autograd.grad(loss, wanted, create_graph=second)
    found = {"value": value} | {f"gradient {i}": slope for i, slope in enumerate(slopes)}
    if second:
        bends = torch.autograd.grad(slopes, wanted, [noise(*x.shape) for x in wanted])
        found |= {f"curvature {i}": bend for i, bend in enumerate(bends)}
    return found


@case
def linear():
    V = fem.FunctionSpace(plate(), P1)
    return derivatives(diffusion(V), 1 + noise(2, V.dim), noise())


@case
def point_sources_and_a_response():
    V = fem.FunctionSpace(plate(), P1)
    u, v, kappa, q = (
        fem.Function(V),
        ufl.TestFunction(V),
        fem.Function(V),
        fem.Constant(V.mesh, shape=(2,)),
    )
    residual, wells = (kappa * inner(grad(u), grad(v)) + u * v) * dx, [[0.5, 0.5], [0.8, 0.3]]
    layer = fem.PDELayer(residual, u, [kappa, q], sources={q: wells})
    return derivatives(fem.Response(layer, wells), 1 + noise(V.dim), noise(3, 2))


@case
def inputs_that_change_on_one_rank_only():
    V = fem.FunctionSpace(plate(), P1)
    layer, kappa = diffusion(V), 1 + noise(V.dim)
    other = kappa + V.interpolate(lambda x: 1.0 * (x.sum(axis=1) < 0.1))
    return {str(i): layer(k, 1.0) for i, k in enumerate([kappa, other, other, kappa])}


@case
def torch_func():
    V = fem.FunctionSpace(plate(), P1)
    layer, kappa = diffusion(V), 1 + noise(V.dim)
    modes = {"reverse": torch.func.jacrev, "forward": torch.func.jacfwd}
    return {name: mode(lambda k: layer(f=1.0, kappa=k)[:9])(kappa) for name, mode in modes.items()}


@case
def advection_with_boundary_controls():
    mesh = plate()
    V, Q = fem.FunctionSpace(mesh, ("Lagrange", 3)), fem.FunctionSpace(mesh, ("DG", 0))
    u, v, g, flux = fem.Function(V), ufl.TestFunction(V), fem.Function(V), fem.Constant(mesh)
    known = fem.Function(Q, lambda x: 1 + x[:, 0])
    residual = (known * inner(grad(u), grad(v)) + 5 * u.dx(0) * v) * dx
    residual -= flux * v * mesh.ds("right") + v * mesh.dx("corner")
    layer = fem.PDELayer(residual, u, [g, flux], [fem.DirichletBC(V, g, "left")])
    first = layer(noise(V.dim), 1.0)
    known.values = 2 + noise(Q.dim)
    return {"first": first} | derivatives(layer, noise(V.dim), noise(), second=False)


@case
def interior_facets():
    V = fem.FunctionSpace(plate(cell="quadrilateral"), ("DG", 1))
    u, v, f, n = fem.Function(V), ufl.TestFunction(V), fem.Function(V), ufl.FacetNormal(V.mesh)
    across = 60 * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n)) - dot(jump(u, n), avg(grad(v)))
    residual = (inner(grad(u), grad(v)) - f * v) * dx + across * ufl.dS + u * v * ufl.ds
    return derivatives(fem.PDELayer(residual, u, [f]), noise(V.dim), second=False)


@case
def navier_stokes():
    mesh = plate()
    W = fem.FunctionSpace(mesh, [("Lagrange", 2, (2,)), P1])
    w, nu, (v, q) = fem.Function(W), fem.Constant(mesh), ufl.TestFunctions(W)
    u, p = ufl.split(w)
    residual = (nu * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * dx
    inflow = fem.DirichletBC(W.sub(0), lambda x: (4 * x[:, 1] * (1 - x[:, 1]), 0), "left")
    walls = fem.DirichletBC(W.sub(0), (0, 0), lambda x: x[:, 1] * (1 - x[:, 1]) < 1e-12)
    layer = fem.PDELayer(residual, w, [nu], [inflow, walls])
    pressure = fem.PointSensors(W.sub(1), [[0.2, 0.3], [0.5, 0.5], [0.9, 0.1]])
    nu = torch.tensor(0.05, dtype=torch.float64)
    found = derivatives(layer, nu, second=False)
    return found | {"sensors": pressure(layer(0.04)), "part": layer(0.03)[W.sub(1).dofs]}


@case
def elasticity_by_multigrid():
    mesh = fem.Mesh.box((0, 0, 0), (0.2, 0.1, 0.1), (8, 4, 4))
    V, Q = fem.FunctionSpace(mesh, ("Lagrange", 1, (3,))), fem.FunctionSpace(mesh, ("DG", 0))
    u, v, modulus = fem.Function(V), ufl.TestFunction(V), fem.Function(Q)
    stiffness = inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + div(u) * div(v)
    residual = (modulus * stiffness + 8e4 * v[2]) * dx
    clamp = fem.DirichletBC(V, (0, 0, 0), "left")
    layer = fem.PDELayer(residual, u, [modulus], [clamp], backend="amg")
    return derivatives(layer, 1e11 * (1 + noise(Q.dim)), second=False)


def with_laws(V):
    u, v, f = fem.Function(V, name="u"), ufl.TestFunction(V), fem.Constant(V.mesh)
    inside = networks.Positive(networks.MLP(1, 1, width=3, activation="tanh")).double()
    edge = torch.nn.Linear(1, 1).double()
    residual = (fem.Law(inside, u) * inner(grad(u), grad(v)) - f * v) * dx(degree=2)
    residual += 0.1 * fem.Law(edge, u) * v * V.mesh.ds("right", 2)  # Some ranks have none of it.
    return fem.PDELayer(residual, u, [f], [fem.DirichletBC(V, 0.0, "left")]), inside


@case
def laws():
    layer, inside = with_laws(fem.FunctionSpace(plate(), P1))
    parameters = [p for p in layer.parameters() if p.ndim == 2]
    found = derivatives(layer, 1 + noise(), parameters=parameters)
    return found | {"operands": layer.operands(inside, 1.0)["u"].sort().values}


@case
def interval_and_surface():
    flat = plate()
    bent = np.column_stack([flat.points, flat.points[:, 0] ** 2])
    surface = fem.Mesh(bent, np.array(flat.cells), facet_tags={"left": lambda x: x[:, 0] == 0})
    spaces = [fem.FunctionSpace(mesh, P1) for mesh in (fem.Mesh.interval(0, 1, 9), surface)]
    return {str(V.dim): diffusion(V)(1 + noise(V.dim), 1.0) for V in spaces}


@case
def cells_that_are_distorted_on_one_rank_only():
    mesh = fem.Mesh.rectangle((0, 0), (2, 1), (6, 2), "quadrilateral")
    x, y = mesh.points.T
    V = fem.FunctionSpace(mesh.moved(np.column_stack([x, y * np.maximum(x - 0.5, 1)])), P1)
    f = fem.Function(V)
    return {"value": fem.Functional(ufl.exp(f) * dx, [f])(3 * noise(V.dim))}


@case
def functionals():
    V = fem.FunctionSpace(plate(), P1)
    layer, w, v = diffusion(V), fem.Function(V), ufl.TestFunction(V)
    vector, number = fem.Functional(w**2 * v * dx, [w]), fem.Functional(w**2 * dx, [w])
    return derivatives(lambda k: number(vector(layer(k, 1.0))), 1 + noise(V.dim))


def heat(V, **options):
    u, v = fem.Function(V), ufl.TestFunction(V)
    power, warmth, source = fem.Constant(V.mesh, shape=(2,)), fem.Constant(V.mesh), fem.Function(V)
    table = noise(V.dim)
    return fem.TimeStepper.theta(
        ((1 + u**2) * inner(grad(u), grad(v)) - source * v) * dx,
        u,
        np.linspace(0, 0.2, 5),
        inputs=[power],
        series=[power],
        sources={power: [[0.5, 0.5], [0.8, 0.3]]},
        data={warmth: lambda t: t, source: lambda t: t * table},
        bcs=[fem.DirichletBC(V, warmth, "left")],
        **options,
    )


@case
def nonlinear_steps():
    V = fem.FunctionSpace(plate(), P1)
    return derivatives(heat(V, checkpoint=True), 0.1 * noise(V.dim), noise(5, 2))


@case
def waves():
    V = fem.FunctionSpace(plate(), P1)
    u, v, c, rate = fem.Function(V), ufl.TestFunction(V), fem.Function(V), fem.Function(V)
    residual, start = (c * inner(grad(u), grad(v)) + rate * v) * dx, lambda x: x[:, 0] ** 2
    options = {"velocity": rate, "initial": start, "initial_velocity": 0.0, "inputs": [c]}
    stepper = fem.TimeStepper.newmark(residual, u, [0, 0.1, 0.2, 0.35], **options)
    return derivatives(
        lambda c: torch.stack(stepper(c, also=[rate])), 1 + noise(V.dim), second=False
    )


@case
def driven_waves():
    V = fem.FunctionSpace(plate(), P1)
    u, v, rate, pull = fem.Function(V), ufl.TestFunction(V), fem.Function(V), fem.Constant(V.mesh)
    bcs = [fem.DirichletBC(V, pull, "left"), fem.DirichletBC(V, 0.5, "right")]
    options = {"velocity": rate, "inputs": [pull], "series": [pull], "bcs": bcs}
    stepper = fem.TimeStepper.newmark(inner(grad(u), grad(v)) * dx, u, [0, 1, 2, 4], **options)
    values = noise(V.dim), noise(V.dim), noise(4)
    return derivatives(lambda *x: torch.stack(stepper(*x, also=[rate])), *values, second=False)


@case
def steps_with_an_algebraic_part_and_a_reading_between_levels():
    W = fem.FunctionSpace(plate(), [P1, P1])
    w, (v, q), f = fem.Function(W), ufl.TestFunctions(W), fem.Constant(W.mesh)
    residual = (inner(grad(w[1]), grad(v)) - f * w[0] * v + (w[1] - w[0]) * q) * dx
    options = {"mass": w[0] * v * dx, "initial": noise(W.dim), "inputs": [f], "levels": [0, 5]}
    stepper = fem.TimeStepper.theta(residual, w, np.linspace(0, 0.1, 6), **options)
    found = derivatives(stepper, noise(1)[0], second=False)
    data = Measurements(W.sub(1), noise(3, 2), noise(3), times=[0.01, 0.05, 0.07])
    problem = Problem(stepper, {"f": controls.ScalarControl(1.0)}, data)
    return found | {"readings": problem.observe(problem.control())}


# What a user may write in `observe` or `misfit`, for a state x of shape (2, 3, 49).
ON_SHARES = [
    *("x.sum()", "x.mean()", "x.mean(-1)", "x.mean((0, 2), keepdim=True)", "x.sum(0)"),
    *("x.norm()", "torch.linalg.vector_norm(x, dim=2)", "torch.linalg.norm(x, dim=1)"),
    *("x.max()", "x.min()", "x.amax(-1)", "(x - x.mean()).abs().max()", "(0 * x).norm()"),
    *("x.clamp(max=0.1).max()", "x * (x > 0.1).sum()", "x * (x > 0.1).any() * (x >= 0).all()"),
    *("1 - x / x.sum(-1, keepdim=True)", "torch.where(x > 0.1, x, w).exp()", "w * x", "2**x"),
    *("x[1]", "x[:, [0, -1]]", "x[..., 5]", "x[0, 1, -2]", "x[..., 3:40:2]", "x[None]"),
    *("x[..., [7, 7, 2]]", "x[..., w > 0.5].mean()", "x[0, :, torch.tensor([[1, 2], [48, 0]])]"),
    *("x.reshape(-1)[60:]", "x.flatten(1).mean(1)", "x.view(6, 49)", "x[0, 0] @ w"),
    *("torch.stack([x[0, 0], w])", "torch.cat([x, x], 1)", "x.diff(dim=1)", "sum(x)"),
    *("x[..., :20] + x[..., 20:40]", "x.index_select(-1, torch.tensor([3, 1]))"),
    *("optim.norm(x, dim=0).value", "optim.squares(x).value", "optim.huber(9 * x).value"),
]
ON_THE_WHOLE = [
    *("x.var()", "x.diff()", "x.cumsum(-1)", "x.mT", "x.reshape(2, 3, 7, 7)", "x @ w", "x.norm(1)"),
    *("x[x > 0.1]", "x.sort().values", "x.max(-1).values", "x[..., None]", "x.softmax(-1)"),
    *("x[[0, 1], :, [4, 30]]", "torch.cat([x, x], -1)", "x.flip(-1)", "x.roll(1, -1)"),
    *("torch.linalg.norm(x[0], 2)", "torch.linalg.norm(x, 2, dim=(1, 2))"),
]


def evaluate(expression, layer):
    w, kappa = noise(49), (1 + noise(6, 49)).requires_grad_()
    x = layer(kappa, 1.0).reshape(2, 3, 49)
    value = eval(expression, {"torch": torch, "optim": optim, "x": x, "w": w})
    (slope,) = torch.autograd.grad((value * noise(*value.shape)).sum(), kappa)
    return {expression: value, f"gradient of {expression}": slope}


@case
def torch_code_on_a_state():
    layer = diffusion(fem.FunctionSpace(plate(), P1))
    return {k: v for text in ON_SHARES + ON_THE_WHOLE for k, v in evaluate(text, layer).items()}


def fit(problem, optimizer, steps=3, batch_size=None, **options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    strategy = PhysicsInformed(problem, Recipe(optimizer, steps, options, batch_size=batch_size))
    trainer = Trainer(callbacks=[strategy], accelerator="cpu", **dict.fromkeys(quiet, False))
    trainer.fit(problem.control)
    losses = torch.from_numpy(strategy.history["loss"])
    assert len(losses) == steps + 1 and losses.diff().all()
    return {"losses": losses, "state": problem.control(), **problem.control.values()}


class Regularised(Problem):
    def __init__(self, make, cells=6, sensors=False):
        V = fem.FunctionSpace(plate(cells), P1)
        layer, w = diffusion(V), fem.Function(V)
        state, points = layer(V.interpolate(lambda x: 1 + x[:, 1]), 1.5), noise(12, 2)
        data = DofData(V, state)
        if sensors:
            data = Measurements(V, points, fem.PointSensors(V, points)(state), holdout=0.2)
        super().__init__(layer, {"kappa": make(V), "f": controls.ScalarControl(1.0)}, data)
        self.size = fem.Functional(w**2 * dx, [w])

    def misfit(self, residual):
        return optim.squares(residual) + 0.1 * residual.mean() ** 2

    def regularization(self, kappa, f):
        return 0.1 * self.size(kappa.log()) + 0.01 * optim.squares(kappa - kappa.mean())


def field(V):
    return controls.FieldControl(V, 1.0, lower=0.9)


def network(V):
    return controls.NeuralControl(V, networks.MLP(2, 1, width=4), start=1.0, lower=0)


def _trainings():
    for make in (field, network):
        for optimizer in ("adam", "lbfgs", "gauss_newton"):
            for sensors in (False, True):
                name = f"{optimizer}_{make.__name__}_{'sensors' if sensors else 'dofs'}"
                CASES[name] = lambda m=make, o=optimizer, s=sensors: fit(Regularised(m, 6, s), o)


_trainings()


@case
def matrix_free_gauss_newton():
    return fit(Regularised(field), "gauss_newton", 2, jacobian="matrix_free")


@case
def newton_cg():
    return fit(Regularised(field), "newton_cg", 2)


@case
def large_network():
    def make(V):
        return controls.NeuralControl(V, networks.MLP(2, 1, width=400), start=1.0, lower=0)

    return fit(Regularised(make, cells=15), "lbfgs", 2)


@case
def law_from_experiments():
    layer, inside = with_laws(V := fem.FunctionSpace(plate(), P1))
    loads = torch.tensor([[1.0], [2.0], [3.0]], dtype=torch.float64)
    data, experiments = DofData(V, 1.1 * layer(loads).detach()), dict(enumerate(loads))
    unknowns = {"kappa": controls.ModuleControl(inside)}
    return fit(Problem(layer, unknowns, data, experiments=experiments, holdout=0.3), "lbfgs", 2)


@case
def mini_batches():
    layer, loads = diffusion(V := fem.FunctionSpace(plate(), P1)), 1 + noise(4, 1)
    data, experiments = DofData(V, layer(1 + noise(V.dim), loads)), dict(enumerate(loads))
    return fit(Problem(layer, {"kappa": field(V)}, data, experiments=experiments), "adam", 2, 2)


@case
def filtered_density():
    def make(V):
        return controls.DensityControl(controls.FieldControl(V, 0.5, lower=0.1, upper=1), 0.2)

    return fit(Regularised(make), "lbfgs", 2)


@case
def control_in_time():
    stepper = heat(V := fem.FunctionSpace(plate(), P1), initial=0.0)
    data = Measurements(V, noise(9, 2), 0.2 * noise(9), times=0.2 * noise(9))
    power = controls.VectorControl(torch.zeros(5, 2, dtype=torch.float64))
    return fit(Problem(stepper, {"power": power}, data), "lbfgs", 2)


@case
def constraints():
    class Capped(Regularised):
        def constraints(self, state, kappa, f):
            return {"cap": optim.at_most(state, 0.45), "size": optim.equal(self.size(kappa), 1.1)}

    return fit(Capped(field), "lbfgs")
