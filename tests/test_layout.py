"""The shape of the package is the one that docs/contributing.md describes."""

import ast
import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILES = sorted((ROOT / "dolfinx_sparsectl").rglob("*.py"))


def test_no_file_name_stands_twice():
    counts = Counter(file.name for file in FILES)
    assert [name for name, count in counts.items() if count > 1] == ["__init__.py"]


def test_imports_point_up_the_table_of_folders():
    page = (ROOT / "docs/contributing.md").read_text(encoding="utf-8")
    order, wrong = ["version", *re.findall(r"^\| `(\w+)/` \|", page, flags=re.MULTILINE)], []
    for file in FILES:
        parts = file.relative_to(ROOT / "dolfinx_sparsectl").parts
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) > 1:
                target = (node.module or node.names[0].name).split(".")[0]
                if order.index(target) > order.index(parts[0]):
                    wrong.append(("/".join(parts), target))
    assert wrong == []
