"""Refusing requests that cannot fit in memory before they allocate, and giving memory back."""

import ctypes
import os
from pathlib import Path

from .errors import InputError

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
# glibc takes larger arrays from the system, so that only smaller ones leave gaps in its heap.
_LARGE = 2**25


def make_room(size: int) -> None:
    """Give the gaps in the C heap back to the system, before arrays of `size` bytes are made.

    Only glibc can. For small arrays the gaps stay, since those fill them faster than fresh pages.
    """
    if size >= _LARGE and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def _limit_files() -> list[Path]:
    """Where versions 2 and 1 of control groups keep the limits of ours and of those above it.

    A container sees its limit at the root, but a batch job has its own further down.
    """
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        lines = []
    entries = (line.split(":", 2) for line in lines)
    own = [Path(name.lstrip("/")) for _, kinds, name in entries if kinds in ("", "memory")]
    groups = {Path(), *own, *(parent for group in own for parent in group.parents)}
    return [
        file
        for group in groups
        for file in (
            _CGROUPS / group / "memory.max",
            _CGROUPS / "memory" / group / "memory.limit_in_bytes",
        )
    ]


def node_memory() -> int:
    """Bytes of memory in this machine, or in this container or batch job if it has fewer."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in _limit_files():
        try:
            limits.append(int(file.read_text()))
        except (OSError, ValueError):
            continue  # No such control group, or "max".
    return min(limits)


def check_fits(needed: float, what: str, remedy: str) -> None:
    """Raise an `InputError`, on this rank alone, if `needed` bytes exceed the node's memory."""
    available = node_memory()
    if needed > available:
        raise InputError(
            f"{what} would need about {needed / 2**30:.1f} GiB of memory, "
            f"but this node has {available / 2**30:.1f} GiB. {remedy}"
        )
