import pytest

from nncontrol.fem._mesh.describe import measures


@pytest.fixture(scope="session")
def meshes(root):
    return root / "tests" / "meshes"


@pytest.fixture(scope="session")
def measure():
    """The length, area or volume of a mesh, or of its cells or facets with a tag."""

    def measure(mesh, *, cells=None, facets=None):
        if facets is not None:
            return measures(mesh, mesh.tagged_facets(facets)).sum()
        return measures(mesh)[... if cells is None else mesh.tagged_cells(cells)].sum()

    return measure
