"""Meshes of outlines and of CAD files, from Gmsh."""

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from nncontrol._core.errors import InputError, MissingDependencyError
from nncontrol._io.text import read_bytes
from nncontrol.fem._mesh.child import Child
from nncontrol.fem._mesh.input import as_points, check_mesh_size, show
from nncontrol.fem._mesh.read.gmsh import TO_VTK
from nncontrol.fem._mesh.tags import as_list


def polygon(
    outline: Any, size: Any, holes: Any, regions: Any, sides: Any, points: Any, degree: int | None
) -> dict[str, Any]:
    """The arguments of `Mesh`, for those of `Mesh.polygon`."""
    if isinstance(holes, tuple) and len(holes) == 2 and np.isscalar(holes[1]):
        raise InputError("`holes` is a list, also of one circle: holes=[(centre, radius)].")
    named = holes if isinstance(holes, Mapping) else {}
    holes, regions, sides = named or dict(enumerate(holes)), regions or {}, sides or {}
    if not (isinstance(regions, Mapping) and isinstance(sides, Mapping)) or {*named} & {*sides}:
        raise InputError("`regions` and `sides` must be dicts, and no side named like a hole.")
    shapes = {"outline": outline} | {f"hole {name!r}": one for name, one in holes.items()}
    shapes |= {f"region {name!r}": one for name, one in regions.items()}
    shapes = {what: _shape(one, what) for what, one in shapes.items()}
    corners, radius = shapes["outline"]
    # OpenCASCADE's tolerances are absolute, so it gets a drawing of about unit size.
    origin, unit = corners.mean(axis=0), 2 * radius + np.ptp(corners, axis=0).max()
    with _Gmsh("the polygon", size, origin, unit) as gmsh:
        drawn = [_draw(gmsh, (x - origin) / unit, r / unit) for x, r in shapes.values()]
        points, pieces = gmsh.join([one for own in drawn for one in own], points)
        (domain, *areas), cut = [pieces[own[0]] for own in drawn], len(holes)
        for what, area in zip(list(shapes)[1:], areas[:cut], strict=False):
            if not area < domain:
                raise InputError(f"The {what} crosses the outline, or does not lie inside it.")
        domain, cells = domain.difference(*areas[:cut]), {}
        for k, name in enumerate(regions, start=cut):
            cells[name] = (areas[k] & domain).difference(*areas[k + 1 :])
            if not cells[name]:
                raise InputError(f"Region {name!r} is outside, in a hole, or under later regions.")
        if not domain:
            raise InputError("The holes leave nothing of the outline's inside.")
        rims = [[pieces[curve] for curve in own[1:]] for own in drawn]
        facets = {name: _chosen(own, rims[0], f"Sides {name!r}", 0) for name, own in sides.items()}
        facets |= {name: set().union(*rim) for name, rim in zip(named, rims[1:], strict=False)}
        gmsh("occ.remove", sorted(set().union(*areas) - domain), True)
        exact = np.vstack([points, *(x for x, r in shapes.values() if not r)])
        return gmsh.mesh(degree, cells, facets, points, exact)


