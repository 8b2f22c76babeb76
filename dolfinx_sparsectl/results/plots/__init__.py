"""Pictures. The ranks send plain arrays to rank 0, which alone imports matplotlib and draws."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ...runtime.errors import InputError
from ...runtime.parallel import on_root
from ..summary import Summary
from .scene import Scene


def require_drawing(comm: MPI.Comm, path: str | os.PathLike[str]) -> None:
    """Raise on every rank if rank 0 cannot draw, or not in the format that `path` asks for."""

    def attempt() -> None:
        try:
            from matplotlib.backend_bases import FigureCanvasBase
        except ImportError as error:
            raise ImportError(
                f"Plots need matplotlib, which cannot be imported ({error}). Install it with "
                "`pip install matplotlib`, or through the extra `plot` of dolfinx_sparsectl."
            ) from error
        # Without a suffix matplotlib would add one, and so write a file that nobody named.
        formats = FigureCanvasBase.get_supported_filetypes()
        if Path(path).suffix[1:].lower() not in formats:
            raise InputError(
                f"Cannot plot to {os.fspath(path)!r}: its suffix must name one of the formats "
                f"{', '.join(formats)}."
            )

    on_root(comm, attempt)


def write_layout(comm: MPI.Comm, path: str | os.PathLike[str], scene: Scene | None) -> None:
    """Draw the scene that rank 0 holds."""

    def draw() -> Any:
        from .page import draw_layout

        assert scene is not None
        return draw_layout(scene)

    _write(comm, path, draw)


def write_tradeoff(
    comm: MPI.Comm, path: str | os.PathLike[str], results: Sequence[Summary]
) -> None:
    """Draw tracking error against coverage."""

    def draw() -> Any:
        from .tradeoff import draw_tradeoff

        return draw_tradeoff(results)

    _write(comm, path, draw)


def _write(comm: MPI.Comm, path: str | os.PathLike[str], draw: Callable[[], Any]) -> None:
    def task() -> None:
        figure = draw()
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=150, facecolor="white")

    on_root(comm, task)
