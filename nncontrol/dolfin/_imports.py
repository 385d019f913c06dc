"""FEniCS is optional and slow to import, so it is imported on first use."""

import sys
from types import ModuleType
from typing import Any

from nncontrol._core.errors import MissingDependencyError


def import_fenics() -> tuple[ModuleType, ModuleType]:
    """The modules `fenics` and `fenics_adjoint`, or an error that says how to get them."""
    try:
        import fenics
    except ImportError as error:
        raise MissingDependencyError(
            f"This needs legacy FEniCS, which cannot be imported ({error}).\n"
            "pip cannot install it. On Debian 12, run `scripts/setup_dolfin.sh` in a checkout of "
            "nncontrol and use `.venv-dolfin/bin/python`; docs/torch-fenics.md has the steps."
        ) from error
    try:
        import fenics_adjoint
    except ImportError as error:
        raise MissingDependencyError(
            f"This needs dolfin-adjoint, which cannot be imported ({error}).\n"
            "Run `pip install dolfin-adjoint==2023.0.0`. Later releases need a FEniCS that comes "
            "with `ufl_legacy`."
        ) from error
    return fenics, fenics_adjoint


class _OnFirstUse:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        import_fenics()
        return getattr(sys.modules[self._module], name)


fenics, fenics_adjoint, pyadjoint = map(_OnFirstUse, ["fenics", "fenics_adjoint", "pyadjoint"])
