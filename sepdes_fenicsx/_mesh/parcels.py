"""What stands for a mesh or a space in a pickle, since DOLFINx's own objects cannot be in one.

There is one parcel for each at a time, so Functions that shared a mesh share one afterwards.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

from dolfinx import fem
from dolfinx.mesh import Mesh

from .plain import PlainMesh, PlainSpace, lagrange

type Recipe = tuple[Callable[..., object], tuple[object, ...]]

_MESHES = weakref.WeakValueDictionary[int, "MeshParcel"]()
_SPACES = weakref.WeakValueDictionary[int, "SpaceParcel"]()


@dataclass(eq=False)
class MeshParcel:
    mesh: Mesh

    @staticmethod
    def of(mesh: Mesh) -> "MeshParcel":
        if mesh.comm.size > 1:  # Gathering would hang if, as is usual, one rank pickles.
            raise TypeError(
                f"This mesh is split over {mesh.comm.size} ranks, so no rank can pickle it or a "
                "result on it. Call result.save('r.h5') on all ranks, and sx.load('r.h5') later."
            )
        return _MESHES.setdefault(id(mesh), MeshParcel(mesh))

    def __reduce__(self) -> Recipe:
        return _mesh, (PlainMesh.of(self.mesh),)


@dataclass(eq=False)
class SpaceParcel:
    mesh: MeshParcel
    space: PlainSpace

    @staticmethod
    def of(V: fem.FunctionSpace) -> "SpaceParcel":
        if (parcel := _SPACES.get(id(V))) is None:
            parcel = _SPACES[id(V)] = SpaceParcel(MeshParcel.of(V.mesh), PlainSpace(V))
        return parcel

    def __reduce__(self) -> Recipe:
        return _space, (self.mesh, self.space.degree)


def _mesh(plain: PlainMesh) -> MeshParcel:
    return MeshParcel(plain.build(MPI.COMM_SELF))


def _space(mesh: MeshParcel, degree: int) -> SpaceParcel:
    return SpaceParcel(mesh, PlainSpace(lagrange(mesh.mesh, degree)))
