"""LightningDataModules over DoF coordinates and over measurements."""

from nncontrol.data._dofs import DofData
from nncontrol.data._measurements import Measurements
from nncontrol.data._tables.table import Table, read_table

# isort: split
# For the other packages of nncontrol. They are not public.
from nncontrol.data._base import Batch as Batch
from nncontrol.data._base import Data as Data
from nncontrol.data._base import Once as Once
from nncontrol.data._base import observing as observing
from nncontrol.data._measurements import table_points as table_points
from nncontrol.data._space import as_space as as_space
from nncontrol.data._stencil import Stencil as Stencil
from nncontrol.data._stencil import time_weights as time_weights
from nncontrol.data._tables.headings import find_column as find_column
from nncontrol.data._tables.table import read_numbers as read_numbers

__all__ = ["DofData", "Measurements", "Table", "read_table"]
