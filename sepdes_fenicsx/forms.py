"""The terms of the bilinear form a(u, v), in UFL. The operator of the equation is A = −a."""

import ufl
from ufl.core.expr import Expr

__all__ = ["advection", "conservative_advection", "diffusion", "mass", "robin"]


def mass(u: Expr, v: Expr) -> ufl.Form:
    """∫ u v dx. The Gårding shift is c₀ times this."""
    return u * v * ufl.dx


def diffusion(D: Expr, u: Expr, v: Expr) -> ufl.Form:
    """∫ D∇u·∇v dx, for a scalar or a tensor D."""
    return ufl.dot(D * ufl.grad(u), ufl.grad(v)) * ufl.dx


def advection(q: Expr, u: Expr, v: Expr) -> ufl.Form:
    """∫ (q·∇u) v dx."""
    return ufl.dot(q, ufl.grad(u)) * v * ufl.dx


def conservative_advection(q: Expr, u: Expr, v: Expr, ds: ufl.Measure = ufl.ds) -> ufl.Form:
    """∫ ∇·(qu) v dx. Integrated by parts, it conserves mass even where q jumps."""
    n = ufl.FacetNormal(v.ufl_function_space().ufl_domain())
    return -u * ufl.dot(q, ufl.grad(v)) * ufl.dx + u * ufl.dot(q, n) * v * ds


def robin(alpha: Expr, u: Expr, v: Expr, ds: ufl.Measure) -> ufl.Form:
    """∫ α u v ds, on the Robin part of the boundary."""
    return alpha * u * v * ds
