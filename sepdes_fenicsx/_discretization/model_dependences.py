"""Finds what each layer of a model varies with, and freezes the species in diffusivities."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem

from .._linalg import Block
from .._mesh import Domain
from .._parallel import global_max
from .._problem import (
    DIFFUSIVITY_REMEDY,
    Dependence,
    Equation,
    Equations,
    Expr,
    FrozenSpecies,
    argument_name,
    check_elliptic,
    check_positive,
    depends,
    finite_values,
    gradients,
    rewriting,
    varies,
)
from .space.evaluation_points import Nodes
from .unknowns import Unknowns

# How far D(u) may fall below 0, of its largest value. Elements undershoot a jump by up to 27%.
UNDERSHOOT = 1 / 3


class ModelDependences:
    """What the `matrices`, the boundary `data`, the `terms` and the `initial` state depend on.

    The data need the matrices, so theirs includes that of the matrices. In `equations`, the
    diffusivities have Functions in place of the species. A process counts only where it is not
    read at each call of a term, and `held_processes` are those in Dirichlet data.
    """

    def __init__(self, equations: Equations, nodes: Nodes, projects_initial: bool) -> None:
        self._nodes, self._frozen = nodes, dict[int, FrozenSpecies]()
        self._unclipped = [self._with_frozen_species(e, equations) for e in equations.species]
        species = [*map(_clipped, self._unclipped)]
        self.equations = dataclasses.replace(equations, species=species)

        V = species[0].u.ufl_function_space()
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        matrices: list[object] = [form(u, v) for form in equations.coupling.values()]
        data, terms, initial = list[object](), list[object](), list[object]()
        for e in species:
            matrices += [e.diffusivity, e.velocity, e.capacity, e.water_inflow, *e.extra(u, v)]
            matrices += [part.alpha for part in e.boundary]
            data += [part.g for part in e.boundary] + [part.g for part in e.held_regions or ()]
            data += [source.rate for source in e.sources or () if not source.depends_on_state]
            data += [e.recharge_load]
            terms += [*e.terms, e.capacity]
            initial += [e.initial, e.capacity]
        self.data_vary_alone = bool(Dependence(data))
        self.matrices, self.data = Dependence(matrices), Dependence(matrices + data)
        terms_need_data = any(
            e.algebraic or e.local_rates or e.noisy_boundaries or e.shift is None for e in species
        )
        self.terms = Dependence(terms + self.data.data if terms_need_data else terms)
        self.initial = Dependence(initial + self.data.data if projects_initial else initial)
        self.equation = Dependence(self.data.data + terms)
        self.everything = Dependence(self.data.data + terms + initial)
        self.processes = {p.symbol for p in equations.parameters if p.process}
        held = [part.g for e in species for part in e.boundary if part.dirichlet]
        held += [part.g for e in species for part in e.held_regions or ()]
        self.held_processes = self.processes & Dependence(held).parameters

    def with_unit_diffusivity(self) -> Equations:
        """The equations with 1 for each diffusivity that depends on the species."""
        one = fem.Constant(self._nodes.mesh, 1.0)
        species = [
            dataclasses.replace(e, diffusivity=one) if Dependence([e.diffusivity]).species else e
            for e in self.equations.species
        ]
        return dataclasses.replace(self.equations, species=species)

    def frozen_species(self, unknowns: Unknowns, u: Block) -> Mapping[Expr, np.ndarray]:
        """The arrays of the frozen species for the first path of a block. Collective."""
        parts = unknowns.split(u)
        return {
            symbol: self._nodes.function(parts[i][:, 0]).x.array.copy()
            for i, symbol in self._frozen.items()
        }

    def check_coefficients(self) -> None:
        """Refuses the values that are loaded, where those of steady data would be refused."""
        with self._nodes.cache.active():
            for e in self._unclipped:
                # Elements find a velocity that is not finite in their matrices.
                has_elements = self._nodes.V.ufl_element().degree > 0
                checked = dataclasses.replace(e, velocity=None) if has_elements else e
                _check_coefficients(checked, self.equations.domain)

    def _with_frozen_species(self, e: Equation, equations: Equations) -> Equation:
        if (D := e.diffusivity) is None:
            return e
        if gradients(D) and not self._nodes.V.ufl_element().degree:
            raise ValueError(
                f"The {argument_name('diffusivity', e.name)} has a gradient of a species, which "
                "discretization='fv' lacks. Use discretization='lumped'."
            )
        if depends(D, e.u) and not self._nodes.V.ufl_element().degree:
            raise ValueError(
                f"The {argument_name('diffusivity', e.name)} depends on what diffuses. The "
                "harmonic means of discretization='fv' would then hold back a front, or stop it. "
                "Use discretization='lumped' or 'upwind'."
            )
        for i, other in enumerate(equations.species):
            if depends(D, other.u):
                frozen = self._frozen.setdefault(
                    i, FrozenSpecies(self._nodes.V, name=other.name or "u")
                )
                D = rewriting.replaced(D, {other.u: frozen})
        return dataclasses.replace(e, diffusivity=D)


def _check_coefficients(e: Equation, domain: Domain) -> None:
    if e.velocity is not None and varies(e.velocity):
        finite_values(e.velocity, domain, argument_name("velocity", e.name))
    if e.capacity is not None and varies(e.capacity):
        check_positive(e.capacity, domain, argument_name("capacity", e.name))
    D, name = e.diffusivity, argument_name("diffusivity", e.name)
    if D is None or not varies(D):
        return
    if _is_clipped(D):
        values = np.ravel(finite_values(D, domain, name))
        low, high = (global_max(domain.mesh.comm, x) for x in (-values, values))
        if low <= UNDERSHOOT * high:
            return
    check_elliptic(D, domain, name, DIFFUSIVITY_REMEDY, semidefinite=True)


def _is_clipped(D: Expr) -> bool:
    return not D.ufl_shape and bool(Dependence([D]).species)


def _clipped(e: Equation) -> Equation:
    """Below zero, the diffusivity would make the shortest waves grow without bound."""
    if e.diffusivity is None or not _is_clipped(e.diffusivity):
        return e
    return dataclasses.replace(e, diffusivity=ufl.max_value(e.diffusivity, 0))
