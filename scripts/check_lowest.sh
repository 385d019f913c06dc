#!/usr/bin/env bash
# Runs the quick tests on the lowest versions that pyproject.toml allows. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"${PYTHON:-python3}" -m venv "$work/env"
"$work/env/bin/python" -c '
import tomllib
with open("pyproject.toml", "rb") as file:
    print(*tomllib.load(file)["project"]["dependencies"], sep="\n")' | sed 's/>=/==/' >"$work/lowest.txt"
"$work/env/bin/python" -m pip install --quiet --requirement "$work/lowest.txt" hypothesis pytest gmsh
# MMG asks for a newer NumPy than our one call of it needs.
"$work/env/bin/python" -m pip install --quiet --no-deps mmgpy rich

export PYTHONPATH=$PWD NNCONTROL_CACHE_DIR=$work/cache OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
"$work/env/bin/python" -m pytest -q -m 'not slow' --ignore tests/dolfin --ignore tests/mpi "$@"
