"""Reusing freed memory during a solve."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# The parameters of glibc's mallopt.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4
_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Have glibc keep freed blocks until the end of the block, unless the user has tuned it.

    It returns any block above 32 MiB to the system at once. Each tall array, MUMPS's too, then
    starts with page faults, which take a quarter of the time at a million unknowns.
    """
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if _GLIBC is None or tuned:
        yield
        return
    _GLIBC.mallopt(_MMAP_MAX, 0)
    _GLIBC.mallopt(_TRIM_THRESHOLD, -1)
    try:
        yield
    finally:
        # The default, and the thresholds at which glibc's own adjustment ends.
        _GLIBC.mallopt(_MMAP_MAX, 65536)
        _GLIBC.mallopt(_MMAP_THRESHOLD, 32 * 2**20)
        _GLIBC.mallopt(_TRIM_THRESHOLD, 64 * 2**20)
        _GLIBC.malloc_trim(ctypes.c_size_t(0))
