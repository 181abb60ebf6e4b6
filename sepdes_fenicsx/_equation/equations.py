"""A problem once its words are checked: plain UFL, free of any choice of numerics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import ufl

from .. import forms
from .._contracts import Noise
from .._mesh import Domain
from .boundary import Part
from .sampled import Sampled
from .symbols import Expr, Outcome, Time

type ExtraForm = Callable[[Expr, Expr], ufl.Form]


@dataclass(frozen=True, eq=False)
class Wiener:
    """One independent noise, with symbols for its increment and its local variance c(x)."""

    model: Noise
    dW: Expr
    c: Expr


@dataclass(frozen=True, eq=False)
class Equation:
    """That of one species, whose symbol is `u`. A `shift` of None is to be found."""

    name: str | None
    u: Expr
    diffusivity: Expr | None
    velocity: Expr | None
    conservative: bool = field(metadata={"keyword": "advection"})
    boundary: Sequence[Part]
    extra_form: ExtraForm | None
    shift: float | None = field(metadata={"keyword": "garding_shift"})
    drift: Expr
    noise: Wiener | None
    noise_coefficient: Expr
    stratonovich: bool = field(metadata={"keyword": "calculus"})
    initial: Expr | Sampled | None

    def diffusion(self, u: Expr, v: Expr) -> list[ufl.Form]:
        return [] if self.diffusivity is None else [forms.diffusion(self.diffusivity, u, v)]

    def advection(self, u: Expr, v: Expr) -> list[ufl.Form]:
        form = forms.conservative_advection if self.conservative else forms.advection
        return [] if self.velocity is None else [form(self.velocity, u, v)]

    def robin(self, u: Expr, v: Expr) -> list[ufl.Form]:
        return [forms.robin(p.alpha, u, v, p.ds()) for p in self.boundary if p.alpha is not None]

    def extra(self, u: Expr, v: Expr) -> list[ufl.Form]:
        return [] if self.extra_form is None else [self.extra_form(u, v)]


@dataclass(frozen=True, eq=False)
class Equations:
    """Those of all species, which share the symbol `time`."""

    domain: Domain
    time: Time
    species: Sequence[Equation]
    noises: Sequence[Wiener]

    @property
    def drivers(self) -> list[int | None]:
        """The number of the noise that drives each species."""
        return [self.noises.index(e.noise) if e.noise else None for e in self.species]

    @property
    def random(self) -> bool:
        return bool(self.noises) or any(is_random(e.initial) for e in self.species)

    @property
    def history(self) -> list[tuple[int, range]]:
        """The seeds and the paths whose noise has gone into the initial state."""
        given = [e.initial for e in self.species if isinstance(e.initial, ufl.core.expr.Expr)]
        functions = [f for one in given for f in ufl.algorithms.extract_coefficients(one)]
        return [pair for f in functions if isinstance(f, Outcome) for pair in f.driven_by]

    def quantities(self, e: Equation, shift: float) -> dict[str, Expr]:
        """What the terms of a species are made of, with f in Itô's sense and shifted."""
        u, b, zero = e.u, e.noise_coefficient, ufl.as_ufl(0)
        dW, c = (e.noise.dW, e.noise.c) if e.noise else (zero, zero)
        sharing = [other for other in self.species if other.noise is e.noise]
        b_db = sum((_product(o.noise_coefficient, derivative(b, o.u)) for o in sharing), zero)
        f = e.drift + shift * u + (b_db * c / 2 if e.stratonovich else zero)
        x = ufl.SpatialCoordinate(self.domain.mesh)
        return {
            **{"u": u, "x": x, "t": self.time, "dW": dW, "c": c},
            **{"f": f, "df": derivative(f, u), "b": b, "db": derivative(b, u), "b_db": b_db},
        }


def argument(keyword: str, species: str | None) -> str:
    """How errors call an argument."""
    return keyword if species is None else f"{keyword} of species {species!r}"


def is_random(initial: Expr | Sampled | None) -> bool:
    return isinstance(initial, Sampled) and "rng" in initial.parameters


def derivative(expression: Expr, symbol: Expr) -> Expr:
    """∂ expression / ∂ symbol, as UFL's zero where it does not appear."""
    if symbol not in ufl.algorithms.extract_coefficients(expression):
        return ufl.as_ufl(0)
    return ufl.algorithms.expand_derivatives(ufl.diff(expression, symbol))


def _product(b: Expr, db: Expr) -> Expr:
    """b · db, which is zero where b is, even if db is infinite, as for b = √u."""
    return db if isinstance(db, ufl.classes.Zero) else ufl.conditional(ufl.eq(b, 0), 0, b * db)
