"""The files that a run was trained on, and which of them have changed since."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypedDict

from nncontrol._core.contexts import setting
from nncontrol._io.reading import LISTENER
from nncontrol._run import fingerprints
from nncontrol._run.config import Settings
from nncontrol._run.trust import code_files, named_texts
from nncontrol.data import Table


class Input(TypedDict):
    """One mesh, table or other file. It goes into checkpoints.

    `content` decides whether it has changed, and the digests of its `files` say where.
    """

    path: str
    content: str | None
    files: dict[str, str | None]


@contextmanager
def recording() -> Iterator[list[Input]]:
    """Collects each mesh and table that is read meanwhile."""
    found, opened = list[Input](), list[Path]()

    def note(content: Any, path: Any) -> None:
        opened.append(path := Path(path).resolve())
        if content is not None:  # It was made from the files that were opened since the last.
            paths = [path] if isinstance(content, Table) else list(opened)
            files = {str(file): fingerprints.of_file(file) for file in dict.fromkeys(paths)}
            found.append(
                Input(path=str(path), content=fingerprints.of_content(content), files=files)
            )
            opened.clear()

    with setting(LISTENER, note):
        yield found


def named_files(settings: Settings, read: list[Input]) -> list[Input]:
    """The code and the other files that the settings name, apart from those that were `read`."""
    settings = {**settings, "trainer": {}}  # That may change, and names files that a run writes.
    paths = dict.fromkeys([*code_files(settings), *map(Path, named_texts(settings))])
    known = {file for entry in read for file in entry["files"]}
    digests = {
        str(p): fingerprints.of_file(p) for p in paths if p.is_absolute() and str(p) not in known
    }
    return [Input(path=k, content=v, files={k: v}) for k, v in digests.items() if v is not None]


def changes(stored: list[Input], present: list[Input]) -> Iterator[str]:
    """A clause for each changed file. One that was only moved, renamed or saved again has none."""
    contents = {entry["content"] for entry in present}
    for old in (entry for entry in stored if entry["content"] not in contents):
        again = [new for new in present if new["path"] == old["path"]]
        again += [new for new in present if Path(new["path"]).name == Path(old["path"]).name]
        if again:
            before, now = (
                {Path(f).name: d for f, d in e["files"].items()} for e in (old, again[0])
            )
            paths = {Path(file).name: file for file in old["files"] | again[0]["files"]}
            files = [file for name, file in paths.items() if before.get(name) != now.get(name)]
            yield from (f"{f} has changed" for f in files or [f"what is read from {old['path']}"])
            continue
        # What a module reads as it is imported, it reads only once in a process.
        for file, digest in old["files"].items():
            if (found := fingerprints.of_file(Path(file))) != digest:
                yield f"{file} {'is gone' if found is None else 'has changed'}"
