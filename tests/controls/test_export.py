"""A control at any points: differentiable in them, and as a plain module to take away."""

import numpy as np
import pytest
import torch
from random_meshes import random_mesh
from torch import nn
from torch.testing import assert_close

from nncontrol import InputError, Problem, fem, problems
from nncontrol.controls import (
    DensityControl,
    FieldControl,
    GeneratedControl,
    ModuleControl,
    NeuralControl,
    ScalarControl,
)
from nncontrol.networks import ConvDecoder, ConvexMLP, Positive, Scaled, Siren

P1 = ("Lagrange", 1)
SIMPLICES, BOXES = ["interval", "triangle", "tetrahedron"], ["quadrilateral", "hexahedron"]


def inside(mesh, count):
    """Random points within random cells."""
    random, grid = np.random.default_rng(0), mesh.to_meshio()
    corners = grid.points[random.choice(grid.cells[0].data, count), : mesh.gdim]
    shares = random.dirichlet(np.full(corners.shape[1], 3.0), count)
    return torch.tensor(np.einsum("nc,ncd->nd", shares, corners))


@pytest.mark.parametrize("element", [P1, ("DG", 0), ("Lagrange", 3), ("DG", 2, (2,))])
@pytest.mark.parametrize(
    ("cell", "lifted"), [*((cell, False) for cell in SIMPLICES + BOXES), ("triangle", True)]
)
def test_an_exported_field_is_that_of_the_sensors(cell, lifted, element):
    mesh = random_mesh(cell, False, lifted, 3, 4)[0]
    V = fem.FunctionSpace(mesh.moved(2e-3 * mesh.points + 1), element)
    control, x = FieldControl(V, torch.randn(V.dim)), inside(V.mesh, 40)
    right = fem.PointSensors(V, x)(control.value())
    assert_close(control.export()(x), right, rtol=0, atol=1e-9)
    assert_close(control.at(x), right)
    assert control.export()(x + 1).isnan().all()


def test_it_finds_the_cells_of_a_strongly_graded_mesh():
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 40)
    V = fem.FunctionSpace(mesh.moved(mesh.points**5), P1)
    control = FieldControl(V, torch.randn(V.dim))
    x = torch.vstack([inside(V.mesh, 500), torch.tensor(V.dof_coordinates)])
    module = control.export()
    assert_close(module(x), fem.PointSensors(V, x)(control.value()))
    assert module.cells.leaves.shape[1] < 100


def test_mapped_mixed_and_periodic_spaces(square):
    mesh, x = square.mesh, inside(square.mesh, 30)
    for V in (
        fem.FunctionSpace(mesh, ("RT", 2)),
        fem.FunctionSpace(mesh, [("Lagrange", 2, (2,)), P1]),
        fem.FunctionSpace(mesh, P1, periodic=[("left", "right")]),
    ):
        control = FieldControl(V, torch.randn(V.dim))
        assert_close(control.export()(x), fem.PointSensors(V, x)(control.value()))


def space(cell="triangle", element=P1, **options):
    return fem.FunctionSpace(random_mesh(cell, False, False, 0, 0)[0], element, **options)


CONTROLS = {
    "one bound": lambda: NeuralControl(space(), start=2e-3, lower=0),
    "by component": lambda: NeuralControl(space(element=(*P1, (2,))), Siren, upper=[1, 5], lower=0),
    "varying start": lambda: NeuralControl(space(), start=lambda x: 1 + x[:, 0], log=True),
    "network in time": lambda: NeuralControl(space(), times=[0, 1, 3]),
    "complex network": lambda: NeuralControl(space(complex=True)),
    "decoder": lambda: GeneratedControl(space("quadrilateral", ("Lagrange", 2)), ConvDecoder),
    "decoder in time": lambda: GeneratedControl(space(), ConvDecoder, times=[0, 1, 3], lower=0),
    "complex decoder": lambda: GeneratedControl(space(complex=True), ConvDecoder),
    "density": lambda: DensityControl(NeuralControl(space()), 0.7, sharpness=2),
}


