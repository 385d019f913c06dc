"""The backends by name, and the automatic choice among them."""

from nncontrol._errors import InputError
from nncontrol.sparse._backends import _suitesparse
from nncontrol.sparse._backends._banded import Band, BandedCholesky, BandedLu
from nncontrol.sparse._backends._base import Backend
from nncontrol.sparse._backends._cholmod import Cholmod
from nncontrol.sparse._backends._klu import Klu
from nncontrol.sparse._backends._superlu import Superlu
from nncontrol.sparse._backends._umfpack import Umfpack
from nncontrol.sparse._pattern import Pattern

_DEFINITE: dict[str, type[Backend]] = {"banded": BandedCholesky, "cholmod": Cholmod}
_GENERAL: dict[str, type[Backend]] = {
    "banded": BandedLu,
    "klu": Klu,
    "superlu": Superlu,
    "umfpack": Umfpack,
}


def check_name(name: str) -> None:
    names = sorted({"auto", *_DEFINITE, *_GENERAL})
    if name not in names:
        raise InputError(f"There is no sparse backend {name!r}. Choose from {', '.join(names)}.")


def for_definite(name: str, pattern: Pattern) -> Backend | None:
    """The backend to try first on a matrix that looks symmetric positive definite."""
    if name != "auto":
        return _DEFINITE[name](pattern) if name in _DEFINITE else None
    if Band(pattern).width <= 30:
        return BandedCholesky(pattern)
    return Cholmod(pattern) if _suitesparse.available() else None


def for_general(name: str, pattern: Pattern) -> Backend:
    """The backend for any other matrix."""
    if name in _GENERAL:
        return _GENERAL[name](pattern)
    if Band(pattern).width <= 30:
        return BandedLu(pattern)
    return Umfpack(pattern) if _suitesparse.available() else Superlu(pattern)
