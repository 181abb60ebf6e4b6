"""Warns of weights in a user's form that its quadrature does not resolve."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._equation import Expr, Numeric, Rule, check_cover, space_gap, warn_unresolved


def check_weights(form: ufl.Form, symbols: Sequence[Expr], mesh: Mesh, name: str) -> None:
    """Looks at its tables, and at its integrals over all cells where the symbols are 1."""
    for integral in form.integrals():
        check_cover(Numeric(integral.integrand(), mesh), f"weight in {name}")
    ones = dict.fromkeys(symbols, fem.Constant(mesh, 1.0))  # UFL would refuse a plain 1/(1 − 1).
    expanded = ufl.algorithms.expand_derivatives(form)
    for integral in expanded.integrals_by_type("cell"):
        options, integrand = integral.metadata(), integral.integrand()
        if integral.subdomain_id() != "everywhere" or "quadrature_rule" in options:
            continue
        if ufl.algorithms.extract_type(integrand, ufl.classes.Grad):
            continue
        estimate = ufl.algorithms.estimate_total_polynomial_degree(integrand)
        rule = Rule(0, int(min(options.get("quadrature_degree", estimate), 30)))
        weight = Numeric(ufl.replace(integrand, ones), mesh)
        if weight.spatial and (found := space_gap(weight, rule, None, np.zeros(1), [{}])):
            remedy = "Refine the mesh where it varies, or use ufl.dx(degree=...) with more points."
            warn_unresolved(mesh, "The mesh", f"weight in {name}", str(found[0]), remedy)
