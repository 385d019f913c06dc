"""`nncontrol mesh`."""

from argparse import Namespace

from nncontrol._core.errors import InputError
from nncontrol.fem import Mesh, describe_mesh, read_mesh


def main(flags: Namespace) -> int:
    notes: list[str] = []
    with read_mesh(flags.file, flags.tags or None, flags.array, {}, {}, notes.append) as arguments:
        mesh = Mesh(**arguments, cracks=True)
    print(describe_mesh(mesh, *notes))
    if (path := flags.plot) is not None:
        from nncontrol.report import mesh_figure

        if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
            raise InputError(f"--plot must end in .png, .pdf, .svg or .jpg, which {path} does not.")
        mesh_figure(mesh.to_meshio()).savefig(path)
        print(f"\nPicture: {path}")
    return 0
