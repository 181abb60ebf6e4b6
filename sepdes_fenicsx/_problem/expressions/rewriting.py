"""Rewrites UFL expressions: substitutions, comparisons as numbers, and switches in time."""

from collections.abc import Callable, Mapping

import ufl
from ufl import classes as uc

from .flattening import flattened
from .symbols import Expr, NonlocalValue, Unknown

TIME_TOLERANCE = 1e-12
"""A share of a time that is above its rounding error, and far below a step."""


def depends(expression: Expr, symbol: Expr) -> bool:
    """Whether the symbol occurs in it, or in one of its nonlocal terms."""
    return any(
        t is symbol or (isinstance(t, NonlocalValue) and depends(t.integrand, symbol))
        for t in ufl.corealg.traversal.traverse_unique_terminals(expression)
    )


def nonlocal_values(*expressions: Expr) -> list[NonlocalValue]:
    """The nonlocal terms in them and within each other, in the order in which they were made."""
    found = set[NonlocalValue]()
    for expression in expressions:
        for t in ufl.corealg.traversal.traverse_unique_terminals(expression):
            if isinstance(t, NonlocalValue):
                found |= {t, *nonlocal_values(t.integrand)}
    return sorted(found, key=NonlocalValue.count)


def gradients(term: Expr) -> list[Expr]:
    """The gradients of species and of nonlocal values that occur in a term."""
    if not ufl.algorithms.extract_type(term, uc.CompoundDerivative):
        return []
    found = ufl.algorithms.extract_type(ufl.algorithms.expand_derivatives(term), uc.Grad)
    return [
        g
        for g in found
        if any(isinstance(c, Unknown) for c in ufl.algorithms.extract_coefficients(g))
    ]


def rewritten(expression: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """The expression with `rule` applied to each node, from the leaves up."""

    def visit(node: Expr, *operands: Expr) -> Expr:
        return rule(rebuilt(node, operands))

    return ufl.corealg.map_dag.map_expr_dag(visit, expression, compress=False)


def replaced(expression: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """Substitutes as `ufl.replace` does, but never expands derivatives."""
    return rewritten(expression, lambda node: values.get(node, node))


def rewritten_form(form: ufl.Form, change: Callable[[Expr], Expr]) -> ufl.Form:
    return ufl.Form([term.reconstruct(change(term.integrand())) for term in form.integrals()])


def weighted(form: ufl.Form, weight: Expr | None) -> ufl.Form:
    """The form with a domain's weight in each measure. Between two cells, their mean counts."""
    if weight is None:
        return form
    factors = {"interior_facet": ufl.avg(weight), "vertex": 1}
    return ufl.Form(
        [
            term.reconstruct(factors.get(term.integral_type(), weight) * term.integrand())
            for term in form.integrals()
        ]
    )


def comparisons_as_numbers(expression: Expr) -> Expr:
    """The flattened expression, with 1 or 0 for comparisons in arithmetic, as in u * (u > 0)."""

    def number(node: Expr) -> Expr:
        return ufl.conditional(node, 1.0, 0.0) if isinstance(node, uc.Condition) else node

    def rule(node: Expr) -> Expr:
        logical = isinstance(node, uc.Conditional | uc.Condition)
        return node if logical else rebuilt(node, tuple(map(number, node.ufl_operands)))

    expression = flattened(expression)
    if not ufl.algorithms.extract_type(expression, uc.Condition):
        return expression
    return number(rewritten(expression, rule))


def switches(expression: Expr, time: Expr) -> bool:
    """Whether the expression compares the time with something."""
    return any(depends(c, time) for c in ufl.algorithms.extract_type(expression, uc.Condition))


def just_after(expression: Expr, time: Expr) -> Expr:
    """The expression with t⁺ for t in inequalities, and equations in t true up to rounding.

    A step takes its terms at its start, so t < 0.9 must fail and t > 0.9 must hold for the one
    from 0.9, even if that is 3 × 0.3 = 0.8999….
    """

    def rule(node: Expr) -> Expr:
        if isinstance(node, uc.EQ | uc.NE) and depends(node, time):
            a, b = node.ufl_operands
            return (ufl.le if isinstance(node, uc.EQ) else ufl.gt)(
                abs(a - b), TIME_TOLERANCE * (abs(a) + abs(b))
            )
        if not isinstance(node, uc.LT | uc.LE | uc.GT | uc.GE):
            return node
        return rewritten(node, lambda n: (1 + TIME_TOLERANCE) * n + 1e-300 if n is time else n)

    return rewritten(expression, rule) if switches(expression, time) else expression


def rebuilt(node: Expr, operands: tuple[Expr, ...]) -> Expr:
    """The same operator on these operands."""
    if all(a is b for a, b in zip(operands, node.ufl_operands, strict=True)):
        return node
    # UFL offers this method to its users, despite the underscore.
    return node._ufl_expr_reconstruct_(*operands)
