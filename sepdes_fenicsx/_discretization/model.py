"""Discretizes a problem in space. Start here: `discretize` builds all parts in turn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np
import ufl
from dolfinx import fem

from .. import forms
from .._contracts import Space
from .._errors import choice, integer
from .._linalg import Block, DistributedCsr, kernels
from .._mesh import PeriodicDofMap
from .._parallel import Defer, at_once
from .._problem import Equations, Problem
from .boundary.boundary_data import BoundaryData
from .boundary.local_rates import LocalRates
from .boundary.point_sources import PointSourceLoad
from .initial_state import InitialState
from .model_dependences import ModelDependences
from .noise.increments import WienerIncrements, noise_space, quadrature_space
from .noise.processes import ProcessTracker
from .noise.random_fields import FieldSampler
from .operator.boundary_lifting import BoundaryLifting
from .operator.linear_part import LinearPart
from .space import finite_volume, galerkin
from .space.assembly import AssembledSpecies, assemble, lumped
from .space.evaluation_points import EvaluationPoints, Nodes, QuadratureEvaluation
from .spectral.box_nodes import BoxNodes
from .spectral.modal_operator import ModalLinearPart
from .spectral.modal_terms import ModalTerms, flux_grids
from .spectral.noise import DeferredIncrements
from .terms.capacity import Capacity
from .terms.drift_and_noise import DriftAndNoise
from .terms.load_terms import LoadTerms
from .terms.term_quadratures import TermQuadratures
from .unknowns import Unknowns
from .varying.frozen_inputs import FrozenInputs, loaded_inputs, naming_values
from .varying.parameter_values import ParameterSampler

# By the mesh's dimension. Near these, a form's tables of basis functions hold millions of numbers.
MAX_DEGREE = {1: 2000, 2: 45, 3: 20}

type Settings = dict[str, str | int]
type CouplingMatrices = dict[tuple[int, int], DistributedCsr]
"""The blocks of K between two species, by the numbers of the row's and the column's."""


@dataclass(frozen=True, eq=False)
class DiscreteModel:
    """A problem discretized in space: M du = (−K u + load) dt + M (F dt + G).

    M is the mass matrix of the time derivative, which each species has as its `time_mass`, with
    its capacity. The L² product has matrices of its own: `l2_mass` is exact, and `nodes.mass` may
    be lumped.

    If its data vary, it holds them for the values of its `inputs`. `discretize` gives a reference
    model, with nominal parameters at time 0, and `ModelVariants` derives the others from it. A
    variant shares the matrices of its `base`, if it has one.
    """

    equations: Equations
    settings: dict[str, str | int]
    points: EvaluationPoints  # Where F and G are evaluated.
    space: Space  # What noise models are bound to.
    l2_mass: DistributedCsr
    linear: LinearPart
    increments: WienerIncrements
    terms: DriftAndNoise
    initial: InitialState
    assembled: Sequence[AssembledSpecies]
    quadratures: TermQuadratures  # Of the terms that are not pointwise.
    dependences: ModelDependences
    sampler: ParameterSampler
    inputs: FrozenInputs
    base: "DiscreteModel | None" = None
    cache: "ModelCache" = field(init=False, default_factory=lambda: ModelCache())

    @property
    def unknowns(self) -> Unknowns:
        return self.linear.unknowns

    @property
    def processes(self) -> Mapping[str, ProcessTracker]:
        """The parameters that change in time, by the names of their memories."""
        return cast(Mapping[str, ProcessTracker], self.sampler.processes)

    def squared_norms(self, block: Block) -> np.ndarray:
        """The exact ∫ u² of each path, summed over the species."""
        squares = [
            kernels.dots([part], self.l2_mass @ part)[0] for part in self.unknowns.split(block)
        ]
        return self.l2_mass.comm.allreduce(np.sum(squares, axis=0))


@dataclass
class ModelCache:
    """A reference model's `variants` that are in use, of which it keeps the `latest` alive.

    `moments` has those last asked for, by time and parameters. A variant has its `setups` instead:
    its factors, for each SetupCache of the reference.
    """

    variants: WeakValueDictionary[object, object] = field(default_factory=WeakValueDictionary)
    latest: list[DiscreteModel] = field(default_factory=list)
    moments: WeakValueDictionary[object, DiscreteModel] = field(default_factory=WeakValueDictionary)
    setups: WeakKeyDictionary[Any, Any] = field(default_factory=WeakKeyDictionary)


def discretize(
    problem: Problem,
    kind: str = "fem",
    degree: int = 1,
    projection: str = "nodal",
    defer: Defer = at_once,
    sampler: ParameterSampler | None = None,
    doubled: bool = False,
) -> DiscreteModel:
    """`kind` is the user's `discretization`. Noise models may `defer` their set-up to a thread.

    The `sampler` of another model of this problem saves setting its random fields up again.
    If a spectral model is `doubled`, it has twice the modes along each axis.
    """
    settings = _checked_settings(problem, kind, degree, projection)
    equations = problem.equations
    nodes, l2_mass = _nodes_and_l2_product(equations, kind, 2 if doubled else degree)
    points = QuadratureEvaluation(nodes) if projection == "l2" else nodes
    quadratures = TermQuadratures(equations, nodes, in_cells=kind != "spectral")
    # The noise comes before the matrices, so that its deferred set-up runs during their assembly.
    space = noise_space(equations.domain, nodes, points, defer)
    increments = _bind_noises(equations, space, nodes, quadratures)
    dependences = ModelDependences(equations, nodes, projects_initial=projection == "l2")
    sampler = sampler or _parameter_sampler(equations)

    def build(equations: Equations, inputs: FrozenInputs) -> DiscreteModel:
        with inputs.loaded():
            assembled, linear = _matrices(equations, nodes, settings, bool(dependences.matrices))
            terms = _drift_and_noise(
                equations, settings, linear, assembled, points, quadratures, increments
            )
            initial = InitialState(equations, points, linear, terms.capacities)
        parts = (points, space, l2_mass, linear, increments, terms, initial, assembled, quadratures)
        return DiscreteModel(equations, settings, *parts, dependences, sampler, inputs)

    inputs = FrozenInputs(dependences.everything, sampler.nominal())
    with naming_values("With the nominal parameters at t = 0", inputs):
        if dependences.everything.species:
            # The diffusivity needs the initial state, which needs a model of its own.
            zeros = dict.fromkeys(dependences.everything.species, np.zeros(1))
            first = build(dependences.with_unit_diffusivity(), replace(inputs, species=zeros))
            u = first.initial(0, range(1))
            BoundaryLifting(first.linear, 1.0).impose(u, 0.0)
            inputs = replace(inputs, species=dependences.frozen_species(first.unknowns, u))
        with inputs.loaded():
            dependences.check_coefficients()
        model = build(dependences.equations, inputs)
    for layer in ("matrices", "data"):
        key = replace(inputs, dependence=getattr(dependences, layer)).key
        model.cache.variants[layer, key] = model
    return model


def with_new_matrices(model: DiscreteModel) -> DiscreteModel:
    """The model with the matrices and the boundary data of the inputs that are loaded."""
    model.dependences.check_coefficients()
    assembled, linear = _matrices(
        model.equations, model.unknowns.nodes, model.settings, varies=True, like=model.linear
    )
    return replace(model, assembled=assembled, linear=linear, inputs=loaded_inputs(), base=None)


def with_new_data(model: DiscreteModel) -> DiscreteModel:
    """The model with the boundary data and the sources of the inputs that are loaded."""
    data = _boundary_data(model.equations, model.unknowns.nodes, model.assembled)
    return replace(model, linear=model.linear.with_data(*data), inputs=loaded_inputs(), base=model)


def new_terms(model: DiscreteModel) -> DriftAndNoise:
    """The model's terms for the inputs that are loaded."""
    return _drift_and_noise(
        model.equations,
        model.settings,
        model.linear,
        model.assembled,
        model.points,
        model.quadratures,
        model.increments,
    )


