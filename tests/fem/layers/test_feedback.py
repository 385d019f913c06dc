import copy
import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import torch
import ufl
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call
from ufl import dx

from nncontrol import InputError, NonFiniteError, fem, optim

UNEVEN = [0, 0.1, 0.15, 0.3, 0.35, 0.4]
QUICK = {"fast_mode": True, "check_undefined_grad": False}


def rod(n=4):
    mesh = fem.Mesh.interval(0, 1, n)
    V = fem.FunctionSpace(mesh, ("Lagrange", 1))
    u, q, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    c, g = fem.Constant(mesh), fem.Constant(mesh, name="g")

    def nonlinear(u):
        return ((1 + c**2) * (1 + u**2) * u.dx(0) * v.dx(0) - q * v) * dx

    heat = (u.dx(0) * v.dx(0) - g * v) * dx
    return SimpleNamespace(**locals())


class Network(nn.Module):
    def __init__(self, outputs):
        super().__init__()
        torch.manual_seed(outputs)
        self.net = nn.Sequential(nn.Linear(6, 3), nn.Tanh(), nn.Linear(3, outputs)).double()

    def forward(self, t, state):
        return self.net(torch.cat([t[None], state]))


class Formula(nn.Module):
    def __init__(self, formula):
        super().__init__()
        self.formula, self.gain = formula, nn.Parameter(torch.tensor(0.7, dtype=torch.float64))

    def forward(self, t, state):
        return self.formula(self.gain, t, state)


def closed_loop(r, **options):
    """Policies give a coefficient, a field and a boundary value."""
    feedback = {r.c: Network(1), r.q: Network(5), r.g: Formula(lambda k, t, u: k * u[3] ** 2 + t)}
    bcs = [fem.DirichletBC(r.V, r.g, "left")]
    stepper = fem.TimeStepper.theta(
        r.nonlinear(r.u), r.u, UNEVEN, feedback=feedback, bcs=bcs, tolerance=1e-13, **options
    )
    return stepper, feedback, bcs


@pytest.mark.parametrize("checkpoint", [False, True])
def test_equals_a_loop_of_layers(rand, checkpoint):
    r, u0, options = rod(), rand(2, 5), {"checkpoint": checkpoint, "theta": 0.5}
    stepper, feedback, bcs = closed_loop(r, inputs=[r.q], series=[r.q], **options)
    old, dt = fem.Function(r.V), fem.Constant(r.mesh)
    form = (r.u - old) / dt * r.v * dx + 0.5 * r.nonlinear(r.u) + 0.5 * r.nonlinear(old)
    layer = fem.PDELayer(form, r.u, [old, dt, *feedback], bcs, tolerance=1e-13)
    states, fields = [u0], []
    for t, length in zip(stepper.times, np.diff(UNEVEN), strict=False):
        actions = [torch.stack([policy(t, u) for u in states[-1]]) for policy in feedback.values()]
        fields.append(actions[1])
        states.append(layer(states[-1], length, *actions))
    expected = torch.stack(states, 1), torch.stack(fields, 1)

    def with_gradients(states, fields):
        cost = states.norm() + fields.norm()
        return states, fields, *torch.autograd.grad(cost, [u0, *stepper.parameters()])

    expected, found = with_gradients(*expected), stepper(u0)
    for pair in (found, stepper.actions(found)[r.q]), stepper(u0, also=[r.q]):
        torch.testing.assert_close(with_gradients(*pair), expected, rtol=1e-9, atol=1e-13)
    torch.testing.assert_close(stepper(u0[1]), found[1])


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.slow
def test_every_mode_of_differentiation(rand, checkpoint):
    r = rod()
    stepper, *_ = closed_loop(r, levels=[2, -1], checkpoint=checkpoint)
    named = dict(stepper.named_parameters())

    def run(u0, flat):
        parts = flat.split([p.numel() for p in named.values()])
        state = {k: part.view_as(p) for (k, p), part in zip(named.items(), parts, strict=True)}
        states, actions = functional_call(stepper, state, u0, {"also": [r.g]})
        return torch.cat([states.flatten(), actions.flatten()])

    values = rand(2, 5), nn.utils.parameters_to_vector(named.values()).detach().requires_grad_()
    assert gradcheck(run, values, check_forward_ad=True, **QUICK)
    assert gradgradcheck(run, values, **QUICK)

    def loss(flat):
        return run(values[0], flat).square().sum()

    direction = rand(len(values[1]))
    expected = torch.autograd.functional.vhp(loss, values[1], direction)[1]
    torch.testing.assert_close(torch.func.hessian(loss)(values[1]) @ direction, expected)
    rows, columns = (f(run, 1)(*values) for f in (torch.func.jacrev, torch.func.jacfwd))
    torch.testing.assert_close(rows, columns)


