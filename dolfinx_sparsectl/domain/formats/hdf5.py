"""Opening HDF5 files."""

from pathlib import Path

import h5py

from ...runtime.errors import InputError


def open_hdf5(path: Path) -> h5py.File:
    """Open a file for reading, with an error that names it if it is missing or damaged."""
    path.open("rb").close()
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno is not None:
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise InputError(f"{path.name} is cut off, or not an HDF5 file ({error})") from None
