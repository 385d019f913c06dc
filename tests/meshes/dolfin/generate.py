"""Writes tiny meshes with legacy DOLFIN: cells with x < 1/2 get 7, and facets on x = 0 get 3."""

import os
from pathlib import Path

import dolfin

os.chdir(Path(__file__).resolve().parent)
TYPES = dolfin.CellType.Type
MESHES = {
    "interval": dolfin.UnitIntervalMesh(4),
    "triangle": dolfin.UnitSquareMesh(2, 2, "crossed"),
    "tetrahedron": dolfin.UnitCubeMesh(2, 1, 1),
    "hexahedron": dolfin.UnitCubeMesh.create(2, 2, 1, TYPES.hexahedron),
}

for name, mesh in MESHES.items():
    dim = mesh.topology().dim()
    cells, facets = (dolfin.MeshFunction("size_t", mesh, d, 0) for d in (dim, dim - 1))
    dolfin.AutoSubDomain(lambda x: x[0] < 0.501).mark(cells, 7)
    dolfin.AutoSubDomain(lambda x: x[0] < 0.001).mark(facets, 3)
    if name != "hexahedron":  # DOLFIN writes only simplices to XML.
        dolfin.File(f"{name}.xml") << mesh
        dolfin.File(f"{name}_physical_region.xml") << cells
        dolfin.File(f"{name}_facet_region.xml") << facets
        # As dolfin-convert writes them: by DOLFIN's own numbering of the facets.
        entities = [f'<entity index="{i}" value="{v}"/>\n' for i, v in enumerate(facets.array())]
        Path(f"{name}_numbered.xml").write_text(
            f'<dolfin><mesh_function type="uint" dim="{dim - 1}" size="{len(entities)}">\n'
            f"{''.join(entities)}</mesh_function></dolfin>\n"
        )
    if name in ("triangle", "hexahedron"):
        dolfin.File(f"{name}.pvd") << cells
        Path(f"{name}.pvd").unlink()
        Path(f"{name}000000.vtu").rename(f"{name}.vtu")
        for stem, content in (name, cells), (f"{name}_facets", facets):
            with dolfin.XDMFFile(f"{stem}.xdmf") as file:
                file.write(content, dolfin.XDMFFile.Encoding.ASCII)

mesh = MESHES["tetrahedron"]
collection = dolfin.MeshValueCollection("size_t", mesh, 2)
for facet in dolfin.facets(mesh):
    if facet.midpoint().x() < 0.001:
        collection.set_value(facet.index(), 3)
with dolfin.XDMFFile("collection.xdmf") as file:
    file.write(mesh)
    file.write(collection)
