"""Mixed cells, prisms and pyramids, against counts and volumes that are worked out here."""

from collections import Counter
from itertools import combinations, permutations, product

import meshio
import numpy as np
import pytest
from pytest import approx

from nncontrol._core.errors import InputError
from nncontrol.cli import main
from nncontrol.fem import Function, Mesh

CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
SIDES = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]


def random_box(rng, shake):
    """[0, 3]² x [0, 2] in columns of prisms, or of hexahedra and of pyramids around a centre."""
    grid = {p: i for i, p in enumerate(product(range(4), range(4), range(3)))}
    points, cells = [*grid], []
    for i, j in product(range(3), repeat=2):
        prisms = rng.random() < 0.4
        for k in range(2):
            v = np.array([grid[i + a, j + b, k + c] for a, b, c in CUBE])
            if prisms:
                cells += [("wedge", v[h], k + 1) for h in ([0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7])]
            elif rng.random() < 0.5:
                cells.append(("hexahedron", v, k + 1))
            else:
                cells += [("pyramid", [*v[side], len(points)], k + 1) for side in SIDES]
                points.append((i + 0.5, j + 0.5, k + 0.5))
            cells += [("quad", v[SIDES[2]], 7)] * (j == 0)
            cells += [("triangle", v[:3], 8), ("triangle", v[[0, 2, 3]], 8)] * (prisms and k == 0)
            cells += [("quad", v[:4], 8)] * (not prisms and k == 0)
    points = np.array(points, float)
    free = (points > 0) & (points < [3, 3, 2]) & (points != [-1, -1, 1])
    points += free * rng.uniform(-shake, shake, points.shape)
    new, cells = rng.permutation(len(points)), [cells[i] for i in rng.permutation(len(cells))]
    blocks = [(kind, [new[nodes]]) for kind, nodes, _ in cells]
    return meshio.Mesh(points[new.argsort()], blocks, cell_data={"tag": [[c[2]] for c in cells]})


@pytest.mark.parametrize("shake", [0.15, 0.4])
def test_random_meshes_are_filled_once_or_refused(tmp_path, shake, measure):
    refused = 0
    for seed in range(15):
        random_box(np.random.default_rng(seed), shake).write(path := tmp_path / "box.vtu")
        try:
            mesh = Mesh.read(path)
        except InputError as error:
            assert "too distorted" in str(error) or "overlaps" in str(error)
            refused += 1
            continue
        x = mesh.points[mesh.cells]
        volumes = abs(np.linalg.det(x[:, 1:] - x[:, :1])) / 6
        for tag in 1, 2:
            assert volumes[mesh.cell_tags[tag]].sum() == approx(9)
            assert (np.ceil(x[mesh.cell_tags[tag], :, 2].mean(axis=1)) == tag).all()
        faces = Counter(f for cell in mesh.cells.tolist() for f in combinations(sorted(cell), 3))
        for face, count in faces.items():
            y = mesh.points[list(face)]
            assert count == 2 - ((y == 0).all(axis=0) | (y == [3, 3, 2]).all(axis=0)).any()
        assert [measure(mesh, facets=tag) for tag in (7, 8)] == approx([6, 9])
    assert refused == 0 if shake < 0.2 else 0 < refused < 15


def test_surfaces_keep_their_orientation(tmp_path):
    points = np.array([(0, 0, 0), (1, 0, 1), (1, 1, 1), (0, 1, 0), (2, 0, 1), (0, 2, 1.0)])
    for seed in range(8):
        new = np.random.default_rng(seed).permutation(6)
        cells = [("quad", [new[:4]]), ("triangle", new[[[1, 4, 2], [3, 2, 5]]])]
        meshio.Mesh(points[new.argsort()], cells).write(tmp_path / "roof.vtu")
        roof = Mesh.read(tmp_path / "roof.vtu").to_meshio()
        a, b, c = roof.points[roof.cells[0].data.T]
        assert len(a) == 4 and (np.cross(b - a, c - a)[:, 2] > 0).all()


@pytest.mark.parametrize("notch", [1, 1.5])
@pytest.mark.parametrize("slope", [0, 1])
def test_a_dart_is_cut_at_its_notch(tmp_path, measure, notch, slope):
    points = np.array([(notch, notch), (0, 3), (0, 0), (3, 0), (0, -1.0)])
    points = np.column_stack([points, slope * points[:, 0]])
    for turn, order in enumerate([*permutations(range(5))][::11]):
        new = np.array(order)
        cells = [("quad", [np.roll(new[:4], turn)]), ("triangle", [new[[2, 4, 3]]])]
        meshio.Mesh(points[new.argsort()], cells).write(path := tmp_path / "dart.vtu")
        assert measure(Mesh.read(path)) == approx((3 * notch + 1.5) * np.hypot(1, slope))


