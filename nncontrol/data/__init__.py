"""LightningDataModules over DoF coordinates and over measurements."""

from nncontrol.data._dofs import DofData
from nncontrol.data._measurements import Measurements
from nncontrol.data._table import Table, read_table

__all__ = ["DofData", "Measurements", "Table", "read_table"]
