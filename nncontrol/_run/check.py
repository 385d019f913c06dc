"""`nncontrol check`."""

from argparse import Namespace

from nncontrol._problem.accuracy import Comparison
from nncontrol._run.console import plain_warnings
from nncontrol._run.stored import open_run
from nncontrol.data import DofData

_SMALL = 0.1
_CAVEAT = "The mesh's whole error is larger, above all at a corner or a curve of straight cells."


def main(flags: Namespace) -> int:
    with plain_warnings():
        run, _ = open_run(flags.run, flags.settings, flags.trust, flags.accept_changed_inputs)
        found = Comparison(run.problem)
    (before, after), cells = found.objectives, [len(x.cells) for x in (found.finer, found.mesh)]
    print("The result was solved again, on {:,} cells in place of {:,}.".format(*cells))
    if (shifts := found.shifts) is not None:
        print(
            f"  readings   move by at most {found.change:.3g} sigma, and by "
            f"{shifts.square().mean().sqrt():.3g} sigma in the root mean square"
        )
    print(f"  objective  {before:.6g} becomes {after:.6g}, a change of {100 * found.share:.3g} %")
    print(_CAVEAT)
    if (shifts is None or found.change > _SMALL) and not isinstance(run.problem.data, DofData):
        flag = f"{_SMALL}" if shifts is not None else "0.01, for 1 %"
        print(f"To refine it and fit again, resume the run with --refine {flag}.")
    return 0
