"""The stochastic PDE, stated in UFL and free of any choice of numerics."""

from collections.abc import Callable, Mapping
from typing import Any

import basix.ufl
import ufl

from .. import _registry, forms
from .._contracts import Noise
from .._errors import choice
from .._mesh.domain import as_domain
from .species import Equation, Species
from .symbols import Expr, Time, Unknown


class Problem:
    """dX = (∇·D∇X − q·∇X + f(X)) dt + b(X) dW on a domain or a DOLFINx mesh.

    Args:
        diffusivity: D, a positive scalar or tensor. Left out, there is no diffusion.
        velocity: q.
        advection: "convective" for q·∇X, or "conservative" for ∇·(qX).
        drift: f, a number or a function of any of u, x and t that returns UFL.
        noise: the model of W, by name or as an instance.
        noise_coefficient: b, given like f. The default is 1.
        boundary: {where: condition}, or one condition for all of it. The rest is Neumann(0).
        initial: X at time 0: data, an earlier result, or a function of x and rng.
        garding_shift: c₀, which moves c₀X from A to f; "auto" for just enough to be coercive.
        calculus: "ito" or "stratonovich".
        extra_form: a function of (u, v) whose UFL form is added to a(u, v).
        species: {name: Species} for a system, in place of all the above but `calculus`.
    """

    def __init__(
        self,
        domain: Any,
        *,
        diffusivity: Any = None,
        velocity: Any = None,
        advection: str = "convective",
        drift: Any = None,
        noise: Noise | str | None = None,
        noise_coefficient: Any = None,
        boundary: Any = None,
        initial: Any = None,
        garding_shift: float | str = 0.0,
        calculus: str = "ito",
        extra_form: Callable[[Any, Any], ufl.Form] | None = None,
        species: Mapping[str, Species] | None = None,
    ) -> None:
        self.domain = as_domain(domain)
        mesh = self.domain.mesh
        scalar = Species(
            diffusivity=diffusivity,
            velocity=velocity,
            advection=advection,
            drift=drift,
            noise=noise,
            noise_coefficient=noise_coefficient,
            boundary=boundary,
            initial=initial,
            garding_shift=garding_shift,
            extra_form=extra_form,
        )
        given: dict[Any, Species] = {None: scalar} if species is None else _system(species, scalar)
        # Of degree 2, or UFL would simplify derivatives to zero before they can be refused.
        V = ufl.FunctionSpace(mesh.ufl_domain(), basix.ufl.element("P", mesh.basix_cell(), 2))
        states = {name or "u": Unknown(V) for name in given}
        self._time = Time(mesh, 0.0)
        symbols = {**states, "x": ufl.SpatialCoordinate(mesh), "t": self._time}
        self._equations = [
            Equation(name, one, self.domain, {"u": states[name or "u"], **symbols})
            for name, one in given.items()
        ]
        self._noises, self._driver = _noises(given)
        # Symbols for the increment and the local variance c(x) of each noise.
        self._increments = [Unknown(V) for _ in self._noises]
        self._variances = [Unknown(V) for _ in self._noises]
        self._stratonovich = [
            choice(one.calculus or calculus, "calculus", ("ito", "stratonovich")) != "ito"
            for one in given.values()
        ]

    def bilinear_form(self, u: Any, v: Any, species: str | None = None) -> ufl.Form:
        """a(u, v) for trial and test functions; an automatic shift is left out."""
        equations = {e.name or "u": e for e in self._equations}
        e = equations[choice(species or "u", "species", equations)]
        shift = [e.shift * forms.mass(u, v)] if e.shift else []
        parts = [part for part in e.boundary if part.alpha is not None]
        robin = [forms.robin(p.alpha, u, v, self.domain._ds(p, p.facets)) for p in parts]
        terms = [*e.diffusion(u, v), *e.advection(u, v), *robin, *e.extra(u, v), *shift]
        return sum(terms, ufl.Form([]))

    def _terms(self, i: int, shift: float) -> dict[str, Expr]:
        """The pointwise quantities of species i, with f in Itô's sense and shifted."""
        equation, k, zero = self._equations[i], self._driver[i], ufl.as_ufl(0)
        u, b = equation.state, self._coefficient(i)
        dW, c = (zero, zero) if k is None else (self._increments[k], self._variances[k])
        b_db = sum(
            (
                _product(self._coefficient(j), derivative(b, other.state))
                for j, other in enumerate(self._equations)
                if self._driver[j] == k
            ),
            zero,
        )
        f = equation.drift + shift * u + (b_db * c / 2 if self._stratonovich[i] else zero)
        x = ufl.SpatialCoordinate(self.domain.mesh)
        return {
            **{"u": u, "x": x, "t": self._time, "dW": dW, "c": c},
            **{"f": f, "df": derivative(f, u), "b": b, "db": derivative(b, u), "b_db": b_db},
        }

    def _coefficient(self, i: int) -> Expr:
        return ufl.as_ufl(0) if self._driver[i] is None else self._equations[i].noise_coefficient


def derivative(expression: Expr, symbol: Expr) -> Expr:
    """∂ expression / ∂ symbol, as UFL's zero where it does not appear."""
    if symbol not in ufl.algorithms.extract_coefficients(expression):
        return ufl.as_ufl(0)
    return ufl.algorithms.expand_derivatives(ufl.diff(expression, symbol))


def _product(b: Expr, db: Expr) -> Expr:
    """b · db, which is zero where b is, even if db is infinite, as for b = √u."""
    return db if isinstance(db, ufl.classes.Zero) else ufl.conditional(ufl.eq(b, 0), 0, b * db)


def _system(species: Any, scalar: Species) -> dict[str, Species]:
    if not isinstance(species, Mapping) or not species:
        raise TypeError(f"species must be a dict {{name: sx.Species(...)}}, but is {species!r}.")
    for name, one in species.items():
        if not isinstance(name, str) or name in ("", "x", "t"):
            raise ValueError(f"A species cannot be called {name!r}. Use a string, but not x or t.")
        if not isinstance(one, Species):
            raise TypeError(f"species[{name!r}] must be an sx.Species(...), but is {one!r}.")
    for keyword, value in vars(scalar).items():
        default = getattr(Species, keyword)
        if value is not default and not (isinstance(value, str | int | float) and value == default):
            raise ValueError(f"With species=, give {keyword} to each sx.Species, not to Problem.")
    return dict(species)


def _noises(species: dict[Any, Species]) -> tuple[list[Noise], list[int | None]]:
    """The independent noises, and which of them drives each species."""
    owners = [name for name, one in species.items() if one.noise is not None]
    driver: list[int | None] = []
    for name, one in species.items():
        shared = one.shares_noise_with
        if shared is not None and (one.noise is not None or shared not in owners):
            raise ValueError(
                f"Species {name!r} has shares_noise_with={shared!r}, so it must have no noise of "
                f"its own and name a species that has one: {owners}."
            )
        source = name if shared is None else shared
        driver.append(owners.index(source) if source in owners else None)
    return [_registry.resolve("noise", species[name].noise) for name in owners], driver
