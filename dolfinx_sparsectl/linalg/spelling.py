"""Telling a misspelt PETSc option from one that is valid but not needed.

PETSc reports both as unused, and lists only the options of the objects in use. But every name that
it can read stands as a string in its library, so we look there.
"""

import difflib
import mmap
import re
from functools import cache
from pathlib import Path

from petsc4py import PETSc

_INNER_SOLVERS = ("field_", "target_", "newton_", "exact_")
_OWN = ("replicate_factor",)
# What PETSc puts in front of the options of inner objects. Our splits are named by numbers.
_NESTING = re.compile(
    r"((mg_(levels|coarse|fine)|(pc|eps)_[a-z]+_[a-z]+|eps_[a-z]+|\d+|fieldsplit|sub|ksp|st|inner"
    r"|upper|lsc|redundant|redistribute|telescope|esteig|up|down|hmg|mpi|deflation|ds)_)*"
)
_CLASSES = {"pc": PETSc.PC.Type, "mat": PETSc.Mat.SolverType}


def _libraries() -> tuple[str, ...]:
    """The files of PETSc and SLEPc in this process. Only Linux lists them."""
    try:
        lines = Path("/proc/self/maps").read_text(errors="replace").splitlines()
    except OSError:
        return ()
    files = {line.split(maxsplit=5)[-1] for line in lines}
    wanted = re.compile(r"(lib\w*)?(petsc|slepc).*\.so", re.IGNORECASE)
    return tuple(sorted(file for file in files if wanted.match(Path(file).name)))


@cache
def _names() -> set[str]:
    """The options that PETSc and SLEPc read, with a zero where they fill in a number."""
    found: set[bytes] = set()
    for name in filter(lambda name: Path(name).is_file(), _libraries()):
        with open(name, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            found.update(re.findall(rb"-([a-z]+_[\w%]+)\0", data))
    return {re.sub(r"%l*d", "0", text.decode()).lower() for text in found}


def _is_known(name: str) -> bool:
    words, names = name.split("_"), _names()
    for start in range(len(words) - 1):
        rest, family = "_".join(words[start:]), "_".join(words[start : start + 2])
        # A package that this build lacks, such as hypre, has options that we cannot check.
        absent = hasattr(_CLASSES.get(words[start]), words[start + 1].upper()) and not any(
            other.startswith(family) for other in names
        )
        known = absent or not names.isdisjoint((rest, re.sub(r"_\d+", "_0", rest)))
        if known and _NESTING.fullmatch(name.removesuffix(rest)):
            return True
    return False


def misspelt(option: str, prefix: str) -> str:
    """A sentence about an option that nothing can read, and otherwise an empty one."""
    name = option.lower()
    inner = next((start for start in _INNER_SOLVERS if name.startswith(start)), "")
    name = name.removeprefix(inner)
    if name in _OWN or "ksp_type" not in _names() or _is_known(name):
        return ""
    ours = [known for known in _names() if known.startswith(("ksp_", "pc_", "mat_", "eps_"))]
    guesses = difflib.get_close_matches(name.removeprefix(prefix), [*ours, *_OWN], 1, 0.75)
    hint = f" Did you mean {inner + guesses[0]!r}?" if guesses else ""
    return f"{option!r} in petsc_options is no option of PETSc or SLEPc, and has no effect.{hint}"
