"""Events give one answer on any layout of ranks, also through a checkpoint of another layout."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import sepdes_fenicsx as sx
from tests.simulation.test_events import EVENTS, FIELDS, ensemble, numbers, rod

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
alone = sx.Simulation(rod(comm=SELF), 0.1, paths_comm=SELF)
call = {"seed": 1, "every": 0.5, "observe": EVENTS}
expected = alone.ensemble(1.5, 12, statistics=FIELDS, check=False, **call)

for k, (first, second) in enumerate([(WORLD, SELF), (SELF, WORLD)]):
    file = Path(sys.argv[1]) / f"{k}.ckpt"
    ensemble(1.0, 8, comm=first, checkpoint=file)
    found = ensemble(1.5, 12, comm=second, checkpoint=file)
    np.testing.assert_allclose(numbers(found), numbers(expected), atol=1e-7)

    sim = sx.Simulation(rod(comm=first), 0.1)
    paths = sim.start(12, seed=1, observe=EVENTS)
    paths.advance(1.0)
    paths.select(np.arange(12)[::-1])
    paths.advance(1.5)
    for name, values in paths.observe().items():
        np.testing.assert_allclose(values[::-1], expected.observables[name][:, -1], atol=1e-7)

    errors = [each.ensemble(0.5, 4, **call).errors.observables for each in (sim, alone)]
    for name in EVENTS:
        np.testing.assert_allclose(errors[0][name].time, errors[1][name].time, atol=1e-5)

    chosen = sx.Simulation(rod(comm=first), tol=0.2).ensemble(0.5, 4, seed=1, statistics=FIELDS)
    steps = {key: chosen.settings[key] for key in ("dt", "integrator")}
    same = sx.Simulation(rod(comm=SELF), **steps, paths_comm=SELF)
    repeated = same.ensemble(0.5, 4, seed=1, statistics=FIELDS, check=False)
    np.testing.assert_allclose(numbers(chosen), numbers(repeated), atol=1e-6)
