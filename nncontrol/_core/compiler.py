"""Finds a C compiler and runs it: the one that CC names, the system's, or that of `ziglang`."""

import functools
import itertools
import os
import platform
import shlex
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from nncontrol._core.errors import MissingDependencyError, NNControlError

# No -ffast-math: a NaN must come out of a kernel, whatever options the user's CC adds.
_FLAGS = (
    *("-std=c17", "-fPIC", "-shared", "-O2", "-fpeel-loops", "-fopenmp-simd", "-ffp-contract=fast"),
    *("-fno-math-errno", "-fno-trapping-math", "-fno-signed-zeros", "-freciprocal-math"),
)
_NATIVE = ("-march=native",) if platform.machine().lower() in ("x86_64", "amd64") else ()
# Zig would first spend seconds on building a runtime library, which on Linux we do not need.
_ZIG_FLAGS = ("-s", "-rtlib=none") if sys.platform == "linux" else ("-s",)


class Compiler(NamedTuple):
    command: tuple[str, ...]
    identity: str  # Changes whenever the output might.

    def build(self, source: str, folder: Path) -> Path:
        """Make a shared library in `folder`, which is a scratch folder inside the cache."""
        (folder / "form.c").write_text(source, encoding="utf-8")
        # Or Zig would keep a copy of every form in the home folder, which may be read-only.
        zig = {"ZIG_GLOBAL_CACHE_DIR": folder.parent / "zig", "ZIG_LOCAL_CACHE_DIR": folder / "zig"}
        run = subprocess.run(
            [*self.command, "form.c", "-o", "form.so", "-lm"],
            cwd=folder,
            env={name: str(path) for name, path in zig.items()} | dict(os.environ),
            capture_output=True,
            text=True,
            errors="replace",
        )
        if run.returncode:
            raise NNControlError(
                f"The C compiler ({self.command[0]}) failed on a form. If it lacks the C library's "
                f"headers, install them (Debian: build-essential).\n{run.stderr[-2000:]}"
            )
        return folder / "form.so"


def find_compiler() -> Compiler:
    return _find(os.environ.get("CC", "").strip(), os.environ.get("PATH", ""))


@functools.cache
def _find(chosen: str, search_path: str) -> Compiler:
    if chosen:
        name, *options = shlex.split(chosen)
        if not (path := shutil.which(name, path=search_path or None)):
            raise _missing(f"the compiler CC={chosen} was not found. Unset CC, or install it")
        # In CC="ccache gcc -O3", our flags belong after gcc, and the user's after ours.
        words = list(itertools.takewhile(lambda word: not word.startswith("-"), options))
        return _described([os.path.abspath(path), *words], *options[len(words) :])
    for name in ("cc", "gcc", "clang"):
        if (path := shutil.which(name, path=search_path or None)) and _works(path):
            return _described([os.path.abspath(path)])
    if (package := find_spec("ziglang")) and package.origin:
        zig = str(Path(package.origin).with_name("zig"))
        return _described([zig, "cc"], *_ZIG_FLAGS, ask=[zig, "version"])
    raise _missing("no working C compiler was found. Run `pip install ziglang`, or install one")


def _missing(cause: str) -> MissingDependencyError:
    return MissingDependencyError(
        f"Weak forms and the frontal solver are compiled from C, but {cause}: `apt install "
        "build-essential` (Debian, Ubuntu), `dnf install gcc` (Fedora) or `xcode-select --install` "
        "(macOS). The variable CC chooses among compilers."
    )


def _works(compiler: str) -> bool:
    """A new Mac's `cc` only offers to install one, and GCC can come without the C headers."""
    try:
        probe = [compiler, "-E", "-x", "c", "-"]
        return not subprocess.run(probe, input=b"#include <math.h>", capture_output=True).returncode
    except OSError:
        return False


def _described(program: list[str], *options: str, ask: list[str] | None = None) -> Compiler:
    """`ask` is the command that prints the release, if `--version` is not."""
    command = (*program, *_FLAGS, *_NATIVE, *options, "-fno-finite-math-only")
    release = subprocess.run(ask or [*program, "--version"], capture_output=True).stdout
    return Compiler(command, repr((command, release, _processor())))


def _processor() -> list[str]:
    """The nodes of a cluster share a home folder, but not always an instruction set."""
    found = [platform.system(), platform.machine()]
    try:
        with open("/proc/cpuinfo") as lines:
            for line in iter(lines.readline, ""):
                if not line.strip():
                    break
                if line.startswith(("model name", "flags", "Features")):
                    found.append(line)
    except OSError:
        found.append(platform.processor())
    return found
