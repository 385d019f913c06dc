from types import SimpleNamespace

import pytest
import torch

from nncontrol import optim


def _matrix_free(params, **options):
    return optim.GaussNewton(params, jacobian="matrix_free", **options)


@pytest.fixture(
    params=[optim.GaussNewton, _matrix_free, optim.NewtonCG, optim.LBFGS],
    ids=["gauss_newton", "matrix_free", "newton_cg", "lbfgs"],
)
def make(request):
    """Each optimiser in turn."""
    return request.param


@pytest.fixture
def normal():
    """Standard normal float64 tensors, the same in every run."""
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)


@pytest.fixture
def fit():
    """Minimise a function of one tensor, and record the accepted and the evaluated points."""

    def fit(make, function, start, steps=300, **group):
        x = torch.as_tensor(start, dtype=torch.float64).detach().clone().requires_grad_()
        optimizer, path, tried = make([{"params": [x], **group}]), [], []

        def closure():
            tried.append(x.detach().clone())
            return function(x)

        while len(path) < steps and not optimizer.stop_reason:
            value = float(optim.Objective.of(optimizer.step(closure)))
            path.append(x.detach().clone())
        return SimpleNamespace(
            x=x.detach(),
            grad=x.grad,
            value=value,
            stop=optimizer.stop_reason,
            path=torch.stack(path),
            tried=torch.stack(tried),
        )

    return fit
