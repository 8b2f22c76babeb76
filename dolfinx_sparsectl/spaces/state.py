"""The space of the state: one function space, or the blocks of a `MixedFunctionSpace`."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type

from ..linalg.scalars import Scalars, narrowed
from ..linalg.sparse import SparseMatrix
from ..runtime import compat
from ..runtime.parallel import Indices
from .assembly import assemble_rows, owned_size, vector_assembler
from .nodes import Nodes, fill, named_copy


class StateSpace:
    """Each rank holds its owned rows of the first block, then those of the next, and so on.

    Attributes:
        blocks: The function spaces. There is one unless the forms are `blocked`.
        starts: Where each block starts among this rank's rows, and where the last ends.
    """

    def __init__(self, blocks: Sequence[fem.FunctionSpace], blocked: bool) -> None:
        self.blocks, self.blocked = tuple(blocks), blocked
        self.mesh, self.comm = blocks[0].mesh, blocks[0].mesh.comm
        self.starts = np.cumsum([0, *map(owned_size, blocks)])
        self.rows = int(self.starts[-1])

    @property
    def is_mixed(self) -> bool:
        """Whether the state has several fields."""
        return len(self.blocks) > 1 or self.blocks[0].ufl_element().is_mixed

    @property
    def block_size(self) -> int:
        """The rows at each node, if all nodes are alike."""
        return 1 if self.is_mixed else self.blocks[0].dofmap.index_map_bs

    @property
    def degree(self) -> int:
        """The degree of a Lagrange element that holds every field."""
        return max(1, *(block.ufl_element().embedded_superdegree for block in self.blocks))

    def arguments(self, number: int) -> list[ufl.Argument]:
        """The test functions (0) or the trial functions (1) of the blocks."""
        return [
            ufl.Argument(space, number, part if self.blocked else None)
            for part, space in enumerate(self.blocks)
        ]

    def whole(self, number: int) -> Any:
        """The test or the trial function. That of several blocks lists all their components."""
        parts = self.arguments(number)
        if len(parts) == 1:
            return parts[0]
        return ufl.as_vector([v[i] if i else v for v in parts for i in np.ndindex(v.ufl_shape)])

    def substitute(self, expression: Any, number: int, values: Sequence[Any]) -> Any:
        """Put a value for each block in the place of the test or the trial functions."""
        found = extract_type(expression, ufl.Argument)
        chosen = {v: values[v.part() or 0] for v in found if v.number() == number}
        return ufl.replace(expand_derivatives(expression), chosen)

    @property
    def field_count(self) -> int:
        """The number of blocks, or of the parts of a mixed element."""
        whole = len(self.blocks) == 1 and self.is_mixed
        return self.blocks[0].num_sub_spaces if whole else len(self.blocks)

    @cached_property
    def fields(self) -> Indices:
        """For each row, the number of its block, or of its part of a mixed element."""
        fields = np.repeat(np.arange(len(self.blocks)), np.diff(self.starts))
        if self.is_mixed and len(self.blocks) == 1:
            for part in range(self.blocks[0].num_sub_spaces):
                rows = self.blocks[0].sub(part).dofmap.list.ravel()
                fields[rows[rows < self.rows]] = part
        return fields

    def blocks_of(self, space: Any) -> list[int]:
        """The blocks of which a space, or that of a condition, may be a part."""
        index_map = space.dofmap.index_map
        found = [
            number
            for number, block in enumerate(self.blocks)
            if compat.same_index_map(block.dofmap.index_map, index_map)
        ]
        # Clones share their index map.
        return (
            found if len(found) < 2 else [n for n in found if compat.holds(self.blocks[n], space)]
        )

    def alone(self, item: Any, number: int, part: int) -> Any:
        """A form or expression with the test or trial functions of all other blocks at zero."""
        values = [
            ufl.zero(*v.ufl_shape) if v.ufl_shape else ufl.zero() for v in self.arguments(number)
        ]
        values[part] = ufl.Argument(self.blocks[part], number)
        return self.substitute(item, number, values)

    def global_rows(self, part: int, numbers: Indices) -> Indices:
        """The global rows of the state for global unknowns of one block. Collective."""
        sizes = np.array(self.comm.allgather(np.diff(self.starts)))
        firsts = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)[:, part]
        ends = np.cumsum(sizes[:, part])
        shifts = firsts - (ends - sizes[:, part])
        return numbers + shifts[np.searchsorted(ends, numbers, side="right")]

    def _part(self, form: ufl.Form, *parts: int | None) -> ufl.Form | None:
        """The terms with the test function of one block, and perhaps the trial function of one."""
        if self.blocked:
            for number, part in enumerate(parts):
                if part is not None and form.arguments():
                    form = self.alone(form, number, part)
        return form if len(form.arguments()) == len(parts) else None

    def vector(self, form: ufl.Form) -> Scalars:
        """Assemble a linear form, which UFL may have simplified to nothing."""
        return self.vector_assembler(form)()

    def vector_assembler(self, form: ufl.Form) -> Callable[[], Scalars]:
        """Compile a linear form once, to assemble it for the values of its data at each call."""
        parts = [self._part(form, number) for number in range(len(self.blocks))]
        assemblers = [
            partial(np.zeros, owned_size(space)) if part is None else vector_assembler(part, space)
            for part, space in zip(parts, self.blocks, strict=True)
        ]
        return lambda: narrowed(self.comm, np.concatenate([own() for own in assemblers]))

    def matrix(self, form: ufl.Form) -> SparseMatrix:
        """Assemble a bilinear form."""
        if not self.blocked:
            return SparseMatrix(self.comm, assemble_rows(form), self.rows)
        sizes = self.comm.allreduce(np.diff(self.starts))
        whole = sp.csr_array((self.rows, int(sizes.sum())))
        for part, size in enumerate(sizes):
            rows = self._column(form, part, int(size))
            columns = self.global_rows(part, rows.indices)
            whole = whole + sp.csr_array((rows.data, columns, rows.indptr), shape=whole.shape)
        return SparseMatrix(self.comm, whole, self.rows)

    def coupling(self, form: ufl.Form, nodes: Nodes) -> SparseMatrix:
        """Assemble a form whose trial function is in the space of some nodes, for these alone."""
        width = self.comm.allreduce(len(nodes.rows))
        return SparseMatrix(self.comm, self._column(form, None, width, nodes.rows), len(nodes.rows))

    def _column(
        self, form: ufl.Form, part: int | None, width: int, columns: Indices | None = None
    ) -> sp.csr_array:
        pieces = []
        for number, size in enumerate(np.diff(self.starts)):
            terms = self._part(form, number, part)
            empty = terms is None
            pieces.append(
                sp.csr_array((size, width)) if empty else assemble_rows(terms, None, columns)
            )
        return pieces[0] if len(pieces) == 1 else sp.vstack(pieces, format="csr")

    @cached_property
    def _templates(self) -> list[fem.Function]:
        return [fem.Function(space) for space in self.blocks]

    def column(self, parts: Sequence[fem.Function | None]) -> Scalars:
        """The owned values of a Function for each block, where `None` stands for zero."""
        pairs = zip(parts, np.diff(self.starts), strict=True)
        return np.concatenate([np.zeros(n) if f is None else f.x.array[:n] for f, n in pairs])[
            :, None
        ]

    def functions(self, values: Scalars) -> list[fem.Function]:
        """A new Function for each block, with these owned values. Collective."""
        parts = np.split(values, self.starts[1:-1])
        names = [f"state_{n}" for n in range(len(parts))] if self.blocked else ["state"]
        return [
            fill(named_copy(template, name), np.arange(len(part)), part)
            for template, name, part in zip(self._templates, names, parts, strict=True)
        ]
