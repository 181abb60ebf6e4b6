"""Describes a problem for comparison, in a form that no partition of the mesh changes.

What is symbolic becomes a digest. What is an array keeps all its values, in the order of the ids
of their points, so that they can be compared up to rounding.
"""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.polynomial import Polynomial
from ufl import classes as uc

from ..._codegen import forms_jit
from ..._mesh import evaluate, positions
from ..._parallel import gather, global_sum, share_errors
from ..._problem import (
    TIME_TOLERANCE,
    BoundaryPart,
    DataInterpolant,
    Equation,
    Expr,
    FieldComputation,
    HeldRegion,
    NonlocalValue,
    NumpyData,
    Parameter,
    PointSource,
    ResultFunction,
    TableLookup,
    argument_name,
    as_expression,
    computation_of,
    is_random,
    probe_pairs,
    region_indicator,
    varies,
)
from ..._stepping import Scheme
from .sampled_values import SampledValues, StepValues, TableValues

COMPUTED = 1e-7  # Of their largest value: how much results of solvers may differ between layouts.
EVALUATED = 1e-15  # Likewise for values of functions, whose arguments may differ by rounding.
INTERVALS = 1024  # In a longer run, NumPy boundary data are summed over several steps.


class Fingerprint:
    """The `digests` and the `arrays` of each part, by the name that errors give it.

    They are made for a run of so many `steps`, as checkpoints of the format `version` hold them.
    """

    def __init__(
        self, scheme: Scheme, steps: int, symbols: Mapping[str, Expr], version: int
    ) -> None:
        model, self._grid, self._steps, self._version = scheme.model, scheme.grid, steps, version
        self._model, self._nodes = model, model.unknowns.nodes
        self.rounding = _rounding(self._nodes.mesh)
        equations = model.equations
        self._roles = {e.u: e.name or "u" for e in equations.species} | {equations.time: "t"}
        self._roles |= {s: n for n, s in symbols.items() if s is not equations.named.get(n)}
        self._roles |= {p.in_terms: p.name for p in equations.parameters if p.process}
        self._roles |= {parameter.symbol: parameter.name for parameter in equations.parameters}
        self._roles |= dict.fromkeys(model.dependences.everything.times, "t")
        self._roles |= {f: f"frozen {f.name}" for f in model.dependences.everything.species}
        self._computations = dict[FieldComputation, str]()
        self.digests, self.arrays = dict[str, str](), dict[str, SampledValues]()
        for e in equations.species:
            for field in dataclasses.fields(Equation):
                value = getattr(e, field.name)
                if field.name == "noise_terms":
                    self._add_noise_terms(e)
                    continue
                if field.name == "extra_form":
                    value = e.extra(
                        ufl.TrialFunction(self._nodes.V), ufl.TestFunction(self._nodes.V)
                    )
                self.add(argument_name(field.metadata.get("keyword", field.name), e.name), value)

        u, v = ufl.TrialFunction(self._nodes.V), ufl.TestFunction(self._nodes.V)
        for parameter in (p for p in equations.parameters if p.noise):
            self.add(f"parameter {parameter.name!r}", self._field_draw(parameter))
        for parameter in equations.parameters:
            if parameter.process:
                numbers = [float(parameter.process.correlation_time), parameter.deviation]
                self.add(f"parameter {parameter.name!r}", numbers)
        for species, form in equations.coupling.items():
            self.add("extra_form", [species, form(u, v)])

    def add(self, name: str, value: object) -> None:
        # What is unset does not count, so a keyword that comes later leaves old checkpoints valid.
        if value is not None and value is not False:
            self.digests[name] = _digest(self.digests.get(name), self._describe(name, value))

    def add_values(
        self,
        name: str,
        array: np.ndarray,
        share: float,
        kind: Callable[..., SampledValues] = SampledValues,
    ) -> str:
        """Keeps an array, to be compared up to this `share` of its largest entry."""
        size = np.abs(array[np.isfinite(array)]).max(initial=0)
        taken = sum(key.rpartition("/")[0] == name for key in self.arrays)
        self.arrays[f"{name}/{taken}"] = kind(array, share * size)
        return f"values {taken}"

    def add_nodal(self, name: str, values: np.ndarray, share: float) -> str:
        """The same for values at this rank's nodes."""
        whole, order = gather(self._nodes.comm, values), self._nodes.order
        return self.add_values(name, whole[order] if len(whole) else whole, share)

    def add_noises(self) -> None:
        """A noise model is linear in its normal numbers, so one sample shows any change of it."""
        increments, comm = self._model.increments, self._nodes.comm
        dW = increments(0, range(1), range(1), 1.0)
        for k, space in enumerate(increments.spaces):
            field = increments.parts(dW, k)[0]
            if space.on_boundary:
                whole, order = gather(comm, field), space.node_order
                self.add_values("noise", whole[order] if len(whole) else whole, COMPUTED)
            else:
                self.add_nodal("noise", self._model.points.project(field), COMPUTED)

    def _add_noise_terms(self, e: Equation) -> None:
        """Under the user's keywords, as stored checkpoints have a single noise."""
        noise, coefficient, flux = (
            argument_name(keyword, e.name)
            for keyword in ("noise", "noise_coefficient", "noise_flux")
        )
        if not e.noise_terms:
            self.add(coefficient, ufl.zero())
        for k, term in enumerate(e.noise_terms):
            self.add(noise, self._model.equations.noises.index(term.noise))
            self.add(noise, term.noise.boundary and term.noise.boundary.ds())
            self.add(coefficient, term.coefficient)
            self.add(f"{flux}[{k}]" if k else flux, term.flux)

    def _describe(self, name: str, value: object) -> object:
        match value:
            case list():
                return [self._describe(name, item) for item in value]
            case BoundaryPart():
                g = self._on_facets(name, value) if isinstance(value.g, NumpyData) else value.g
                where = self._measure(name, value.ds())
                # What is unset does not count here either.
                rest = [item for item in (value.advective, value.g_of_state) if item is not None]
                return [where, value.dirichlet, self._describe(name, [value.alpha, g, *rest])]
            case HeldRegion():
                domain, g = self._model.equations.domain, value.g
                where = region_indicator(domain.mesh, value.cells)
                g = as_expression(g, domain, 2, value.cells) if isinstance(g, NumpyData) else g
                return self._describe(name, [where, g])
            case PointSource():
                return self._describe(name, [value.place.point, value.rate])
            case tuple():  # A point.
                return _rounded(value)
            case ufl.Measure():
                return self._measure(name, value)
            case NumpyData():  # An initial state, which is compared once it is drawn.
                return is_random(value)
            case ufl.Form():
                return sorted(self._integral(name, integral) for integral in value.integrals())
            case uc.Expr():
                return [self._scalar(name, entry) for entry in _entries(value)]
        return value

    def _integral(self, name: str, integral: ufl.Integral) -> str:
        kind, number, data = (
            integral.integral_type(),
            integral.subdomain_id(),
            integral.subdomain_data(),
        )
        where = data is not None and self._measure(
            name, ufl.Measure(kind, None, number, None, data)
        )
        return _digest(kind, where, integral.metadata(), self._scalar(name, integral.integrand()))

    def _scalar(self, name: str, expression: Expr) -> str:
        expression = ufl.algorithms.expand_indices(ufl.algorithms.expand_derivatives(expression))
        # Counted in the order in which they were made, which the order of operands is not.
        data = [f for f in ufl.algorithms.extract_coefficients(expression) if f not in self._roles]
        known = self._roles | {f: self._function(name, f) for f in data if not computation_of(f)}
        for terminal in sorted(
            _computed_terminals(expression), key=lambda t: (type(t).__name__, t.count())
        ):
            known[terminal] = self._computed(name, terminal)
        known |= self._time_series(name, expression) if self._version > 2 else {}
        digests: dict[Expr, str] = {}
        for node in ufl.corealg.traversal.unique_post_traversal(expression):
            parts = [digests[operand] for operand in node.ufl_operands]
            if isinstance(node, uc.Sum | uc.Product):
                parts.sort()
            digests[node] = known.get(node) or _digest(_terminal(node), parts)
        return digests[expression]

    def _time_series(self, name: str, expression: Expr) -> dict[Expr, str]:
        """Keeps the tables that are read at a + b t as arrays, since their future may change."""
        nodes = ufl.corealg.traversal.unique_post_traversal(expression)
        lookups = [node for node in nodes if isinstance(node, TableLookup) and not node.order]
        lines = [(node, self._polynomial_in_time(node.ufl_operands[1])) for node in lookups]
        # A table counts from when it was first called, since the order of operands may vary.
        series = {
            node: (node.ufl_operands[0].ufl_operands[0].count(), *map(float, line.coef))
            for node, line in lines
            if line is not None and line.degree() == 1
        }
        digests = {}
        for node in sorted(series, key=series.__getitem__):
            _, offset, slope = series[node]
            table = np.array([node.pieces.points, node.pieces.values])
            kind = functools.partial(TableValues, offset=offset, slope=slope)
            digests[node] = _digest(
                self.add_values(name, table, 0, kind), _rounded([offset, slope])
            )
        return digests

    def _polynomial_in_time(self, node: Expr) -> Polynomial | None:
        if self._roles.get(node) == "t":
            return Polynomial([0, 1])
        if isinstance(node, uc.ScalarValue | fem.Constant) and not varies(node):
            return Polynomial([float(node)])
        if not isinstance(node, uc.Sum | uc.Product | uc.Division):
            return None
        a, b = map(self._polynomial_in_time, node.ufl_operands)
        if a is None or b is None or (isinstance(node, uc.Division) and (b.degree() or not b(0))):
            return None
        return (
            a + b if isinstance(node, uc.Sum) else a * b if isinstance(node, uc.Product) else a // b
        )

    def _computed(self, name: str, output: Expr) -> str:
        """A field that varies is known by what it is computed from."""
        computation = computation_of(output)
        assert computation is not None
        if computation not in self._computations:
            self._computations[computation] = _digest(
                *(
                    self._in_time(name, item)
                    if isinstance(item, NumpyData)
                    else self._describe(name, item)
                    for item in computation.inputs
                )
            )
        place = [other is output for other in computation.outputs].index(True)
        return _digest(self._computations[computation], place)

    def _in_time(self, name: str, data: NumpyData) -> str:
        """The sums of NumPy data over the mesh's nodes, in the middle of some of the steps."""
        nodes, steps = self._nodes, np.unique(np.round(1.1 ** np.arange(250))) - 1
        steps = steps[steps < self._steps] if "t" in data.parameters else steps[:1]
        weights = 1 + nodes.ids % 1009 / 1009
        at_nominal = dataclasses.replace(data, inputs={})
        numbers = self._model.sampler.nominal().numbers
        nominal = {key: float(values[0]) for key, values in numbers.items()}
        with share_errors(nodes.comm):
            sums = [
                np.ravel(at_nominal.unchecked(nodes.x.copy(), t, **nominal) @ weights)
                for t in self._grid.times(steps + 0.5)
            ]
        kind = functools.partial(StepValues, starts=self._grid.times(steps))
        return self.add_values(name, global_sum(nodes.comm, np.array(sums)), 1e-10, kind)

    def _field_draw(self, parameter: Parameter) -> str:
        """A noise model is linear in its normal numbers, so one draw shows any change of it."""
        field = ResultFunction(parameter.symbol.function_space)
        field.x.array[:] = self._model.sampler.field(parameter, 0, 0)
        return self._function(f"parameter {parameter.name!r}", field)

    def _nonlocal(self, name: str, value: NonlocalValue) -> str:
        integrand = self._scalar(name, value.integrand)
        if value.kernel is None:
            return _digest("integral", integrand)
        samples = np.array(value.kernel(*probe_pairs(self._nodes.bounds)))
        return _digest("convolve", integrand, self.add_values(name, samples, 1e-10))

    def _function(self, name: str, function: fem.Function) -> str:
        if isinstance(function, NonlocalValue):
            return self._nonlocal(name, function)
        mesh, element = self._nodes.mesh, function.ufl_element()
        degree = element.embedded_superdegree
        if element.is_quadrature:  # It has values at its own points alone.
            inner = element.custom_quadrature()[0]
        else:  # Points inside the cells, which are the same however their vertices are numbered.
            variant = basix.LagrangeVariant.gl_centroid
            inner = basix.ufl.element("DG", mesh.basix_cell(), degree, variant).basix_element.points
        ids, values = self._nodes.keys(inner).ravel(), evaluate(function, mesh, inner)
        values = gather(mesh.comm, values.reshape(len(ids), np.prod(function.ufl_shape, dtype=int)))
        moved = isinstance(function, DataInterpolant) and not isinstance(
            function.original, NumpyData
        )
        computed = moved or isinstance(function, ResultFunction) or hasattr(function, "pressure")
        share = COMPUTED if computed else EVALUATED * bool(degree)
        share = share if element.discontinuous else max(share, self.rounding)
        kept = self.add_values(name, values[np.argsort(gather(mesh.comm, ids))], share)
        # The flow through clay is below the solver's error in sand, but its cause is known.
        permeability = getattr(function, "permeability", None)
        return kept if permeability is None else _digest(kept, self._describe(name, permeability))

    def _measure(self, name: str, measure: ufl.Measure) -> str:
        """What each node has of it."""
        v, nodes = ufl.TestFunction(self._nodes.V), self._nodes
        share = la.vector(nodes.V.dofmap.index_map)
        form = (ufl.avg(v) if measure.integral_type() == "interior_facet" else v) * measure
        fem.assemble_vector(share.array, forms_jit.form(form))
        return self.add_nodal(name, nodes.collect(share), 1e-12)

    def _on_facets(self, name: str, part: BoundaryPart) -> str:
        """Sums of NumPy data over their nodes; if they move, at both ends of each step."""
        mesh, g = self._nodes.mesh, part.g
        assert isinstance(g, NumpyData)
        V = fem.functionspace(mesh, ("Lagrange", max(self._nodes.V.ufl_element().degree, 1)))
        # A node's coordinates round differently in each of its cells. So each facet counts with
        # those of its own cell, which no partition changes.
        cells, sides = part.entities.reshape(-1, 2).T
        closures = np.array(V.element.basix_element.entity_closure_dofs[mesh.topology.dim - 1])
        on = (np.arange(len(cells))[:, None], closures[sides])
        x = positions(mesh, cells, V.element.interpolation_points)[on].reshape(-1, 3).T
        dofs, facets = V.dofmap.list[cells][on].ravel(), la.vector(V.dofmap.index_map)
        np.add.at(facets.array, dofs, 1)
        facets.scatter_reverse(la.InsertMode.add)
        facets.scatter_forward()
        low, extent = self._nodes.bounds[0], np.ptp(self._nodes.bounds, axis=0).max()
        phase = np.sqrt([2e4, 3e4, 5e4])[: len(low)] @ (x[: len(low)] - low[:, None]) / extent
        weights = np.array([2 + np.cos(phase), 2 + np.sin(phase)]) / facets.array[dofs]

        def total(t: float) -> np.ndarray:
            return weights @ g.unchecked(x.copy(), t) if x.size else np.zeros(2)

        timed = "t" in g.parameters
        stride = math.ceil(self._steps / INTERVALS) if self._version > 2 else 1
        firsts = range(0, self._steps if timed else 1, stride)
        sums = np.zeros((len(firsts), 1 + timed, 2))
        with share_errors(mesh.comm):
            for k in range(self._steps if timed else 1):
                start, end, _ = self._grid.step(k)
                times = [start + TIME_TOLERANCE * end, end - TIME_TOLERANCE * end][: 1 + timed]
                # With equal weights, a pulse could move within an interval unnoticed.
                sums[k // stride] += (1 + k % stride / stride) * np.array([*map(total, times)])
        starts = np.repeat([self._grid.time(k) for k in firsts], 1 + timed)
        kind = functools.partial(StepValues, starts=starts) if timed else SampledValues
        return self.add_values(name, global_sum(mesh.comm, sums.reshape(-1, 2)), 1e-12, kind)


def _rounding(mesh: Mesh) -> float:
    """The share of a cell by which the cells around a node may disagree on its coordinates."""
    x = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    shares = np.abs(x).max(axis=(1, 2)) / np.ptp(x, axis=1).max(axis=1)
    return EVALUATED * mesh.comm.allreduce(float(shares.max(initial=0)), max)


def _computed_terminals(expression: Expr) -> list[Expr]:
    terminals = ufl.corealg.traversal.traverse_unique_terminals(expression)
    return [terminal for terminal in terminals if computation_of(terminal)]


def _entries(tensor: Expr) -> list[Expr]:
    return [tensor[i] if i else tensor for i in np.ndindex(tensor.ufl_shape)]


def _terminal(node: Expr) -> object:
    if isinstance(node, fem.Constant):
        return _rounded(node.value.ravel())
    if isinstance(node, uc.ScalarValue | uc.Zero):
        return _rounded([float(node)])
    if isinstance(node, uc.MultiIndex):
        return [int(i) for i in node]
    if isinstance(node, TableLookup):
        return "Lookup"  # Stored digests know it by this name.
    return node.number() if isinstance(node, uc.Argument) else type(node).__name__


def _rounded(numbers: Iterable[float]) -> Sequence[str]:
    """A number that a script computes may differ in its last digits between layouts."""
    return [f"{x + 0.0:.13g}" for x in numbers]


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]
