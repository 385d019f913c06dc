"""The meshes that ship with the problems."""

from pathlib import Path

from nncontrol import fem


def load_mesh(given: Path | fem.Mesh | None, shipped: str) -> fem.Mesh:
    if isinstance(given, fem.Mesh):
        return given
    return fem.Mesh.read(given or Path(__file__).parent / "meshes" / shipped)
