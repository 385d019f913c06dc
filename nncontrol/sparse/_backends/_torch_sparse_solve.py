"""The torch_sparse_solve package, which runs KLU afresh for every solve."""

import numpy as np
import torch

from nncontrol._core.errors import MissingDependencyError
from nncontrol._core.torch_adapter import outside_transforms
from nncontrol.sparse._backends._base import Backend, Numeric
from nncontrol.sparse._pattern import Pattern


class TorchSparseSolve(Backend):
    name = "torch_sparse_solve"
    stable = False

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        try:
            import torch_sparse_solve
        except ImportError as error:
            raise MissingDependencyError(
                "torch_sparse_solve is not installed. To build it on Debian or Ubuntu:\n"
                "  apt-get install libsuitesparse-dev g++\n"
                "  CPLUS_INCLUDE_PATH=/usr/include/suitesparse "
                "pip install --no-build-isolation torch-sparse-solve\n"
                "Or use backend='auto', which gives the same results."
            ) from error
        self.solve = torch_sparse_solve.solve

    def factorize(self, values: np.ndarray) -> Numeric:
        return _Unfactorized(self, values)


class _Unfactorized(Numeric):
    def __init__(self, owner: TorchSparseSolve, values: np.ndarray) -> None:
        self.owner, self.values = owner, values

    def solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        n, rows, columns = len(b), self.owner.pattern.rows, self.owner.pattern.indices
        if transpose:
            rows, columns = columns, rows
        indices = np.stack([np.zeros_like(rows), rows, columns]).astype(np.int64)
        # The caller may be inside a transform of torch.func, whose tensors have no memory.
        with outside_transforms():
            options: dict = {"device": "cpu", "check_invariants": False}
            entries = torch.from_numpy(indices), torch.from_numpy(self.values)
            A = torch.sparse_coo_tensor(*entries, (1, n, n), **options).coalesce()
            x = self.owner.solve(A, torch.from_numpy(b.reshape(1, n, -1).copy()))
            return x.numpy().reshape(b.shape)
