"""The syntax of Abaqus input files: keyword lines, each followed by its data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from ...runtime.errors import InputError
from ...runtime.parallel import Array
from ..contents import logger
from .text import fortran_real, numbers, read_text

_DEEPEST_INCLUDE = 16


@dataclass
class Card:
    """A keyword line, with the lines of data that follow it.

    Attributes:
        keyword: The keyword in upper case, without its star.
        options: The value of each option, by its name in upper case.
        data: The lines up to the next keyword.
        scope: For a card in a part, the name of the part's instance and a dot.
    """

    keyword: str
    options: dict[str, str]
    data: str
    scope: str = ""

    def values(self, dtype: npt.DTypeLike) -> npt.NDArray[Any]:
        """All numbers of the data, in one array."""
        return numbers(self.data.replace(",", " "), dtype)

    def table(self, width: int) -> Array:
        """The first `width` numbers of each line of data. Blank and missing fields are zero."""
        if not self.data.strip():
            return np.empty((0, width))
        try:
            rows = np.loadtxt(self.data.splitlines(), delimiter=",", comments=None, ndmin=2)
        except ValueError:
            lines = (line for line in self.data.splitlines() if line.strip(", \t"))
            fields = (line.split("," if "," in line else None) + [""] * width for line in lines)
            values = [[fortran_real(field.strip()) for field in some[:width]] for some in fields]
            rows = np.array(values).reshape(-1, width)
        return np.pad(rows[:, :width], ((0, 0), (0, max(width - rows.shape[1], 0))))

    def lines(self) -> list[list[str]]:
        """The fields of each line of data."""
        lines = (_fields(line) for line in self.data.splitlines())
        return [[field.strip('"') for field in fields] for fields in lines if fields]


def read_cards(path: Path) -> list[Card]:
    """Split a file, with the files that it includes, into cards."""
    return list(_cards(_expand(path, 0)))


def _fields(line: str) -> list[str]:
    fields = (field.strip() for field in re.findall(r'(?:"[^"]*"|[^,])+', line))
    return [field for field in fields if field]


def _cards(text: str) -> Iterator[Card]:
    for part in text.split("\n*")[1:]:
        line, _, data = part.partition("\n")
        while line.rstrip().endswith(",") and "=" in data.partition("\n")[0]:
            more, _, data = data.partition("\n")
            line += more
        keyword, *fields = _fields(line) or [""]
        pairs = (field.partition("=") for field in fields)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield Card(" ".join(keyword.upper().split()), options, data)


def _expand(path: Path, depth: int) -> str:
    """The text without comments, and with included files in place."""
    if depth > _DEEPEST_INCLUDE:
        raise InputError(f"{path.name} includes itself")
    text = "\n" + read_text(path)
    # The format has no counts and no closing line, so this is the only trace of most cuts.
    last = text.rpartition("\n")[2].strip()
    if last and not last.upper().startswith(("**", "*END")):
        logger.warning("%s may be cut off: no line break follows its last line.", path)
    text = re.sub(r"\n\*\*.*", "", re.sub(r"\n[ \t]+\*", "\n*", text))

    def insert(match: re.Match[str]) -> str:
        card = next(_cards(match[0]))
        if "INPUT" not in card.options:
            return match[0]
        included = _expand(path.parent / card.options["INPUT"].replace("\\", "/"), depth + 1)
        return included if card.keyword == "INCLUDE" else match[0] + included

    return re.sub(r"\n\*(?:include|node|element)[ \t]*,.*", insert, text, flags=re.IGNORECASE)