@pytest.mark.parametrize(
    "formula",
    [
        lambda k, t, u: -k * u[2] * torch.cos(t),
        lambda k, t, u: -k * u[..., 2:3] * math.cos(t),
        lambda k, t, u: -k * u[:, 2] * torch.cos(t),
        lambda k, t, u: -k * u[2] * torch.cos(t) if u[2] > -100 else k,
        lambda k, t, u: -k * u.mul_(torch.cos(t))[2],
    ],
)
def test_however_a_policy_treats_the_batch(rand, formula, work):
    r, u0, policy = rod(), rand(3, 5), Formula(formula)
    old, dt = fem.Function(r.V), 0.125
    step = (r.u - old) / dt * r.v * dx + r.heat
    stepper = fem.TimeStepper(step, r.u, [0, dt, 2 * dt], previous=old, feedback={r.g: policy})
    states, actions = stepper(u0, also=[r.g])
    assert fem.taylor_test(stepper, u0) > 1.9
    assert work.factorize == 1
    torch.testing.assert_close(actions, -0.7 * states[:, :2, 2] * stepper.times[:2].cos())
    torch.testing.assert_close(stepper.actions(states)[r.g], actions)
    torch.testing.assert_close(stepper(u0[2]), states[2])


def test_a_changed_policy_is_never_stale(rand):
    r, u0, policy = rod(), rand(5), Formula(lambda k, t, u: k * u[2] * (t > 0.2))
    stepper = fem.TimeStepper.theta(r.heat, r.u, UNEVEN, feedback={r.g: policy}, checkpoint=True)
    before = stepper(u0)
    with torch.no_grad():
        policy.gain *= 2
    (gradient,) = torch.autograd.grad(before.sum(), policy.gain, retain_graph=True)
    policy.gain.data /= 2
    assert torch.autograd.grad(stepper(u0).sum(), policy.gain)[0] == gradient
    policy.formula = lambda k, t, u: 0 * k
    assert not torch.equal(stepper(u0), before)
    assert torch.autograd.grad(before.sum(), policy.gain)[0] == gradient


def test_copies_and_inference_mode(rand):
    r, u0 = rod(), rand(2, 5)
    stepper = fem.TimeStepper.theta(r.heat, r.u, UNEVEN, feedback={r.g: Network(1)})
    with torch.inference_mode():
        expected = stepper(u0)
    for twin in (copy.deepcopy(stepper), pickle.loads(pickle.dumps(stepper))):
        torch.testing.assert_close(twin(u0), expected)
        twin(u0).sum().backward()
        assert all(p.grad.any() for p in twin.policies[0].parameters())
    assert all(p.grad is None for p in stepper.parameters())


