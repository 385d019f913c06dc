"""Controls in spaces whose DoFs are not one value each at a point."""

import numpy as np
import pytest
import torch
from families import element_of
from random_meshes import random_mesh

from nncontrol import UnsupportedError, controls, fem, priors


def wind(x, t=0.0):
    return np.column_stack([1 + t + x[:, 1], 2 - 3 * x[:, 0]])


@pytest.fixture(scope="module")
def V():
    return fem.FunctionSpace(random_mesh("quadrilateral", False, False, 1, 2)[0], ("RT", 3))


def test_starts_and_truths_are_interpolated(V):
    control = controls.FieldControl(V, (1, 2), truth=lambda x, t: wind(x, t), times=[0, 1])
    sensors, x = fem.PointSensors(V, [[0.3, 0.6]]), np.array([[0.3, 0.6]])
    np.testing.assert_allclose(sensors(control.value().detach()), [[[1, 2]]] * 2)
    np.testing.assert_allclose(sensors(control.truth), [wind(x), wind(x, 1)])
    side = controls.BoundaryControl(V, "boundary", wind)
    dofs = V.boundary_dofs()
    torch.testing.assert_close(side.value()[dofs], V.interpolate(wind)[dofs])


@pytest.mark.parametrize("times", [None, [0.0, 1.0]])
def test_a_network_is_interpolated(V, times):
    control = controls.NeuralControl(V, start=(1, 2), times=times)
    value = control.value().detach().reshape(-1, V.dim)[-1]
    field = V.interpolate(lambda x: control.at(x, times and 1.0).detach())
    torch.testing.assert_close(value, field)


def test_a_network_is_fitted_to_the_truths_values(V):
    control = controls.NeuralControl(V, truth=wind)
    batch = control.regression_data(coarse=True)
    expected = wind(batch.points.numpy())[np.arange(len(batch.points)), batch.components]
    np.testing.assert_allclose(batch.values, expected, atol=1e-12)
    assert control.regression_residual(batch).shape == expected.shape


def test_a_network_of_symmetric_tensors_is_symmetric(V):
    S = fem.FunctionSpace(V.mesh, element_of("Sym1", "quadrilateral"))
    control = controls.NeuralControl(S, torch.nn.Linear)
    x = V.mesh.points
    torch.testing.assert_close(control.at(x), fem.PointSensors(S, x)(control.value()))


@pytest.mark.parametrize(
    "make",
    [
        lambda V: controls.FieldControl(V, lower=0),
        lambda V: controls.NeuralControl(V, log=True),
        lambda V: controls.FieldControl(V, prior=priors.Gaussian(mean=0.0, sigma=1.0)),
        lambda V: controls.DensityControl(controls.FieldControl(V), 0.1),
    ],
)
def test_what_needs_values_at_points_is_refused(V, make):
    with pytest.raises(UnsupportedError, match="values at points"):
        make(V)
