"""Processes give one answer on any layout of ranks, also through a checkpoint of another layout."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import sepdes_fenicsx as sx

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
OBSERVE = {"u": sx.Probe((0.3, 0.6)), "heat": lambda u, eta: u * eta * ufl.dx, "in": sx.Flux("top")}


def simulation(comm, held, **settings):
    boundary = {"top": sx.Robin(2.0, lambda air, eta, x: 1 + air * (x[0] < 0.5) + eta)}
    problem = sx.Problem(
        sx.box((1.0, 1.0), (4, 3), periodic="x", comm=comm),
        diffusivity=0.1,
        drift=lambda u, eta: eta - u,
        flux=lambda eta, air: [eta, air],
        boundary=boundary | {"bottom": sx.Dirichlet(lambda eta: eta)} if held else boundary,
        parameters={
            "eta": sx.OrnsteinUhlenbeck(sx.noise("matern", length=0.3), 0.3),
            "air": sx.OrnsteinUhlenbeck(2.0, 1.0),
        },
    )
    return sx.Simulation(problem, 0.1, degree=2, **settings)


def ensemble(sim, T, check=False, **more):
    return sim.ensemble(T, 3, seed=1, every=0.1, observe=OBSERVE, check=check, **more)


for held in (False, True):
    alone = simulation(SELF, held, paths_comm=SELF)
    split, whole = simulation(WORLD, held), simulation(SELF, held)
    expected = ensemble(alone, 0.4, check=None if held else True)
    for k, (first, second) in enumerate([(split, whole), (whole, split)]):
        file = Path(sys.argv[1]) / f"{held}-{k}.ckpt"
        ensemble(first, 0.2, checkpoint=file)
        found = ensemble(second, 0.4, check=not held, checkpoint=file)
        for name, values in expected.observables.items():
            np.testing.assert_allclose(found.observables[name], values, atol=1e-5)
            if not held:
                errors = [stats.errors.observables[name].time for stats in (found, expected)]
                np.testing.assert_allclose(*errors, atol=1e-4)
