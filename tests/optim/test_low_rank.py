from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pytest import approx

from nncontrol.optim import LowRank, find_range


@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize("seed", range(8))
def test_a_root_and_its_transpose_are_the_dense_ones(seed, convert):
    random = np.random.default_rng(seed)
    size = random.integers(1, 12)
    rank, prior = random.integers(size + 1), random.standard_normal((size + 2, size))
    basis = np.linalg.qr(random.standard_normal((size, size)))[0][:rank]
    matrix = random.standard_normal((rank, rank)) * [1, 1e-9, 0][seed % 3]
    dense = prior @ (np.eye(size) + basis.T @ (matrix - np.eye(rank)) @ basis)
    base = SimpleNamespace(
        colour=lambda y: y @ convert(prior.T), colour_t=lambda g: g @ convert(prior)
    )
    root = LowRank(base, convert(basis), convert(matrix))
    assert np.asarray(root.colour(convert(np.eye(size)))) == approx(dense.T, abs=1e-13)
    assert np.asarray(root.colour_t(convert(np.eye(size + 2)))) == approx(dense, abs=1e-13)


@pytest.mark.parametrize("seed", range(4))
def test_a_range_grows_and_says_what_it_misses(seed):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.standard_normal((n, 70)))[0] for n in (90, 80))
    matrix = torch.from_numpy(left * random.uniform(0.8, 0.95) ** np.arange(70) @ right.T)
    found = list(find_range(lambda rows: rows @ matrix.T, 80, matrix.T[:0, :], 50, 32))
    assert [len(basis) for basis, _ in found] == [0, 32, 50]
    for basis, missed in found:
        assert (basis @ basis.T).numpy() == approx(np.eye(len(basis)), abs=1e-13)
        assert missed == approx(float((matrix - basis.T @ basis @ matrix).norm() ** 2), rel=0.4)
