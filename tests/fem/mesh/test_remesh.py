"""A worn mesh gets new cells, and keeps its domain, its tags and its sizes."""

import sys

import numpy as np
import pytest
from scipy.spatial import Delaunay

from nncontrol import fem
from nncontrol._core.errors import MissingDependencyError, SolveError, UnsupportedError
from nncontrol.fem._mesh.describe import measures
from nncontrol.fem._mesh.remesh import remesh

pytest.importorskip("mmgpy")


def remeshed(mesh, points, free):
    return fem.Mesh(**remesh(mesh, points, mesh.tagged_facets(free)))


def radius(x):
    return np.linalg.norm(x, axis=1)


def disc(scale=1.0, shift=0.0):
    """Fine at the rim of a core, with groups that overlap and a slit that ends inside."""
    radii = [0.1, 0.2, 0.28, 0.33, 0.37, 0.4, 0.43, 0.47, 0.52, 0.6, 0.7, 0.85, 1]
    counts = np.round(2 * np.pi * np.array(radii) / np.gradient(radii) / 4).astype(int) * 4
    rings = [r * np.exp(2j * np.pi * np.arange(n) / n) for r, n in zip(radii, counts, strict=True)]
    x = np.concatenate([[0j], *rings]).view(float).reshape(-1, 2)

    def at(test):
        return lambda y: test((y - shift) / scale)

    return fem.Mesh(
        x * scale + shift,
        Delaunay(x).simplices,
        cell_tags={"core": at(lambda x: radius(x) < 0.4), 7: at(lambda x: radius(x) < 2)},
        facet_tags={
            "rim": at(lambda x: np.isclose(radius(x), 0.4)),
            "upper": at(lambda x: np.isclose(radius(x), 0.4) & (x[:, 1] > -1e-6)),
            "slit": at(lambda x: (abs(x[:, 1]) < 1e-6) & (x[:, 0] > 0.8)),
        },
    )


def worn(mesh, velocity):
    """The last points along `velocity` at which no cell's quality is below a tenth."""
    steps = (mesh.points + t * velocity for t in np.arange(0.02, 9, 0.02))
    return next(x for x in steps if mesh.quality(x).min() < 0.1) - 0.02 * velocity


def stirred(mesh, x):
    return worn(mesh, (0.8 - radius(x)).clip(0)[:, None] * (x @ [[1, 1], [0, -1]]))


def corners(mesh, tag):
    return {
        tuple(sorted(map(tuple, x)))
        for x in mesh.points[mesh.facet_vertices(mesh.tagged_facets(tag))]
    }


def check(mesh, points, free, held):
    old, new = mesh.moved(points), remeshed(mesh, points, free)
    assert new.quality().min() > 0.25
    assert (new.cell_names, new.facet_names) == (old.cell_names, old.facet_names)
    for tag, cells in old.cell_tags.items():
        volume = measures(new)[new.cell_tags[tag]].sum()
        assert volume == pytest.approx(measures(old)[cells].sum(), rel=1e-4, abs=0)
    for tag, facets in old.facet_tags.items():
        area = measures(new, new.facet_tags[tag]).sum()
        assert area == pytest.approx(measures(old, facets).sum(), rel=1e-2, abs=0)
    for tag in held:
        assert corners(new, tag) == corners(old, tag)
    return new


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1e6, 0), (10, 5e6)])
def test_worn_triangles_are_replaced_in_any_units(scale, shift, capfd):
    unit, mesh = disc(), disc(scale, shift)
    points = stirred(unit, unit.points) * scale + shift
    new = check(mesh, points, "rim", ["boundary", "slit"])
    assert corners(new, "upper") < corners(new, "rim") != corners(mesh.moved(points), "rim")
    assert np.array_equal(new.points, remeshed(mesh, points, "rim").points)
    assert capfd.readouterr() == ("", "")


def test_worn_tetrahedra_are_replaced(capfd):
    tags = {
        "floor": lambda x: np.isclose(x[:, 2], 0.25),
        "baffle": lambda x: np.isclose(x[:, 0], 0.5) & (x[:, 2] < 0.3) & (x[:, 1] < 0.6),
        "patch": lambda x: (x[:, 2] == 1) & (x[:, 0] < 0.6),
    }
    base = {"base": lambda x: x[:, 2] < 0.25}
    mesh = fem.Mesh.box((0, 0, 0), (1, 1, 1), 4, cell_tags=base, facet_tags=tags)
    x = mesh.points
    bump = np.sin(np.pi * x[:, :2]).round(9).prod(axis=1) * (x[:, 2] - 0.25).clip(0)
    points = x + 0.4 * np.outer(bump, [0, 0, 1])
    points[np.isclose(x, 0.5).all(axis=1), 0] += 0.2
    check(mesh, points, "top", ["left", "front", "bottom", "floor", "baffle"])
    assert capfd.readouterr() == ("", "")


