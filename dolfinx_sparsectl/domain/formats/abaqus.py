"""Input files of Abaqus and CalculiX, flat or with one part.

meshio keeps only the last list of nodes, puts element sets on the wrong elements, misorders
second-order lines and ignores surfaces, so the cards are interpreted here.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...runtime.errors import InputError
from ...runtime.parallel import Array, Indices
from ..contents import Block, Contents, Numbering, logger, notice_left_out, share_out, side_block
from .abaqus_elements import LEFT_OUT, SIDE_LABEL, read_elements, side_of, type_of
from .abaqus_sets import Sets, defined
from .cards import Card, read_cards
from .text import whole_number

# Keywords that create or move nodes and elements.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION")
_NONE: Indices = np.empty(0, dtype=np.int64)


def recognises(path: Path) -> bool:
    """Whether a file starts with a keyword or a comment of this format."""
    with path.open("rb") as file:
        # Without its zeros and byte-order mark, the start of UTF-16 is ASCII too.
        return (
            file.read(4096).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")[:1] == b"*"
        )


def read(path: Path) -> Contents:
    """Parse an input file. Element sets, surfaces and node sets become groups."""
    cards = read_cards(path)
    _check_structure(cards)
    model = _Model()
    # The cards up to the end of the instance are the part's, and later ones the assembly's.
    end = next((i for i, card in enumerate(cards) if card.keyword == "END INSTANCE"), len(cards))
    instance = next((c.options.get("NAME") for c in cards if c.keyword == "INSTANCE"), None)
    for index, card in enumerate(cards):
        card.scope = f"{instance}." if instance and index < end else ""
        model.add(card, in_assembly=index > end)
    notice_left_out(model.left_out, model.blocks)
    if not model.nodes or not model.blocks:
        raise InputError("it lacks *NODE or *ELEMENT, so it is cut off or not an Abaqus mesh")

    node_labels, points = (np.concatenate(parts) for parts in zip(*model.nodes, strict=True))
    nodes, blocks = Numbering(node_labels, "node"), model.blocks
    # Elements that are left out come last, so that they are rows of no block.
    elements = Numbering(np.concatenate(model.labels + model.labels_left_out), "element")
    for block in blocks:
        block.nodes = nodes.rows(block.nodes)
    used = np.bincount(np.concatenate([block.nodes.ravel() for block in blocks]))
    unused = len(points) - np.count_nonzero(used)
    if unused and not model.left_out and cards[-1].keyword in ("NODE", "ELEMENT", "ELSET", "NSET"):
        logger.warning("%s may be cut off: %d of its nodes are in no element.", path, unused)

    for name, rows in model.element_sets.rows(elements).items():
        for block, own in share_out(blocks, rows):
            block.groups[name] = own
    sides = list(model.surface_blocks(elements))
    return Contents(_place(points, cards), blocks + sides, node_sets=model.node_groups(nodes))


class _Model:
    """The nodes, elements and sets of the cards so far, by the file's own labels."""

    def __init__(self) -> None:
        self.nodes: list[tuple[Indices, Array]] = []
        self.blocks: list[Block] = []
        self.labels: list[Indices] = []
        self.labels_left_out: list[Indices] = []
        self.left_out: Counter[str] = Counter()
        self.node_sets, self.element_sets = Sets(), Sets()
        self._types: dict[int, str] = {}
        self._surfaces: list[Card] = []
        self._node_surfaces: list[Card] = []
        # The assembly numbers its reference points and connectors apart from the part.
        self._assembly_nodes, self._assembly_elements = _NONE, _NONE

    def add(self, card: Card, in_assembly: bool) -> None:
        is_nodal = card.options.get("TYPE", "").upper() == "NODE"
        if card.keyword == "NODE" and card.data.strip():
            self._add_nodes(card, in_assembly)
        elif card.keyword == "ELEMENT":
            self._add_elements(card, in_assembly)
        elif card.keyword == "ELSET":
            self.element_sets.add_card(card, "ELSET", self._assembly_elements)
        elif card.keyword == "NSET" and "ELSET" in card.options:
            members = self.element_sets.resolve(card, card.options["ELSET"])
            for labels, block in zip(self.labels, self.blocks, strict=True):
                self.node_sets.add(card, "NSET", np.unique(block.nodes[np.isin(labels, members)]))
        elif card.keyword == "NSET":
            self.node_sets.add_card(card, "NSET", self._assembly_nodes)
        elif card.keyword == "SURFACE" and is_nodal:
            self._node_surfaces.append(card)
        elif card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            self._surfaces.append(card)

    def _add_nodes(self, card: Card, in_assembly: bool) -> None:
        # A coordinate that is left out is zero, and a normal may follow the third.
        table = card.table(4)
        labels = table[:, 0].astype(np.int64)
        if np.any(labels != table[:, 0]):
            raise InputError(f"a node has the label {table[labels != table[:, 0], 0][0]}")
        if in_assembly:
            self._assembly_nodes = np.append(self._assembly_nodes, labels)
        else:
            self.nodes.append((labels, table[:, 1:]))
        self.node_sets.add(card, "NSET", _NONE if in_assembly else labels)

    def _add_elements(self, card: Card, in_assembly: bool) -> None:
        name = type_of(card)
        if LEFT_OUT.fullmatch(name):
            labels: Indices = np.array(
                [whole_number(line[0]) for line in card.lines()], dtype=np.int64
            )
            self.left_out[name] += len(labels)
            if in_assembly:
                self._assembly_elements = np.append(self._assembly_elements, labels)
            else:
                self.labels_left_out.append(labels)
        elif in_assembly:
            raise InputError(
                f"its assembly has {name} elements of its own. Move them into the part"
            )
        else:
            labels, block = read_elements(card)
            self._types[id(block)] = name
            self.labels.append(labels)
            self.blocks.append(block)
        self.element_sets.add(card, "ELSET", _NONE if in_assembly else labels)

    def node_groups(self, nodes: Numbering) -> dict[str, Indices]:
        """The rows of the nodes in each node set, and in each surface that is given by nodes."""
        surfaces = Sets()
        for card in self._node_surfaces:
            parts = [self.node_sets.resolve(card, line[0]) for line in card.lines()]
            surfaces.add(card, "NAME", np.concatenate([_NONE, *parts]))
        return surfaces.rows(nodes) | self.node_sets.rows(nodes)

    def surface_blocks(self, elements: Numbering) -> Iterator[Block]:
        """The sides that make up each surface, with the rows of their nodes."""
        # A surface is a set of lines, each of which gives some elements and the label of a side.
        lines: list[tuple[Indices, str]] = []
        surfaces = Sets()
        for card in self._surfaces:
            own = card.lines()
            if not all(len(line) > 1 and SIDE_LABEL.fullmatch(line[1].upper()) for line in own):
                text = "Surface %r is ignored: it does not name its faces."
                logger.warning(text, card.options.get("NAME"))
                continue
            surfaces.add(card, "NAME", len(lines) + np.arange(len(own)))
            lines += [(self.element_sets.resolve(card, line[0]), line[1].upper()) for line in own]
        for name, members in surfaces.named():
            by_label = defaultdict(list)
            for labels, label in (lines[member] for member in members):
                by_label[label].append(labels)
            for label, parts in by_label.items():
                rows = elements.rows(defined(elements, np.concatenate(parts), name))
                for block, own_rows in share_out(self.blocks, rows):
                    side = side_of(self._types[id(block)], label)
                    # The faces of shells are the elements themselves, whose sets keep their names.
                    is_taken = side is None and any(name in b.groups for b in self.blocks)
                    key = f"surface {name}" if is_taken else name
                    yield side_block("abaqus", block, own_rows, side, key)


def _check_structure(cards: list[Card]) -> None:
    keywords = [card.keyword for card in cards]
    for keyword in ("PART", "INSTANCE", "ASSEMBLY"):
        if keywords.count(keyword) > 1:
            raise InputError(f"it has more than one *{keyword}. Merge them into one part")
        if keywords.count(keyword) != keywords.count(f"END {keyword}"):
            raise InputError(f"it is cut off: its *{keyword} does not end")
    for card in cards:
        if card.keyword in _GENERATORS or (card.keyword == "SYSTEM" and card.data.strip()):
            raise InputError(f"*{card.keyword} is not supported. List every node and element")
        if card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R":
            raise InputError("only Cartesian coordinates are supported")


def _place(points: Array, cards: list[Card]) -> Array:
    """Shift and then turn the part as its instance says."""
    lines = next((c.table(7) for c in cards if c.keyword == "INSTANCE"), np.empty((0, 7)))
    if len(lines):
        points = points + lines[0, :3]
    if len(lines) > 1 and lines[1, 6]:
        origin, axis = lines[1, :3], lines[1, 3:6] - lines[1, :3]
        turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * lines[1, 6], degrees=True)
        points = origin + turn.apply(points - origin)
    return points
