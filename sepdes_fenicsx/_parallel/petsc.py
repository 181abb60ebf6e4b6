"""Communicators for PETSc's objects, and clear errors for the options that users give it."""

import contextlib
import weakref
from collections.abc import Iterator

from mpi4py import MPI

from petsc4py import PETSc

# By the ranks' numbers in COMM_WORLD.
_SHARED = dict[tuple[int, ...], MPI.Intracomm]()
_PRIVATE = dict[tuple[int, ...], list[tuple[weakref.ref[object], MPI.Intracomm]]]()

_OPTION_ERRORS = {
    56: "they ask for what this kind of matrix or solver does not support",
    62: "one of them has a value that it does not take",
    63: "one of them has a value that is out of range",
    86: "one of them names a type that it does not know",
    92: "the package is not in this build, or has no such factors for this matrix (cholmod has "
    "only Cholesky's, for a symmetric matrix on one rank)",
}


def shared_comm(comm: MPI.Intracomm) -> MPI.Intracomm:
    """The communicator for a new PETSc object of these ranks, rid of their old ones. Collective.

    PETSc destroys the objects that ranks share only when all of them ask it to. So this outlasts
    their meshes: the garbage of a communicator that has been freed is out of reach for good.
    """
    if comm.size == 1:
        return comm
    if (ranks := tuple(comm.allgather(MPI.COMM_WORLD.rank))) not in _SHARED:
        _SHARED[ranks] = MPI.Intracomm(comm.Dup())  # PETSc takes no pkl5 communicator.
    PETSc.garbage_cleanup(_SHARED[ranks])
    return _SHARED[ranks]


def private_comm(comm: MPI.Intracomm, owner: object) -> MPI.Intracomm:
    """A copy of `comm` for `owner` alone. Copies whose owners are gone are freed. Collective."""
    copies = _PRIVATE.setdefault(tuple(comm.allgather(MPI.COMM_WORLD.rank)), [])
    gone = comm.allgather({k for k, (holder, _) in enumerate(copies) if holder() is None})
    for k in sorted(set.intersection(*gone), reverse=True):
        _, unused = copies.pop(k)
        PETSc.garbage_cleanup(unused)
        unused.Free()
    copies.append((weakref.ref(owner), comm.Dup()))
    return copies[-1][1]


@contextlib.contextmanager
def explaining_options(prefix: str) -> Iterator[None]:
    """Turns PETSc's error numbers for bad options into a ValueError that lists those options."""
    try:
        yield
    except PETSc.Error as error:
        options = PETSc.Options().getAll()
        given = [f"-{key} {value}" for key, value in options.items() if key.startswith(prefix)]
        if not given or error.ierr not in _OPTION_ERRORS:
            raise
        raise ValueError(
            f"PETSc cannot use the options '{' '.join(given)}': {_OPTION_ERRORS[error.ierr]}. "
            "Correct them or leave them out. With -help, PETSc lists the types that it has."
        ) from error
