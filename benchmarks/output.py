"""What frames cost in time and space."""

import tempfile
import time
from pathlib import Path

import numpy as np

import sepdes_fenicsx as sx
from cases import row, spread, table, unstructured


def run(sim, steps, name):
    """Processor seconds with a frame at each step, and the mean bytes of a frame."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        output = name and Path(folder, name)
        sim.run(steps / 100, seed=1, every=0.01, output=output, progress=False, check=False)
        seconds = time.process_time() - start
        size = sum(f.stat().st_size for f in Path(folder).rglob("*") if f.is_file())
    return seconds, size / (steps + 1)


table("Frames on 25 nodes", ".pvd, ms a frame", ".xdmf, ms a frame")
sim = sx.Simulation(sx.Problem(sx.box((2.0, 1.5), (4, 4)), noise="matern"), 0.01, threads=1)
for steps in (125, 500, 2000):
    costs = ([run(sim, steps, name)[0] for _ in range(3)] for name in ("r.pvd", "r.xdmf"))
    row(steps + 1, *(spread(1e3 * np.array(seconds) / (steps + 1)) for seconds in costs))

print()
table("Mesh", "Frame / its field", "Time with a frame at each step / without")
for name, cells, dim in [("150²", 150, 2), ("28³", 28, 3)]:
    problem = unstructured(cells, dim)
    sim = sx.Simulation(problem, 0.01, discretization="lumped", threads=1)
    field = sim.run(0.01, seed=1).final
    rounds = [(run(sim, 50, "r.pvd"), run(sim, 50, None)) for _ in range(5)]
    ratios = [written[0] / bare[0] for written, bare in rounds]
    row(name, rounds[0][0][1] / field.x.array.nbytes, spread(ratios))
