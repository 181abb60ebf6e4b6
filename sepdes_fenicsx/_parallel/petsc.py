"""PETSc destroys the objects that ranks share only when all of them ask it to."""

from mpi4py import MPI

from petsc4py import PETSc

_KEPT = dict[tuple[int, ...], MPI.Intracomm]()


def swept(comm: MPI.Intracomm) -> MPI.Intracomm:
    """The communicator for a new PETSc object of these ranks, rid of their old ones. Collective.

    It outlasts their meshes: the garbage of one that has been freed is out of reach for good.
    """
    if comm.size == 1:
        return comm
    if (ranks := tuple(comm.allgather(MPI.COMM_WORLD.rank))) not in _KEPT:
        _KEPT[ranks] = comm.Dup()
    PETSc.garbage_cleanup(_KEPT[ranks])
    return _KEPT[ranks]
