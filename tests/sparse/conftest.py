import importlib.metadata
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from nncontrol.sparse._solver import PatternSolver


def diffusion(shape, conductivity=None, fixed=True):
    """Finite volumes on a grid. `conductivity` is a function of each face's first cell number."""
    cells = np.arange(np.prod(shape)).reshape(shape)
    first = np.concatenate([np.delete(cells, -1, axis).ravel() for axis in range(len(shape))])
    second = np.concatenate([np.delete(cells, 0, axis).ravel() for axis in range(len(shape))])
    identity = sp.identity(cells.size, format="csr")
    gradient = identity[second] - identity[first]
    weights = np.ones(len(first)) if conductivity is None else conductivity(first)
    matrix = gradient.T @ sp.diags(weights) @ gradient
    if fixed:
        matrix = matrix + sp.diags(np.isin(cells.ravel(), cells[0]).astype(float))
    return canonical(matrix)


def canonical(matrix):
    matrix = sp.csr_matrix(matrix)
    matrix.sum_duplicates()
    return matrix


def factors(matrix, backend="auto"):
    matrix = canonical(matrix)
    return PatternSolver(matrix.indptr, matrix.indices, backend=backend).factorize(matrix.data)


def tensor(matrix):
    matrix = sp.coo_matrix(matrix)
    indices = np.stack([matrix.row, matrix.col])
    return torch.sparse_coo_tensor(indices, matrix.data, matrix.shape, check_invariants=True)


@pytest.fixture(scope="session")
def make():
    return SimpleNamespace(diffusion=diffusion, canonical=canonical, factors=factors, tensor=tensor)


@pytest.fixture(
    scope="session",
    params=["auto", "banded", "frontal", "cholmod", "umfpack", "klu", "superlu", "amg", "pardiso"],
)
def backend(request):
    if request.param == "pardiso" and not list(importlib.metadata.distributions(name="mkl")):
        pytest.skip("the pardiso extra is not installed")
    return request.param