def _checked_settings(
    problem: Problem, kind: str, degree: int, projection: str
) -> dict[str, str | int]:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an sx.Problem, but is {problem!r}.")
    choice(kind, "discretization", ("fem", "lumped", "upwind", "fv", "spectral"))
    choice(projection, "projection", ("nodal", "l2"))
    if integer(degree, "degree", minimum=int(kind != "fv")) > 1 and kind != "fem":
        raise ValueError(f"degree={degree} needs discretization='fem', not {kind!r}.")
    if degree > MAX_DEGREE[dim := problem.domain.mesh.topology.dim]:
        raise ValueError(
            f"degree={degree} is above the limit of {MAX_DEGREE[dim]} for cells of dimension "
            f"{dim}. Use a lower degree on a finer mesh."
        )
    if kind == "fv" and any(e.has_derivatives for e in problem.equations.species):
        raise ValueError(
            "discretization='fv' takes no flux, noise_flux or gradient in a term: its values are "
            "constant on each cell. Use discretization='lumped', which conserves mass too."
        )
    if kind == "spectral" and projection == "l2":
        raise ValueError(
            "projection='l2' is for elements. discretization='spectral' takes pointwise terms at "
            "the nodes, with an error that falls as fast as its own. Leave it out, or add cells."
        )
    return {"discretization": kind, "degree": int(degree), "projection": projection}


