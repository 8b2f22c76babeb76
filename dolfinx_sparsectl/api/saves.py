"""Opening a save, of any kind of law."""

import os
from pathlib import Path

from mpi4py import MPI

from ..feedback.feedback_law import FeedbackLaw
from ..field.bounded_law import BoundedLaw
from ..field.field_law import FieldLaw
from ..horizon.field_laws import AffineCourseLaw, BoundedCourseLaw
from ..horizon.following_law import FollowingLaw
from ..horizon.schedule_law import ScheduleLaw
from ..laws.law import Law
from ..results.control_law import ControlLaw
from ..runtime.errors import InputError
from ..runtime.parallel import collective
from ..static.dial_law import DialLaw
from ..storage.loading import Loader
from ..storage.reading import read_save

# A save is of the first kind whose `key` its `law.json` holds. A field has none, and comes last.
KINDS: tuple[type[Law], ...] = (
    FeedbackLaw,
    FollowingLaw,
    DialLaw,
    BoundedLaw,
    AffineCourseLaw,
    BoundedCourseLaw,
    ScheduleLaw,
    FieldLaw,
)


def load(path: str | os.PathLike[str], comm: MPI.Comm) -> ControlLaw:
    """Open what `save` wrote, on any number of ranks. Collective.

    Args:
        path: The folder. Only rank 0 opens it.
        comm: The ranks that share the law.

    Returns:
        The law, with a mesh of its own.

    Raises:
        OSError: If the folder cannot be read, or holds no save.
        InputError: If the save is damaged, too large for memory, or of a newer format version.
    """
    if not isinstance(comm, MPI.Comm):
        raise InputError(f"comm must be an MPI communicator such as MPI.COMM_WORLD, not {comm!r}.")
    contents = None
    with collective(comm):
        if comm.rank == 0:
            contents = read_save(Path(path), KINDS)
    loader = Loader(comm, contents, comm.bcast(contents and str(path)))
    return ControlLaw(loader.record(), loader.contents.versions)