def test_mistakes(rand):
    r, outside = rod(), rand()

    def run(policy, **options):
        stepper = fem.TimeStepper.theta(r.heat, r.u, UNEVEN, feedback={r.g: policy}, **options)
        return stepper.actions(stepper(rand(2, 5)))

    for message, formula in {
        r"step 4, to t = 0.35: .* 'g' returns shape \(5,\)": lambda k, t, u: u if t > 0.2 else k,
        "step 1.* fails: .*out of bounds": lambda k, t, u: u[7],
        "returns a float": lambda k, t, u: 1.0,
        "float32": lambda k, t, u: k.float(),
        "not repeatable": lambda k, t, u: k + torch.rand(()),
        "gradient would be lost": lambda k, t, u: outside * u[0],
        "cannot differentiate": lambda k, t, u: k * u[0].detach(),
        "step 1.* of the slope": lambda k, t, u: k * u[0] + u[1].item(),
        "step 2.* 0% of the slope": lambda k, t, u: k * t * u[0].detach(),
        "its parameters, but": lambda k, t, u: k.item() * u[0],
    }.items():
        with pytest.raises(InputError, match=message):
            run(Formula(formula))
    with pytest.raises(NonFiniteError, match=r"step 3.* gives NaN"):
        run(Formula(lambda k, t, u: (0.12 - t).log()))
    with pytest.raises(NonFiniteError, match=r"step \d.* blow up"):
        run(Formula(lambda k, t, u: 1e90 * u[0]))
    dropping = Network(1)
    dropping.net.append(nn.Dropout())
    for message, (policy, options) in {
        "nn.Module": (lambda t, u: u[0], {}),
        "Call .double": (Network(1).float(), {}),
        "Dropout in training mode": (dropping, {}),
        "two roles": (Network(1), {"data": {r.g: np.sin}}),
        "all 6 levels": (Network(1), {"levels": [-1]}),
    }.items():
        with pytest.raises(InputError, match=message):
            run(policy, **options)
    with pytest.raises(InputError, match="appears neither"):
        fem.TimeStepper.theta(r.heat, r.u, UNEVEN, feedback={r.c: Network(1)})


class Gains(nn.Module):
    def __init__(self, shape):
        super().__init__()
        self.gains = nn.Parameter(torch.zeros(shape, dtype=torch.float64))

    def forward(self, t, state):
        return -self.gains @ state


@pytest.mark.slow
def test_a_trained_policy_meets_riccatis_cost_on_unseen_states():
    """∂ₜu = u″/10 + u + two heaters, whose matrices are written out here."""
    n, steps, dt, price = 10, 30, 0.1, 0.01
    r, power = rod(n), np.array([[0.2], [0.7]])
    a, policy = fem.Constant(r.mesh, shape=2), Gains((2, n + 1))
    residual = (0.1 * r.u.dx(0) * r.v.dx(0) - r.u * r.v) * dx
    options = {"feedback": {a: policy}, "sources": {a: power}, "theta": 0.5}
    stepper = fem.TimeStepper.theta(residual, r.u, dt * np.arange(steps + 1), **options)

    ends = np.diag([1.0] + [2] * (n - 1) + [1])
    beside = np.eye(n + 1, k=1) + np.eye(n + 1, k=-1)
    M, K = (2 * ends + beside) / (6 * n), n * (ends - beside)
    L = 0.1 * K - M
    A, B = (np.linalg.solve(M / dt + L / 2, x) for x in (M / dt - L / 2, np.eye(n + 1)[:, [2, 7]]))
    P = M
    for _ in range(steps):
        gain = scipy.linalg.solve(price * np.eye(2) + B.T @ P @ B, B.T @ P @ A)
        P = M + A.T @ P @ (A - B @ gain)

    def residuals(u0):
        states, actions = stepper(u0, also=[a])
        weighed = states @ torch.from_numpy(np.linalg.cholesky(M))
        return torch.cat([weighed.flatten(1), price**0.5 * actions.flatten(1)], 1)

    random = np.random.default_rng(0)
    seen, unseen = (torch.from_numpy(random.standard_normal((k, n + 1))) for k in (12, 50))
    optimizer = optim.GaussNewton(policy.parameters())
    for _ in range(15):
        optimizer.step(lambda: optim.squares(residuals(seen)))
    best = np.einsum("bi,ij,bj->b", unseen, P, unseen)
    ratios = residuals(unseen).square().sum(1).detach().numpy() / best
    print(ratios.mean(), ratios.max())
    assert ratios.min() > 1 - 1e-9 and ratios.max() < 1.01