def _nodes_and_l2_product(
    equations: Equations, kind: str, degree: int
) -> tuple[Nodes, DistributedCsr]:
    if kind == "spectral":
        box = BoxNodes(equations, degree)
        return box, box.mass
    domain = equations.domain
    V = fem.functionspace(domain.mesh, ("DG", 0) if kind == "fv" else ("Lagrange", degree))
    mass = assemble([forms.mass(ufl.TrialFunction(V), ufl.TestFunction(V))], V, domain.weight)
    nodes = Nodes(
        V,
        mass if kind == "fem" else lumped(mass),
        PeriodicDofMap(V, domain.periodic_facets),
        domain.weight,
    )
    return nodes, nodes.mass if kind == "fem" else nodes.reduce(mass)


def _parameter_sampler(equations: Equations) -> ParameterSampler:
    parameters, domain = equations.parameters, equations.domain
    fields = {p.name: FieldSampler(p.noise, domain, p.measurements) for p in parameters if p.noise}
    processes = [ProcessTracker(p, fields.get(p.name)) for p in parameters if p.process]
    return ParameterSampler(parameters, {name: f.values for name, f in fields.items()}, processes)


def _bind_noises(
    equations: Equations, space: Space, nodes: Nodes, quadratures: TermQuadratures
) -> WienerIncrements:
    """A noise in a flux has a further field for each direction, inside the cells."""
    domain, own_spaces = equations.domain, {}
    terms = [term for e in equations.species for term in e.noise_terms]
    in_fluxes = {term.noise for term in terms if term.flux is not None}
    for k, noise in enumerate(equations.noises):
        if noise.boundary:
            facets = quadratures.facets[noise.boundary]
            on_facets = quadrature_space(domain, nodes, facets, facets.ids, space.defer)
            own_spaces[k] = [replace(on_facets, on_boundary=True)]
        elif noise in in_fluxes and isinstance(nodes, BoxNodes):
            own_spaces[k] = [space]
            for grid in flux_grids(nodes):
                ids = np.arange(len(grid.weights))
                own_spaces[k].append(quadrature_space(domain, nodes, grid, ids, space.defer))
        elif noise in in_fluxes:
            assert quadratures.cells is not None
            points = quadratures.cells.points
            ids = nodes.keys(points.rule).ravel()
            in_cells = quadrature_space(domain, nodes, points, ids, space.defer)
            own_spaces[k] = [space, *[in_cells] * domain.mesh.geometry.dim]
    increments = DeferredIncrements if isinstance(nodes, BoxNodes) else WienerIncrements
    return increments([noise.model for noise in equations.noises], space, own_spaces)


def _assemble(
    equations: Equations, nodes: Nodes, kind: str
) -> tuple[list[AssembledSpecies], CouplingMatrices]:
    """The matrices of each species, and those between two species."""
    species, domain = equations.species, equations.domain
    coupling = {
        (i, j): galerkin.extra_matrix(replace(species[i], extra_form=form), nodes, kind)
        for (i, j), form in equations.coupling.items()
    }
    if kind == "fv":
        return [finite_volume.assemble_species(e, domain, nodes) for e in species], coupling
    return [galerkin.assemble_species(e, domain, nodes, kind) for e in species], coupling


def _rates_are_nodal(settings: Settings) -> bool:
    """At a higher degree a lumped mass may vanish; quadrature points have no share of a facet."""
    return int(settings["degree"]) <= 1 and settings["projection"] == "nodal"


