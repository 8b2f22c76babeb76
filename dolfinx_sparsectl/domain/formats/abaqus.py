"""Abaqus input files, flat or with one part.

meshio keeps only the last list of nodes, puts element sets on the wrong elements, misorders
second-order lines and ignores surfaces, so the cards are interpreted here.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...runtime.errors import InputError
from ...runtime.parallel import Array, Indices
from ..contents import Block, Contents, Numbering, check_size, logger
from ..shapes import CORNERS, FACET, SUPPORTED, to_basix
from .cards import Card, read_cards

_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
_SHEETS = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
_LINES = {2: "interval", 3: "interval"}
# Most names of elements give the number of nodes after their family.
_FAMILIES = (
    (r"(?:C3D|DC3D|AC3D|DCC3D)(\d+)", _SOLIDS),
    (r"(?:CPS|CPEG|CPE|CAX|DCAX|ACAX|DC2D|AC2D|SFM3D|M3D|R3D|STRI|DS|S)(\d)", _SHEETS),
    (r"(?:T2D|T3D|DC1D|AC1D|R2D)(\d)", _LINES),
)
_BEAMS = r"B[23]([123])"
# The corners of the faces S1, S2, ... of each shape.
_FACES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "012 031 132 230",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}


class _Sets:
    """Named sets of labels. Abaqus ignores case, and a repeated name extends its set."""

    def __init__(self) -> None:
        self._spelling: dict[str, str] = {}
        self._labels: dict[str, Indices] = {}

    def add(self, name: str | None, labels: Indices) -> None:
        if name:
            name = self._spelling.setdefault(name.upper(), name)
            self._labels[name] = np.append(self._labels.get(name, labels[:0]), labels)

    def add_card(self, card: Card) -> None:
        parts: list[Indices] = []
        if "GENERATE" in card.options:
            for line in card.lines():
                first, last, step = [*map(int, line), 1][:3]
                count = max(last - first, 0) // step + 1
                check_size(**{"nodes" if card.keyword == "NSET" else "cells": count})
                parts.append(np.arange(first, last + 1, step))
        elif re.search(r"[^\d\s,]", card.data):
            parts = [self.resolve(field) for line in card.lines() for field in line]
        else:
            parts = [card.values(np.int64)]
        self.add(card.options[card.keyword], np.concatenate([np.empty(0, np.int64), *parts]))

    def resolve(self, field: str) -> Indices:
        """The labels that a field stands for: a label or a set, perhaps after an instance."""
        for name in (field, field.partition(".")[2].strip('"')):
            if name.isdigit():
                return np.array([int(name)])
            if name.upper() in self._spelling:
                return self._labels[self._spelling[name.upper()]]
        raise InputError(f'it refers to the set "{field}", which it does not define')

    def rows(self, numbering: Numbering) -> dict[str, Indices]:
        """The members of each set, except those that Abaqus/CAE makes for its own use."""
        sets = self._labels.items()
        return {name: numbering.rows(labels) for name, labels in sets if not name.startswith("_")}


def read(path: Path) -> Contents:
    """Parse an input file. Element sets, surfaces and node sets become groups."""
    cards = _without_assembly_nodes(read_cards(path))
    _check_structure(cards)
    node_sets, element_sets = _Sets(), _Sets()
    nodes, blocks, labels = [], [], []
    for card in cards:
        if card.keyword == "NODE" and card.data.strip():
            nodes.append(_nodes(card))
            node_sets.add(card.options.get("NSET"), nodes[-1][0])
        elif card.keyword == "ELEMENT":
            some, block = _elements(card)
            element_sets.add(card.options.get("ELSET"), some)
            labels.append(some)
            blocks.append(block)
        elif card.keyword == "ELSET":
            element_sets.add_card(card)
        elif card.keyword == "NSET" and "ELSET" not in card.options:
            node_sets.add_card(card)
    if not nodes or not blocks:
        raise InputError("it lacks *NODE or *ELEMENT, so it is cut off or not an Abaqus mesh")

    node_labels, points = (np.concatenate(parts) for parts in zip(*nodes, strict=True))
    node_numbering = Numbering(node_labels, "node")
    element_numbering = Numbering(np.concatenate(labels), "element")
    for block in blocks:
        block.nodes = node_numbering.rows(block.nodes)
    _check_coverage(path, len(points), blocks, cards[-1].keyword)

    members = element_sets.rows(element_numbering)
    for name, rows in members.items():
        for block, own in _share_out(blocks, rows):
            block.groups[name] = own
    faces = [
        face
        for card in cards
        if card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT"
        for face in _surface(card, blocks, element_sets, element_numbering)
    ]
    # Preprocessors pair each element set with a node set of the same name.
    only_nodes = {k: v for k, v in node_sets.rows(node_numbering).items() if k not in members}
    return Contents(_place(points, cards), blocks + faces, node_sets=only_nodes)


def _check_structure(cards: list[Card]) -> None:
    keywords = [card.keyword for card in cards]
    for keyword in ("PART", "INSTANCE", "ASSEMBLY"):
        if keywords.count(keyword) > 1:
            raise InputError(f"it has more than one *{keyword}. Merge them into one part")
        if keywords.count(keyword) != keywords.count(f"END {keyword}"):
            raise InputError(f"it is cut off: its *{keyword} does not end")
    for card in cards:
        generates = card.keyword in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
        if generates or (card.keyword == "SYSTEM" and card.data.strip()):
            raise InputError(f"*{card.keyword} is not supported. List every node and element")
        if card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R":
            raise InputError("only Cartesian coordinates are supported")


def _without_assembly_nodes(cards: list[Card]) -> list[Card]:
    """Drop reference points, connectors and their sets, which are numbered apart from the part."""
    end = next((i for i, card in enumerate(cards) if card.keyword == "END INSTANCE"), len(cards))

    def is_apart(card: Card) -> bool:
        if card.keyword in ("NSET", "ELSET"):
            return "INSTANCE" not in card.options and not re.search(r"[^\d\s,]", card.data)
        return card.keyword in ("NODE", "ELEMENT")

    return cards[:end] + [card for card in cards[end:] if not is_apart(card)]


def _nodes(card: Card) -> tuple[Indices, Array]:
    lines = card.data.replace(",", " ").strip().splitlines()
    widths = {len(line.split()) for line in lines} - {0}
    if len(widths) > 1:
        raise InputError("its nodes differ in their number of coordinates")
    rows = card.values(np.float64).reshape(-1, widths.pop())
    points = rows[:, 1:4]
    return rows[:, 0].astype(np.int64), np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _kind(name: str) -> tuple[str, int]:
    if beam := re.match(_BEAMS, name):
        return "interval", 3 if beam[1] == "2" else 2
    for pattern, shapes in _FAMILIES:
        if (match := re.match(pattern, name)) and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    raise InputError(f"it has elements of Abaqus type {name}, but {SUPPORTED}")


def _elements(card: Card) -> tuple[Indices, Block]:
    name = card.options["TYPE"].upper()
    shape, size = _kind(name)
    values = card.values(np.int64)
    if len(values) % (1 + size):
        raise InputError(f"it is cut off, or its {name} elements do not have {size} nodes each")
    rows = values.reshape(-1, 1 + size)
    # A second-order line lists its middle node second.
    nodes = rows[:, [1, 3, 2]] if (shape, size) == ("interval", 3) else rows[:, 1:]
    return rows[:, 0], Block.listed("abaqus", shape, nodes, {})


def _check_coverage(path: Path, count: int, blocks: list[Block], last_keyword: str) -> None:
    """Judge by its unused nodes whether a file that ends within its mesh lost some elements."""
    if last_keyword not in ("NODE", "ELEMENT", "ELSET", "NSET"):
        return
    used = np.zeros(count, dtype=bool)
    for block in blocks:
        used[block.nodes] = True
    unused = count - int(used.sum())
    # Whole files have a few, such as the centres of arcs. Sets mostly follow the last element.
    if unused > 3 + (0 if last_keyword == "ELEMENT" else count // 10):
        raise InputError(
            f"it seems cut off: it ends within its mesh, and {unused} nodes are in no element. "
            "If it is whole, end it with another keyword line, such as *HEADING"
        )
    if unused:
        logger.warning("%s may be cut off: %d of its nodes are in no element.", path, unused)


def _share_out(blocks: list[Block], rows: Indices) -> list[tuple[Block, Indices]]:
    """Split rows that count through all blocks into the rows of each."""
    shares, start = [], 0
    for block in blocks:
        own = rows[(rows >= start) & (rows < start + len(block.nodes))] - start
        if len(own):
            shares.append((block, own))
        start += len(block.nodes)
    return shares


def _surface(card: Card, blocks: list[Block], sets: _Sets, numbering: Numbering) -> list[Block]:
    name, sides = card.options["NAME"], defaultdict(list)
    for line in card.lines():
        if len(line) > 1 and re.fullmatch(r"[SE][1-6]", line[1].upper()):
            sides[int(line[1][1]) - 1].append(sets.resolve(line[0]))
        else:
            logger.warning("Surface %r is ignored, since it does not name its faces.", name)
            return []
    faces = []
    for side, labels in sides.items():
        for block, rows in _share_out(blocks, numbering.rows(np.concatenate(labels))):
            order = to_basix("abaqus", block.shape, CORNERS[block.shape])
            columns = [order.index(int(corner)) for corner in _FACES[block.shape].split()[side]]
            nodes = block.nodes[rows][:, columns]
            faces.append(
                Block.listed("abaqus", FACET[block.shape], nodes, {name: np.arange(len(rows))})
            )
    return faces


def _place(points: Array, cards: list[Card]) -> Array:
    """Shift and then turn the part as its instance says."""
    values = next((c.values(np.float64) for c in cards if c.keyword == "INSTANCE"), np.empty(0))
    if len(values) >= 3:
        points = points + values[:3]
    if len(values) >= 10:
        origin, axis = values[3:6], values[6:9] - values[3:6]
        turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * values[9], degrees=True)
        points = origin + turn.apply(points - origin)
    return points
