"""The bytes of a mesh file, the limits on its size, and errors that name it."""

import codecs
import gzip
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError

from replicate.errors import InputError

MAX_BYTES = 256 * 2**20
MAX_CELLS = 1_000_000
MAX_ENTRIES = 4 * MAX_CELLS
"""Nodes or facet values in one list: what `MAX_CELLS` can need, with room."""

_SYNTAX_ERRORS = (ExpatError, ParseError, EOFError, gzip.BadGzipFile, zlib.error, struct.error)


@contextmanager
def blame(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading a file into an `InputError` that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (*_SYNTAX_ERRORS, ValueError, TypeError, LookupError, OverflowError) as error:
        detail = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path}: the file is truncated or damaged ({detail:.120}). Save or copy it again."
        ) from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None


def unpacked(path: Path) -> bytes:
    """A file's bytes, unpacked if gzipped, without a byte-order mark or leading blanks."""
    _check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        data = stream.read(MAX_BYTES + 1)
    _check_bytes(len(data))
    encoding = wide_encoding(data)
    if encoding:
        data = data.decode(encoding).encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    if not data:
        raise InputError("the file is empty. Save the mesh again.")
    return data


def as_text(data: bytes) -> str:
    """Text in UTF-8 or, failing that, in the Western code page of Windows."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def declared_count(count: int, what: str, limit: int = MAX_ENTRIES) -> int:
    """A count that a file declares, refused before anything of that size is made."""
    if count < 0:
        raise ValueError(f"it declares {count} {what}")
    if count > limit:
        raise InputError(f"{count:,} {what} are over the limit of {limit:,}. Use a coarser mesh.")
    return count


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, known by a byte-order mark or by the zeros around the first letters."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if re.match("\ufeff|[\t-~]{4}", data[:16].decode(encoding, errors="replace")):
            return encoding
    return None


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"the file is over the limit of {MAX_BYTES >> 20} MB. Use a coarser mesh.")