def case(name):
    """A control, points with any times as a last column, and `at` for such points."""
    control = CONTROLS[name]()
    x = inside(control.support.space.mesh, 5)
    if control.times is None:
        return control, x, control.at
    x = torch.column_stack([x, torch.linspace(0.1, 2.9, 5)])
    return control, x, lambda x: control.at(x[:, :2], x[:, 2])


@pytest.mark.parametrize("name", CONTROLS)
def test_at_is_differentiable_in_its_points_and_times(name):
    control, x, at = case(name)
    assert torch.autograd.gradcheck(at, x.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradgradcheck(at, x, fast_mode=True)

    def total(x):
        return at(x).abs().square().sum()

    assert_close(torch.func.grad(total)(x), torch.autograd.grad(total(x), x)[0])
    # A penalty on the slope trains the weights.
    weight, move = next(control.parameters()), 1e-6

    def roughness():
        return torch.autograd.grad(total(x), x, create_graph=True)[0].square().sum()

    (slope,), ends = torch.autograd.grad(roughness(), weight), []
    for step in (move, -2 * move):
        weight.data += step
        ends.append(roughness().item())
    assert slope.sum().item() == pytest.approx((ends[0] - ends[1]) / (2 * move), rel=1e-5)


@pytest.mark.parametrize("name", CONTROLS)
def test_an_export_is_a_copy_of_at(name):
    control, x, at = case(name)
    module, right = control.export(), at(x).detach()
    control.assign(control.value())  # It leaves the control trainable.
    for parameter in control.parameters():
        parameter.data += 1
    assert_close(module(x), right, rtol=1e-10, atol=1e-12)
    assert not module(x).requires_grad


def law():
    return ModuleControl(Scaled(Positive(ConvexMLP(2, 1)), [(300, 900), (0, 1e6)], 40))


def test_a_law_is_differentiable_in_its_operands():
    x = torch.tensor([[400, 2e5], [800, 3e5]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(law().at, x, eps=1e-3)
    control = problems.ConductivityLaw(cells=2).control
    assert_close(control.export()(x[:, :1] / 1e3), control.at(x[:, 0] / 1e3))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CONTROLS, "law"])
def test_torch_export_and_onnx_give_the_same_for_any_number_of_points(name, tmp_path):
    import onnxruntime

    if name == "law":
        control, x = law(), torch.rand(5, 2).double() * torch.tensor([1e3, 1e6])
        module, right = control.export(), control.module(x)
    else:
        control, x, at = case(name)
        module, right = control.export(), at(x)
    rows = [{0: torch.export.Dim.DYNAMIC}]
    example = getattr(module, "example_input_array", (x[:3],))
    program = torch.export.export(module, example, dynamic_shapes=rows)
    assert_close(program.module()(x), right, rtol=1e-10, atol=1e-12)
    torch.onnx.export(module, example, tmp_path / "m.onnx", dynamic_shapes=rows, input_names=["x"])
    (found,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"x": x.numpy()})
    right = torch.view_as_real(right) if right.is_complex() else right
    assert_close(torch.tensor(found), right, rtol=1e-9, atol=1e-11)


def test_what_is_no_field_is_refused(square):
    with pytest.raises(InputError, match="no field, law or policy"):
        ScalarControl(1.0).export()
    both = {"a": FieldControl(square), "b": FieldControl(square)}
    with pytest.raises(InputError, match="several unknowns"):
        Problem(nn.Bilinear(49, 49, 1), both).control.export()
    timed = FieldControl(square, times=[0, 600])
    with pytest.raises(InputError, match="from 0 to 600 only"):
        timed.at([[0.5, 0.5]], 6000)
    assert timed.export()(torch.tensor([[0.5, 0.5, 6000]])).isnan().all()
    with pytest.raises(InputError, match="outside"):
        FieldControl(square).at([[2.0, 0.5]])
