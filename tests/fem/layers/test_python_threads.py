import multiprocessing
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
import torch
import ufl
from threaded import on_threads
from ufl import dx, grad, inner

from nncontrol import fem


@pytest.fixture(autouse=True)
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)


def make_layer(kind, law):
    V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), (20, 20)), ("Lagrange", 1))
    u, v, kappa = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    residual = (kappa * inner(grad(u), grad(v)) - v) * dx
    walls = fem.DirichletBC(V, 0.0, "boundary")
    if kind == "stepper":
        return fem.TimeStepper.theta(
            residual, u, [0.0, 0.1, 0.3], initial=0.0, inputs=[kappa], bcs=walls
        )
    if kind != "linear":
        residual += (fem.Law(law, u) if kind == "law" else u**3) * v * dx(degree=2)
    return fem.PDELayer(residual, u, [kappa], walls)


@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize(
    "kind",
    ["linear", *(pytest.param(k, marks=pytest.mark.slow) for k in ("cubic", "law", "stepper"))],
)
def test_each_thread_gets_its_own_result(kind, layers):
    torch.manual_seed(0)
    law = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Tanh()).double()
    parameters = list(law.parameters()) if kind == "law" else []
    inputs = 1 + torch.rand(24, 441, dtype=torch.float64)

    def results(run):
        made = [make_layer(kind, law) for _ in range(layers)]

        def step(i):
            state = made[i % layers](kappa := inputs[i].clone().requires_grad_())
            return state, *torch.autograd.grad(state.square().sum(), [kappa, *parameters])

        return list(run(step, range(len(inputs))))

    with ThreadPoolExecutor(4) as pool:
        (together,) = on_threads(lambda: results(pool.map), (2,))
    torch.testing.assert_close(together, results(map), rtol=1e-7, atol=1e-12)
    assert all(isinstance(parameter, torch.nn.Parameter) for parameter in law.parameters())


class Waiting(torch.nn.Module):
    """A law or a policy. Once `armed`, its next run lingers, with its parameters swapped."""

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
        self.armed, self.inside, self.overtaken = False, Event(), Event()

    def forward(self, x, state=None):
        if self.armed:
            self.armed = False
            self.inside.set()
            self.overtaken.wait(0.2)
        return self.gain * (x if state is None else 1 + state.mean())


@pytest.mark.parametrize("second", ["same stepper", "other stepper", "actions"])
def test_a_policy_keeps_its_gradient_while_another_thread_runs_it(second):
    V, policy = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("Lagrange", 1)), Waiting()
    u, v, power = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh)
    one, other = (
        fem.TimeStepper.theta(-power * v * dx, u, [0, 1], initial=0.0, feedback={power: policy})
        for _ in range(2)
    )
    calls = {
        "same stepper": lambda: one()[-1].mean(),
        "other stepper": lambda: other()[-1].mean(),
        "actions": lambda: one.actions(torch.zeros(2, V.dim, dtype=torch.float64))[power].sum(),
    }
    gain, policy.armed = policy.gain, True
    with ThreadPoolExecutor(1) as pool:
        pool.submit(one)
        assert policy.inside.wait(60)
        result = calls[second]()
        policy.overtaken.set()
    (result + 0 * gain).backward()
    assert gain.grad == pytest.approx(1.0)
    assert policy.gain is gain


def test_a_law_keeps_its_gradient_while_another_thread_asks_for_its_operands(monkeypatch):
    mesh, law = fem.Mesh.interval(0, 1, 4), Waiting()
    c = fem.Constant(mesh)
    one, other = (fem.Functional(fem.Law(law, c) * dx(mesh), [c]) for _ in range(2))
    evaluate = one._evaluate

    def then_arm(*arguments):
        result, law.armed = evaluate(*arguments), True
        return result

    # Of a batch's members only the last is remembered, so the law runs again for the first.
    monkeypatch.setattr(one, "_evaluate", then_arm)
    gain = law.gain
    with ThreadPoolExecutor(1) as pool:
        pool.submit(one.operands, law, [1.0, 2.0])
        assert law.inside.wait(60)
        result = other(3.0)
        law.overtaken.set()
    (result + 0 * gain).backward()
    assert gain.grad == pytest.approx(3.0)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_that_is_forked_during_another_threads_call_can_train_the_layer():
    inside = Event()

    class Slow(torch.nn.Linear):
        def forward(self, x):
            if not inside.is_set():
                inside.set()
                Event().wait(0.3)  # Meanwhile, stand-ins have the places of its parameters.
            return super().forward(x)

    law = Slow(1, 1, dtype=torch.float64)
    layer = make_layer("law", law)
    kappa = layer.space.interpolate(1.0)

    def child():
        layer(2 * kappa).sum().backward()
        assert isinstance(law.weight, torch.nn.Parameter) and law.weight.grad.any()

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(layer, kappa)
        inside.wait()
        (process := multiprocessing.get_context("fork").Process(target=child, daemon=True)).start()
        process.join(120)
        assert process.exitcode == 0 and future.result().isfinite().all()
