"""A control takes on values, or those of another control on any mesh."""

import numpy as np
import pytest
import torch
from pytest import approx
from torch import nn
from torch.testing import assert_close

from nncontrol import InputError, Problem, Run, fem
from nncontrol.controls import (
    BoundaryControl,
    DensityControl,
    FieldControl,
    ModuleControl,
    NeuralControl,
    ScalarControl,
    ShapeControl,
    VectorControl,
)


def space(cells, element=("Lagrange", 1), size=1):
    return fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (size, size), (cells, cells)), element)


@pytest.mark.parametrize("element", [("Lagrange", 2, (2,)), ("DG", 1, (2,)), ("RT", 2)])
@pytest.mark.parametrize("timed", [False, True])
def test_a_linear_field_is_carried_to_other_meshes_and_times(element, timed):
    random = np.random.default_rng(0)
    matrix, rate = random.normal(size=(2, 2)), random.normal(size=2)

    def field(x, t):
        return x @ matrix + t * rate

    given, old, new = (field, [0, 1, 3], [0, 0.4, 2, 3]) if timed else (matrix[0], None, None)
    target = FieldControl(V := space(3, element), times=new)
    target.assign(FieldControl(space(2, ("Lagrange", 1, (2,))), given, times=old))
    assert_close(target.value(), FieldControl(V, given, times=new).value())


def test_a_discontinuous_field_is_copied_on_a_mesh_like_its_own():
    values = torch.rand(24, generator=torch.manual_seed(0), dtype=torch.float64)
    target = FieldControl(space(2, ("DG", 1)))
    target.assign(FieldControl(space(2, ("DG", 1)), values))
    assert torch.equal(target.value(), values)


def test_beyond_the_old_mesh_the_nearest_value_holds():
    target = BoundaryControl(V := space(2, size=1.01), "right")
    target.assign(FieldControl(space(2), lambda x: x[:, 0]))
    assert target.value().tolist() == approx((V.dof_coordinates[:, 0] > 1).astype(float))


def test_bounds_and_log_scales_are_kept():
    target = VectorControl([1.0, 2.0, 3.0], upper=5, log=True)
    target.assign(VectorControl([9.0, 2.0, 0.5]))
    with pytest.raises(InputError, match="log scale"):
        target.assign([1.0, -1.0, 1.0])
    assert target.value().tolist() == approx([5, 2, 0.5])
    schedule = ScalarControl(0.0, lower=0, times=[0, 1, 2])
    schedule.assign(ScalarControl([-1.0, 3.0], times=[0, 2]))
    assert schedule.value().tolist() == [0, 1, 3]
    schedule.assign(lambda t: 2 * t)
    assert schedule.value().tolist() == [0, 2, 4]


def test_a_network_takes_the_weights_or_else_the_values():
    coarse, fine = NeuralControl(space(2), lower=0), NeuralControl(V := space(5), lower=0)
    fine.assign(coarse)
    assert_close(fine.value(), coarse.at(V.dof_coordinates), rtol=1e-13, atol=0)

    plane, scaled = (
        NeuralControl(V, nn.Linear(2, 1).double(), start=start) for start in (1.0, 50.0)
    )
    scaled.assign(plane)
    assert_close(scaled.value(), plane.value())
    scaled.assign(FieldControl(space(2), lambda x: 3 * x[:, 1]))
    assert scaled.value().tolist() == approx(3 * V.dof_coordinates[:, 1], abs=1e-6)
    assert all(p.grad is None for p in scaled.parameters())


def test_a_density_passes_on_its_field_and_a_shape_its_points():
    old = DensityControl(FieldControl(space(2), lambda x: x[:, 0]), 0.6, sharpness=4)
    new = DensityControl(FieldControl(V := space(4)), 0.3)
    new.assign(old)
    assert new.field.value().tolist() == approx(V.dof_coordinates[:, 0])

    moved, other = ShapeControl(V.mesh, "right"), ShapeControl(space(4).mesh, "right")
    moved.parameter.data += 0.02
    other.assign(moved)
    assert_close(other.value(), moved.value())
    assert not torch.equal(other.value(), torch.tensor(V.mesh.points))


@pytest.mark.parametrize(
    ("target", "source", "message"),
    [
        (lambda: VectorControl([1, 2]), lambda: [1, 2, 3], r"shape \(3,\)"),
        (lambda: ScalarControl(1), lambda: np.nan, "NaN"),
        (lambda: ScalarControl(1), lambda: ScalarControl(1, times=[0, 1]), "changes with time"),
        (lambda: FieldControl(space(2)), lambda: FieldControl([0, 1]), "in 1D cannot give"),
        (
            lambda: ModuleControl(nn.Linear(1, 2)),
            lambda: ModuleControl(nn.Linear(2, 1)),
            "like its",
        ),
        (
            lambda: ShapeControl(space(4).mesh, "right"),
            lambda: ShapeControl(space(2).mesh, "left"),
            "same first shape",
        ),
    ],
)
def test_what_does_not_fit_is_refused(target, source, message):
    with pytest.raises(InputError, match=message):
        target().assign(source())


def test_a_familys_fields_keep_the_order_of_the_experiments(layer_of):
    network, points, cases = nn.Linear(1, 3), [0.0, 0.5, 1.0], torch.tensor([[1.0], [2.0], [3.0]])
    layer = layer_of(lambda case: network(case**2).exp())
    control = ModuleControl(network, space=points)
    problem = Problem(layer, {"f": control}, experiments=dict(enumerate(cases)), holdout=[0])
    assert Run(problem, {}).predict(points)["f"] == approx(control.at(cases**2).detach().numpy())