def from_cad(
    path: Path, size: Any, cell_tags: Any, facet_tags: Any, points: Any, degree: int | None
) -> dict[str, Any]:
    """The arguments of `Mesh`, for those of `Mesh.from_cad`."""
    data = read_bytes(path)
    step = re.match(rb"(\xef\xbb\xbf)?\s*ISO-10303-21;", data)
    if not (step or re.match(rb"(DBRep_DrawableShape)?\s*CASCADE Topology V", data)):
        raise InputError(f"{path} is not a STEP or BREP file. Export the geometry as one.")
    # OpenCASCADE would silently leave out a solid of which an entry is lost.
    entries = re.findall(rb"(?s)'[^']*'|/\*.*?\*/|#(\d+)\s*(=?)", data if step else b"")
    if lost := {number for number, _ in entries if number} - {n for n, own in entries if own}:
        raise InputError(f"{path} is damaged: it lacks entry #{int(min(lost))}. Export it again.")
    unit = 1e-3 if step else 1  # OpenCASCADE turns any unit of a STEP file into millimetres.
    with tempfile.TemporaryDirectory() as folder, _Gmsh(path, size, np.zeros(3), unit) as gmsh:
        # Gmsh chooses a reader by the suffix.
        (copy := Path(folder, "part.step" if step else "part.brep")).write_bytes(data)
        gmsh("occ.importShapes", str(copy), seconds=30 + len(data) / 1e5)
        box, d = gmsh.extents(), gmsh("getDimension")
        if d < 2 or (d == 2 and box[2] > 1e-6 * (1 + box.max())):
            raise InputError(f"{path} holds neither a solid nor a face parallel to the xy-plane.")
        if step and isinstance(size, int | float) and size > (span := unit * box.max()):
            raise InputError(f"`size` is in metres for STEP, and {path} is only {span:.3g} m wide.")
        gmsh.origin, given = np.zeros(d), gmsh("getEntities", d) + gmsh("getEntities", d - 1)
        labels = {one: gmsh("getEntityName", *one).split("/")[-1].strip() for one in given}
        points, pieces = gmsh.join(given, points)
        groups, names = [], {}
        for dim, kind, own in (d, "cell", cell_tags), (d - 1, "facet", facet_tags):
            parts = [pieces[one] for one in given if one[0] == d]
            parts = parts if dim == d else [{one} for one in gmsh("occ.getEntities", dim)]
            tags: dict[Any, Any] = {}
            for one, label in labels.items():
                if one[0] == dim and label and not label.startswith("Open CASCADE"):
                    tags[label] = tags.get(label, set()) | pieces[one]
            for name, members in (own or {}).items():
                tags[str(name)] = _chosen(members, parts, f"The members of {kind} tag {name!r}", 1)
            names[f"{kind}_names"] = {n: parts.index(e) + 1 for n, e in tags.items() if e in parts}
            groups.append(dict(enumerate(parts, start=1)) | tags)
        return gmsh.mesh(degree, groups[0], groups[1], points, points) | names


def _shape(shape: Any, what: str) -> tuple[np.ndarray, float]:
    """A circle's centre and radius, or a polygon's corners and 0."""
    circle = isinstance(shape, tuple | list) and len(shape) == 2 and np.ndim(shape[1]) == 0
    x = as_points([shape[0]] if circle else shape, f"corners of the {what}")
    radius = as_points(shape[1], f"radius of the {what}").item() if circle else 0
    near = 1e-6 * np.ptp(x, axis=0).max() if len(x) else 0
    x = x[:-1] if len(x) > 1 and np.abs(x[0] - x[-1]).max() <= near else x
    if x.shape[1] != 2 or (radius <= 0 if circle else len(x) < 3):
        raise InputError(f"The {what} must be 3 or more (x, y) corners, or (centre, radius > 0).")
    for k in range(0 if circle else len(x)):
        z = np.roll(x - x[k], -k, axis=0) @ [1, 1j]
        z *= np.exp(-1j * np.angle(z[1]))  # Side k now runs along the real axis.
        a, b = (ends[z[2:-1].imag * z[3:].imag < 0] for ends in (z[2:-1], z[3:]))
        z = np.r_[z, a + (b - a) * a.imag / (a - b).imag]
        if (abs(z[2:] - z[2:].real.clip(0, z[1].real)) <= near).any():
            raise InputError(f"The {what} crosses or touches itself on the side from {show(x[k])}.")
    return x, radius


