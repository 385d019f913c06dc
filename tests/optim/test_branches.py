"""u³ − u = f has two stable solutions for |f| < 0.385. No rejected point may switch them."""

import numpy as np
import pytest
import torch
import ufl
from pytest import approx
from ufl import dx

from nncontrol import ConvergenceError, fem, optim

OPTIMIZERS = {
    "gauss_newton": optim.GaussNewton,
    "lbfgs": optim.LBFGS,
    "newton_cg": optim.NewtonCG,
    "torch": lambda x: torch.optim.LBFGS(x, line_search_fn="strong_wolfe", tolerance_grad=1e-12),
}


def bistable(start):
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 3), ("Lagrange", 1))
    u, v, f = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh)
    u.values = start
    return fem.PDELayer((u.dx(0) * v.dx(0) + (u**3 - u - f) * v) * dx, u, [f])


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_loop_of_ones_own_stays_on_its_branch(name):
    rng, crossed = np.random.default_rng(0), 0
    for _ in range(6):
        sign = rng.choice([-1.0, 1.0])
        target, layer, tried = sign * rng.uniform(0.7, 0.9), bistable(sign), []
        f = torch.tensor(sign * rng.uniform(2, 8), dtype=torch.float64, requires_grad=True)
        optimizer = OPTIMIZERS[name]([f])

        def closure(layer=layer, f=f, target=target, tried=tried):
            try:
                state, f.grad = layer(f), None
            except ConvergenceError:  # Past the fold. Only ours shorten the step by themselves.
                if name != "torch":
                    raise
                return torch.tensor(1e3)
            tried.append(state[0].item())
            if name != "torch":
                return optim.squares(state - target)
            (loss := (state - target).square().sum()).backward()
            return loss

        for _ in range(3 if name == "torch" else 60):
            optimizer.step(closure)
            if getattr(optimizer, "stop_reason", None):
                break
        crossed += min(sign * np.array(tried)) < 0
        assert (f.item(), layer(f)[0].item()) == approx((target**3 - target, target), rel=1e-4)
    assert crossed


def test_a_step_that_fails_leaves_the_branch():
    layer, f = bistable(-1.0), torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
    layer(f)

    def closure():
        layer(f + 5)
        raise ConvergenceError("Another layer has no solution.")

    with pytest.raises(ConvergenceError):
        optim.LBFGS([f]).step(closure)
    assert layer(f)[0].item() == approx(-1)


def test_a_search_of_ones_own_can_go_back_by_the_state_dict():
    layer = bistable(-1.0)
    layer(0.0)
    accepted = layer.state_dict()
    assert layer(5.0)[0] > 0
    layer.load_state_dict(accepted)
    assert layer(0.1)[0] < 0
