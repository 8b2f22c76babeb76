"""Telling a misspelt PETSc option from one that is valid but not needed.

PETSc has no list of its options, and `Options.used` is false for both kinds. But an option is a
name behind the prefixes of nested objects, and both stand as strings in PETSc's library. Here any
prefix may precede any name, which lets some void options pass rather than doubt a valid one.
"""

import difflib
import re
from functools import cache
from pathlib import Path

from petsc4py import PETSc

_INNER_SOLVERS = ("field_", "target_", "newton_", "exact_")
_PACKAGES = {"pc": PETSc.PC.Type, "mat": PETSc.Mat.SolverType}


@cache
def _strings() -> tuple[set[str], str]:
    """The names of options, and all prefixes in one text, with 0 for a number. Linux only."""
    maps, names, prefixes = Path("/proc/self/maps"), [b"replicate_factor"], []
    listing = maps.read_text(errors="replace") if maps.exists() else ""
    for file in set(re.findall(r"(?m) (/.*/(?:lib\w*)?(?i:petsc|slepc)[^/\n]*\.so.*)$", listing)):
        data = Path(file).read_bytes() if Path(file).is_file() else b""
        names += re.findall(rb"-(?:%s)?([a-z]+_[\w%]+)\0", data)
        # A prefix ends in an underscore, so we search backwards. Fortran symbols do too, but they
        # name MUMPS or have longer words than "redistribute".
        found = (s[::-1] for s in re.findall(rb"\0((?:_[a-z\d%]{1,13}(?![a-z]))+)", data[::-1]))
        prefixes += [text for text in found if b"mumps" not in text]
    options, text = (
        re.sub(rb"%l*d", b"0", b" ".join(s)).decode().lower() for s in (names, prefixes)
    )
    return set(options.split()), text


def misspelt(option: str, prefix: str) -> str:
    """A sentence about an option that nothing can read, and otherwise an empty one."""
    inner = next((start for start in _INNER_SOLVERS if option.lower().startswith(start)), "")
    name, (names, prefixes) = option.lower().removeprefix(inner), _strings()
    words = name.split("_")
    for start, word in enumerate(words[:-1]):
        # A package that this build lacks, such as hypre, has options that we cannot check.
        absent = hasattr(_PACKAGES.get(word), words[start + 1].upper()) and not any(
            known.startswith(f"{word}_{words[start + 1]}") for known in names
        )
        rest = "_".join(words[start:])
        if absent or {rest, re.sub(r"_\d+", "_0", rest)} & names or "ksp_type" not in names:
            return ""
        if re.sub(r"\d+", "0", word) + "_" not in prefixes:
            break
    ours = [known for known in names if known.startswith(("ksp_", "pc_", "mat_", "eps_", "repl"))]
    guesses = difflib.get_close_matches(name.removeprefix(prefix), ours, 1, 0.75)
    hint = f" Did you mean {inner + guesses[0]!r}?" if guesses else ""
    return f"{option!r} in petsc_options is no option of PETSc or SLEPc, and has no effect.{hint}"