def _draw(gmsh: "_Gmsh", x: np.ndarray, radius: float) -> list[tuple[int, int]]:
    """Gmsh's entities for a shape: its area, then its sides."""
    if radius:
        curves = [gmsh("occ.addCircle", *x[0], 0, radius)]
    else:
        ends = [gmsh("occ.addPoint", *corner, 0) for corner in x]
        curves = [gmsh("occ.addLine", end, ends[(k + 1) % len(x)]) for k, end in enumerate(ends)]
    area = gmsh("occ.addPlaneSurface", [gmsh("occ.addCurveLoop", curves)])
    return [(2, area), *((1, curve) for curve in curves)]


def _chosen(members: Any, parts: list[set], what: str, first: int) -> Any:
    """A predicate as it is, or the union of the parts with these numbers."""
    if callable(members):
        return members
    numbers = range(first, first + len(parts))
    if not as_list(members) or any(k not in numbers for k in as_list(members)):
        raise InputError(f"{what} must be a predicate, or numbers from {first} to {numbers[-1]}.")
    return set().union(*(parts[numbers.index(k)] for k in as_list(members)))


class _Gmsh(Child):
    """Calls `gmsh.model`'s functions by name. A point x of Gmsh's is our `origin + unit * x`."""

    def __init__(self, what: Any, size: Any, origin: np.ndarray, unit: float) -> None:
        super().__init__("gmsh_process.py")
        self.what, self.size, self.origin, self.unit = what, size, origin, unit
        self(".initialize", [], False)

    def __call__(self, name: str, *arguments: Any, seconds: float = 1e6) -> Any:
        path = name[1:] if name[0] == "." else f"model.{name}"
        kind, content = self.ask((path, arguments, seconds))
        while kind == "size":
            graded = 0.4 * self.fine.query([*content, 0])[0] if self.fine.n else np.inf
            kind, content = self.ask(min(self.sizes(content).item(), graded))
        if kind == "error" and name == ".initialize":
            self.__exit__()
            raise MissingDependencyError(
                f"Gmsh cannot be loaded ({content}): pip install 'nncontrol[meshing]', and on "
                "Debian apt install libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1"
            )
        if kind == "error":
            raise InputError(f"Gmsh cannot mesh {self.what}, which may be damaged: {content}")
        return content

    def extents(self) -> np.ndarray:
        self("occ.synchronize")
        return np.ptp(np.reshape(self("getBoundingBox", -1, -1), (2, 3)), axis=0)

    def sizes(self, x: Any) -> np.ndarray:
        x = np.reshape(x, (-1, 3))[:, : len(self.origin)] * self.unit + self.origin
        sizes = np.ravel(self.size(x) if callable(self.size) else self.size)
        if sizes.dtype.kind not in "fiu" or len(sizes) not in (1, len(x)):
            raise InputError("`size` must be a number, or a function that gives one per point.")
        if not (good := (sizes > self.least) & (sizes < np.inf)).all():
            found = f"{sizes[good.argmin()]:.3g} at {show(x[good.argmin()])}"
            raise InputError(f"`size` must be finite and above {self.least:.3g}, but is {found}.")
        return sizes / self.unit

    def join(self, entities: list, points: Any) -> tuple[np.ndarray, dict]:
        """Cut the entities by each other and by the points. Gives those, and each one's pieces."""
        d, z = len(self.origin), np.mean(self("occ.getBoundingBox", *entities[0])[2::3])
        x = np.empty((0, d)) if points is None or not len(points) else as_points(points, "points")
        if x.shape[1] != d:
            raise InputError(f"The points must have shape (m, {d}), not {x.shape}.")
        nodes = [(0, self("occ.addPoint", *[*y, z][:3])) for y in (x - self.origin) / self.unit]
        # If Gmsh removes the originals itself, it gives stale numbers for sides that stay whole.
        pieces = self("occ.fragment", entities, nodes, -1, False, False)[1]
        self("occ.remove", sorted({*entities, *nodes}.difference(*pieces), reverse=True), True)
        return x, dict(zip(entities, map(set, pieces), strict=False))

    def generate(self, dim: int, **options: float) -> tuple[np.ndarray, np.ndarray]:
        """Mesh anew. Gives the nodes' numbers and places."""
        for name, value in options.items():
            self(".option.setNumber", f"Mesh.{name}", value)
        self("mesh.clear")
        self("mesh.generate", dim)
        numbers, x, _ = self("mesh.getNodes")
        return numbers.astype(int), x.reshape(-1, 3)

    def mesh(self, degree: int | None, cells: dict, facets: dict, points: Any, exact: Any) -> dict:
        """`Mesh`'s arguments. Tags are sets of entities, and nodes near `exact` move onto them."""
        d, extent = len(self.origin), self.extents().max()
        if degree is None:  # No refinement would bring straight cells any closer to a curve.
            kinds = {self("getType", *one) for dim in (1, 2) for one in self("getEntities", dim)}
            degree = 1 if kinds <= {"Line", "Plane"} else 2
        if degree not in (1, 2):
            raise InputError(f"`degree` must be 1 or 2, not {degree!r}.")
        self.least, self.fine = 1e-7 * extent * self.unit, KDTree(np.empty((0, 4)))
        # A coarse mesh gives places in the domain at which to ask for sizes.
        rules = {"MeshSizeExtendFromBoundary": 0, "LcIntegrationPrecision": 1e-4}
        self.generate(d, MeshSizeMax=extent / 12, MeshSizeFromCurvature=16, **rules)
        sizes = self.sizes(self("mesh.getBarycenters", 2 * d - 2, -1, False, True))
        volumes = self("mesh.getElementQualities", self("mesh.getElements", d)[1][0], "volume")
        check_mesh_size(int((2.3, 4.5)[d - 2] * (volumes / sizes**d).sum()), "cells at this `size`")
        if callable(self.size):
            self("mesh.setSizeCallback")
        # Cells grow gradually from short sides, small circles and close points. With their
        # spacing as a fourth coordinate, the size at any place is its distance from those.
        x = self.generate(d - 1, MeshSizeMax=sizes.max())[1]
        spacing = KDTree(x).query(x, 2)[0][:, 1].clip(1e-6 * extent)
        self.fine = KDTree(np.c_[x, spacing / 0.4][spacing < 0.4 * self.sizes(x)])
        if self.fine.n:
            self("mesh.setSizeCallback")
        numbers, x = self.generate(d, ElementOrder=degree, HighOrderOptimize=degree - 1)

        nodes = {}
        for one in (tops := self("getEntities", d)) + self("getEntities", d - 1):
            for tags, own in zip(*self("mesh.getElements", *one)[1:], strict=True):
                nodes[one] = own.astype(int).reshape(len(tags), -1)
        if not {*tops} <= {*nodes}:
            raise InputError(f"Gmsh left a part of {self.what} without cells. Is it closed?")
        ends = np.cumsum([len(nodes[one]) for one in tops])
        members = nodes | dict(zip(tops, np.split(np.arange(ends[-1]), ends), strict=False))
        rows, y = np.vstack([nodes[one] for one in tops]), np.zeros((numbers.max() + 1, d))
        y[numbers], used = x[:, :d] * self.unit + self.origin, np.unique(rows)
        gaps, nearest = KDTree(y[used]).query(exact)
        if (far := gaps > 10 * self.least)[: len(points)].any():
            raise InputError(f"The point {show(points[far.argmax()])} is outside, or in a hole.")
        y[used[nearest[~far]]] = exact[~far]
        for group, name in [(tags, name) for tags in (cells, facets) for name in tags]:
            if not callable(own := group[name]):
                group[name] = np.concatenate([members[one] for one in own if one in nodes] or [[]])
        rows = rows[:, TO_VTK["tetra10"]] if rows.shape[1] == 10 else rows
        return {"points": y, "cells": rows, "cell_tags": cells, "facet_tags": facets}
