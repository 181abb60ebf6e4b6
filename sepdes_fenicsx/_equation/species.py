"""One unknown field: what the user says of it, and its equation in UFL."""

import numbers
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from .. import forms
from .._errors import choice, number
from .._mesh.domain import Domain
from .._parallel import together
from . import boundary, data, functions
from .sampled import Sampled
from .symbols import Expr


@dataclass(frozen=True, kw_only=True, eq=False)
class Species:
    """One field of a system, with the keywords of a scalar `Problem`.

    Its functions take the species by name. Its noise is independent of the others', unless
    `shares_noise_with` names the species whose W drives it too.
    """

    diffusivity: Any = None
    velocity: Any = None
    advection: str = "convective"
    drift: Any = None
    noise: Any = None
    noise_coefficient: Any = None
    boundary: Any = None
    initial: Any = None
    garding_shift: float | str = 0.0
    calculus: str | None = None
    extra_form: Callable[[Any, Any], ufl.Form] | None = None
    shares_noise_with: str | None = None


class Equation:
    """The checked data of one species. `symbols` are the names that its functions may take."""

    def __init__(
        self, name: str | None, given: Species, domain: Domain, symbols: dict[str, Expr]
    ) -> None:
        self.name, self.domain, self._symbols = name, domain, symbols
        self.state, time = symbols[name or "u"], symbols["t"]
        self.diffusivity = self._diffusivity(given.diffusivity)
        self.velocity = None
        if given.velocity is not None:
            shape = (domain.mesh.geometry.dim,)
            self.velocity = data.coefficient(
                given.velocity, domain, self.of("velocity"), [shape], 2
            )
        form = choice(given.advection, self.of("advection"), ("convective", "conservative"))
        self.conservative = form == "conservative"
        self.boundary = boundary.parts(given.boundary, domain, time, self.of("boundary"))
        for part in self.boundary:
            flux = not part.dirichlet and (part.g is not None or part.alpha is not None)
            if flux and self.diffusivity is None:
                raise ValueError(
                    f"{part.name} sets a diffusive flux, but there is no diffusion. "
                    "Give a diffusivity, or use a Dirichlet condition."
                )
        self.drift = self._nemytskii(given.drift, self.of("drift"), 0)
        self.noise_coefficient = self._nemytskii(
            given.noise_coefficient, self.of("noise_coefficient"), 1
        )
        if given.noise_coefficient is not None and not (given.noise or given.shares_noise_with):
            warnings.warn(
                f"{self.of('noise_coefficient')} has no effect without a noise. Pass noise=...",
                stacklevel=3,
            )
        self.initial = self._initial(given.initial)
        self.random = isinstance(self.initial, Sampled) and "rng" in self.initial.parameters
        self.shift = self._shift(given.garding_shift)
        self.extra_form = given.extra_form
        if self.extra_form is not None:
            V = self.state.ufl_function_space()
            self.extra(ufl.TrialFunction(V), ufl.TestFunction(V))

    def of(self, argument: str) -> str:
        """How errors call an argument."""
        return argument if self.name is None else f"{argument} of species {self.name!r}"

    def diffusion(self, u: Any, v: Any) -> list[ufl.Form]:
        return [] if self.diffusivity is None else [forms.diffusion(self.diffusivity, u, v)]

    def advection(self, u: Any, v: Any) -> list[ufl.Form]:
        form = forms.conservative_advection if self.conservative else forms.advection
        return [] if self.velocity is None else [form(self.velocity, u, v)]

    def robin(self, u: Any, v: Any) -> list[ufl.Form]:
        return [forms.robin(p.alpha, u, v, p.ds()) for p in self.boundary if p.alpha is not None]

    def extra(self, u: Any, v: Any) -> list[ufl.Form]:
        if self.extra_form is None:
            return []
        name = self.of("extra_form")
        form = self.extra_form(u, v) if functions.is_function(self.extra_form) else None
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
            raise TypeError(
                f"{name} must be a function of (u, v) that returns a bilinear UFL form, such as "
                "lambda u, v: 2 * u * v * ufl.dx."
            )
        return [self.domain._with_groups(form, name)]

    def _diffusivity(self, value: Any) -> Expr | None:
        absent = self.name is not None and isinstance(value, numbers.Real) and value == 0
        if value is None or absent:
            return None
        mesh, name = self.domain.mesh, self.of("diffusivity")
        dim = mesh.geometry.dim
        D = data.coefficient(value, self.domain, name, [(), (dim, dim)], 2)
        values = data.evaluate(D, mesh, basix.make_quadrature(mesh.basix_cell(), 3)[0])
        values = values[:1, :1] if isinstance(D, fem.Constant) else values
        with together(mesh.comm):
            lowest = values
            if D.ufl_shape and np.isfinite(values).all():
                # On a surface or a line, a tensor may vanish across it.
                index = dim - mesh.topology.dim
                spectrum = np.linalg.eigvalsh(values + values.swapaxes(-1, -2)) / 2
                negative = spectrum[..., 0] < -1e-12 * spectrum[..., -1]
                lowest = np.where(negative, spectrum[..., 0], spectrum[..., index])
            if not (np.isfinite(lowest) & (lowest > 0)).all():
                raise ValueError(
                    f"{name} is not elliptic: its smallest eigenvalue is {lowest.min():g}. Make it "
                    "positive (definite) everywhere, or leave it out for no diffusion."
                )
        return D

    def _nemytskii(self, value: Any, name: str, default: int) -> Expr:
        """f or b as a scalar expression in the symbols."""
        domain = self.domain
        if value is None:
            return ufl.as_ufl(default)
        if isinstance(value, dict):
            masks = data.indicators(value, domain, name)
            pieces = [self._nemytskii(v, f"{name}[{k!r}]", default) for k, v in value.items()]
            # A node between regions takes a share of each. Elsewhere a piece may be undefined.
            return sum(ufl.conditional(m > 0, m * p, 0) for m, p in zip(masks, pieces, strict=True))
        if not functions.is_function(value):
            return data.expression(value, domain, name, [()])
        names = functions.parameters(value, name, self._symbols)
        if set(names) <= {"x"}:
            return data.coefficient(value, domain, name, [()], 2)
        try:
            result = functions.call(value, names, self._symbols)
            if functions.needs_numbers(value, names):
                raise TypeError("it uses ==, != or a NumPy function, which mistake symbols")
        except Exception as error:
            raise TypeError(
                f"{name} must be written in UFL, but it failed on UFL symbols ({error}). Use "
                "ufl.sin, ufl.exp, ufl.max_value, ... in place of np.sin, math.exp, max, ..., "
                "and ufl.conditional and ufl.eq in place of `if` and ==."
            ) from error
        return data.expression(result, domain, name, [()])

    def _initial(self, value: Any) -> Expr | Sampled | None:
        name = self.of("initial")
        if hasattr(value, "mean") and hasattr(value, "observables"):
            raise TypeError(f"{name} is an ensemble. Pass its .mean, or the result of one run.")
        if hasattr(value, "final"):
            value = value.final
            if isinstance(value, dict):
                value = value[choice(self.name, f"{name}: the species", value)]
        if functions.is_function(value):
            names = functions.parameters(value, name, ("x", "t", "rng"))
            if "rng" in names:
                return Sampled(value, name, [()], names)
        if value is None:
            return None
        return data.datum(value, self.domain, name, [()], self._symbols["t"])

    def _shift(self, value: Any) -> float | None:
        """c₀, or None to find it from the discrete form."""
        name = self.of("garding_shift")
        if isinstance(value, str):
            choice(value, name, ["auto"])
            return None
        if number(value, name) < 0:
            raise ValueError(f"{name} = {value!r} is negative. Use 'auto', or a number from 0 up.")
        return float(value)
