"""A folder of results, which all describe one step, and the files in it that ParaView opens."""

import html
import json
import os
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from nncontrol._core import ranks
from nncontrol._core.names import claim
from nncontrol._core.space import Space
from nncontrol._io.files import replacing, without_nan, write_atomically

SUMMARY_FILE, HISTORY_FILE, VALUES_FILE = "summary.json", "history.csv", "controls.npz"
RESIDUALS_FILE, ACTIONS_FILE = "residuals.csv", "actions.npz"
STANDARD_FIGURES = ("loss", "parameters", "error_bars", "readings", "state", "l_curve", "adapted")
# By a file's path within the folder, what writes it to its whole path.
Writers = Mapping[str, Callable[[Path], Any]]


def write_results(folder: Path, summary: dict[str, Any], writers: Writers) -> None:
    """The summary comes first and lists the files. So it outlives any trouble with them."""
    summary |= without_nan(summary) | {"files": [*summary.get("files", ()), *writers]}
    text = json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False)
    write_atomically(folder / SUMMARY_FILE, f"{text}\n".encode())
    for name, write in writers.items():
        write(folder / name)


def clear_results(folder: Path) -> None:
    """Removes what a `Report` wrote, and nothing else. The summary goes last."""
    try:
        summary = json.loads((folder / SUMMARY_FILE).read_bytes())
    except (FileNotFoundError, ValueError):
        return
    if not isinstance(summary, dict) or "format_version" not in summary:
        return
    # The folder may have come from someone else.
    paths = [(folder / name).resolve() for name in summary.get("files", ())]
    paths = [path for path in paths if path.suffix in (".png", ".vtu", ".pvd", ".msh")]
    for path in paths:
        series = path.with_suffix("").glob("[0-9]*.vtu") if path.suffix == ".pvd" else ()
        for file in (path, *series):
            if file.resolve().is_relative_to(folder.resolve()):
                file.unlink(missing_ok=True)
    for name in (ACTIONS_FILE, RESIDUALS_FILE, VALUES_FILE, HISTORY_FILE, SUMMARY_FILE):
        (folder / name).unlink(missing_ok=True)


def file_names(names: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """Names that stay in their folder and differ on any file system, whatever users call things."""
    taken = set(reserved)
    plain = {name: re.sub(r"[^\w.-]", "_", name).lstrip(".")[:50] or "_" for name in names}
    # A name that needs no change comes first, and so keeps its own file.
    order = sorted(plain, key=lambda name: (name not in STANDARD_FIGURES, plain[name] != name))
    return {name: claim(plain[name], taken, str.casefold) for name in order}


def write_vtu(path: str | os.PathLike, mesh: meshio.Mesh) -> None:
    """Write a mesh and its fields. Each of its `cell_sets` becomes a field of zeros and ones."""
    cell_data = dict(mesh.cell_data)
    for name, members in mesh.cell_sets.items():
        cell_data[name] = [
            np.isin(np.arange(len(block)), own).astype(np.uint8)
            for block, own in zip(mesh.cells, members, strict=True)
        ]
    padded = meshio.Mesh(
        np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1]))),
        mesh.cells,
        point_data={_escape(name): _in_3d(data) for name, data in mesh.point_data.items()},
        cell_data={_escape(name): list(map(_in_3d, data)) for name, data in cell_data.items()},
    )
    with replacing(Path(path)) as unfinished:
        meshio.vtu.write(unfinished, padded)


def series(name: str, space: Space | None, fields: Mapping[str, Any], times: Any) -> Writers:
    """Writes `name.vtu`; or with `times`, or on several ranks, `name.pvd` and a folder `name`."""
    if space is None:
        return {}
    if times is None and ranks.world is None:
        return {f"paraview/{name}.vtu": lambda path: write_vtu(path, space.to_meshio(fields))}
    return {f"paraview/{name}.pvd": partial(_write_series, space, fields, times)}


def _write_series(space: Space, fields: Mapping[str, Any], times: Any, path: Path) -> None:
    """Each rank writes its own cells."""
    world, lines = ranks.world, ""
    rank, parts = (world.rank, [f"_{r}" for r in range(world.size)]) if world else (0, [""])
    for level, time in enumerate([0.0] if times is None else map(float, times)):
        now = fields if times is None else {name: field[level] for name, field in fields.items()}
        if (mesh := world.meshes.piece(space, now) if world else space.to_meshio(now)) is None:
            return
        files = [f"{path.stem}/{level:06d}{part}.vtu" for part in parts]
        write_vtu(path.parent / files[rank], mesh)
        for part, file in enumerate(files):
            lines += f'    <DataSet timestep="{time!r}" part="{part}" file="{_escape(file)}"/>\n'
    if rank == 0:
        head = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n  <Collection>\n'
        write_atomically(path, f"{head}{lines}  </Collection>\n</VTKFile>\n".encode())


def _in_3d(data: np.ndarray) -> np.ndarray:
    """ParaView takes an array for a vector only with 3 components, and for a tensor with 9."""
    data = np.asarray(data)
    if data.shape[1:] in ((2,), (2, 2)):
        data = np.pad(data, [(0, 0)] + [(0, 1)] * (data.ndim - 1))
    return data.reshape(len(data), -1) if data.ndim > 2 else data


def _escape(text: str) -> str:
    """meshio puts names into XML as they are, in the locale's encoding."""
    # XML has no way to write most control characters, and reads the others as spaces.
    text = re.sub(r"[\x00-\x1f]", lambda match: repr(match[0])[1:-1], text)
    return html.escape(text).encode("ascii", "xmlcharrefreplace").decode()
