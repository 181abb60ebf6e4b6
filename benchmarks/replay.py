"""The time of a step where Python's share is large, against the release. The two take turns.

Times are the processor's, for a whole call without the check of its errors. Set-up and compilation
are left out. Gains are medians, with their range. The mesh with holes needs Gmsh.

An argument, such as `holes`, picks the cases that have it in their name.
"""

import inspect
import sys
import time

import numpy as np
import ufl

import sepdes_fenicsx as sx
from cases import row, spread, table
from released import ROOT, importing, in_turns, released, serve

sys.path.append(str(ROOT / "demos"))
from cahn_hilliard import cahn_hilliard_cook

ROUNDS = 5


def allen_cahn(integrator="setdm1", D=0.01, **terms):
    """That of small.py."""
    problem = sx.Problem(
        sx.box(1.0, 64),
        diffusivity=D,
        drift=lambda u: u - u**3,
        noise="white",
        noise_coefficient=0.1,
        initial=0.5,
        **terms,
    )
    return problem, 0.01, {"integrator": integrator, "discretization": "lumped"}


def burgers():
    return allen_cahn(flux=lambda u: ufl.as_vector([u**2 / 2]))


def cahn_hilliard():
    """That of demos/cahn_hilliard.py."""
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    spokes = [(np.sin(angle), np.cos(angle)) for angle in np.arange(5) * 2 * np.pi / 5]
    holes = [(2, occ.addDisk(28 * x, 28 * y, 0, 8, 8)) for x, y in spokes]
    occ.cut([(2, occ.addDisk(0, 0, 0, 50, 50))], holes)
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1.0)
    gmsh.model.mesh.generate(2)
    problem = cahn_hilliard_cook(sx.read_mesh(gmsh.model), 1.0, sx.noise("matern", length=2), 0.05)
    return problem, 0.125, {"integrator": "semi-implicit"}


# The problem, the paths and the steps.
CASES = {
    "64 cells, setdm1": (allen_cahn, 1, 20_000),
    "64 cells, setdm0": (lambda: allen_cahn("setdm0"), 1, 20_000),
    "64 cells, stiff": (lambda: allen_cahn(D=1.0), 1, 20_000),
    "64 cells, a short run": (allen_cahn, 1, 300),
    "64 cells, 16 paths": (allen_cahn, 16, 4000),
    "64 cells, 1,024 paths": (allen_cahn, 1024, 1000),
    "64 cells, 64 paths, etd-rk2": (lambda: allen_cahn("etd-rk2"), 64, 2000),
    "64 cells, with a flux": (burgers, 1, 3000),
    "Cahn–Hilliard with holes": (cahn_hilliard, 1, 128),
}


def timer(name):
    make, paths, steps = CASES[name]
    problem, dt, keywords = make()
    sim, options = sx.Simulation(problem, dt, threads=1, **keywords), {"seed": 1, "progress": False}
    if "check" in inspect.signature(sim.ensemble).parameters:  # The release has no such check.
        options["check"] = False

    def microseconds():
        start = time.process_time()
        sim.ensemble(steps * dt, paths, **options)
        return [1e6 * (time.process_time() - start) / steps]

    return microseconds


if sys.argv[1:2] == ["serve"]:
    serve(timer(sys.argv[2]))
else:
    with released() as folder:
        table("Case", "Release, µs a step", "Now", "Gain")
        for name in (name for name in CASES if all(word in name for word in sys.argv[1:])):
            sides = [(["serve", name], importing(where)) for where in (folder, ROOT)]
            old, new = in_turns(ROUNDS, *sides)[:, :, 0].T
            row(name, float(np.median(old)), float(np.median(new)), spread(old / new))
