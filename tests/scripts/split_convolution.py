"""The stochastic convolution and the check of the variance, in both layouts."""

import warnings

from mpi4py import MPI

import numpy as np
import ufl

import sepdes_fenicsx as sx

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF


def outcome(comm, paths_comm, integrator):
    problem = sx.Problem(
        sx.box((1.0, 1.0), 8, comm=comm),
        diffusivity=1.0,
        velocity=(1.0, 0.0),
        drift=lambda u: 1 - u**3,
        noise="matern",
        boundary={lambda x: np.isclose(x[0], 0): sx.Dirichlet(1.0)},
    )
    sim = sx.Simulation(problem, 0.05, integrator=integrator, paths_comm=paths_comm)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stats = sim.ensemble(0.2, 5, seed=1, record=True)
    said = [str(one.message) for one in caught if "variance" in str(one.message)]
    return stats.recorded["u"], stats.settings.get("moments"), WORLD.bcast(said)


for name in ("convolution", "etd-rk2", "setdm1"):
    alone = outcome(SELF, SELF, name)
    assert len(alone[2]) == (name == "setdm1")
    for layout in ((WORLD, WORLD), (SELF, WORLD)):
        values, *rest = outcome(*layout, name)
        np.testing.assert_allclose(values, alone[0], atol=1e-6)
        assert tuple(rest) == alone[1:], (rest, alone[1:])


def fed(comm):
    """A pulse of noise in one species, which feeds another through A and through the drift."""
    a = sx.Species(diffusivity=1.0, noise="matern", noise_coefficient=lambda t: t * (0.2 - t))
    problem = sx.Problem(
        sx.box((1.0, 1.0), 6, comm=comm),
        species={"a": a, "b": sx.Species(diffusivity=1.0, drift=lambda a, b: 1e-9 * a - b**3)},
        extra_form=lambda u, v: 1e-9 * u["a"].dx(0) * v["b"].dx(0) * ufl.dx,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sx.Simulation(problem, 0.05, integrator="semi-implicit").ensemble(0.2, 2, seed=1)
    return WORLD.bcast([str(one.message) for one in caught if "variance" in str(one.message)])


alone = fed(SELF)
assert len(alone) == 1
assert fed(WORLD) == alone
