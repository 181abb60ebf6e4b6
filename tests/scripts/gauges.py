"""Prints readings with a source and a probe at each vertex, so some lie on a partition's edge."""

import itertools
import json

import numpy as np
import ufl

import sepdes_fenicsx as sx

domain = sx.box((2.0, 1.5), (5, 4), cell_type="quadrilateral")
vertices = list(itertools.product(np.linspace(0, 1.6, 5), np.linspace(0, 1.125, 4)))
problem = sx.Problem(
    domain,
    diffusivity=0.07,
    velocity=lambda x: (1.3 + 0.2 * x[0], 0.4 + 0 * x[0]),
    advection="conservative",
    boundary={
        "left": sx.Robin(0.2, lambda x, t: 1 + x[1] * t),
        "right": sx.Dirichlet(lambda x, t: 1 + x[1] + 30 * t),
        "top": sx.Dirichlet(lambda x, t: 2 - x[0] * t),
    },
    sources={point: k for k, point in enumerate(vertices)},
)
observe = {str(point): sx.Probe(point) for point in vertices}
observe |= {side: sx.Flux(side) for side in domain.boundaries}
observe |= {"high": sx.Maximum(), "low": sx.Minimum()}
observe["squares"] = lambda u: u**2 * ufl.dx + u**2 * domain.ds("left")
figures = {}
for kind in ("upwind", "fv"):
    result = sx.Simulation(problem, 0.1, discretization=kind).run(0.2, seed=1, observe=observe)
    figures |= {f"{kind} {name}": values.tolist() for name, values in result.observables.items()}
# With one cell, a second rank has no node.
cell = sx.Problem(sx.box(2.0, 1), diffusivity=0.3, boundary={"left": sx.Dirichlet(lambda t: 1 + t)})
result = sx.Simulation(cell, 0.1).run(0.2, seed=1, observe={"out": sx.Flux()})
figures["one cell"] = result.observables["out"].tolist()
if domain.mesh.comm.rank == 0:
    print(json.dumps(figures))
