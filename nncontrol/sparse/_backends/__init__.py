"""The backends by name, and the automatic choice among them.

The thresholds are where the measured times of a factorisation and two solves cross, on finite
element matrices in one to three dimensions. The exception is multigrid in 2D, which takes over
while still somewhat slower, because it needs less memory and its cost grows linearly.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from nncontrol._core.errors import InputError
from nncontrol.sparse._backends import _frontal, _suitesparse
from nncontrol.sparse._backends._amg import Amg
from nncontrol.sparse._backends._banded import BandedCholesky, BandedLu
from nncontrol.sparse._backends._base import Backend
from nncontrol.sparse._backends._cholmod import Cholmod
from nncontrol.sparse._backends._frontal import FrontalCholesky, FrontalLu
from nncontrol.sparse._backends._lu import Klu, Superlu, TorchSparseSolve, Umfpack
from nncontrol.sparse._backends._pardiso import PardisoCholesky, PardisoLu
from nncontrol.sparse._pattern import Pattern

_DEFINITE = {
    kind.name: kind for kind in (Amg, BandedCholesky, Cholmod, FrontalCholesky, PardisoCholesky)
}
_GENERAL = {
    kind.name: kind for kind in (BandedLu, Klu, PardisoLu, Superlu, TorchSparseSolve, Umfpack)
}


def check_name(name: str) -> None:
    names = ["auto", *sorted(_DEFINITE | _GENERAL)]
    if name not in names:
        raise InputError(f"There is no sparse backend {name!r}. Choose from {', '.join(names)}.")


def for_definite(name: str, pattern: Pattern, flat: bool = False) -> list[type[Backend]]:
    """What to try in turn on a matrix that looks symmetric positive definite."""
    if name not in ("auto", "amg"):
        return [_DEFINITE[name]] if name in _DEFINITE else []
    n, width = pattern.n, pattern.band.width
    direct: list[type[Backend]]
    if width <= 12:
        direct = [BandedCholesky]
    elif _suitesparse.available():
        direct = [FrontalCholesky if _frontal.preferred() else Cholmod]
    else:
        direct = [BandedCholesky] if width <= 100 and n <= 100_000 else []
    # The band is a cross-section of the mesh: its square is about n in 2D and far more in 3D.
    # But so it is on a graded mesh in 2D, of which only the caller knows that it is `flat`.
    large = n >= 20_000 if width**2 >= 16 * n and not flat else n >= 2_000_000 and width >= 300
    return [Amg, *direct] if large or name == "amg" else direct


def for_general(name: str, pattern: Pattern) -> list[type[Backend]]:
    """What to try in turn on any other matrix."""
    if name == "frontal":
        return [FrontalLu, Umfpack]
    if name in _GENERAL:
        return [_GENERAL[name]]
    width = pattern.band.width
    if width <= 12:
        return [BandedLu]
    fast: list[type[Backend]] = [FrontalLu] if pattern.n > 500 and _frontal.preferred() else []
    if width <= 50 and pattern.n <= 5000:
        return [*fast, BandedLu]
    if not _suitesparse.available():
        return [Superlu]
    # KLU factorises only the diagonal blocks of a block-triangular matrix, such as all the steps
    # of an implicit scheme at once, and has the least overhead when those fill in little.
    blocks = connected_components(pattern.matrix(np.ones(pattern.nnz)), connection="strong")[1]
    largest = np.bincount(blocks).max()
    sparse_enough = largest <= 3000 and pattern.nnz <= 10 * pattern.n
    return [*(fast if largest > pattern.n / 4 else []), Klu if sparse_enough else Umfpack]
