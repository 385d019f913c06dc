"""The one import that points upwards: meshes and controls are drawn by a package above theirs."""

from types import ModuleType


def drawing() -> ModuleType:
    """`nncontrol.report`, which is imported only when a notebook shows something."""
    from nncontrol import report

    return report
