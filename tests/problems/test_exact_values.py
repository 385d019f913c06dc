"""Values computed with legacy FEniCS or by the paper's authors."""

import numpy as np
import pytest
import torch
from pytest import approx

from nncontrol import fem, problems, taylor_test
from nncontrol.strategies import PhysicsInformed


def misfit(problem, value):
    return problem.objective_terms(problem.fitted_batch(), [value]).misfit.value


def retagged(mesh, **facet_tags):
    """The paper's meshes come with cell tags only."""
    return fem.Mesh(
        mesh.points,
        mesh.cells,
        cell_tags=mesh.cell_tags,
        cell_names=mesh.cell_names,
        facet_tags={
            name: mesh.facet_vertices(mesh.boundary_facets)[chosen]
            for name, chosen in facet_tags.items()
        },
    )


def boundary(mesh):
    """The (facets, 2) x and y of the boundary facets' ends."""
    return mesh.points[mesh.facet_vertices(mesh.boundary_facets)].transpose(2, 0, 1)


def channel_sides(mesh):
    x, y = boundary(mesh)
    sides = {
        "inlet": (x < 1e-9).all(axis=1),
        "outlet": (x > x.max() - 1e-9).all(axis=1),
        "walls": ((y < 1e-9) | (y > 0.41 - 1e-9)).all(axis=1),
    }
    return sides | {"cylinder": ~np.any(list(sides.values()), axis=0)}


@pytest.mark.parametrize(
    ("name", "first", "digits"),
    [
        ("PoissonScalar", 1.936492, 6),
        ("PoissonVector", 4.356684, 6),
        ("HeatSpacetime", 60.95737, 5),
        ("HeatInitial", 0.602345, 6),
    ],
)
def test_first_misfit_of_the_finite_difference_problems(name, first, digits):
    problem = getattr(problems, name)()
    assert round(misfit(problem, problem.control.value()).item(), digits) == first


@pytest.mark.parametrize(
    "name",
    ["PoissonVector", "HeatSpacetime", "HeatInitial", "ThermalFin", "NonlinearHeat", "Diffusion"],
)
def test_gradients_have_taylor_order_two(name):
    problem = getattr(problems, name)()
    start = problem.control.value().detach()
    assert taylor_test(lambda value: misfit(problem, value), [start], step=1e-3) > 1.9


def test_diffusion():
    problem = problems.Diffusion()
    space, target = problem.layer.space, problem.data.values
    assert target.norm().item() == approx(19.98853587219, abs=5e-11)
    assert fem.PointSensors(space, [[0.5, 0.5]])(target).item() == approx(0.99941148639, abs=1e-11)
    kappa = space.interpolate(2.0).requires_grad_()
    value = misfit(problem, kappa)
    assert value.item() == approx(11.0065341995, abs=1e-10)
    (gradient,) = torch.autograd.grad(value, kappa)
    assert gradient.numpy() @ space.dof_coordinates[:, 0] == approx(-8.090859, abs=1e-6)


def test_nonlinear_heat():
    problem = problems.NonlinearHeat()
    s = problem.control.truth
    final = problem.layer(s)[-1]
    assert problem.centre(final).item() == approx(0.9926415781, abs=1e-10)
    assert (final - s).norm().item() == approx(0.0382076710, abs=1e-10)


@pytest.fixture
def fin_mesh(outside_data):
    return fem.Mesh.read(outside_data / "paper_meshes" / "thermal_fin_mesh.xml")


def test_thermal_fin_on_the_papers_mesh(fin_mesh):
    root = (boundary(fin_mesh)[1] < 1e-9).all(axis=1)
    problem = problems.ThermalFin(retagged(fin_mesh, root=root, surface=~root))
    target, start = problem.data.values, problem.control.value()
    assert target.norm().item() == approx(210.2717354, abs=1e-7)
    assert target.max().item() == approx(13.51128966, abs=1e-8)
    value = misfit(problem, start)
    assert value.item() == approx(196.1913287, abs=1e-7)
    expected = [8.523361, 1.342786, 0.1880987, 0.0245759, 0.00293205, 17.742157]
    assert torch.autograd.grad(value, start)[0].tolist() == approx(expected, rel=2e-6)


