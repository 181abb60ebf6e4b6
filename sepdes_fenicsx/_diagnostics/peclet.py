"""Warns of cell Péclet numbers at which Galerkin's method oscillates."""

import numpy as np
import ufl
from dolfinx import fem

from .._discretization import BoxNodes, ElementMatrices, Unknowns, extra_form, processes_in
from .._errors import AccuracyWarning
from .._linalg import DistributedCsr
from .._mesh import evaluate, midpoint
from .._parallel import global_max, global_sum, warn
from .._problem import (
    Equation,
    Equations,
    Expr,
    Unknown,
    argument_name,
    derivative,
    gradients,
    rewriting,
)


def check_velocity(equation: Equation, V: fem.FunctionSpace, kind: str) -> None:
    name, D, q = "velocity", equation.diffusivity, equation.velocity
    if extra_form.order(equation) == 1:
        cells = ElementMatrices(V.mesh)
        D, (q, _) = extra_form.diffusivity(equation, cells), extra_form.velocities(equation, cells)
        name = name if q is equation.velocity else "velocity in extra_form"
    if q is not None and (worst := global_max(V.mesh.comm, _peclet_numbers(q, D, V))) > 1.001:
        message = (
            f"The cell Péclet number of the {argument_name(name, equation.name)} reaches "
            f"{worst:.3g}. Above 1, discretization={kind!r} can oscillate. Refine the mesh, or use "
            "'upwind' (any mesh) or 'fv' (rectangular cells). These add a diffusivity of up to "
            "about half the speed times the cell size, also across the flow, which can widen a "
            "plume several times. check=True measures that."
        )
        warn(V.mesh.comm, message, AccuracyWarning)


def check_fluxes(
    equations: Equations, unknowns: Unknowns, mass: DistributedCsr, t: float, state: np.ndarray
) -> bool:
    """Warns if, in this state, the explicit terms move a species too fast for its cells.

    A high Péclet number alone is harmless in a smooth eddy, so the species must zigzag too.
    """
    V, time = unknowns.nodes.V, fem.Constant(unknowns.nodes.mesh, float(t))
    mass = unknowns.nodes.element_mass if isinstance(unknowns.nodes, BoxNodes) else mass
    fields = [fem.Function(V) for _ in equations.species]
    unknowns.assign(fields, state)
    values = {e.u: f for e, f in zip(equations.species, fields, strict=True)} | {
        equations.time: time
    }
    for i, e in enumerate(equations.species):
        is_uncoupled = not (
            e.algebraic or extra_form.order(e) or any(i == row for row, _ in equations.coupling)
        )
        if (
            not is_uncoupled
            or _roughness(mass, unknowns.split(state)[i]) < 0.4
            or (q := _effective_velocity(e)) is None
        ):
            continue
        numbers = _peclet_numbers(rewriting.replaced(q, values), e.diffusivity, V)
        fast, cells = global_sum(V.mesh.comm, [int(np.sum(numbers > 2)), len(numbers)])
        if fast > 0.1 * cells:  # A few cells prove nothing in a random field.
            message = (
                f"At t = {t:g} the cell Péclet number of the "
                f"{argument_name('flux or drift', e.name)} is above 2 in {fast / cells:.0%} of the "
                "cells, and the solution zigzags, since these terms are not upwinded. Refine the "
                "mesh, or give a larger diffusivity."
            )
            warn(V.mesh.comm, message, AccuracyWarning)
            return True
    return False


def _roughness(mass: DistributedCsr, u: np.ndarray) -> float:
    """The share of u's slopes that changes from node to node: 0 if it is smooth, 1 in a zigzag."""
    edges = abs(mass.off_diagonal())
    sizes = edges.sums()
    steps = sizes * u - (edges @ u[:, None])[:, 0]
    total = global_sum(mass.comm, sizes.sum())
    mean = global_sum(mass.comm, sizes @ u) / total
    bends, slopes = global_sum(mass.comm, [steps @ (steps / sizes), steps @ (u - mean)])
    rounding = total * (1e-12 * mean) ** 2  # A constant zigzags by that much.
    return float(bends / (2 * slopes)) if slopes > rounding else 0.0


def _effective_velocity(e: Equation) -> Expr | None:
    """The velocity ∂g/∂u − ∂f/∂∇u of the explicit terms. None if it is zero, or g diffuses."""
    if not e.has_derivatives:
        return None
    own, V = ufl.grad(e.u), e.u.ufl_function_space()
    if e.flux is not None and own in gradients(e.flux):
        return None
    slopes = [Unknown(V) for _ in own]
    f = rewriting.replaced(ufl.algorithms.expand_derivatives(e.drift), {own: ufl.as_vector(slopes)})
    flux = [0] * len(slopes) if e.flux is None else [derivative(g, e.u) for g in e.flux]
    q = ufl.as_vector([g - derivative(f, slope) for g, slope in zip(flux, slopes, strict=True)])
    q = rewriting.replaced(q, dict(zip(slopes, own, strict=True)))
    is_unknown = rewriting.nonlocal_values(q) or processes_in(q)
    return None if isinstance(q, ufl.classes.Zero) or is_unknown else q


def _peclet_numbers(velocity: Expr, diffusivity: Expr | None, V: fem.FunctionSpace) -> np.ndarray:
    """h·D⁻¹q/2 in each cell, at its largest for a vector h between two nodes."""
    mesh, centre = V.mesh, midpoint(V.mesh)
    q = evaluate(velocity, mesh, centre)[:, 0]
    D = np.zeros(len(q)) if diffusivity is None else evaluate(diffusivity, mesh, centre)[:, 0]
    if D.ndim == 1:
        slope = q / np.where(D > 0, D, np.inf)[:, None]
    else:  # On a surface or a line, a tensor may vanish across it.
        slope = np.einsum("cij,cj->ci", np.linalg.pinv((D + D.mT) / 2, 1e-13, hermitian=True), q)
    x = mesh.geometry.x.T[: mesh.geometry.dim].take(mesh.geometry.dofmaps[0][: len(q)].T, axis=1)
    x -= x[:, :1].copy()
    peclet = np.ptp(np.einsum("ikc,ic->kc", x, slope.T.copy()), axis=0) / 2
    peclet[q.any(axis=1) & ~D.any(axis=tuple(range(1, D.ndim)))] = np.inf
    if D.ndim > 1 and mesh.topology.dim == mesh.geometry.dim:  # It may vanish along the flow.
        undiffused = q - np.einsum("cij,cj->ci", (D + D.mT) / 2, slope)
        peclet[np.linalg.norm(undiffused, axis=1) > 0.01 * np.linalg.norm(q, axis=1)] = np.inf
    return peclet / V.ufl_element().degree
