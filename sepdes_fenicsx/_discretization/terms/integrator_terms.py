"""Gives a meaning to the names f, b, dW and so on in an integrator's pointwise term.

Integrators are written for one noise. With several, or with one that enters as a load, the products
b·dW, b_db·dW² and b_db·c stand for the right sums. A term that uses these names in another way
sees one noise that has the same increment and the same variance as the sum.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from ufl import classes as uc

from ..._problem import (
    Equation,
    Equations,
    Expr,
    Function,
    Unknown,
    argument_name,
    depends,
    derivative,
    user_functions,
)

NOISE_NAMES = ("b", "db", "b_db", "dW", "c")

type Polynomial = dict[tuple[str, ...], Expr]
"""The coefficient of each product of names, which are sorted."""


class IntegratorTerms:
    """`quantities` are the expressions that a term may name, for each species.

    `noise_loads` has a symbol for the sum of the noise terms that are loads, by species.
    """

    def __init__(
        self, equations: Equations, shifts: Sequence[float], noise_loads: Mapping[int, Expr]
    ) -> None:
        self._equations, self._noise_loads = equations, noise_loads
        self._V = equations.species[0].u.ufl_function_space()
        self._unavailable = Unknown(self._V)
        self._drifts = tuple(map(equations.drift, equations.species))
        self.quantities = [self._quantities(i, shift) for i, shift in enumerate(shifts)]

    def as_ufl(self, term: Function, names: Sequence[str], i: int) -> Expr:
        """The term of species number i, which takes these `names`."""
        e, is_load = self._equations.species[i], i in self._noise_loads
        if e.algebraic:
            return ufl.as_ufl(0)
        is_sum = (is_load or len(e.noise_terms) > 1) and set(names) & set(NOISE_NAMES)
        if is_sum and (result := self._summed_over_noises(term, names, i)) is not None:
            return result
        result = user_functions.call(term, names, self.quantities[i])
        if isinstance(result, uc.Expr) and depends(result, self._unavailable):
            raise ValueError(
                f"This integrator needs the {argument_name('noise_coefficient', e.name)} or its "
                "derivative at each point, or c(x), but that noise term has a gradient, a "
                "noise_flux, a nonlocal term or an algebraic species in it, or acts on the "
                "boundary. Use one that takes only b · dW, such as 'setdm1' or 'semi-implicit'."
            )
        return result

    def _quantities(self, i: int, shift: float) -> dict[str, Any]:
        equations, fs = self._equations, self._drifts
        e = equations.species[i]
        f, correction = fs[i] + shift * e.u, equations.correction(e, fs)
        if i in self._noise_loads:
            noise = dict.fromkeys(NOISE_NAMES, self._unavailable)
        elif correction is None:
            noise = self._one_noise(e) | dict.fromkeys(["db", "b_db"], self._unavailable)
        else:
            noise = self._one_noise(e)
            noise["db"] = derivative(noise["b"], e.u)
            noise.setdefault("b_db", 2 * correction)
        if not e.stratonovich:
            correction = None
        elif correction is None:  # Then f is Stratonovich's drift itself.
            correction = ufl.as_ufl(0)
        return {
            **{"u": e.u, "x": ufl.SpatialCoordinate(equations.domain.mesh), "t": equations.time},
            **{"f": f, "df": derivative(f, e.u), **noise, "correction": correction},
            **{"us": tuple(other.u for other in equations.species), "fs": fs, "species": i},
            "shift": ufl.as_ufl(shift),
        }

    def _one_noise(self, e: Equation) -> dict[str, Expr]:
        """The species' only noise, or else one with c = 1 that stands for their sum."""
        terms, zero = [term for term in e.noise_terms if not term.is_zero], ufl.as_ufl(0)
        if not e.noise_terms:
            return {"b": zero, "dW": zero, "c": zero}
        if len(terms) <= 1:
            [term] = terms or e.noise_terms[:1]
            b_db = sum(self._equations.noise_slopes(term, term.noise, self._drifts) or [], zero)
            return {"b": term.coefficient, "dW": term.noise.dW, "c": term.noise.c, "b_db": b_db}
        b = ufl.sqrt(sum(term.coefficient**2 * term.noise.c for term in terms))
        G = sum(term.coefficient * term.noise.dW for term in terms)
        # Where b vanishes, any increment of unit variance will do.
        plain, c = sum(term.noise.dW for term in terms), sum(term.noise.c for term in terms)
        dW = ufl.conditional(b > 0, G / b, ufl.conditional(c > 0, plain / ufl.sqrt(c), 0))
        return {"b": b, "dW": dW, "c": ufl.as_ufl(1)}

    def _summed_over_noises(self, term: Function, names: Sequence[str], i: int) -> Expr | None:
        """The term with sums in place of the products that have one, or None if it has others."""
        equations, e = self._equations, self._equations.species[i]
        symbols: dict[str, Expr] = {name: _Placeholder(self._V) for name in NOISE_NAMES}
        species = [
            o.u for o in equations.species if any(depends(b, o.u) for b in e.noise_expressions)
        ]
        if species:  # A term that differentiates these symbols, or moves u in them, must not get 0.
            for name in ("b", "db", "b_db"):
                symbols[name] += _Placeholder(self._V) * sum(species)
        else:
            symbols |= dict.fromkeys(["db", "b_db"], ufl.as_ufl(0))
        result = ufl.as_ufl(user_functions.call(term, names, self.quantities[i] | symbols))
        variables = {s: name for name, s in symbols.items() if not isinstance(s, uc.Zero)}
        try:
            polynomial = _polynomial(result, variables)
        except _NoPolynomial:
            return None
        total = ufl.as_ufl(0)
        for product, coefficient in polynomial.items():
            if (value := self._sum_for(product, i)) is None:
                return None
            total += coefficient * value
        return total

    def _sum_for(self, product: tuple[str, ...], i: int) -> Expr | None:
        equations, e = self._equations, self._equations.species[i]
        total = ufl.as_ufl(0)
        match product:
            case ():
                return ufl.as_ufl(1)
            case ("b", "dW"):
                values = (t.coefficient * t.noise.dW for t in e.noise_terms if not t.is_load)
                return sum(values, total) + self._noise_loads.get(i, 0)
            case ("b_db", "c"):
                correction = equations.correction(e, self._drifts)
                return None if correction is None else 2 * correction
            case ("b_db", "dW", "dW"):
                for term, noise in itertools.product(e.noise_terms, equations.noises):
                    if (slopes := equations.noise_slopes(term, noise, self._drifts)) is None:
                        return None
                    total += sum(slopes) * term.noise.dW * noise.dW
                return total
        return None


