"""Between plain arrays and the meshes and spaces of legacy FEniCS."""

import fenics
import fenics_adjoint
import numpy as np

fenics.set_log_level(fenics.LogLevel.WARNING)


def build_mesh(arrays):
    """The mesh and its measures `dx` and `ds`, which carry the tags."""
    mesh, editor = fenics_adjoint.Mesh(), fenics.MeshEditor()
    editor.open(mesh, "triangle", 2, 2)
    editor.init_vertices(len(arrays["points"]))
    editor.init_cells(len(arrays["cells"]))
    for i, point in enumerate(arrays["points"]):
        editor.add_vertex(i, point)
    for i, cell in enumerate(arrays["cells"].astype(np.uintp)):
        editor.add_cell(i, cell)
    editor.close()

    cells = fenics.MeshFunction("size_t", mesh, 2, 0)
    cells.array()[:] = arrays["cell_tags"]
    facets = fenics.MeshFunction("size_t", mesh, 1, 0)
    tags = dict(zip(map(tuple, np.sort(arrays["facets"])), arrays["facet_tags"], strict=True))
    if tags:
        facets.array()[:] = [tags.get(tuple(sorted(e.entities(0))), 0) for e in fenics.edges(mesh)]
    dx = fenics.Measure("dx", mesh, subdomain_data=cells)
    return mesh, dx, fenics.Measure("ds", mesh, subdomain_data=facets)


def dof_table(space):
    """A row (x, y, component) for each DoF."""

    def scalar_parts(space):
        parts = [space.sub(i) for i in range(space.num_sub_spaces())]
        return [scalar for part in parts for scalar in scalar_parts(part)] or [space]

    components = np.zeros(space.dim())
    for i, part in enumerate(scalar_parts(space)):
        components[part.dofmap().dofs()] = i
    return np.column_stack([space.tabulate_dof_coordinates(), components])
