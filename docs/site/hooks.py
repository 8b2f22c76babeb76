"""What turns the manual into a site: MkDocs calls the functions that begin with `on_`.

The pages are written for the repository, so each list stands once, in a page. The navigation comes
from the tables of index.md, the gallery from that of demos.md, and the reference from `__all__`.
"""

import ast
import html
import json
import logging
import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page
from mkdocs.utils import get_relative_url
from pymdownx.slugs import slugify

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PACKAGE = "dolfinx_sparsectl"

# Pages of the site that are made from other files, by their path from docs/.
MADE_FROM = {"../README.md": "overview.md", "tutorial.ipynb": "tutorial.md"}
# In the manual, these words name an argument or an array more often than the function.
AMBIGUOUS = {"load", "path"}

# Public classes that only calls return. The reference hides their constructors.
RETURNED = {
    "Controller",
    "ControlLaw",
    "Domain",
    "Evaluation",
    "ReducedModel",
    "Result",
    "SolutionPath",
}
# Returned classes without a public name. They share one page of the reference.
RECORDS = [
    "summaries.devices.Device",
    "summaries.devices.Actuator",
    "summaries.devices.Sensor",
    "summaries.devices.Label",
    "summaries.summary.Restrictions",
    "solvers.core.solution.Iteration",
    "evaluation.regions.RegionError",
    "evaluation.simulation.Simulation",
]

CODE = r"^```.*?^```|`[^`]*`"
LINK_TARGET = r"\]\(([\w./-]+)(#[^)]*)?\)"

log = logging.getLogger("mkdocs.hooks")


def read(path: Path) -> str:
    """The text of a file."""
    return path.read_text(encoding="utf-8")


def public_names() -> list[str]:
    """The classes and functions in `__all__`, found without importing the package."""
    for node in ast.parse(read(ROOT / PACKAGE / "__init__.py")).body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            names = [name for name in ast.literal_eval(node.value) if not name.startswith("_")]
            return sorted(names, key=str.lower)
    raise LookupError(f"{PACKAGE} has no __all__.")


