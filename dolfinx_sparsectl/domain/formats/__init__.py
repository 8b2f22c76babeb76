"""Parsers, one per format. Their errors give the cause, and `blaming` adds the file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ...runtime.errors import InputError
from ..contents import Contents
from . import abaqus, dolfin_xml, gmsh, med, vtk, xdmf

_READERS: dict[str, Callable[[Path], Contents]] = {
    ".msh": gmsh.read,
    ".xdmf": xdmf.read,
    ".xmf": xdmf.read,
    ".vtk": vtk.read_legacy,
    ".vtu": vtk.read_xml,
    ".med": med.read,
    ".inp": abaqus.read,
    ".xml": dolfin_xml.read,
    ".xml.gz": dolfin_xml.read,
}


@contextmanager
def blaming(source: Path | str) -> Iterator[None]:
    """Name `source` in any error of the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot read {source}: {error}.") from None
    except ImportError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise
        # Damage can surface anywhere in a parser, ours or another's, and as any exception.
        detail = f"{type(error).__name__}: {error}".removesuffix(": ")
        raise InputError(f"Cannot read {source}: it is cut off or damaged ({detail}).") from error


def _reader(path: Path) -> Callable[[Path], Contents]:
    with path.open("rb") as file:
        start = file.read(4096)
    if len(start) < 4096 and not start.removeprefix(b"\xef\xbb\xbf").strip():
        raise InputError("it is empty")
    for suffix, reader in _READERS.items():
        if path.name.lower().endswith(suffix):
            return reader
    raise InputError(
        f'its suffix "{path.suffix}" is not supported. Use one of {", ".join(_READERS)}'
    )


def read_contents(path: Path) -> Contents:
    """Parse a file in the format that its suffix names."""
    return _reader(path)(path)


def add_tags(contents: Contents, path: Path) -> None:
    """Add the groups in a second file to `contents`."""
    reader = _reader(path)
    tags = dolfin_xml.read_markers(path, contents) if reader is dolfin_xml.read else reader(path)
    if not any(block.groups for block in tags.blocks + tags.overlays):
        raise InputError("it has no tags")
    contents.overlay(tags)
