"""What takes all the job's ranks to set up, though a program may import us on only some.

So it is done at the import where that is sure to be on all, or else in the first call that is.
"""

import inspect
from pathlib import Path

from mpi4py import MPI

from . import machine

_notes: MPI.Intracomm | None = None


def notes() -> MPI.Intracomm | None:
    """A copy of COMM_WORLD, apart from the user's messages, once the ranks have joined."""
    return _notes


def join(comm: MPI.Intracomm) -> None:
    """Collective. It does nothing unless these are all the ranks."""
    global _notes
    if _notes is None and comm.size > 1 and comm.Compare(MPI.COMM_WORLD) != MPI.UNEQUAL:
        _notes = MPI.COMM_WORLD.Dup()
        machine.find_neighbours(_notes)


def join_at_import(started_petsc: bool) -> None:
    """PETSc cannot start on only some ranks, so an import that has started it is on all."""
    if MPI.COMM_WORLD.size > 1 and (started_petsc or _is_unconditional()):
        join(MPI.COMM_WORLD)


def _is_unconditional() -> bool:
    """Whether only unindented lines of modules lead here: every rank runs those."""
    return all(
        frame.function == "<module>" and frame.positions and frame.positions.col_offset == 0
        for frame in inspect.stack(0)
        if not frame.filename.startswith(("<frozen ", str(Path(__file__).parent)))
    )