def _local_rates(
    equations: Equations, nodes: Nodes, assembled: Sequence[AssembledSpecies]
) -> dict[int, LocalRates]:
    """The boundary data and the sources that depend on the species, by species."""
    found = {}
    for i, e in enumerate(equations.species):
        sources = [(source, 1.0) for source in e.sources or ()]
        if rates := LocalRates(equations, assembled[i].loads, sources, nodes):
            found[i] = rates
    return found


def _boundary_data(
    equations: Equations, nodes: Nodes, assembled: Sequence[AssembledSpecies]
) -> tuple[list[BoundaryData], list[PointSourceLoad]]:
    with nodes.cache.active():
        boundary = [BoundaryData(matrices, nodes, equations.time) for matrices in assembled]
    sources = [
        PointSourceLoad(e.sources or [], nodes, equations.time, data.fixed)
        for e, data in zip(equations.species, boundary, strict=True)
    ]
    return boundary, sources


def _matrices(
    equations: Equations,
    nodes: Nodes,
    settings: Settings,
    varies: bool,
    like: LinearPart | None = None,
) -> tuple[list[AssembledSpecies], LinearPart]:
    """Assembles the matrices, and joins them with the boundary data and the point sources."""
    if isinstance(nodes, BoxNodes):
        modal = ModalLinearPart(equations, nodes, varies, like)
        return modal.assembled, modal
    species, kind, degree = equations.species, settings["discretization"], int(settings["degree"])
    assembled, coupling = _assemble(equations, nodes, str(kind))
    for i, rates in _local_rates(equations, nodes, assembled).items():
        if _rates_are_nodal(settings) and not species[i].algebraic:  # They join the drift.
            mass = rates.with_lumped_nodes(assembled[i].time_mass)
            assembled[i] = replace(assembled[i], time_mass=mass)
    # Only loads depend on A. If the data vary by themselves, `with_new_data` follows.
    if like and all(part.g is None for a in assembled for part, _, _ in a.loads):
        boundary, sources = like.boundary, like.point_sources
    else:
        boundary, sources = _boundary_data(equations, nodes, assembled)
    has_data = any(sources) or not all(data.homogeneous for data in boundary)
    is_fixed = np.concatenate([data.fixed for data in boundary])
    unknowns = Unknowns(nodes, [e.name for e in species], is_fixed, tail=2 if has_data else 0)
    # Dropping the mass between free and Dirichlet nodes costs O(h²), which only degree 1 can spare.
    # Even there it is needed if A couples species and the data depend on t: a wave's velocity
    # would be off by a quarter of the data.
    timed_coupling = kind == "fem" and bool(coupling) and any(data.timed for data in boundary)
    needs_mass = (degree > 1 or timed_coupling) and unknowns.any_fixed
    solves_mass = settings["projection"] == "l2" or needs_mass
    linear = LinearPart(
        unknowns, species, assembled, coupling, boundary, sources, solves_mass, varies, like
    )
    return assembled, linear


def _drift_and_noise(
    equations: Equations,
    settings: Settings,
    linear: LinearPart,
    assembled: Sequence[AssembledSpecies],
    points: EvaluationPoints,
    quadratures: TermQuadratures,
    increments: WienerIncrements,
) -> DriftAndNoise:
    if isinstance(linear, ModalLinearPart) and isinstance(increments, DeferredIncrements):
        return ModalTerms(equations, linear, quadratures, increments)
    species, unknowns = equations.species, linear.unknowns
    local_rates = _local_rates(equations, unknowns.nodes, assembled)
    capacities = [
        Capacity(e, matrices.time_mass, unknowns.nodes, equations.time)
        for e, matrices in zip(species, assembled, strict=True)
    ]
    nodal_rates = {
        i: (rates, assembled[i].time_mass.sums())
        for i, rates in local_rates.items()
        if _rates_are_nodal(settings) and not species[i].algebraic
    }
    rates_as_loads = {i: rates for i, rates in local_rates.items() if i not in nodal_rates}
    loads = None
    if quadratures.are_needed or rates_as_loads or any(e.algebraic for e in species):
        loads = LoadTerms(
            equations, linear, assembled, points, quadratures, increments, rates_as_loads
        )
    solve = linear.solve_free if linear.coupled else None
    return DriftAndNoise(
        equations,
        linear.shifts,
        unknowns,
        points,
        increments,
        solve,
        loads,
        capacities,
        nodal_rates,
    )
