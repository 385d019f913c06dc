"""The products of a recorded torch function, against central differences of it in NumPy."""

import numpy as np
import pytest
import torch

from nncontrol.fem._forms.laws.derivatives import Graph, loop


def formula(x, a, unused, library=torch):
    return library.sin(x @ a) * x[:, :1]


def mapped(function, *tensors):
    return torch.func.vmap(function)(*tensors)


@pytest.mark.parametrize("each", [loop, mapped])
@pytest.mark.parametrize("moving", [[4], [1], [1, 4], [4, 7]])
def test_products_match_differences(each, moving):
    rng, h = np.random.default_rng(0), 1e-4
    inputs = {i: rng.normal(size=shape) for i, shape in {4: (5, 3), 1: (3, 2), 7: (2,)}.items()}
    tangents = {i: rng.normal(size=(*inputs[i].shape, 2)) for i in moving}
    weights = rng.normal(size=(5, 2, 2))

    def at(*steps):
        moves = {i: t @ np.array(steps) * h for i, t in tangents.items()}
        return formula(*(x + moves.get(i, 0) for i, x in inputs.items()), np)

    def against_tangents(products):
        return sum(tangents[i].reshape(-1, 2).T @ p.reshape(-1, 2) for i, p in products.items())

    slopes = np.stack([at(1, 0) - at(-1, 0), at(0, 1) - at(0, -1)], -1) / (2 * h)
    mixed = (at(1, 1) - at(1, -1) - at(-1, 1) + at(-1, -1)) / (4 * h**2)
    with torch.inference_mode():
        graph = Graph(formula, inputs, moving, each)
        assert graph.jvp(tangents) == pytest.approx(slopes, abs=1e-5)
        expected = slopes.reshape(-1, 2).T @ weights.reshape(-1, 2)
        assert against_tangents(graph.vjp(weights)) == pytest.approx(expected, abs=1e-4)
        curvature = against_tangents(graph.hvp(weights[..., :1], tangents))
    assert curvature[0, 1] == pytest.approx((mixed * weights[..., 0]).sum(), abs=1e-4)
