"""VTK's XML format.

meshio refuses its newer versions, stumbles over arrays that a mesh does not need, and unpacks
whatever a file holds.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from nncontrol._core.errors import UnsupportedError
from nncontrol._io.text import check_size
from nncontrol.fem._mesh.input import check_mesh_size
from nncontrol.fem._mesh.read.contents import Contents, Numbers, whole
from nncontrol.fem._mesh.read.vtk_cells import vtk_contents

_UNPACKERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_NUMERIC = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")


def read_vtu(data: bytes, path: Path, array: Collection[str] | None) -> Contents:
    file = _File(data, path)
    pieces = file.root.findall("UnstructuredGrid/Piece")
    if len(pieces) > 1:
        raise UnsupportedError("it has several pieces. Merge them (Clean to Grid in ParaView).")
    if not pieces or (coordinates := (piece := pieces[0]).find("Points/DataArray")) is None:
        raise ValueError("it has no <Piece> with <Points>")
    count, cell_count = (int(piece.attrib[f"NumberOf{what}"]) for what in ("Points", "Cells"))
    check_size(path, 24 * (count + cell_count))
    check_mesh_size(cell_count)
    points = file.array(coordinates)
    cells = {item.get("Name"): item for item in piece.findall("Cells/DataArray")}
    nodes, ends, types = (file.array(cells[name]) for name in ("connectivity", "offsets", "types"))
    if (len(points), types.size) != (count, cell_count):
        raise ValueError(
            f"it declares {count} points and {cell_count} cells, and holds {len(points)} and "
            f"{types.size}"
        )
    if ends.size == cell_count + 1:  # Some programs write where the first cell starts.
        ends = ends[1:]
    arrays = {
        item.get("Name", ""): file.array(item)
        for item in piece.findall("CellData/DataArray")
        if array is not None or item.get("Name") == "vtkGhostType"
        if _NUMERIC.fullmatch(item.get("type", ""))
    }
    return vtk_contents(points, (nodes, ends, types), arrays, array or ())


def fields(data: bytes, path: Path) -> Iterator[tuple]:
    file = _File(data, path)
    for kind in "Point", "Cell":
        for item in file.root.iterfind(f"*/Piece[@NumberOfCells!='0']/{kind}Data/DataArray"):
            load = lambda item=item: (read_vtu(data, path, None), file.array(item))  # noqa: E731
            yield item.get("Name", ""), kind == "Cell", load


class _File:
    """The XML tree, and the arrays in it or behind it."""

    def __init__(self, data: bytes, path: Path) -> None:
        self.path, self.unpacked = path, 0
        self.appended, self.is_raw = b"", False
        if opening := re.search(rb"<AppendedData\b([^>]*)>\s*_", data):  # Raw bytes are no XML.
            if (end := data.rfind(b"</AppendedData>")) < 0:
                raise ValueError("it ends inside its <AppendedData>")
            self.appended, self.is_raw = data[opening.end() : end], b"raw" in opening[1]
            data = data[: opening.end()] + data[end:]
        self.root = ElementTree.fromstring(data.lstrip())
        self.order: Any = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.header = self._dtype(self.root.get("header_type", "UInt32"))
        self.compressor = self.root.get("compressor")

    def array(self, item: Element) -> np.ndarray:
        """(rows, components)."""
        what, dtype = f"the array {item.get('Name', '')!r}", self._dtype(item.attrib["type"])
        text = " ".join([item.text or "", *(child.tail or "" for child in item)])
        match item.get("format", "ascii").lower():
            case "ascii":
                values = Numbers(text, what).data
                if dtype.kind != "f":
                    values = whole(values.clip(-(2**52), 2**52), what)
            case "appended":
                start = int(item.attrib["offset"])
                offsets = (int(other.get("offset", 0)) for other in self.root.iter("DataArray"))
                block = self.appended[start : min((n for n in offsets if n > start), default=None)]
                block = block if self.is_raw else _decoded(block)
                values = np.frombuffer(self._payload(block, what), dtype)
            case _:
                values = np.frombuffer(self._payload(_decoded(text.encode()), what), dtype)
        return values.reshape(-1, int(item.get("NumberOfComponents") or 1))

    def _dtype(self, name: str) -> np.dtype:
        if not _NUMERIC.fullmatch(name):
            raise ValueError(f"{name!r} is no type of number")
        return np.dtype(name.lower()).newbyteorder(self.order)

    def _payload(self, block: bytes, what: str) -> bytes:
        """What follows the header of lengths, unpacked."""
        size = self.header.itemsize
        first = int(np.frombuffer(block[:size], self.header)[0])
        if not self.compressor:
            if len(block) < size + first:
                raise ValueError(f"{what} holds less than it declares")
            return block[size : size + first]
        if self.compressor not in _UNPACKERS:
            raise UnsupportedError(f"{self.compressor} is not supported. Save it with ZLib.")
        position = size * (3 + first)
        _, full, last, *lengths = np.frombuffer(block[:position], self.header).tolist()
        self.unpacked += (first - 1) * full + (last or full) if first else 0
        check_size(self.path, self.unpacked)
        parts = []
        for number, length in enumerate(lengths, 1):
            unpacker = _UNPACKERS[self.compressor]()
            most = (last or full) if number == first else full
            try:
                parts.append(unpacker.decompress(block[position : position + length], most + 1))
            except (zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"{what} cannot be unpacked ({error})") from None
            if len(parts[-1]) > most or not unpacker.eof:
                raise ValueError(f"{what} is not of the size that it declares")
            position += length
        return b"".join(parts)


def _decoded(text: bytes) -> bytes:
    """Base64, in which the header and the data may each be padded on their own."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))
