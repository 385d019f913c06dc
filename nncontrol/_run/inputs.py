"""The files that a run was trained on, and which of them have changed since.

Each has a digest of what it means, which stays the same when it is merely saved again.
"""

import ast
import hashlib
import io
import os
import re
import tokenize
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from nncontrol._core.contexts import setting
from nncontrol._core.errors import InputError
from nncontrol._core.names import split
from nncontrol._io.reading import LISTENER
from nncontrol._io.text import decode, read_bytes
from nncontrol._run.config import CLASSES, Settings, flat, map_texts, plain
from nncontrol.data import Table

CLASS_KEY = re.compile(rf"(pretrain\.|phases\.\d+\.)?({'|'.join(CLASSES)}|trainer)")
# A larger file is taken byte for byte, and never held in memory.
_MOST_DECODED = 50_000_000


class Input(TypedDict):
    """One mesh, table or other file. It goes into checkpoints.

    `content` decides whether it has changed, and the digests of its `files` say where.
    """

    path: str
    content: str | None
    files: dict[str, str | None]


@contextmanager
def recording() -> Iterator[list[Input]]:
    """Collects each mesh, field and table that is read meanwhile."""
    found, opened = list[Input](), list[Path]()

    def note(content: Any, path: Any) -> None:
        opened.append(path := Path(path).resolve())
        if content is not None:  # It was made from the files that were opened since the last.
            paths = [path] if isinstance(content, Table) else list(opened)
            files = {str(file): of_file(file) for file in dict.fromkeys(paths)}
            found.append(Input(path=str(path), content=of_content(content), files=files))
            opened.clear()

    with setting(LISTENER, note):
        yield found


def named_files(settings: Settings, read: list[Input]) -> list[Input]:
    """The code and the other files that the settings name, apart from those that were `read`."""
    settings = {**settings, "trainer": {}}  # That may change, and names files that a run writes.
    paths = dict.fromkeys([*code_files(settings), *map(Path, named_texts(settings))])
    known = {file for entry in read for file in entry["files"]}
    digests = {str(p): of_file(p) for p in paths if p.is_absolute() and str(p) not in known}
    return [Input(path=k, content=v, files={k: v}) for k, v in digests.items() if v is not None]


def changes(stored: list[Input], present: list[Input]) -> Iterator[str]:
    """A clause for each changed file. One that was only moved, renamed or saved again has none."""
    for old in stored:
        again = [new for new in present if new["path"] == old["path"]]
        if any(new["content"] == old["content"] for new in again or present):
            continue
        again += [new for new in present if Path(new["path"]).name == Path(old["path"]).name]
        if again:
            both = old["files"], again[0]["files"]
            before, now = ({Path(file).name: d for file, d in x.items()} for x in both)
            paths = {Path(file).name: file for file in both[0] | both[1]}
            files = [file for name, file in paths.items() if before.get(name) != now.get(name)]
            yield from (f"{f} has changed" for f in files or [f"what is read from {old['path']}"])
            continue
        # What a module reads as it is imported, it reads only once in a process.
        for file, digest in old["files"].items():
            if (found := of_file(Path(file))) != digest:
                yield f"{file} {'is gone' if found is None else 'has changed'}"


def named_texts(settings: Settings) -> list[str]:
    """Each text that a class is chosen by or is given, with paths made absolute."""
    texts: list[str] = []
    map_texts(texts.append, [plain(value) for _, value in class_settings(settings)])
    return texts


def code_files(settings: Settings) -> list[Path]:
    """The Python files that the settings name, and those beside them that any of these imports."""
    texts = named_texts(settings)
    sources = [Path(split(text)[0]) for text in texts]
    files = [path for path in dict.fromkeys(sources) if path.suffix == ".py" and path.is_absolute()]
    folders = {file.parent for file in files}

    def add(module: str, roots: set[Path]) -> None:
        parts = re.findall(r"\w+", module)
        for root in roots if parts[:1] != ["nncontrol"] else ():
            for end in range(len(parts) + 1):
                base = root.joinpath(*parts[:end])
                found = [base / "__init__.py", *([base.with_suffix(".py")] if end else [])]
                files.extend(path for path in found if os.path.isfile(path) and path not in files)

    for module in re.findall(r"\w+(?:[.:]\w+)+", " ".join(t for t in texts if "/" not in t)):
        add(module, folders)
    for file in files:  # It grows.
        for module, level in _imports(file):
            add(module, set(file.parents[level - 1 : level]) if level else folders)
    return files


def _imports(file: Path) -> Iterator[tuple[str, int]]:
    """Each name that the file imports, and the count of dots before it."""
    with suppress(OSError, SyntaxError, ValueError):  # Running it will say what is wrong.
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from ((alias.name, 0) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((f"{node.module or ''}.{a.name}", node.level) for a in node.names)


def class_settings(settings: Settings) -> list[tuple[str, Any]]:
    """The settings that can name code: the classes, their arguments, and the Trainer's."""
    return [(key, value) for key, value in flat(settings) if CLASS_KEY.match(key)]


def of_content(content: Any) -> str:
    """Of a table's readings, a mesh's points, cells and tags, or a field's mesh and values."""
    if isinstance(content, tuple):
        return of_values([of_content(content[0]), content[1]])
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
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        for member in sorted(members, key=lambda member: member.filename):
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