def test_thermal_fin_ends_where_the_paper_does(fin_mesh, fit):
    # The authors' script leaves the two side facets that touch the root insulated.
    low = boundary(fin_mesh)[1] < 1e-9
    problem = problems.ThermalFin(retagged(fin_mesh, root=low.all(1), surface=~low.any(1)))
    fit(PhysicsInformed(problem))
    expected = [0.1, 8.3231, 6.5108, 0.4669, 1.8841, 0.01]
    assert problem.control.value().tolist() == approx(expected, abs=5e-5)


@pytest.mark.slow
def test_navier_stokes_on_the_papers_mesh(outside_data):
    mesh = fem.Mesh.read(outside_data / "paper_meshes" / "schaefer_turek_2D.xml")
    sides, x = channel_sides(mesh), boundary(mesh)[0]
    openings = sides["walls"] & ((x >= 0.2) & (x <= 0.3)).any(axis=1)
    tags = sides | {"openings": openings}
    problem = problems.NavierStokes(retagged(mesh, **tags | {"walls": sides["walls"] & ~openings}))
    assert problem.layer.space.dim == 21_400
    x, y = problem.Q.dof_coordinates.T
    nodes = torch.from_numpy((x >= 0.2) & (x <= 0.3) & ((y < 1e-9) | (y > 0.41 - 1e-9)))
    assert nodes.sum() == 12

    q = torch.zeros((), dtype=torch.float64, requires_grad=True)
    drag = problem.drag(problem.layer(q * nodes))
    assert drag.item() == approx(3.873948900, abs=1e-9)
    assert torch.autograd.grad(drag, q)[0].item() == approx(-15.43541, abs=1e-5)
    assert problem.drag(problem.layer((q + 0.1) * nodes)).item() == approx(2.961104179, abs=1e-9)

    closed = problems.NavierStokes(retagged(mesh, **tags))
    assert closed.drag(closed.control()).item() == approx(5.219575680, abs=1e-9)


@pytest.mark.slow
def test_fsi_on_the_papers_mesh(outside_data):
    path = outside_data / "paper_meshes" / "fsi_mesh.xml"
    mesh = fem.Mesh.read(path, cell_names={"solid": 1, "fluid": 2})
    problem = problems.FSI(retagged(mesh, **channel_sides(mesh)))
    assert problem.W.dim == 68_896
    sensors = fem.PointSensors(problem.W.sub(0), [[0.6, 0.1975], [0.6, 0.2]])
    for mu, expected in [
        (5e5, ["1.80149e-04", "1.80086e-04"]),
        (5e3, ["1.58370e-03", "1.57740e-03"]),
    ]:
        assert [f"{u:.5e}" for u in sensors(problem.layer(mu))[:, 1]] == expected


@pytest.mark.slow
def test_schaefer_turek_benchmark(root):
    mesh = fem.Mesh.read(root / "tests" / "meshes" / "channel_fine.msh")
    facets = {name: mesh.tagged_facets(name) for name in mesh.facet_names}
    facets["walls"] = mesh.tagged_facets(["walls", "openings"])
    cells = mesh.cells[:, [0, 1, 2, 5, 3, 4]]  # from Basix's order of nodes to VTK's
    tags = {name: mesh.facet_vertices(members) for name, members in facets.items()}
    problem = problems.NavierStokes(fem.Mesh(mesh.points, cells, facet_tags=tags))
    state, velocity = problem.control().detach(), problem.W.sub(0)

    # The residual at the cylinder's DoFs is the force on it, to twice the order of σn.
    layer = problem.layer
    residual = fem.Functional(layer.residual, [layer.u, *layer.inputs])(
        state, problem.control.value()
    )
    drag, lift = (-500 * residual[velocity.sub(i).boundary_dofs("cylinder")].sum() for i in (0, 1))
    front, back = fem.PointSensors(problem.W.sub(1), [[0.15, 0.2], [0.25, 0.2]])(state)
    print(f"{drag:.7f} {lift:.7f} {front - back:.7f}")
    assert drag.item() == approx(5.57953523, rel=0.002)
    assert lift.item() == approx(0.0106189, rel=0.02)
    assert (front - back).item() == approx(0.11752017, rel=0.005)


@pytest.mark.slow
def test_hron_turek_benchmark(root):
    problem = problems.FSI(root / "tests" / "meshes" / "hron_turek.msh")
    tip = problem.tip(problem.layer(5e5))[0]
    print(tip.tolist())
    assert tip.tolist() == approx([2.270493e-5, 8.208773e-4], rel=0.01)
