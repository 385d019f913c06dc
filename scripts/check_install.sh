#!/usr/bin/env bash
# Installs nncontrol outside the checkout, from a wheel and from a git URL. Each install runs the
# main job and, at a small size, one example of each capability.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"$root/.venv/bin/python" -m build --outdir dist "$root" >build.log 2>&1 || { cat build.log; exit 1; }
"$root/.venv/bin/python" -m venv env
install() { env/bin/python -m pip install --quiet --no-compile -c "$root/constraints.txt" "$@"; }
export NNCONTROL_CACHE_DIR="$work/cache" XDG_DATA_HOME="$work/data"

cp -r "$root/examples" .
examples() {
    rm -rf lightning_logs
    env/bin/python - <<'END'
from nncontrol.cli import main

for command in [
    "train --config examples/plate/plate.yaml --steps 2",
    "train --problem examples/laws/steel.py --problem.cells 1 --steps 2",
    "train --problem examples/feedback.py --problem.cells 8 --problem.steps 5 --steps 2",
    "train --problem examples/family.py --problem.cells 4 --problem.cases 9 --steps 2",
    "train --problem examples/topology/heat.py --problem.cells 8 --steps 2",
    "train --problem examples/shapes/poisson.py --problem.n 4 --steps 2",
    "train --problem examples/darcy.py --problem.cells 4 --steps 2",
    "train --problem examples/frequency.py --problem.cells 4 --steps 2",
    "train --problem examples/hardening.py --problem.cells 2 --steps 2",
    "train --problem examples/subsurface.py --problem.cells 2",
    "sample lightning_logs/Subsurface/version_0 --draws 10 --chains 1",
]:
    assert main(command.split()) == 0, command
END
}

install dist/*.whl
# With an empty PATH there is no compiler but the one that pip installed.
PATH=$work/nothing env/bin/nncontrol train --strategy mixed
env/bin/nncontrol train --problem thermal_fin --steps 5
examples

install --force-reinstall --no-deps "git+file://$root"
env/bin/nncontrol train --strategy mixed --steps 5 --pretrain.steps 5
examples
