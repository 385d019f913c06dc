"""Writes five tiny meshes in several of Gmsh's formats. Needs the gmsh package."""

import os
from pathlib import Path

import gmsh

HERE = Path(__file__).resolve().parent
occ = gmsh.model.occ


def group(dim, number, name, low, high):
    box = [x - 1e-3 for x in low] + [x + 1e-3 for x in high]
    entities = [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, dim)]
    gmsh.model.addPhysicalGroup(dim, entities, number, name)


def plate():
    """[0, 3] x [0, 1], cut at x = 1. Groups overlap, and one lies inside."""
    occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 2, 1))])
    occ.synchronize()
    group(2, 1, "steel", (0, 0, 0), (1, 1, 0))
    group(2, 2, "foam", (1, 0, 0), (3, 1, 0))
    group(2, 3, "all", (0, 0, 0), (3, 1, 0))
    group(1, 1, "bottom", (0, 0, 0), (3, 0, 0))
    group(1, 2, "heater", (1, 0, 0), (3, 0, 0))
    group(1, 3, "joint", (1, 0, 0), (1, 1, 0))


def disc():
    """The unit disc, in triangles and quadrilaterals."""
    occ.addDisk(0, 0, 0, 1, 1)
    occ.synchronize()
    gmsh.model.mesh.setRecombine(2, 1)
    group(2, 1, "disc", (-1, -1, 0), (1, 1, 0))
    group(1, 2, "rim", (-1, -1, 0), (1, 1, 0))


def rod():
    """A cylinder of radius 1 and height 1, in tetrahedra."""
    occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
    occ.synchronize()
    group(3, 1, "rod", (-1, -1, 0), (1, 1, 1))
    group(2, 2, "base", (-1, -1, 0), (1, 1, 0))


def arch():
    """A quarter of a pipe with radii 1 and 2 and height 1, in hexahedra."""
    corners = [occ.addPoint(*p) for p in [(1, 0, 0), (2, 0, 0), (2, 0, 1), (1, 0, 1)]]
    sides = [occ.addLine(corners[i - 1], corners[i]) for i in range(4)]
    end = occ.addPlaneSurface([occ.addCurveLoop(sides)])
    occ.revolve([(2, end)], 0, 0, 0, 0, 0, 1, 1.5707963267948966, [3], recombine=True)
    occ.synchronize()
    for side in sides:
        gmsh.model.mesh.setTransfiniteCurve(side, 2)
    gmsh.model.mesh.setTransfiniteSurface(end)
    gmsh.model.mesh.setRecombine(2, end)
    group(3, 1, "arch", (0, 0, 0), (2, 2, 1))
    group(2, 2, "base", (0, 0, 0), (2, 2, 0))


def slab():
    """[0, 2] x [0, 1] x [0, 2]: prisms and hexahedra below z = 1, pyramids and tetrahedra above."""
    geo = gmsh.model.geo
    corners = [geo.addPoint(x, y, 0) for x, y in [(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1)]]
    s = [geo.addLine(corners[i], corners[(i + 1) % 6]) for i in range(6)]
    cut = geo.addLine(corners[1], corners[4])
    loops = [s[0], cut, s[4], s[5]], [s[1], s[2], s[3], -cut]
    base = [(2, geo.addPlaneSurface([geo.addCurveLoop(loop)])) for loop in loops]
    geo.mesh.setTransfiniteSurface(base[0][1])
    geo.mesh.setRecombine(*base[0])
    geo.extrude(geo.extrude(base, 0, 0, 1, [1], recombine=True)[::6], 0, 0, 1)
    geo.synchronize()
    group(3, 1, "layer", (0, 0, 0), (2, 1, 1))
    group(3, 2, "bulk", (0, 0, 1), (2, 1, 2))
    group(2, 3, "base", (0, 0, 0), (2, 1, 0))
    group(2, 4, "front", (0, 0, 0), (2, 0, 2))


def write(build, order, name, **options):
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 2)
    for option, value in {"MeshSizeMin": 0.9, "MeshSizeMax": 0.9, **options}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    build()
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(order)
    gmsh.write(name)
    gmsh.finalize()


if __name__ == "__main__":
    os.chdir(HERE)  # Abaqus files record the path that they were written to.
    for version in 2.2, 4.1:
        write(plate, 1, f"plate_{version}.msh", MshFileVersion=version)
        write(plate, 1, f"plate_{version}_binary.msh", MshFileVersion=version, Binary=1)
    for nodes in 8, 9:
        options = {"RecombinationAlgorithm": 0, "SecondOrderIncomplete": 9 - nodes}
        write(disc, 2, f"disc_{nodes}.msh", **options)
    write(plate, 1, "plate_everything.msh", SaveAll=1, SaveParametric=1)
    for suffix in "inp", "mesh", "vtk":
        write(plate, 1, f"plate.{suffix}", SaveElementTagType=2)
    for suffix in "msh", "inp", "mesh", "vtk":
        write(rod, 2, f"rod.{suffix}", SaveElementTagType=2)
    for suffix in "msh", "inp", "vtk":
        write(arch, 2, f"arch_27.{suffix}")
        write(arch, 2, f"arch_20.{suffix}", SecondOrderIncomplete=1)
    write(arch, 2, "arch_20.bdf", SecondOrderIncomplete=1, SaveElementTagType=2, BdfFieldFormat=0)
    for suffix in "msh", "med", "bdf":
        write(slab, 1, f"slab.{suffix}", SaveElementTagType=2, MeshSizeMin=2, MeshSizeMax=2)
