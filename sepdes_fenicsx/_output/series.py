"""The files of one run: its frames and its observables."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem

from .._mesh import evaluate, midpoint, owned_cells
from .files import File, claim, file_name, on_root
from .pvd import Pvd
from .table import Table
from .xdmf import Xdmf

_FORMATS: dict[str, type[Pvd | Xdmf]] = {".pvd": Pvd, ".xdmf": Xdmf}


class Series:
    """Frames of scalar fields in `V`. Every method is collective, and fails on all ranks.

    The first `keep` frames of an earlier series at `path` stay, and the rest of it is removed.
    `regions` has a number for each local cell.
    """

    def __init__(
        self,
        path: File,
        V: fem.FunctionSpace,
        *,
        velocity: ufl.core.expr.Expr | None,
        regions: np.ndarray | None,
        keep: int = 0,
    ) -> None:
        file = file_name(path, "output", "run.pvd")
        if file.suffix.lower() not in _FORMATS:
            raise ValueError(
                f"output = '{path}' has no known extension. End it in {' or '.join(_FORMATS)}."
            )
        self._comm = V.mesh.comm
        self._table = Table(file.with_suffix(".csv"))
        cell_data = {}
        if velocity is not None:
            q = evaluate(velocity, V.mesh, midpoint(V.mesh))[:, 0]
            cell_data["velocity"] = np.pad(q, ((0, 0), (0, 3 - q.shape[1])))
        if regions is not None:
            cell_data["region"] = np.asarray(regions, dtype=np.int32)[owned_cells(V.mesh)]
        self._reserved = set(cell_data)

        def prepare() -> None:
            claim(self._table.path, self._table.is_ours)
            file.parent.mkdir(parents=True, exist_ok=True)

        on_root(self._comm, file, prepare)
        self._format = _FORMATS[file.suffix.lower()](file, V, cell_data, keep)
        if not keep:
            on_root(self._comm, self._table.path, self._table.remove)

    @property
    def frames(self) -> int:
        """How many leading frames exist."""
        return self._format.frames

    def write(self, index: int, t: float, fields: dict[str, np.ndarray], paths: int = 1) -> None:
        """Add or replace frame `index`, from values at the owned dofs."""
        if not 0 <= index <= self.frames:
            raise ValueError(f"Frame {index} would leave a gap. Write frame {self.frames} first.")
        for name in fields:
            if name in self._reserved or not (name and name.isprintable()):
                raise ValueError(
                    f"A field of the output cannot be called {name!r}: the name is taken, empty "
                    "or holds control characters. Choose another."
                )
        self._format.write(index, t, fields, paths)

    def write_observables(
        self, times: np.ndarray, observables: dict[str, np.ndarray], paths: Sequence[int]
    ) -> None:
        """Replace the CSV file. Each observable is paths × times."""
        if observables:
            write = functools.partial(self._table.write, times, observables, paths)
            on_root(self._comm, self._table.path, write)


def check_resumable(path: Path) -> None:
    if path.suffix.lower() == ".xdmf":
        raise ValueError("A run cannot resume an .xdmf output. Use .pvd with checkpoint.")
