"""Discretizes a problem in space: builds each part once, from the parts before it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from .. import forms
from .._contracts import Space
from .._equation import Equation, Equations, Problem
from .._errors import choice, integer
from .._linalg import Block, Rows, kernels
from .._parallel import Defer, at_once, warn
from .._twins import Twins
from . import extra, finite_volume, galerkin
from .assembly import Assembled, assemble, lumped
from .boundary_data import BoundaryData
from .cellwise import Cells
from .increments import Increments, flux_space, space
from .initial import Initial
from .injection import Injection
from .linear import Linear
from .points import Nodes, Points, Quadrature
from .seamless import check_seamless
from .terms import Terms
from .unknowns import Unknowns
from .weak import Weak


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
    assembled: Sequence[Assembled]

    def squared_norms(self, block: Block) -> np.ndarray:
        """The exact ∫ u² of each path, summed over the species."""
        squares = [kernels.dots([part], self.gram @ part)[0] for part in self.unknowns.split(block)]
        return self.gram.comm.allreduce(np.sum(squares, axis=0))


def discretize(
    problem: Problem,
    kind: str = "fem",
    degree: int = 1,
    projection: str = "nodal",
    defer: Defer = at_once,
) -> Model:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an sx.Problem, but is {problem!r}.")
    choice(kind, "discretization", ("fem", "lumped", "upwind", "fv"))
    choice(projection, "projection", ("nodal", "l2"))
    if integer(degree, "degree", minimum=int(kind != "fv")) > 1 and kind != "fem":
        raise ValueError(f"degree={degree} needs discretization='fem', not {kind!r}.")
    equations, species, domain = problem.equations, problem.equations.species, problem.domain
    if kind == "fv" and any(e.has_derivatives for e in species):
        raise ValueError(
            "discretization='fv' takes no flux, noise_flux or gradient in a term: its values are "
            "constant on each cell. Use discretization='lumped', which conserves mass too."
        )
    V = fem.functionspace(domain.mesh, ("DG", 0) if kind == "fv" else ("Lagrange", degree))
    gram = assemble([forms.mass(ufl.TrialFunction(V), ufl.TestFunction(V))], V)
    nodes = Nodes(V, gram if kind == "fem" else lumped(gram), Twins(V, domain.seams))
    gram = nodes.mass if kind == "fem" else nodes.reduce(gram)
    points = Quadrature(nodes) if projection == "l2" else nodes

    cells = None
    if any(e.has_derivatives for e in species):
        # Exact for a quadratic flux, which then keeps the energy as it should.
        cells = Cells(nodes, Quadrature(nodes, 3 * degree - 1))
    # The noise comes first, since it may set up beside the rest.
    seen = space(domain, nodes, points, defer)
    increments = _increments(equations, seen, nodes, cells)

    pairs = {
        k: dataclasses.replace(species[k[0]], extra_form=f) for k, f in equations.coupling.items()
    }
    blocks = {key: galerkin.coupling(pair, nodes, kind) for key, pair in pairs.items()}
    joined = {i for (i, _), pair in pairs.items() if extra.order(pair)}
    assembled = [
        finite_volume.discretize(e, domain, V)
        if kind == "fv"
        else galerkin.discretize(e, domain, nodes, kind, i not in joined)
        for i, e in enumerate(species)
    ]
    boundary = [BoundaryData(one, nodes, equations.time) for one in assembled]
    injections = [
        Injection(e.sources or [], nodes, equations.time, data.fixed)
        for e, data in zip(species, boundary, strict=True)
    ]
    forced = any(e.sources for e in species) or not all(data.homogeneous for data in boundary)
    tail = 2 * forced
    for (i, j), pair in pairs.items():
        _check_conditions(species[i], species[j], pair, boundary[j].fixed > boundary[i].fixed, V)
    fixed = np.concatenate([data.fixed for data in boundary])
    unknowns = Unknowns(nodes, [e.name for e in species], fixed, tail)
    # Dropping the mass coupling to Dirichlet nodes costs O(h²), which only degree 1 can spare.
    # Not so where A couples masses: a wave's velocity would be off by a quarter of moving data.
    moving = kind == "fem" and bool(blocks) and any(data.timed for data in boundary)
    coupled = projection == "l2" or ((degree > 1 or moving) and unknowns.any_fixed)
    linear = Linear(unknowns, species, assembled, blocks, boundary, injections, coupled)

    needed = cells or any(e.algebraic for e in species)
    weak = Weak(equations, linear, points, cells, increments) if needed else None
    solve = linear.solve_free if coupled else None
    terms = Terms(equations, linear.shifts, unknowns, points, increments, solve, weak)
    initial = Initial(equations, points, linear)
    settings = dict[str, str | int](discretization=kind, degree=int(degree), projection=projection)
    return Model(
        equations,
        settings,
        unknowns,
        points,
        seen,
        gram,
        linear,
        increments,
        terms,
        initial,
        assembled,
    )


def _check_conditions(
    e: Equation, other: Equation, pair: Equation, loose: np.ndarray, V: fem.FunctionSpace
) -> None:
    """The other's flux through its Dirichlet nodes piles up in a species that is `loose` there."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    spreads = e.algebraic or e.diffusivity is not None or extra.terms(e, u, v, extra.DIFFUSION)
    if not (spreads or other.algebraic) and extra.terms(pair, u, v, extra.DIFFUSION):
        message = (
            f"Species {e.name!r} is driven by the Laplacian of {other.name!r}, but lacks its "
            "Dirichlet condition, so it will be far off near that boundary. Give it one there too: "
            "for a wave's velocity, the time derivative of the displacement's data."
        )
        warn(V.mesh.comm, message if loose.any() else None)


def _increments(
    equations: Equations, seen: Space, nodes: Nodes, cells: Cells[Quadrature] | None
) -> Increments:
    for w in equations.noises:
        # A model may fail on the check's few points, and deferred work would fail the set-up.
        check_seamless(w.model, equations.domain, dataclasses.replace(seen, defer=at_once))
    noises = equations.noises
    copied = {e.noise for e in equations.species if e.noise_flux is not None}
    inner = (
        flux_space(equations.domain, nodes, cells.points, seen.defer) if cells and copied else seen
    )
    return Increments(
        [w.model for w in noises], seen, {k: inner for k, w in enumerate(noises) if w in copied}
    )
