"""Text as editors and other systems save it."""

import codecs
import gzip
import re
import warnings
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import numpy.typing as npt

from ...runtime.errors import InputError

_FORTRAN_REAL = re.compile(r"([-+]?(?:\d+\.\d*|\.\d+|\d+(?=[dD])))(?:[dD]([-+]?\d+)|([-+]\d+))")
_WHOLE_NUMBER = re.compile(r"[-+]?[0-9]{1,18}")


def read_bytes(path: Path) -> bytes:
    """Read a file without its compression and byte-order mark, and UTF-16 as UTF-8."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        # An XML declaration would still claim the old encoding.
        data = re.sub(r"\A\s*<\?xml\s[^>]*>", "", data.decode("utf-16")).encode()
    return data.removeprefix(codecs.BOM_UTF8)


def decode(data: bytes) -> str:
    """Decode UTF-8, or else the Western code page of Windows."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def read_text(path: Path) -> str:
    """Read a text file, with line feeds for its line ends."""
    return decode(read_bytes(path)).replace("\r\n", "\n").replace("\r", "\n")


def numbers(text: bytes | str, dtype: npt.DTypeLike) -> npt.NDArray[Any]:
    """Parse numbers that are separated by white space."""
    if not text or text.isspace():
        return np.empty(0, dtype=dtype)
    with warnings.catch_warnings():
        # Before version 2.3, NumPy only warns when it stops at something that is no number.
        warnings.simplefilter("error", DeprecationWarning)
        try:
            return np.fromstring(text, dtype=dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            words = (text if isinstance(text, str) else decode(text)).split()
    whole = np.dtype(dtype).kind in "iu"
    valid = re.compile(
        r"[-+]?[0-9]+" if whole else r"[-+]?([0-9]+\.?|\.[0-9])[0-9]*([eE][-+]?\d+)?"
    )
    word = next((word for word in words if not valid.fullmatch(word)), words[-1])
    raise InputError(f"it has {word[:40]!r} where a {'whole ' * whole}number should be")


def fortran_real(field: str) -> float:
    """Parse a number that may be written 1.5D-3 or 1.5-3. An empty field is zero."""
    try:
        return float(field or 0)
    except ValueError:
        if match := _FORTRAN_REAL.fullmatch(field):
            return float(f"{match[1]}e{match[2] or match[3]}")
    raise InputError(f"it has {field[:40]!r} where a number should be")


def whole_number(field: str) -> int:
    """Parse an integer that fits in 64 bits."""
    if not _WHOLE_NUMBER.fullmatch(field):
        raise InputError(f"it has {field[:40]!r} where a whole number should be")
    return int(field)


def parse_xml(path: Path) -> ElementTree.Element:
    """Parse an XML file, whatever encoding it declares."""
    try:
        return ElementTree.fromstring(decode(read_bytes(path)).lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"it is cut off, or not XML ({error})") from None
