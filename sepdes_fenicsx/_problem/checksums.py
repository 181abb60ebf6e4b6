"""Checksums of the data that can still change: Constants, Functions and NumPy functions."""

import dataclasses
import zlib
from collections.abc import Collection, Iterator

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, entities_to_geometry

from .._function_checks import trial_calls
from .._random import path_generator
from .boundary_conditions import BoundaryPart, HeldRegion
from .data.numpy_data import NumpyData
from .equations import Equations, argument_name
from .expressions.dependence import computation_of, varies
from .expressions.symbols import NonlocalValue
from .nonlocal_terms import probe_pairs
from .point_sources import PointSource

_TIMES = (0.618, 61.8)  # Besides t = 0, where many data vanish, as they do at round times.
_MAX_POINTS = 4096


def checksums(equations: Equations, skip: Collection[str] = ()) -> dict[str, int]:
    """The checksum of this rank's share of each datum, by the name of its argument."""
    V = equations.species[0].u.ufl_function_space()
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    data: dict[str, object] = {}
    for e in equations.species:
        data |= {argument_name(f.name, e.name): getattr(e, f.name) for f in dataclasses.fields(e)}
        data[argument_name("extra_form", e.name)] = e.extra(u, v)
        del data[argument_name("noise_terms", e.name)]
        data[argument_name("noise_coefficient", e.name)] = [t.coefficient for t in e.noise_terms]
        data[argument_name("noise_flux", e.name)] = e.noise_fluxes
    data["coupling in extra_form"] = [form(u, v) for form in equations.coupling.values()]
    mesh = equations.domain.mesh
    return {
        name: sum(zlib.crc32(np.ascontiguousarray(array)) for array in _arrays(value, mesh))
        for name, value in data.items()
        if name not in skip
    }


def _arrays(value: object, mesh: Mesh) -> Iterator[np.ndarray]:
    match value:
        case list():
            for item in value:
                yield from _arrays(item, mesh)
        case BoundaryPart(g=NumpyData() as g) if len(value.facets):
            vertices = entities_to_geometry(mesh, mesh.topology.dim - 1, value.facets)
            yield from _samples(g, mesh.geometry.x[np.unique(vertices)])
            yield from _arrays(value.alpha, mesh)
        case BoundaryPart() if len(value.facets):
            yield from _arrays([value.alpha, value.g, value.g_of_state], mesh)
        case HeldRegion():
            yield from _arrays(value.g, mesh)
        case NumpyData():
            yield from _samples(value, mesh.geometry.x)
        case PointSource():
            yield from _arrays(value.rate, mesh)
        case ufl.Form():
            yield from _arrays([integral.integrand() for integral in value.integrals()], mesh)
        case ufl.core.expr.Expr():
            for leaf in ufl.corealg.traversal.traverse_unique_terminals(value):
                if computation := computation_of(leaf):
                    yield from _arrays([*computation.inputs], mesh)
                elif isinstance(leaf, NonlocalValue):
                    yield from _arrays(leaf.integrand, mesh)
                    if leaf.kernel and len(x := mesh.geometry.x):
                        yield leaf.kernel(*probe_pairs(np.array([x.min(axis=0), x.max(axis=0)])))
                elif varies(leaf):
                    continue
                elif isinstance(leaf, fem.Function):
                    yield leaf.x.array
                elif isinstance(leaf, fem.Constant):
                    yield leaf.value


def _samples(data: NumpyData, points: np.ndarray) -> list[np.ndarray]:
    """Values at some of the points and times, or none if the function draws its own numbers."""

    data = dataclasses.replace(data, inputs={k: v for k, v in data.inputs.items() if k != "t"})

    def sample(t: float) -> np.ndarray:
        x = points[:: 1 + len(points) // _MAX_POINTS].T.copy()
        return data.unchecked(x, t, rng=path_generator(0, 0, 0), **trial_inputs).copy()

    samples, trial_inputs = [], dict.fromkeys(data.inputs, _TIMES[0])
    with trial_calls():
        if np.array_equal(first := sample(0.0), sample(0.0), equal_nan=True):
            samples.append(first)
            for t in _TIMES if "t" in data.parameters else ():
                samples.append(sample(t))
    return samples
