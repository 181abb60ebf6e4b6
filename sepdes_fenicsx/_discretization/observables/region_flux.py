"""The observable `Flux` for a region: what its sources make, less what it stores."""

import dataclasses

import numpy as np
import ufl

from ..._linalg import Block
from ..._problem import just_after, region_indicator, weighted
from ..boundary.boundary_data import BoundaryData
from ..boundary.local_rates import LocalRates
from ..boundary.source_rates import SourceRate
from ..model import DiscreteModel
from ..space import extra_form
from ..space.assembly import assemble
from ..space.evaluation_points import EvaluationPoints, QuadratureEvaluation
from ..terms.load_terms import split_gradients
from .block_functional import BlockFunctional
from .mass_rates import MassRate, count_holders, weighted_sum


class RegionFlux:
    """The mass of species number i that leaves these cells. A call gives this rank's share.

    Where a Dirichlet condition holds some of the cells, what it supplies is one of the sources.
    """

    def __init__(self, model: DiscreteModel, i: int, cells: np.ndarray, label: str) -> None:
        equations, nodes = model.equations, model.unknowns.nodes
        e, comm = equations.species[i], nodes.comm
        self._state = model.terms.state
        inside = region_indicator(nodes.mesh, cells)
        u, v = ufl.TrialFunction(nodes.V), ufl.TestFunction(nodes.V)

        held = []
        for region in e.held_regions or ():
            is_inside = np.concatenate(comm.allgather(np.unique(np.isin(region.cells, cells))))
            if is_inside.any() and not is_inside.all():
                raise ValueError(
                    f"{label} takes in only a part of the region that {region.name} holds. "
                    "Measure a region that has all of it, or none."
                )
            if is_inside.any():
                held.append(region)
        theta = 1 if e.capacity is None else e.capacity
        masses = 0.0 if e.algebraic else nodes.matrix([inside * theta * u * v * ufl.dx]).sums()
        # Held regions that touch divide what their common nodes supply.
        holders = count_holders(e.held_regions or [], nodes)
        self._stored = MassRate(model, i, count_holders(held, nodes) / holders.clip(1), masses)

        # The drift, with the data that this region's cells have at the nodes on its edge.
        self._points: EvaluationPoints = model.points
        if isinstance(self._points, QuadratureEvaluation):
            volumes = self._points.weights * self._points.sample(inside)
        else:
            self._points = nodes.averaging_by(inside)
            volumes = nodes.matrix([inside * u * v * ufl.dx]).sums()
        self._drift = model.terms.reaction(i, self._points)
        self._drift_weights = volumes * model.terms.capacities[i].at(self._points)
        self._gradient_terms = None
        if terms := split_gradients(e.drift)[1]:
            form = weighted(inside * just_after(sum(terms), equations.time) * ufl.dx, e.weight)
            symbols = equations.state_symbols
            self._gradient_terms = BlockFunctional(form, nodes, equations.time, symbols)

        # The sinks in A. The convective form has the source u ∇·q.
        couplings = {j: form for (k, j), form in equations.coupling.items() if k == i}
        self._sinks = np.zeros((len(equations.species), nodes.count))
        for j, form in {**couplings, i: e.extra_form}.items():
            own = dataclasses.replace(e, extra_form=form)
            sinks = extra_form.terms(own, u, v, extra_form.MASS, "cell")
            sinks = [weighted(sink, e.weight) for sink in sinks]
            if j == i:
                sinks += e.dilution(u, v)
            if j == i and e.velocity is not None and not e.conservative:
                flow = e.velocity if e.weight is None else e.weight * e.velocity
                if not isinstance(divergence := ufl.div(flow), ufl.classes.Zero):
                    sinks.append(-divergence * u * v * ufl.dx)
            sinks = [weighted(ufl.algorithms.expand_derivatives(sink), inside) for sink in sinks]
            self._sinks[j] = nodes.reduce(assemble(sinks, nodes.V)).T.sums()

        recharge = None if e.recharge_load is None else inside * e.recharge_load
        only_recharge = dataclasses.replace(
            model.assembled[i], loads=[], dirichlet_parts=[], volume_load=recharge
        )
        self._recharge = BoundaryData(only_recharge, nodes, equations.time)
        shares = [
            (source, np.isin(source.place.cells, cells).sum() / source.place.count)
            for source in e.sources or ()
        ]
        self._sources = [
            (SourceRate(source, nodes, equations.time), share)
            for source, share in shares
            if not source.depends_on_state
        ]
        totals = [(source, comm.allreduce(share)) for source, share in shares]
        self._local_rates = LocalRates(equations, [], totals, nodes)

    def __call__(self, t: float, u: Block) -> np.ndarray:
        species = self._state(t, u)
        flux = -self._stored(t, u) - self._sinks.ravel() @ u
        flux += sum(share * rate.at(t) for rate, share in self._sources)
        if not self._recharge.homogeneous:
            flux += self._recharge.at(t)[1].sum()
        if self._local_rates:
            flux += self._local_rates.load(t, species).sum(axis=0)
        if self._gradient_terms:
            flux += self._gradient_terms(t, species.__getitem__, u.shape[1])
        if self._drift:
            flux += weighted_sum(self._drift, self._points, self._drift_weights, t, species)
        return flux
