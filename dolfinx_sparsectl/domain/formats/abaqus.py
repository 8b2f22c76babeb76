"""Abaqus input files, flat or with one part.

meshio keeps only the last list of nodes, puts element sets on the wrong elements, misorders
second-order lines and ignores surfaces, so the cards are interpreted here.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...runtime.errors import InputError
from ...runtime.parallel import Array, Indices
from ..contents import Block, Contents, Numbering, check_size, logger, share_out, side_group
from ..shapes import SUPPORTED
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


class _Sets:
    """Named sets of labels. Abaqus ignores case, and a repeated name extends its set."""

    def __init__(self) -> None:
        self._sets: dict[str, tuple[str, str, Indices]] = {}

    def add(self, card: Card, option: str, labels: Indices) -> None:
        if name := card.options.get(option):
            key = (card.scope + name).upper()
            scope, name, known = self._sets.get(key, (card.scope, name, labels[:0]))
            self._sets[key] = scope, name, np.append(known, labels)

    def add_card(self, card: Card) -> None:
        parts: list[Indices] = []
        if "GENERATE" in card.options:
            for line in card.lines():
                first, last, step = [*map(int, line), 1][:3]
                count = max(last - first, 0) // step + 1
                check_size(**{"nodes" if card.keyword == "NSET" else "cells": count})
                parts.append(np.arange(first, last + 1, step))
        elif re.search(r"[^\d\s,]", card.data):
            parts = [self.resolve(card, field) for line in card.lines() for field in line]
        else:
            parts = [card.values(np.int64)]
        self.add(card, card.keyword, np.concatenate([np.empty(0, np.int64), *parts]))

    def resolve(self, card: Card, field: str) -> Indices:
        """The labels that a field stands for: a label or a set, perhaps after an instance."""
        scope = card.scope or card.options.get("INSTANCE", "") + "."
        field = field.replace('"', "").upper()
        for key in (scope.upper() + field, field, field.partition(".")[2]):
            if key.isdigit():
                return np.array([int(key)])
            if key in self._sets:
                return self._sets[key][2]
        for _, name, labels in self._sets.values():
            if name.upper() == field:
                return labels
        raise InputError(f'it refers to the set "{field}", which it does not define')

    def named(self) -> Iterator[tuple[str, Indices]]:
        """Each set, by its short name unless the assembly uses that too."""
        for scope, name, labels in self._sets.values():
            if scope and name.upper() in self._sets and not name.startswith("_"):
                logger.warning("%r is the assembly's set, and %r the part's.", name, scope + name)
                name = scope + name
            yield name, labels

    def rows(self, numbering: Numbering) -> dict[str, Indices]:
        """The members of each set, except those that Abaqus/CAE makes for its own use."""
        return {name: numbering.rows(some) for name, some in self.named() if name[0] != "_"}


def read(path: Path) -> Contents:
    """Parse an input file. Element sets, surfaces and node sets become groups."""
    cards = _scoped(read_cards(path))
    _check_structure(cards)
    node_sets, element_sets, surfaces = _Sets(), _Sets(), _Sets()
    nodes, blocks, labels = [], [], []
    for card in cards:
        if card.keyword == "NODE" and card.data.strip():
            nodes.append(_nodes(card))
            node_sets.add(card, "NSET", nodes[-1][0])
        elif card.keyword == "ELEMENT":
            some, block = _elements(card)
            element_sets.add(card, "ELSET", some)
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
    used = np.bincount(np.concatenate([block.nodes.ravel() for block in blocks]))
    unused = len(points) - np.count_nonzero(used)
    if unused and cards[-1].keyword in ("NODE", "ELEMENT", "ELSET", "NSET"):
        logger.warning("%s may be cut off: %d of its nodes are in no element.", path, unused)

    for name, rows in element_sets.rows(element_numbering).items():
        for block, own in share_out(blocks, rows):
            block.groups[name] = own
    for card in cards:
        if card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            surfaces.add(card, "NAME", _surface(card, element_sets))
    faces: list[Block] = []
    for name, codes in surfaces.named():
        faces += side_group("abaqus", blocks, element_numbering.rows(codes // 6), codes % 6, name)
    return Contents(_place(points, cards), blocks + faces, node_sets=node_sets.rows(node_numbering))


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


def _scoped(cards: list[Card]) -> list[Card]:
    """Mark the cards of the part, and drop the assembly's own nodes, elements and their sets."""
    end = next((i for i, card in enumerate(cards) if card.keyword == "END INSTANCE"), len(cards))
    instance = next((c.options.get("NAME") for c in cards if c.keyword == "INSTANCE"), None)
    for card in cards[:end]:
        card.scope = f"{instance}." if instance else ""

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


def _surface(card: Card, sets: _Sets) -> Indices:
    """Each face as one number: six times the label of its element, plus its side from 0."""
    lines = card.lines()
    if not all(len(line) > 1 and re.fullmatch(r"[SE][1-6]", line[1].upper()) for line in lines):
        logger.warning("Surface %r is ignored: it does not name its faces.", card.options["NAME"])
        lines = []
    codes = [6 * sets.resolve(card, line[0]) + int(line[1][1]) - 1 for line in lines]
    return np.concatenate([np.empty(0, np.int64), *codes])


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
