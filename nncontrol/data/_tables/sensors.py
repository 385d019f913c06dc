"""Where the sensors are that a table only names."""

from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from nncontrol._core.errors import InputError
from nncontrol.data._tables.wide import sensor_named

if TYPE_CHECKING:
    from nncontrol.data._tables.table import Table


class Sensors:
    """Their k names, and by role the (k,) coordinates and whatever else is known of each."""

    def __init__(self, names: list[str], columns: dict[str, Any], path: Path | None = None) -> None:
        self.rows = {name: row for row, name in enumerate(names)}
        self._columns, self._path = columns, path

    @classmethod
    def of_mapping(cls, positions: Mapping[Any, Any]) -> Self:
        try:
            points = np.array([np.ravel(point) for point in positions.values()], dtype=float)
        except (TypeError, ValueError):
            points = np.empty(0)
        if points.ndim != 2 or not 0 < points.shape[1] <= 3 or not np.isfinite(points).all():
            raise InputError(
                "`sensors` must give each name a point, all of one dimension, as in "
                "{'A': (0.5, 1.0), 'B': (2.0, 1.0)}."
            )
        return cls(list(map(str, positions)), dict(zip("xyz", points.T, strict=False)))

    @classmethod
    def of_table(cls, table: "Table") -> Self:
        if table.points is None or table.channels is None or table.skipped:
            raise InputError(f"{table.path} must give a name and a point in each of its rows.")
        for name, count in Counter(table.channels.tolist()).items():
            if count > 1:
                line = table.lines[table.channels == name][1]
                raise InputError(f"{table.path}, line {line}: the sensor {name!r} is listed twice.")
        columns = dict(zip("xyz", table.points.T, strict=False))
        known = {"sigma": table.sigma, "component": table.components}
        columns |= {role: column for role, column in known.items() if column is not None}
        return cls(table.channels.tolist(), columns, table.path)

    def check_headings(self, found: set[str], unused: list[str], where: str) -> None:
        """A table of positions may list further sensors, but a misspelt one must not go unseen."""
        absent = [name for name in self.rows if name not in found]
        text = f"{where}: no column is headed by the sensors {absent[:10]}."
        text += f" The columns {unused} have no position, and are not read." * bool(unused)
        if absent and (unused or self._path is None):
            raise InputError(f"{text} Spell `sensors` as the table does, or leave those out.")

    def add_to(self, found: dict[str, Any], where: Callable[[int], str]) -> None:
        """Gives each reading its sensor's columns. Its own deviation or component goes first."""
        if own := [
            axis for axis in "rxyz" if axis in found and axis.replace("r", "x") in self._columns
        ]:
            raise InputError(
                f"{where(0)}: the table has coordinates of its own, beside those of `sensors`. "
                f"Leave them out with columns={dict.fromkeys(own)}."
            )
        names, first, inverse = np.unique(found["sensor"], return_index=True, return_inverse=True)
        meant = [sensor_named(name, self.rows) if name else "" for name in names.tolist()]
        if None in meant:
            raise InputError(
                f"{where(first[meant.index(None)])}: the sensor {str(names[meant.index(None)])!r} "
                f"has no position in {self._path or '`sensors`'}. Add it, or skip its rows with "
                "`missing`."
            )
        rows = np.array([self.rows.get(name or "", 0) for name in meant])[inverse]
        found["sensor"] = np.array(meant)[inverse]
        for role, column in self._columns.items():
            found.setdefault(role, column[rows])
