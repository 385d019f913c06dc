"""Digests of what a file means, which stay the same when it is merely saved again."""

import hashlib
import io
import re
import tokenize
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from nncontrol._core.errors import InputError
from nncontrol._io.text import decode, read_bytes
from nncontrol.data import Table

# A larger file is taken byte for byte, and never held in memory.
_MOST_DECODED = 50_000_000


def of_content(content: Any) -> str:
    """Of a table's readings, or of a mesh's points, cells and tags, in their order."""
    if isinstance(content, Table):
        roles = ("points", "values", "times", "sigma", "experiments", "components")
        # In a table of positions, it matters which sensor is where.
        names = ["channels"] if content.values is None and content.channels is not None else []
        return of_values(getattr(content, role) for role in (*roles, *names))
    mesh = content.to_meshio()
    parts = [mesh.points, mesh.cells[0].data]
    for names in (content.cell_names, content.facet_names):
        parts.append([f"{name}={names[name]}" for name in sorted(names)])
    for number in sorted(content.cell_tags):
        parts += [number, np.sort(content.cell_tags[number])]
    for number in sorted(content.facet_tags):
        vertices = np.sort(content.facet_vertices(content.facet_tags[number]), axis=1)
        parts += [number, vertices[np.lexsort(vertices.T)]]
    return of_values(parts)


def of_values(parts: Iterable[Any]) -> str:
    """Of arrays and texts, in their order."""
    return _digest(map(_encoded, parts))


def of_file(path: Path) -> str | None:
    """Of its text in any encoding, its code without comments, or what it packs. None if absent."""
    try:
        if not path.is_file():
            return None
        if path.stat().st_size <= _MOST_DECODED:
            with suppress(ValueError, SyntaxError, tokenize.TokenError, zipfile.BadZipFile):
                return _digest(_meaning(path))
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _meaning(path: Path) -> Iterator[bytes]:
    if path.suffix == ".py":
        layout = {tokenize.INDENT: "\t", tokenize.DEDENT: "\b", tokenize.NEWLINE: "\n"}
        layout |= {tokenize.COMMENT: "", tokenize.NL: ""}
        with tokenize.open(path) as file:  # As Python decodes it, which a comment can change.
            tokens = tokenize.generate_tokens(io.StringIO(file.read() + "\n").readline)
        yield "".join(layout.get(token.type, token.string) for token in tokens).encode()
    elif (data := read_bytes(path)).startswith(b"PK\x03\x04"):
        # An archive, such as .npz or .xlsx, also holds the time at which it was saved.
        for member in sorted(
            zipfile.ZipFile(io.BytesIO(data)).infolist(), key=lambda m: m.filename
        ):
            if not member.filename.startswith("docProps/"):
                yield f"{member.filename} {member.file_size} {member.CRC}".encode()
    else:
        text = "\x01"
        with suppress(InputError):
            text = decode(data, path).rstrip("\n")
        # Bytes that are no text may happen to decode, and then each of them counts.
        yield data if re.search(r"[\x01-\x07\x0e-\x19]", text) else text.encode()


def _encoded(part: Any) -> bytes:
    array = np.asarray(part)
    if array.dtype.kind not in "iuf":
        return repr(array.tolist()).encode()
    # Adding zero turns -0.0 into 0.0.
    return repr(array.shape).encode() + (array + 0.0).astype("<f8").tobytes()


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()
