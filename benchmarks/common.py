"""What the benchmark scripts share: child processes, tables and the description of the machine."""

import json
import os
import platform
import re
import resource
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
LEGACY_PYTHON = ROOT / ".venv-dolfin/bin/python"


def use_threads(count):
    """Sets the number of threads of every process that is started from here on."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = str(count)


def call(script, *arguments, python=sys.executable, **environment):
    """Runs a script of this folder in a new process, and returns its last line, read as JSON."""
    command = [str(word) for word in (python, HERE / script, *arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def install(peer, packages):
    """A folder with these packages, but not their dependencies, which `.venv` already has."""
    folder = ROOT / f".venv-{peer}"
    stamp = folder / "stamp"
    if not (stamp.exists() and stamp.read_text() == repr(packages)):
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--upgrade", "--no-deps"]
        subprocess.run([*pip, "--target", folder, *packages], check=True)
        stamp.write_text(repr(packages))
    return str(folder)


def peak_megabytes():
    """The most memory that this process has held so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def print_table(title, header, rows):
    """Prints Markdown, each row as soon as it has been measured."""
    print(f"\n## {title}\n")
    for row in (header, ["---"] * len(header)):
        print(f"| {' | '.join(row)} |")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def print_machine():
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    print(
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB; "
        f"threads per process: {os.environ['OMP_NUM_THREADS']}; {platform.system()}, "
        f"Python {platform.python_version()}, torch {version('torch')}; "
        f"load at the start: {os.getloadavg()[0]:.1f}.",
        flush=True,
    )
