"""What factors cost in memory: how many groups of ranks can hold them, and whether any can."""

import math
from collections.abc import Sequence
from weakref import WeakKeyDictionary

from mpi4py import MPI

from ..runtime.errors import InputError
from ..runtime.memory import node_memory
from ..runtime.parallel import largest, total
from .ksp import analyse
from .petsc_state import Options
from .rank_groups import ranks_on_node
from .scalars import COMPLEX_BUILD
from .sparse import SparseMatrix

# Smaller groups are faster but need more memory. They may take this share of it beyond what one
# group of all ranks would need, which leaves the rest to the mesh, the tall arrays and the user.
_SPARE_SHARE = 1 / 4
# A block seldom has more columns than this, so further copies of a factor would only wait.
_MOST_COPIES = 16
# What the search for modes and spectrum holds at its peak: about 300 columns of the state.
_WORKSPACE_PER_ROW = 2400
# A multigrid hierarchy with its Krylov vectors, in units of the matrix.
_ITERATIVE_FILL = 4
# With these options MUMPS keeps less than its analysis predicts, or has a limit of the user's.
_MUMPS_SAVINGS = ("mat_mumps_icntl_22", "mat_mumps_icntl_23", "mat_mumps_icntl_35")
# For each matrix whose factor has copies, the bytes that they add on this rank.
_claims: WeakKeyDictionary[SparseMatrix, float] = WeakKeyDictionary()


def is_direct(options: Options) -> bool:
    """Whether the options ask for a factorisation."""
    with options.active() as database:
        return database.getString("pc_type", "lu") in ("lu", "cholesky")


def _replicate_factor(options: Options) -> bool | None:
    with options.active() as database:
        given = database.hasName("replicate_factor")
        return database.getBool("replicate_factor") if given else None


def factor_bytes(matrix: SparseMatrix, options: Options, dimension: int, symmetric: bool) -> float:
    """A guess at the memory of a factor, from the fill of nested dissection on a square or cube."""
    comm, size = matrix.comm, matrix.mat.size[0]
    entries = total(comm, matrix.mat.getInfo(matrix.mat.InfoType.LOCAL)["nz_used"])
    fill = 0.7 * size ** (1 / 3) if dimension == 3 else 0.5 * math.log2(size + 1)
    fill = fill if is_direct(options) else _ITERATIVE_FILL
    return (12 if symmetric else 24) * entries * fill * (1 + COMPLEX_BUILD)


def _rank_memory(comm: MPI.Comm) -> float:
    return node_memory() / ranks_on_node(comm)


def _spare_bytes(comm: MPI.Comm) -> float:
    """What smaller groups may still add on the rank that has the least to spare."""
    spare = _SPARE_SHARE * _rank_memory(comm) - sum(_claims.values())
    return max(0.0, comm.allreduce(spare, op=MPI.MIN))


def count_groups(comm: MPI.Comm, options: Sequence[Options], needed: float, rows: int) -> int:
    """The most groups that can share out some matrices, so that each factor is held once.

    Args:
        comm: The ranks to part.
        options: The solver options of each matrix. `replicate_factor` forces the most groups,
            or a single one.
        needed: The bytes of the largest factor.
        rows: The global rows of the largest matrix.
    """
    jobs, wishes = len(options), [_replicate_factor(own) for own in options]
    most = 1 if False in wishes else min(jobs, comm.size)
    if most == 1 or all(wishes):
        return most

    def per_rank(count: int) -> float:
        held = math.ceil(jobs / count) * needed + _WORKSPACE_PER_ROW * rows
        return held / (comm.size // count)

    share = comm.allreduce(_rank_memory(comm), op=MPI.MIN)
    allowed = max(per_rank(1), min(per_rank(1) + _spare_bytes(comm), share))
    return max(count for count in range(1, most + 1) if per_rank(count) <= allowed)


def claim_copies(matrix: SparseMatrix, options: Options, needed: float) -> int:
    """The most groups that can each hold a factor of `needed` bytes, to share out its columns."""
    comm, wish = matrix.comm, _replicate_factor(options)

    def added(count: int) -> float:
        return needed / (comm.size // count) - needed / comm.size

    count = comm.size if wish else 1
    if wish is None and comm.size > 1 and is_direct(options):
        spare = _spare_bytes(comm)
        counts = {comm.size // size for size in range(1, comm.size + 1)}
        count = max(n for n in counts if n <= _MOST_COPIES and added(n) <= spare)
    _claims[matrix] = added(count)
    return count


def check_factors_fit(
    matrix: SparseMatrix, options: Options, symmetric: bool, guess: float, number: float = 1
) -> None:
    """Raise unless all ranks together can hold `number` factors like that of `matrix`.

    The `guess` at one factor's bytes is far too high for a slender body. So it only decides
    whether MUMPS is asked, whose analysis costs little beside a factorisation of that size.
    """
    comm = matrix.comm
    with options.active() as database:
        mumps = database.getString("pc_factor_mat_solver_type", "mumps") == "mumps"
        plain = mumps and not any(map(database.hasName, _MUMPS_SAVINGS))
    if not plain or not is_direct(options):
        return
    available = total(comm, _rank_memory(comm))
    if largest(comm, number * guess > available / 2):
        kept, peak = analyse(matrix, symmetric, options)
        if (needed := (number - 1) * kept + peak) > available:
            what = "The factorisation" if number == 1 else "The factorisations together"
            raise InputError(
                f"{what} would need about {needed / 2**30:.2g} GiB of memory, but these ranks have "
                f"{available / 2**30:.2g} GiB. Use more nodes, a coarser mesh, fewer scenarios, "
                "or an iterative solver through petsc_options."
            )