class _Placeholder(Unknown):
    """Stands in for one of the NOISE_NAMES, to show how a term uses it."""


class _NoPolynomial(Exception):
    """An expression is no polynomial in the variables."""


def _polynomial(node: Expr, variables: Mapping[Expr, str]) -> Polynomial:
    """Expands an expression in the variables, which hold all of its placeholders."""

    def is_free(node: Expr) -> bool:
        symbols = ufl.algorithms.extract_coefficients(node)
        return not any(isinstance(symbol, _Placeholder) for symbol in symbols)

    def expanded(node: Expr) -> Polynomial:
        if node in variables:
            return {(variables[node],): ufl.as_ufl(1)}
        if is_free(node):
            return {(): node}
        operands = node.ufl_operands
        if isinstance(node, uc.Variable):
            return expanded(operands[0])
        if isinstance(node, uc.Sum):
            a, b = map(expanded, operands)
            return {key: a.get(key, 0) + b.get(key, 0) for key in a | b}
        if isinstance(node, uc.Product):
            return _multiplied(*map(expanded, operands))
        if isinstance(node, uc.Power) and operands[1] in (ufl.as_ufl(2), ufl.as_ufl(2.0)):
            return _multiplied(expanded(operands[0]), expanded(operands[0]))
        if isinstance(node, uc.Division) and is_free(operands[1]):
            return {key: value / operands[1] for key, value in expanded(operands[0]).items()}
        if isinstance(node, uc.Conditional) and is_free(operands[0]):
            a, b = map(expanded, operands[1:])
            return {k: ufl.conditional(operands[0], a.get(k, 0), b.get(k, 0)) for k in a | b}
        raise _NoPolynomial

    return {key: value for key, value in expanded(node).items() if not isinstance(value, uc.Zero)}


def _multiplied(first: Polynomial, second: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for (key, a), (other_key, b) in itertools.product(first.items(), second.items()):
        product = tuple(sorted(key + other_key))
        result[product] = result.get(product, 0) + a * b
    return result
