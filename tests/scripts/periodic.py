"""Prints figures of periodic problems, which no number of ranks may change."""

import json
import warnings

import numpy as np
import ufl

import sepdes_fenicsx as sx


def gaussian(x, y):
    return np.exp(-np.sum((x - y) ** 2, axis=0) / 0.5)


figures = {}
for kind, degree, periodic, noise in [
    ("fem", 3, "xy", sx.noise("gaussian-spectrum", lengths=0.7)),
    ("fem", 1, "y", "white"),
    ("lumped", 1, "xy", sx.noise("kernel", covariance=gaussian)),
    ("upwind", 1, "y", sx.noise("matern", length=0.6)),
    ("fv", 1, "xy", sx.noise("modes", functions=[lambda x: 1 + x[0]])),
]:
    cell = "quadrilateral" if kind == "fv" else "triangle"
    domain, q, boundary = sx.box((2, 1.5), (8, 7), periodic, cell_type=cell), [0.3, -0.2], None
    if periodic == "y":
        q = sx.darcy(domain, np.array([[0.3, 0.1], [0.1, 0.2]]), {"left": 2.0, "right": 0.5})
        boundary = {"left": sx.Neumann(0.4), "right": sx.Dirichlet(lambda x, t: t + x[1])}
    problem = sx.Problem(
        domain, diffusivity=0.1, velocity=q, noise=noise, boundary=boundary, initial=lambda x: x[1]
    )
    observe = {
        "moment": lambda u, x: u * x[0] * x[1] * ufl.dx,
        "slope": lambda u: u.dx(1) ** 2 * ufl.dx + u**2 * ufl.ds,
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sim = sx.Simulation(problem, 0.1, discretization=kind, degree=degree)
    result = sim.run(T=0.2, seed=5, observe=observe, progress=False)
    seams = sum("not periodic" in str(warning.message) for warning in caught)
    figures[f"{kind} {degree}"] = [seams, *(values[-1] for values in result.observables.values())]
if domain.mesh.comm.rank == 0:
    print(json.dumps(figures))
