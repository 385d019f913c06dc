"""The one place where users' files are opened, unpacked, bounded in size and decoded."""

import gzip
import os
import re
import zlib
from pathlib import Path

from charset_normalizer import from_bytes

from nncontrol._core.errors import InputError
from nncontrol._io.reading import announce

LIMIT_VARIABLE = "NNCONTROL_MAX_FILE_MB"
# How files begin that users may take for a table or a mesh. The first match counts.
_FOREIGN = {
    rb"\x93NUMPY": "a NumPy array (.npy)",
    rb"PK\x03\x04.{26}[^\0/]{1,200}\.npy": "a NumPy archive (.npz)",
    rb"PK\x03\x04.{26}[^\0]{1,200}/data\.pkl": "a PyTorch file",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": "an OpenDocument file",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted workbook",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or NetCDF file",
    rb"PAR1\x15|ARROW1\0": "a Parquet or Arrow file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:': "a JSON file",
}


def check_size(path: str | os.PathLike, size: float) -> None:
    """Refuse a file that holds, or unpacks to, `size` bytes if that is past the limit."""
    try:
        limit = float(setting := os.environ.get(LIMIT_VARIABLE, "1000"))
    except ValueError:
        raise InputError(f"{LIMIT_VARIABLE} must be a number, not {setting!r}.") from None
    if size > limit * 1e6:
        raise InputError(
            f"{path} holds {size / 1e6:,.1f} MB of data or more, and the limit is {limit:g} MB. "
            f"If that size is right, raise the environment variable {LIMIT_VARIABLE}."
        )


def read_bytes(path: str | os.PathLike) -> bytes:
    """The contents of a file, unpacked if it is gzipped."""
    announce(None, path)
    try:
        check_size(path, os.path.getsize(path))
        if (data := Path(path).read_bytes()).startswith(b"\x1f\x8b"):
            with gzip.open(path) as stream:
                # Measured before anything is kept: the size that gzip records cannot be trusted.
                while stream.read(1 << 24):
                    check_size(path, stream.tell())
            data = gzip.decompress(data)
    except FileNotFoundError:
        raise InputError(f"There is no file {Path(path).absolute()}.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a truncated or corrupt gzip file ({error}).") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if data.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the data. Run `git lfs pull`.")
    return data


def foreign_format(data: bytes) -> str | None:
    """What a file is, in words, if it is of a well-known format that is not read."""
    return next((name for sign, name in _FOREIGN.items() if re.match(sign, data, re.DOTALL)), None)


def read_text(path: str | os.PathLike, encoding: str | None = None) -> str:
    return decode(read_bytes(path), path, encoding)


def decode(data: bytes, path: str | os.PathLike, encoding: str | None = None) -> str:
    """The text of Unicode or of the code page `encoding`, with "\\n" as its only line end."""
    # Among all code pages, "°C" would pass for Chinese. And a table is no prose, so the library
    # must not judge by looks: given one byte to look at, it takes the first codec that fits. It
    # needs two to see the UTF-16 that `encoding` may name.
    codecs, look = ["utf_8", "utf_16", "utf_32", encoding or "cp1252"], 2 if encoding else 1
    match = from_bytes(data, steps=1, chunk_size=look, threshold=1e9, cp_isolation=codecs).best()
    if match is None or "\0" in (text := str(match)):
        raise InputError(
            f"{path} holds binary data, is corrupt, or is text in neither UTF-8, {codecs[-1]} nor "
            "UTF-16 with a byte-order mark. Save it as UTF-8."
        )
    # Files joined end to end keep their marks, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
