"""`nncontrol mesh`."""

from argparse import Namespace

from nncontrol._core.errors import InputError
from nncontrol.fem import Mesh, describe_mesh


def main(flags: Namespace) -> int:
    mesh = Mesh.read(flags.file, tags=flags.tags or None, array=flags.array, cracks=True)
    print(describe_mesh(mesh))
    if (path := flags.plot) is not None:
        from nncontrol.report import mesh_figure

        if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
            raise InputError(f"--plot must end in .png, .pdf, .svg or .jpg, which {path} does not.")
        mesh_figure(mesh.to_meshio()).savefig(path)
        print(f"\nPicture: {path}")
    return 0
