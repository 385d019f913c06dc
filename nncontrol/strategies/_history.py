"""The numbers of every accepted step."""

import math
from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray


class History(Mapping[str, NDArray[np.float64]]):
    """Columns by name, with a row for each phase's start and each step. A gap is NaN."""

    def __init__(self) -> None:
        self._columns: dict[str, array[float]] = {}
        self.rows = 0

    def append(self, row: Mapping[str, float]) -> None:
        for name in row:
            if name not in self._columns:
                self._columns[name] = array("d", [math.nan] * self.rows)
        for name, column in self._columns.items():
            column.append(row.get(name, math.nan))
        self.rows += 1

    def amend(self, name: str, value: float) -> None:
        """Sets one value of the last row."""
        self._columns.setdefault(name, array("d", [math.nan] * self.rows))[-1] = value

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        return np.array(self._columns[name])

    def __iter__(self) -> Any:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def state_dict(self) -> dict[str, torch.Tensor]:
        return {name: torch.from_numpy(column) for name, column in self.items()}

    def load_state_dict(self, state: Mapping[str, torch.Tensor]) -> None:
        self._columns = {name: array("d", column.tolist()) for name, column in state.items()}
        self.rows = len(next(iter(self._columns.values()), ()))
