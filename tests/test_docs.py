"""The manual: its code runs, its links lead somewhere, and it names all that is exported."""

import ast
import csv
import json
import logging
import re
from importlib.util import find_spec
from pathlib import Path

import cases
import numpy as np
import pytest

import dolfinx_sparsectl as sc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CELLS = json.loads((ROOT / "docs/tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
DRAUGHTS = ROOT / "docs/draughts.csv"


def blocks(page):
    """The Python blocks of a page, padded so that a traceback shows the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    found = re.finditer(r"^```python\n(.*?)^```", text, flags=re.DOTALL | re.MULTILINE)
    return ["\n" * text.count("\n", 0, match.start(1)) + match[1] for match in found]


@pytest.mark.filterwarnings("error::dolfinx_sparsectl.ConvergenceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_runs_and_converges(comm, folder, monkeypatch, caplog, page):
    if cases.COMPLEX and page.name == "README.md":
        pytest.skip("its forms are written for a real build")
    if comm.rank == 0:
        (folder / "meshes").symlink_to(ROOT / "meshes")
    comm.barrier()
    monkeypatch.chdir(folder)
    names = {}
    # This also undoes what a page does to the logger.
    with caplog.at_level(logging.WARNING, "dolfinx_sparsectl"):
        for block in blocks(page):
            exec(compile(block, str(page), "exec"), names)
    assert all(value.converged for value in names.values() if isinstance(value, sc.ControlLaw))


def run_cell(source, names):
    """Run a cell, and show its last expression as a notebook would."""
    *statements, last = ast.parse(source).body
    exec(compile(ast.Module(statements, []), "cell", "exec"), names)
    value = eval(compile(ast.Expression(last.value), "cell", "eval"), names)
    shows = (getattr(value, f"_repr_{kind}_", None) for kind in ("png", "html"))
    return next(filter(None, shows), value.__repr__)()


@pytest.mark.filterwarnings("error::dolfinx_sparsectl.ConvergenceWarning")
def test_the_tutorial_runs(comm, folder, monkeypatch):
    if comm.rank == 0:
        (folder / "docs").mkdir()
        for name in ("meshes", "docs/draughts.csv"):
            (folder / name).symlink_to(ROOT / name)
    comm.barrier()
    monkeypatch.chdir(folder / "docs")
    names = {}
    for cell in CELLS:
        if cell["cell_type"] == "code" and find_spec(cell["metadata"].get("needs", "numpy")):
            assert " object at 0x" not in str(run_cell("".join(cell["source"]), names))
    # For snapshots, the objective is the plain mean over them.
    mean = sum(map(names["cost"], names["days"][:50])) / 50
    assert mean == pytest.approx(names["design"].restrictions.limited, rel=1e-6)
    assert names["unseen"] == pytest.approx(mean, rel=0.2)
    assert names["run"].cost.mean() == pytest.approx(names["loop"].objective, rel=0.2)
    page = names["report"].read_text(encoding="utf-8")
    assert all(text in page for text in ("Heating the office", "tables", "Single failures"))


@pytest.fixture
def read_table(monkeypatch, tmp_path):
    """The tutorial's reader, for the bytes of a file."""
    monkeypatch.chdir(DRAUGHTS.parent)
    sources = ["".join(cell["source"]) for cell in CELLS if cell["cell_type"] == "code"]
    names = {"csv": csv, "re": re, "Path": Path, "np": np}
    exec(next(source for source in sources if "def read_table" in source), names)

    def read(data, **options):
        (tmp_path / "table.csv").write_bytes(data)
        return names["read_table"](tmp_path / "table.csv", **options)

    return read


def with_decimal_commas(text):
    return text.replace(",", ";").replace(".", ",")


SAVED = {
    "as it is": lambda text: text.encode(),
    "BOM before a number": lambda text: text.split("\n", 2)[2].encode("utf-8-sig"),
    "Excel in German": lambda text: (
        with_decimal_commas(text).replace("\n", "\r\n").encode("utf-8-sig")
    ),
    "semicolons and points": lambda text: text.replace(",", ";").encode(),
    "tabs in UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "quoted decimal commas": lambda text: re.sub(r"(-?\d+)\.(\d)", r'"\1,\2"', text).encode(),
    "empty rows and columns": lambda text: text.replace("\n", ",,\n,,,\n\n").encode(),
    "a title": lambda text: ("Büro 2; März, in W/m\n" + text).encode("cp1252"),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_the_tutorial_reads_tables_as_people_save_them(read_table, save):
    table = read_table(save(DRAUGHTS.read_text(encoding="utf-8")))
    np.testing.assert_array_equal(table, np.loadtxt(DRAUGHTS, delimiter=","))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-79.0,", "#N/A,", "line 5: cannot read '#N/A'"),
        ("-79.0,", ",", "line 5: cannot read ''"),
        ("-79.0,", "nan,", "line 5: cannot read 'nan'"),
        ("-79.0,", '"-1,079",', "line 5: cannot read '-1,079'"),
        ("-79.0,", "", "line 5: 7 numbers"),
        ("-79.0,", "#N/A,#N/A\n-79.0,", "line 5: cannot read '#N/A'"),
        ("1.0,1.4,", "#N/A,1.4,", "line 3: cannot read '#N/A'"),
    ],
)
def test_the_tutorial_names_the_line_that_it_cannot_read(read_table, old, new, message):
    with pytest.raises(ValueError, match=message):
        read_table(DRAUGHTS.read_text(encoding="utf-8").replace(old, new, 1).encode())


def test_the_tutorial_does_not_guess_between_decimals_and_thousands(read_table):
    data = b"1;2\n1.500;-2.250\n"
    with pytest.raises(ValueError, match=r"line 2: .* pass decimal="):
        read_table(data)
    assert read_table(data, decimal=".").tolist() == [[1, 2], [1.5, -2.25]]


def test_parallel_commands_end_on_an_error():
    commands = [line for page in PAGES for line in page.read_text(encoding="utf-8").splitlines()]
    scripts = [line for line in commands if re.search(r"mpiexec -n .*\.py", line)]
    assert scripts
    assert [line for line in scripts if " -m mpi4py " not in line] == []


def test_the_first_example_has_at_most_20_lines():
    assert len(blocks(PAGES[0])[0].strip().splitlines()) <= 20


def test_the_manual_has_under_28000_words():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in PAGES) < 28_000


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\(([\w./-]*)#?([^):]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_index_lists_every_page():
    index = (ROOT / "docs/index.md").read_text(encoding="utf-8")
    listed = {"index.md", *re.findall(r"^\| \[.*?\]\((.*?)\)", index, flags=re.MULTILINE)}
    assert [page.name for page in PAGES[1:] if page.name not in listed] == []


def test_the_api_page_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in sc.__all__ if not re.search(rf"`{name}\b", text)] == []
