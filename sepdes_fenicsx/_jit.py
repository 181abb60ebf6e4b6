"""Compiles UFL through DOLFINx, safely for processes that compile at once or get killed.

FFCx marks work in progress with a file. Others give up on it after ten seconds, and a killed
process leaves it behind for ever. So each object gets its own folder, under a lock that the
system releases.
"""

import contextlib
import fcntl
from collections.abc import Callable

from mpi4py import MPI

import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem, jit

from ._parallel import together


def form(integral: ufl.Form) -> fem.Form:
    comm = integral.ufl_domain().ufl_cargo().comm
    return _compile(integral, comm, lambda options: fem.form(integral, jit_options=options))


def forms(whole: ufl.Form) -> list[fem.Form]:
    """A user's form in parts to be summed, one for each way of quadrature.

    In one kernel, FFCx takes what it has evaluated for a rule of one point for all other rules.
    """
    parts: dict[str, list[ufl.Integral]] = {}
    for integral in whole.integrals():
        parts.setdefault(repr(sorted(integral.metadata().items())), []).append(integral)
    return [form(ufl.Form(integrals)) for integrals in parts.values()]


def expression(
    value: ufl.core.expr.Expr, points: np.ndarray, comm: MPI.Intracomm
) -> fem.Expression:
    points = np.ascontiguousarray(points)
    return _compile(
        (value, points), comm, lambda options: fem.Expression(value, points, comm, None, options)
    )


def _compile[T](source: object, comm: MPI.Intracomm, create: Callable[[dict[str, object]], T]) -> T:
    with together(comm):
        signature = ffcx.naming.compute_signature([source], "")
        folder = jit.get_options()["cache_dir"] / "sepdes_fenicsx" / signature
        folder.mkdir(parents=True, exist_ok=True)
        options = {"cache_dir": folder, "timeout": 300}
        with open(folder / "lock", "w") as lock:
            with contextlib.suppress(OSError):  # Some parallel file systems have no locks.
                fcntl.flock(lock, fcntl.LOCK_EX)
                for code in folder.glob("*.c"):
                    if not code.with_suffix(".c.cached").exists():
                        code.unlink()
            if comm.size == 1:
                return create(options)
            # Creating is collective, which must not happen under a lock.
            jit.ffcx_jit(MPI.COMM_SELF, source, {"scalar_type": np.float64}, options)
    return create(options)
