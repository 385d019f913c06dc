"""Problems 1 to 4 on torch_sparse_solve."""

import numpy as np
import scipy.sparse as sp
import torch
from torch_sparse_solve import solve

STEPS, K = 50, 0.01


def laplacian(n):
    return sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n - 1, n - 1)) * n**2


def nodes(n):
    return torch.arange(1, n, dtype=torch.float64) / n


def to_torch(matrix):
    """A batch of one sparse matrix, which is what `solve` takes."""
    matrix = matrix.tocoo()
    matrix.eliminate_zeros()
    indices = np.stack([np.zeros_like(matrix.row), matrix.row, matrix.col])
    shape = (1, *matrix.shape)
    return torch.sparse_coo_tensor(indices, matrix.data, shape, check_invariants=True).coalesce()


def heat_source(x):
    t = K * torch.arange(1, STEPS + 1, dtype=torch.float64)[:, None]
    return torch.exp(-t / 2) * (0.5 + np.pi**2 + (np.pi**2 - 0.5) * t) * torch.sin(np.pi * x)


class FiniteDifferences:
    weight = 0.0

    def state(self, control):
        return solve(self.A, control.reshape(1, -1, 1)).flatten()

    def misfit(self, state):
        return torch.norm(state - self.target)

    def objective(self, control):
        state = self.state(control)
        return self.misfit(state) + self.weight * torch.norm(control), state


class PoissonScalar(FiniteDifferences):
    def __init__(self):
        self.A = to_torch(laplacian(50))
        self.target = self.state(torch.tensor([-1.0], dtype=torch.float64))

    def state(self, control):
        return super().state(control * torch.ones(49, dtype=torch.float64))


class PoissonVector(FiniteDifferences):
    weight = 0.099

    def __init__(self):
        self.A = to_torch(laplacian(50))
        self.target = self.state(np.pi**2 * torch.sin(np.pi * nodes(50)))


class HeatSpacetime(FiniteDifferences):
    weight = 0.01

    def __init__(self):
        x, mass = nodes(150), sp.identity(149) / K
        diagonal = sp.kron(sp.identity(STEPS), mass + laplacian(150))
        self.A = to_torch(diagonal - sp.kron(sp.eye(STEPS, k=-1), mass))
        right = heat_source(x)
        right[0] += torch.sin(np.pi * x) / K
        self.target = self.state(right)


class HeatInitial(FiniteDifferences):
    weight = 0.1

    def __init__(self):
        x = nodes(150)
        self.A = to_torch(sp.identity(149) / K + laplacian(150))
        self.source = heat_source(x)
        self.target = self.state(torch.sin(np.pi * x))

    def state(self, control):
        levels = [control]
        for f in self.source:
            levels.append(super().state(f + levels[-1] / K))
        return torch.cat(levels)

    def misfit(self, state):
        return torch.norm((state - self.target).reshape(STEPS + 1, -1), dim=1).mean()