def test_count_and_grading_last_through_twenty_times():
    first = mesh = disc()
    for _ in range(20):
        x = mesh.points @ [1, 1j]
        turned = x * np.exp(0.3j * (0.8 - abs(x)).clip(0, 0.4))
        mesh = remeshed(mesh, turned.view(float).reshape(-1, 2), "rim")
    assert len(mesh.cells) == pytest.approx(len(first.cells), rel=0.05)
    assert len(mesh.tagged_facets("rim")) == pytest.approx(len(first.tagged_facets("rim")), rel=0.1)
    assert measures(mesh).max() > 10 * measures(mesh).min()


def test_a_grown_domain_gets_more_cells_and_keeps_its_corners():
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 10)
    mesh = fem.Mesh(mesh.points, mesh.cells)
    points = mesh.points @ [[4, 0], [1.2, 1]]
    new = check(mesh, points, "boundary", [])
    assert len(new.cells) == pytest.approx(800, rel=0.1)
    assert {(0, 0), (4, 0), (1.2, 1), (5.2, 1)} < set(map(tuple, new.points))


def test_tag_zero_is_still_all_that_is_unmarked():
    plain = fem.Mesh.rectangle((0, 0), (1, 1), 6)
    top = plain.tagged_facets("top")
    rest = np.setdiff1d(np.arange(len(plain.facet_cells)), top)
    tags = {0: plain.facet_vertices(rest), 1: plain.facet_vertices(top)}
    mesh = fem.Mesh(plain.points, plain.cells, facet_tags=tags)
    new = remeshed(mesh, mesh.points * [1, 1.5], 1)
    assert len(new.cells) > len(mesh.cells)
    assert sorted([*new.facet_tags[0], *new.facet_tags[1]]) == list(range(len(new.facet_cells)))


def test_other_cells_and_failures_are_explained(monkeypatch, tmp_path):
    for mesh in fem.Mesh.interval(0, 1, 3), fem.Mesh.rectangle((0, 0), (1, 1), 2, "quadrilateral"):
        with pytest.raises(UnsupportedError, match=f"not {mesh.cell_name} cells"):
            remeshed(mesh, mesh.points, "left")
    mesh = disc()
    (tmp_path / "mmgpy.py").write_text("import os\ndef MmgMesh2D(): os._exit(1)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(SolveError, match="MMG could not"):
        remeshed(mesh, mesh.points, "rim")
    monkeypatch.setitem(sys.modules, "mmgpy", None)
    with pytest.raises(MissingDependencyError, match=r"nncontrol\[remeshing\]"):
        remeshed(mesh, mesh.points, "rim")


def test_where_nothing_is_free_only_the_interior_changes():
    mesh = disc()
    points = stirred(mesh, mesh.points)
    check(mesh, points, [], ["boundary", "rim", "upper", "slit"])


def test_curved_cells_keep_the_curves_that_stay_and_follow_those_that_moved():
    old = fem.Mesh.polygon(((0, 0), 1), 0.25, regions={"core": ((0, 0), 0.3)}, sides={"rim": 0})
    radii = np.linalg.norm(old.points, axis=1, keepdims=True)
    points = old.points + np.clip((1 - radii) / 0.7, 0, 1) * [0.45, 0]
    core = old.cell_facets[old.tagged_cells("core")]
    new = old.remeshed(points, np.flatnonzero(np.bincount(core.ravel()) == 1))
    assert new.degree == 2 and new.facet_names == old.facet_names == {"rim": 1}
    assert new.quality().min() > old.quality(points).min()
    for measure, tolerance in [(lambda m: m.dx(), 1e-13), (lambda m: m.dx("core"), 2e-4)]:
        before, after = (fem.Functional(1 * measure(m))().item() for m in (old, new))
        assert after == pytest.approx(before, rel=tolerance)
    ellipse = old.remeshed(old.points * (2, 0.5), old.boundary_facets)
    assert fem.Functional(1 * ellipse.dx())().item() == pytest.approx(np.pi, rel=1e-3)
