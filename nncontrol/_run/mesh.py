"""`nncontrol mesh`."""

from collections.abc import Sequence
from pathlib import Path

from nncontrol._core.errors import InputError
from nncontrol.fem import Mesh, describe_mesh


def show_mesh(path: Path, tags: Sequence[Path], array: Sequence[str], picture: Path | None) -> None:
    mesh = Mesh.read(path, tags=tags or None, array=array, cracks=True)
    print(describe_mesh(mesh))
    if picture is not None:
        from nncontrol.report import mesh_figure

        if picture.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
            raise InputError(
                f"--plot must end in .png, .pdf, .svg or .jpg, which {picture} does not."
            )
        mesh_figure(mesh.to_meshio()).savefig(picture)
        print(f"\nPicture: {picture}")
