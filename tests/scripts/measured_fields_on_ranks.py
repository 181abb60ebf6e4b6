"""Conditioned fields, with the paths or the mesh shared by the ranks, against one rank."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest

import sepdes_fenicsx as sx

warnings.simplefilter("ignore")
WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
GIVEN = {(0.33, 0.21): 1.0, (1.0, 0.5): -0.5, (2.0, 0.8): 0.3, (0.0, 0.8): 0.3}
LAYERS = sx.noise("matern", length=[[1.0, -0.01], [0.2, 0.05]])
PROBES = {str(point): sx.Probe(point) for point in [*GIVEN, (0.7, 0.9), (1.6, 0.1)]}


def strip(comm):
    return sx.box((2.0, 1.0), 12, "x", comm=comm)


def ensemble(comm):
    problem = sx.Problem(
        strip(comm), parameters={"Y": LAYERS}, given={"Y": GIVEN}, initial=lambda Y: Y
    )
    result = sx.Simulation(problem, dt=1.0).ensemble(T=1.0, paths=6, seed=1, observe=PROBES)
    return np.array([result.observables[name][:, -1] for name in PROBES])


def by_node(field):
    x = field.function_space.tabulate_dof_coordinates().round(9)
    return dict(zip(map(tuple, x), field.x.array, strict=True))


for noise in LAYERS, "white", "gaussian-spectrum":
    whole, part = (by_node(sx.draw(noise, strip(comm), 1, given=GIVEN)) for comm in (SELF, WORLD))
    np.testing.assert_allclose([*part.values()], [whole[x] for x in part], atol=1e-9)

with pytest.raises(ValueError, match="No field"):
    sx.draw(LAYERS, strip(WORLD), given=GIVEN | {(0.0, 0.8): 0.4})

split_mesh, split_paths = ensemble(WORLD), ensemble(SELF)
np.testing.assert_allclose(split_mesh, split_paths, atol=1e-9)
np.testing.assert_allclose(split_mesh[: len(GIVEN)].T, [[*GIVEN.values()]] * 6)
