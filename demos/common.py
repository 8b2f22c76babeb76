"""What the demos share: their command line, and printing from one rank."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

MESHES = Path(__file__).resolve().parents[1] / "meshes"

Array = npt.NDArray[np.float64]


def command_line(description: str | None, mesh: str | None = None) -> argparse.ArgumentParser:
    """A parser with `--output`, and with `--mesh` if there is a default one."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder (%(default)s)")
    if mesh:
        default = MESHES / f"{mesh}.msh"
        parser.add_argument("--mesh", type=Path, default=default, help=f"from {mesh}.geo")
    return parser


def say(*paragraphs: object) -> None:
    """Print from rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        print(*paragraphs, sep="\n\n", end="\n\n", flush=True)
