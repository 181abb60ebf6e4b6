"""Discretizes a problem in space: builds each part once, from the parts before it."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from .. import forms
from .._contracts import Space
from .._equation import Equations, Problem
from .._errors import choice, integer
from .._linalg import Block, Rows, kernels
from .._twins import Twins
from . import finite_volume, galerkin
from .assembly import assemble, lumped
from .boundary_data import BoundaryData
from .increments import Increments, space
from .initial import Initial
from .linear import Linear
from .points import Nodes, Points, Quadrature
from .seamless import check_seamless
from .terms import Terms
from .unknowns import Unknowns


@dataclass(frozen=True, eq=False)
class Model:
    """The parts of M du = (−K u + load) dt + M (F dt + G). `gram` is the consistent mass."""

    equations: Equations
    settings: dict[str, str | int]
    unknowns: Unknowns
    points: Points
    space: Space
    gram: Rows
    linear: Linear
    increments: Increments
    terms: Terms
    initial: Initial

    def squared_norms(self, block: Block) -> np.ndarray:
        """The exact ∫ u² of each path, summed over the species."""
        squares = [kernels.dots([part], self.gram @ part)[0] for part in self.unknowns.split(block)]
        return self.gram.comm.allreduce(np.sum(squares, axis=0))


def discretize(
    problem: Problem, kind: str = "fem", degree: int = 1, projection: str = "nodal"
) -> Model:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an sx.Problem, but is {problem!r}.")
    choice(kind, "discretization", ("fem", "lumped", "upwind", "fv"))
    choice(projection, "projection", ("nodal", "l2"))
    if integer(degree, "degree", minimum=int(kind != "fv")) > 1 and kind != "fem":
        raise ValueError(f"degree={degree} needs discretization='fem', not {kind!r}.")
    equations, species, domain = problem.equations, problem.equations.species, problem.domain
    V = fem.functionspace(domain.mesh, ("DG", 0) if kind == "fv" else ("Lagrange", degree))
    gram = assemble([forms.mass(ufl.TrialFunction(V), ufl.TestFunction(V))], V)
    nodes = Nodes(V, gram if kind == "fem" else lumped(gram), Twins(V, domain.seams))
    gram = nodes.mass if kind == "fem" else nodes.reduce(gram)
    points = Quadrature(nodes) if projection == "l2" else nodes

    assembled = [
        finite_volume.discretize(e, domain, V)
        if kind == "fv"
        else galerkin.discretize(e, domain, nodes, kind)
        for e in species
    ]
    boundary = [BoundaryData(one, nodes, equations.time) for one in assembled]
    tail = 0 if all(data.homogeneous for data in boundary) else 2
    fixed = np.concatenate([data.fixed for data in boundary])
    unknowns = Unknowns(nodes, [e.name for e in species], fixed, tail)
    # Dropping the mass coupling to Dirichlet nodes costs O(h²), which only degree 1 can spare.
    coupled = projection == "l2" or (degree > 1 and unknowns.any_fixed)
    linear = Linear(unknowns, assembled, boundary, [e.shift for e in species], coupled)

    seen = space(domain, nodes, points)
    for w in equations.noises:
        check_seamless(w.model, domain, seen)
    increments = Increments([w.model for w in equations.noises], seen)
    variances = {w.c: c for w, c in zip(equations.noises, increments.variances, strict=True)}
    solve = linear.solve_free if coupled else None
    terms = Terms(equations, linear.shifts, unknowns, points, variances, solve)
    initial = Initial(equations, points, linear)
    settings = dict[str, str | int](discretization=kind, degree=int(degree), projection=projection)
    return Model(
        equations, settings, unknowns, points, seen, gram, linear, increments, terms, initial
    )
