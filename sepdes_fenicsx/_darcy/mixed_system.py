"""The mixed finite element system of Darcy flow, compiled once and solved for any data.

The unknown flux is the domain's weight times q. Its plain divergence is then the water's balance.
"""

import functools

import basix
import numpy as np
import ufl
from dolfinx import fem, la

from .._codegen import forms_jit
from .._errors import AccuracyWarning, ToleranceError
from .._linalg import DistributedCsr, linear_solver
from .._mesh import Domain, midpoint
from .._parallel import global_max, warn
from .._problem import Expr
from .boundaries import BoundaryValues
from .connected_components import ClosedComponents
from .periodic_fluxes import periodic_flux_map
from .water_sources import cell_integrals

# Shares of the largest flux: what a cell may lose, and what rounding may set circulating in it.
_IMBALANCE, _CIRCULATION = 1e-7, 1e-2
_SAFE_CONTRAST = 1e6
_REMEDY = "Keep the contrast of permeabilities below 1e12, or leave tight rock out of the mesh."


class MixedSystem:
    """The system on the space W for the permeability k, with `pressures` on some boundaries."""

    def __init__(
        self,
        domain: Domain,
        W: fem.FunctionSpace,
        k: Expr,
        viscosity: float,
        pressures: BoundaryValues,
        quadrature: int,
    ) -> None:
        mesh, weight = domain.mesh, 1 if domain.weight is None else domain.weight
        self._W, self._viscosity = W, viscosity
        (q, p), (v, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        dx, n = ufl.dx(mesh, degree=quadrature), ufl.FacetNormal(mesh)
        # The system is for the viscosity times the flux, so that its matrix lacks the viscosity.
        drag = (ufl.inv(k) * q if k.ufl_shape else q / k) / weight
        self._a = forms_jit.form((ufl.dot(drag, v) - p * ufl.div(v) - ufl.div(q) * w) * dx)
        self._matrix = fem.create_matrix(self._a)
        self._latest: DistributedCsr | None = None
        periodic = domain.periodic_facets
        self._periodic_map = periodic_flux_map(W, periodic) if periodic else None
        pressure_element = W.ufl_element().sub_elements[1]
        self._pressure_basis = pressure_element.tabulate(0, midpoint(mesh))[0, 0]
        # Only differences drive the flow, and a high level would drown them in rounding.
        self._level = fem.Constant(mesh, 0.0)
        # A cell's water is spread evenly over the reference cell, as `source_density` has it.
        points, weights = basix.make_quadrature(mesh.basix_cell(), quadrature)
        self._source_shares = weights @ pressure_element.tabulate(0, points)[0] / weights.sum()
        self._L, self._pressure_integrals = None, []
        if pressures.parts:
            L = sum((self._level - value) * ufl.dot(v, n) * ds for value, ds in pressures.parts)
            self._L = forms_jit.form(L)
            area = sum(fem.Constant(mesh, 1.0) * ds for _, ds in pressures.parts)
            total = sum(value * ds for value, ds in pressures.parts)
            self._pressure_integrals = [forms_jit.form(total), forms_jit.form(area)]
        facets = np.setdiff1d(domain.facets(), pressures.facets)
        self._fixed = fem.locate_dofs_topological(W.sub(0), mesh.topology.dim - 1, facets)
        self._closed = ClosedComponents(domain, pressures.facets)
        self._volumes = cell_integrals(weight, mesh, quadrature) if self._closed else np.zeros(0)

    def solve(self, rates: np.ndarray, known: fem.Function) -> tuple[fem.Function, np.ndarray]:
        """The solution on W, and each owned cell's pressure.

        `rates` is the water that enters each cell, and `known` the flux on the other boundaries.
        """
        W, mesh, viscosity, fixed = self._W, self._W.mesh, self._viscosity, self._fixed
        load = fem.Function(W)
        flux_dofs, pressure_dofs = (dofs[: len(rates)] for dofs in _cell_dofs(W))
        load.x.array[pressure_dofs] = np.outer(-viscosity * rates, self._source_shares)
        if self._L:
            total, area = (
                mesh.comm.allreduce(fem.assemble_scalar(f)) for f in self._pressure_integrals
            )
            self._level.value = total / area
            fem.assemble_vector(load.x.array, self._L)
        if mesh.comm.allreduce(np.count_nonzero(known.x.array)):
            conditions = [[fem.dirichletbc(known, fixed)]]
            fem.apply_lifting(load.x.array, [self._a], conditions, alpha=viscosity)
        load.x.scatter_reverse(la.InsertMode.add)

        if closed := self._closed:
            net = -load.x.array[pressure_dofs].sum(axis=1) / viscosity
            closed.check_balance(net, abs(rates) + abs(known.x.array[flux_dofs]).sum(axis=1))
            # One pressure in each is set to zero. The balance implies the equation that this drops.
            is_fixed = fem.Function(W).x
            is_fixed.array[np.append(fixed, pressure_dofs[closed.reference_cells(), 0])] = 1
            is_fixed.scatter_forward()
            fixed = np.flatnonzero(is_fixed.array).astype(np.int32)
        solution = self._solve(load, fixed)

        values = solution.x.array[pressure_dofs] @ self._pressure_basis
        values += self._level.value
        if closed:
            values = closed.without_means(values, self._volumes)
        solution.x.array[:] = solution.x.array / viscosity + known.x.array
        return solution, values

    def _solve(self, load: fem.Function, fixed: np.ndarray) -> fem.Function:
        """A direct solve of the scaled system, refined until each cell balances to rounding.

        The `fixed` dofs are zero.
        """
        W = self._W
        scale, solution = fem.Function(W), fem.Function(W)
        self._matrix.data[:] = 0
        fem.assemble_matrix(self._matrix, self._a, bcs=[fem.dirichletbc(solution, fixed)])
        A = self._latest = DistributedCsr.from_dolfinx(self._matrix, W.mesh.comm, self._latest)
        load.x.array[fixed] = 0
        owned = slice(A.shape[0])
        b = load.x.array[owned, None]
        if self._periodic_map:  # PᵀAP, with ones on the diagonal for the fluxes that P sets.
            P, is_set = self._periodic_map
            A, b = P.T.times(A).times(P) + A.diagonal_of(1.0 * is_set), P.T @ b
            fixed = np.append(fixed, np.flatnonzero(is_set))

        # In SI units the blocks differ by 30 orders of magnitude. Scaled, their entries are near 1.
        s = scale.x.array
        s[owned] = A.diagonal()
        scale.x.scatter_forward()
        fluxes, pressures = _cell_dofs(W)
        np.divide(1, np.sqrt(s), out=s, where=s > 0)  # The pressures have zeros here.
        s[fixed] = 0
        largest = functools.reduce(np.maximum, s[fluxes.T])[:, None]  # Faster than along rows.
        s[pressures] = 1 / np.where(largest > 0, largest, 1)
        s[fixed] = 1

        solve = linear_solver(A.between(s[owned], s[owned], keep_zeros=True), None, "saddle point")(
            1e-11
        )
        x = s[owned, None] * solve(s[owned, None] * b)
        _check_rounding(A, x, b, fixed, float(self._level.value), W.mesh.topology.dim)
        solution.x.array[owned, None] = self._periodic_map[0] @ x if self._periodic_map else x
        solution.x.scatter_forward()
        return solution


def _check_rounding(
    A: DistributedCsr, x: np.ndarray, b: np.ndarray, fixed: np.ndarray, level: float, dim: int
) -> None:
    """The solver judges the scaled system, in which very permeable cells hardly count.

    The pressures in x are measured from the `level`.
    """
    resistance = A.diagonal()
    is_balance, is_flux = resistance == 0, resistance != 0
    is_flux[fixed[fixed < len(x)]] = False
    highest = global_max(A.comm, resistance[is_flux])
    if highest <= -_SAFE_CONTRAST * global_max(A.comm, -resistance[is_flux]):
        return
    terms = (abs(A) @ abs(x))[:, 0]
    # Where all water stands still, only rounding drives fluxes, also that of the level.
    still = max(1e-6 * global_max(A.comm, terms[is_flux]), 1e-14 * abs(level)) / highest
    flow = max(global_max(A.comm, np.append(terms[is_balance], 0)), still)
    imbalance = global_max(A.comm, abs(A @ x - b)[is_balance, 0])
    if imbalance > _IMBALANCE * flow:
        raise ToleranceError(
            f"Rounding leaves cells of the Darcy flow out of balance by {imbalance / flow:.0e} of "
            f"the largest flux. {_REMEDY}"
        )
    # The pressures are rounded, and that alone drives a flow where the resistance is tiny.
    circulation = global_max(A.comm, 2.0**-53 * terms[is_flux] / resistance[is_flux])
    if dim > 1 and circulation > _CIRCULATION * flow:  # On a line, nothing can circulate.
        message = f"Rounding may spoil the Darcy velocity in the most permeable cells. {_REMEDY}"
        warn(A.comm, message, AccuracyWarning)


def _cell_dofs(W: fem.FunctionSpace) -> list[np.ndarray]:
    """Each cell's dofs of the flux, and those of the pressure."""
    return np.hsplit(W.dofmap.list, [W.ufl_element().sub_elements[0].dim])
