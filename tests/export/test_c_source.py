"""What the C promises beside its results: names, linking, memory, and its own checks."""

import re
import subprocess
from dataclasses import replace
from importlib import resources

import numpy as np
import pytest
from export.in_c import Compiled, build, files_of, write
from export.small_laws import Features, small_plan, small_program

from dolfinx_sparsectl.export.c_text import Definition, literal
from dolfinx_sparsectl.export.controller_code import controller_code
from dolfinx_sparsectl.export.dial_code import dial_code
from dolfinx_sparsectl.runtime.errors import SolverError

ALL = Features(4, 2, 5, 2, box=True, amplitude=True, inputs=1, delay=1, integral=True, rate=True)

BOTH = """
#include "oven.h"
#include "room.h"
#include "oven.h"
int main(void) { return oven_self_test() + room_self_test(); }
"""


@pytest.fixture(scope="module")
def codes():
    dials = dial_code(small_program(ALL), ALL.sensors, ALL.design_inputs)
    return {"oven": controller_code(small_plan(replace(ALL, scheduled=6))), "room": dials}


def test_two_optimised_exports_link_into_one_program(codes, tmp_path):
    sources = [write(code, tmp_path, name) for name, code in codes.items()]
    (tmp_path / "main.c").write_text(BOTH)
    tests = ["-DOVEN_SELF_TEST", "-DROOM_SELF_TEST"]
    build("-O2", *tests, *sources, tmp_path / "main.c", "-o", tmp_path / "both")
    assert subprocess.run([tmp_path / "both"]).returncode == 0


@pytest.mark.parametrize("name", ["oven", "room"])
def test_it_needs_only_libm_and_the_stated_stack(codes, tmp_path, name):
    source, unit = write(codes[name], tmp_path, name), tmp_path / "unit.o"
    build("-c", "-fstack-usage", "-fno-stack-protector", "-fPIC", source, "-o", unit)
    symbols = subprocess.run(["nm", unit], capture_output=True, text=True, check=True).stdout
    kinds = [line.split()[-2:] for line in symbols.splitlines()]
    # A compiler may copy and clear a struct with the library's functions.
    allowed = {"sqrt", "fmin", "fmax", "copysign", "memcpy", "memset", "_GLOBAL_OFFSET_TABLE_"}
    assert {symbol for kind, symbol in kinds if kind == "U"} <= allowed
    assert all(symbol.startswith(f"{name}_") for kind, symbol in kinds if kind == "T")
    assert {kind for kind, _ in kinds} <= set("TtrU")
    frames = [line.split("\t") for line in unit.with_suffix(".su").read_text().splitlines()]
    # There is no recursion, so no chain of calls takes more than all functions together.
    used = sum(int(size) for where, size, _ in frames if not where.endswith("take_over"))
    header = source.with_suffix(".h").read_text().replace("\n *", "")
    assert used <= int(re.search(r"Allow (\d+) bytes of stack", header)[1])


def test_no_name_of_an_export_can_meet_one_of_the_code(codes):
    for code in codes.values():
        files = files_of(code, "oven")
        text = "".join(files.texts().values()) + files.expanded("fmu.c", "", {"variables.c": []})
        names = set(re.findall(r"\w+", re.sub(r"/\*.*?\*/", "", text, flags=re.DOTALL)))
        public = {name for name in names if name.lower().startswith("oven_")} - {"oven_"}
        endings = tuple(name[4:] for name in public)
        assert "_step" in endings
        assert [name for name in names - public if name.endswith(endings)] == []


def test_the_self_test_finds_a_wrong_number(codes, tmp_path):
    code = codes["oven"]
    wrong = [replace(c, values=1.001 * c.values) if c.name == "D" else c for c in code.constants]
    law = Compiled(write(replace(code, constants=wrong), tmp_path), tmp_path)
    assert 0 < law.call("self_test") <= len(code.examples.calls)


def test_fast_math_and_another_designs_header_do_not_compile(codes, tmp_path):
    source = write(codes["room"], tmp_path)
    assert (
        "without -ffast-math" in build("-fsyntax-only", "-ffast-math", source, check=False).stderr
    )
    other = replace(codes["room"], dials=codes["room"].dials / 2)
    source.with_suffix(".h").write_text(files_of(other).texts()["law.h"])
    assert "from another export" in build("-fsyntax-only", source, check=False).stderr


def test_numbers_keep_every_digit():
    for value in (0.1, 1 / 3, -5e-324, 1.7976931348623157e308, 1e22, np.inf, -np.inf):
        assert float(literal(np.float64(value))) == value
    with pytest.raises(SolverError, match="its GAIN holds NaN"):
        Definition("GAIN", "", [1.0, np.nan]).lines()


def test_all_lines_are_short_and_ascii(codes):
    texts = [text for code in codes.values() for text in files_of(code).texts().values()]
    folder = resources.files("dolfinx_sparsectl.export") / "c"
    texts += [file.read_text("ascii") for file in folder.iterdir()]
    assert [line for text in texts for line in text.splitlines() if len(line) > 100] == []
