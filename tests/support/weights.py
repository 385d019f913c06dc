"""Random linear inverse problems, and their priors' weights by dense linear algebra."""

import numpy as np
import torch
from scipy.optimize import brentq, minimize_scalar

from nncontrol import Problem, fem, priors
from nncontrol.controls import FieldControl
from nncontrol.data import Readings


class Linear(torch.nn.Module):
    def __init__(self, matrix):
        super().__init__()
        self.matrix = torch.from_numpy(matrix)

    def forward(self, m):
        return self.matrix @ m


class Blur:
    """Local means of a field on an uneven 1D mesh, with all sizes in random units."""

    def __init__(self, seed, cells=40, count=None, noise=None, degree=1, units=True):
        rng = np.random.default_rng(seed)
        length, self.unit, gain = 10 ** (rng.uniform(-5, 5, 3) * units)
        nodes = np.cumsum(np.r_[0, rng.uniform(1, 3, cells)])
        nodes /= nodes[-1]
        mesh = fem.Mesh(length * nodes[:, None], np.c_[range(cells), range(1, cells + 1)])
        self.V = fem.FunctionSpace(mesh, ("Lagrange", 1) if degree else ("DG", 0))
        self.x = x = self.V.dof_coordinates[:, 0] / length
        count, width = count or rng.integers(20, 90), rng.uniform(0.02, 0.06)
        kernel = np.exp(-abs(rng.random((count, 1)) - x) / width)
        self.A = gain * kernel / kernel.sum(1, keepdims=True)
        shape = np.sin(rng.uniform(3, 9) * x) + (x > rng.uniform(0.3, 0.7))
        self.truth = self.unit * (2 + shape)
        self.sigma = gain * self.unit * (noise or 10 ** rng.uniform(-3.5, -1))
        errors = rng.normal(size=count)
        self.values = self.A @ self.truth + self.sigma * errors / np.sqrt(np.mean(errors**2))
        self.D = np.diff(np.eye(cells + 1), axis=0) / np.sqrt(length * np.diff(nodes))[:, None]

    def problem(self, weight, kind=priors.Smooth, sigma=1, start=0, misfit=None, **options):
        control = FieldControl(self.V, start * self.unit, prior=kind(self.V, weight), **options)
        data = Readings(self.values, sigma=sigma and sigma * self.sigma)
        return Problem(Linear(self.A), {"m": control}, data, misfit=misfit)

    def solve(self, weight):
        """The field, the misfit, the objective, and the log determinant of half its Hessian."""
        rows = np.vstack([self.A / self.sigma, np.sqrt(weight) * self.D])
        wanted = np.r_[self.values / self.sigma, np.zeros(len(self.D))]
        m, _, _, singular = np.linalg.lstsq(rows, wanted, rcond=None)
        squares = (rows @ m - wanted) ** 2
        return m, squares[: len(self.A)].sum(), squares.sum(), 2 * np.log(singular).sum()

    def weight(self, rule, noise_known=True):
        def surprise(x):  # −2 log of the evidence, with the best noise if that is unknown
            *_, least, determinant = self.solve(np.exp(x))
            fit = least if noise_known else (len(self.A) - 1) * np.log(least)
            return fit + determinant - len(self.D) * x

        grid = np.linspace(-12, 12, 49) - np.log(np.square(self.D @ self.truth).sum())
        if rule == "discrepancy":
            return np.exp(brentq(lambda x: self.solve(np.exp(x))[1] - len(self.A), *grid[[0, -1]]))
        best = min(grid, key=surprise)
        weight = np.exp(minimize_scalar(surprise, bounds=(best - 0.5, best + 0.5)).x)
        return weight if noise_known else weight * self.sigma**2