def sections(name: str) -> dict[str, str]:
    """The text under each heading of a page, down to the next one."""
    parts = re.split(r"^##+ (.*)\n", read(DOCS / name), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def on_config(config: MkDocsConfig) -> None:
    """Make a tab of each section of index.md, with the pages that its table lists."""
    reference = [{"By topic": "api.md"}, *({name: f"api/{name}.md"} for name in public_names())]
    reference.append({"Returned records": "api/records.md"})
    config.nav = [{"Home": "index.md"}]
    for heading, text in sections("index.md").items():
        rows = re.findall(r"^\| \[(.*?)\]\((.*?)\)", text, flags=re.MULTILINE)
        pages = MADE_FROM | {"api.md": reference}
        config.nav.append({heading: [{title: pages.get(name, name)} for title, name in rows]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the README, the tutorial, the reference, and a listing of what the pages link to."""
    readme = re.sub(LINK_TARGET, r"](../\1\2)", read(ROOT / "README.md"))
    pages = {"overview.md": readme.replace("](../docs/", "]("), "tutorial.md": tutorial()}
    for name in public_names():
        pages[f"api/{name}.md"] = docstring(name, level=1, is_constructed=name not in RETURNED)
    records = (docstring(name, level=2, is_constructed=False) for name in RECORDS)
    pages["api/records.md"] = "\n\n".join(["# Returned records", *records])
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))

    texts = "\n".join(page.content_string for page in files.documentation_pages())
    linked = {ROOT / name for name in re.findall(r"\]\(\.\./([\w./-]+)", texts)}
    for path in sorted({*linked, *(ROOT / "demos").glob("*.py")} - {ROOT / "README.md"}):
        if path.exists():
            name = path.relative_to(ROOT).as_posix()
            files_in = (own.name for own in sorted(path.glob("*.*")))
            listing = read(path) if path.is_file() else "\n".join(files_in)
            code = f"````{path.suffix[1:]}\n{listing.rstrip()}\n````"
            text = f"---\nsearch: {{exclude: true}}\n---\n# {name}\n\n{code}"
            hidden = InclusionLevel.NOT_IN_NAV
            files.append(
                File.generated(config, f"source/{name}.md", content=text, inclusion=hidden)
            )


def docstring(name: str, *, level: int, is_constructed: bool) -> str:
    """The directive for which mkdocstrings renders a class or a function."""
    options = json.dumps({"heading_level": level, "merge_init_into_class": is_constructed})
    return f"::: {PACKAGE}.{name}\n    options: {options}"


def tutorial() -> str:
    """The notebook as a page. It holds no outputs."""
    parts = []
    for cell in json.loads(read(DOCS / "tutorial.ipynb"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
    files = (f'<a href="{name}" download>{name}</a>' for name in ("tutorial.ipynb", "draughts.csv"))
    return "\n\n".join([*parts, f"Download {' and '.join(files)}."])


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Make the gallery, typeset the formulas, and point links at the pages that the site adds."""
    if "/" in page.file.src_uri:
        return markdown
    if page.file.src_uri == "demos.md":
        markdown = re.sub(r"^(\|.*\n)+", gallery, markdown, count=1, flags=re.MULTILINE)

    def formula(match: re.Match[str]) -> str:
        block, inline = match.groups()
        latex = (block or inline).replace(r"\_", "_")  # The converter keeps an escape in \text.
        mathml = convert(latex, display="block" if block else "inline")
        if "\\" in html.unescape(mathml):
            log.warning("%s: a command is unknown in %s", page.file.src_uri, match[0])
        # Browsers would space a bar or a slash like a relation.
        mathml = re.sub(
            r"<mo( [^>]*)?>(?=&#x0007C;|&#x0002F;)", r'<mo\1 lspace="0" rspace="0">', mathml
        )
        # Markdown must not take a star or a bar for its own.
        mathml = re.sub(r"[*_|\[\]]", lambda sign: f"&#{ord(sign[0])};", mathml)
        return f'<div class="formula">{mathml}</div>' if block else f"<span>{mathml}</span>"

    def link(match: re.Match[str]) -> str:
        name, anchor = match[1], match[2] or ""
        if name is None:
            return match[0]
        if name.startswith("../") and name not in MADE_FROM:
            return f"](source/{name.removeprefix('../').rstrip('/')}.md)"
        return f"]({MADE_FROM.get(name, name)}{anchor})"

    flags = re.DOTALL | re.MULTILINE
    markdown = re.sub(r"^```math\n(.*?)^```|\$`([^`]+)`\$", formula, markdown, flags=flags)
    return re.sub(f"{CODE}|{LINK_TARGET}", link, markdown, flags=flags)


def gallery(table: re.Match[str]) -> str:
    """A card for each demo, with the first picture of the section that its row links to."""
    cards = []
    for row in table[0].splitlines()[2:]:
        entry = re.fullmatch(r"\| \[`(.+?)`\]\((.+?)\) \| (.+?) \| (.+?) \|", row)
        if entry is None:
            raise ValueError(f"demos.md: the gallery cannot read the row {row}")
        script, target, shows, mesh = entry.groups()
        name, _, anchor = target.partition("#")
        title, text = section_at(name or "demos.md", anchor)
        picture = re.search(r"!\[.*?\]\(.*?\)", text)
        cover = f"[{picture[0]}]({target})" if picture else ""
        source = f"[`{script}`](../demos/{script}), on {mesh}"
        cards.append(f"- {cover}**[{title}]({target})**<br>{shows}<br>{source}\n")
    return f'<div class="gallery" markdown>\n\n{"".join(cards)}\n</div>\n'


def section_at(name: str, anchor: str) -> tuple[str, str]:
    """The heading and the text at an anchor, or else those of the whole page."""
    for heading, text in sections(name).items():
        if slugify(case="lower")(heading, "-") == anchor:
            return heading, text
    title, _, text = read(DOCS / name).partition("\n")
    return title.removeprefix("# "), text


def on_page_content(content: str, page: Page, **_: Any) -> str:
    """Link each public name to its reference, and each page that a docstring cites."""
    uri = page.file.src_uri
    names = set(public_names()) - {posixpath.basename(uri).removesuffix(".md")}
    if uri != "api.md":
        names -= AMBIGUOUS

    def link(match: re.Match[str]) -> str:
        if match["name"] in names:
            target = f"api/{match['name']}.html"
        elif match["page"]:
            target = f"{match['page']}.html"
            if not (DOCS / f"{match['page']}.md").exists():
                log.warning("%s cites %s, which does not exist", uri, match[0])
        else:
            return match[0]
        return f'<a href="{get_relative_url(target, page.url)}">{match[0]}</a>'

    untouched = r"<(a|pre|h\d)\b.*?</\1>"
    cited = r"<code>(?:sc\.)?(?P<name>\w+)</code>|\bdocs/(?P<page>[\w-]+)\.md"
    return re.sub(f"{untouched}|{cited}", link, content, flags=re.DOTALL)
