"""Sorts the terms of an `extra_form` by what they differentiate."""

import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_type
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import Argument, Grad

from .._equation import Equation, Expr


def order(equation: Equation) -> int:
    """The highest derivative of u or v, up to 2."""
    V = equation.u.ufl_function_space()
    gradients = [
        gradient
        for form in equation.extra(ufl.TrialFunction(V), ufl.TestFunction(V))
        for gradient in extract_type(expand_derivatives(form), Grad)
        if extract_arguments(gradient)
    ]
    return max((1 + isinstance(g.ufl_operands[0], Grad) for g in gradients), default=0)


def terms(
    equation: Equation, u: Expr, v: Expr, of_u: bool, of_v: bool, in_cells: bool = False
) -> list[ufl.Form]:
    """Those with a first derivative of u or none, and of v or none."""
    differentiated = {u: of_u, v: of_v}

    def kept(node: Expr) -> Expr:
        symbol = node.ufl_operands[0] if isinstance(node, Grad) else node
        if isinstance(symbol, Argument):
            wanted = differentiated[symbol] == isinstance(node, Grad)
            return node if wanted else ufl.zero(*node.ufl_shape)
        if not extract_arguments(node):
            return node
        # UFL offers this method to its users, despite the underscore.
        return node._ufl_expr_reconstruct_(*map(kept, node.ufl_operands))

    forms = [map_integrands(kept, expand_derivatives(form)) for form in equation.extra(u, v)]
    if in_cells:
        forms = [ufl.Form(form.integrals_by_type("cell")) for form in forms]
    return [form for form in forms if len(form.arguments()) == 2]