def test_a_bow_tie_is_refused(tmp_path):
    points = np.array([(0, 0, 0), (2, 0, 0), (0, 1, 0), (1, 1, 0), (0, -1, 0.0)])
    meshio.Mesh(points, [("quad", [range(4)]), ("triangle", [[0, 4, 1]])]).write(tmp_path / "a.vtu")
    with pytest.raises(InputError, match="too distorted"):
        Mesh.read(tmp_path / "a.vtu")


@pytest.mark.parametrize("name", ["disc_8", "disc_9"])
def test_second_order_cells_keep_their_curvature_and_fields(meshes, tmp_path, measure, name):
    mesh, file = (read(meshes / f"formats/{name}.msh") for read in (Mesh.read, meshio.read))
    cells = [block for block in file.cells if block.dim == 2]
    assert {block.type for block in cells} == {"triangle6", f"quad{name[-1]}"}
    # Each of the rim's parabolas adds two thirds of its bounding rectangle to the polygon.
    a, b, middle = file.points[file.cells_dict["line3"].T]
    chord, height = (np.linalg.norm(x, axis=1) for x in (b - a, middle - (a + b) / 2))
    area = (abs(np.cross(a, b)[:, 2]) / 2 + 2 / 3 * chord * height).sum()
    assert mesh.degree == 2 and measure(mesh, cells="disc") == approx(area, rel=1e-12)
    assert measure(mesh, facets="rim") == approx(2 * np.pi, rel=1e-2)
    meshio.Mesh(file.points, cells, {"x": file.points}).write(tmp_path / "x.vtu")
    x = Function.read(tmp_path / "x.vtu")
    assert x.values == approx(x.space.interpolate(lambda p: p).numpy())


@pytest.mark.parametrize("turn", range(4))
def test_a_collapsed_second_order_quadrilateral_is_a_triangle(tmp_path, measure, turn):
    points = np.array([(0, 0), (2, 0), (0, 2), (1, 0), (1, 1), (0, 1), (-2, 0), (-1, 0), (-1, 1.0)])
    quad = np.roll([[0, 1, 2, 2], [3, 4, 2, 5]], turn, axis=1).reshape(1, 8)
    cells = [("quad8", quad), ("triangle6", [[6, 0, 2, 7, 5, 8]])]
    meshio.Mesh(points, cells).write(tmp_path / "tip.vtu")
    assert measure(Mesh.read(tmp_path / "tip.vtu")) == approx(4)


def test_the_faces_of_abaqus_prisms_and_pyramids(write, measure):
    points = [(0, 0, 0), (3, 0, 0), (0, 4, 0), (0, 0, 1), (3, 0, 1), (0, 4, 1), (0, -2, 0)]
    text = "*Node\n" + "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(points, 1))
    text += "*Element, type=C3D6\n1, 1,2,3,4,5,6\n*Element, type=C3D5\n2, 1,2,5,4,7\n"
    sides = [(element, side) for element in (1, 2) for side in range(1, 6)]
    text += "".join(f"*Surface, name=f{e}{s}\n{e}, S{s}\n" for e, s in sides)
    mesh = Mesh.read(write(text))
    areas = [6, 6, 3, 5, 4, 3, 3, 13**0.5 / 2, 1.5 * 5**0.5, 1]
    assert [measure(mesh, facets=f"f{e}{s}") for e, s in sides] == approx(areas)
    with pytest.raises(InputError, match="'skin' must name their faces"):
        Mesh.read(write(text + "*Surface, name=skin\n1,\n"))


def test_the_command_says_what_was_split(meshes, capsys):
    assert main(["mesh", str(meshes / "formats/slab.msh")]) == 0
    line = capsys.readouterr().out.splitlines()[1]
    count = len(Mesh.read(meshes / "formats/slab.msh").cells)
    assert line.startswith("split") and line.endswith(f"into {count} tetra")
    assert all(kind in line for kind in ("1 hexahedron", "wedge", "1 pyramid"))
    main(["mesh", str(meshes / "formats/arch_27.msh")])
    assert "split" not in capsys.readouterr().out
