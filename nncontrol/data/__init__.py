"""LightningDataModules over DoF coordinates, measurements and bare readings."""

from nncontrol.data._base import DofData, Readings
from nncontrol.data._measurements import Measurements
from nncontrol.data._operator import OperatorData
from nncontrol.data._tables.table import Table, read_table

# isort: split
# For the other packages of nncontrol. They are not public.
# ruff: noqa: F401
from nncontrol.data._base import OBSERVED, Batch, Data, as_space
from nncontrol.data._measurements import table_points
from nncontrol.data._stencil import Stencil, time_weights
from nncontrol.data._tables.headings import find_column
from nncontrol.data._tables.table import read_numbers

__all__ = ["DofData", "Measurements", "OperatorData", "Readings", "Table", "read_table"]
