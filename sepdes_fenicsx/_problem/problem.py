"""The stochastic PDE, stated in UFL and free of any choice of numerics."""

from collections.abc import Mapping

import ufl
from dolfinx.mesh import Mesh

from .. import forms
from .._errors import choice
from .._mesh import Domain, LocatedFacets, as_domain
from .._parallel import check_in, collective_call
from .boundary_conditions import Boundary, Noises
from .equations import ExtraForm
from .expressions.dependence import varies
from .expressions.rewriting import depends, weighted
from .expressions.symbols import Data, Expr
from .extra_forms import SystemForm
from .measurements import MeasuredValues
from .point_sources import Rates
from .species import Species
from .system_builder import build_equations


class Problem:
    """θ dX = (∇·D∇X − q·∇X + f(X)) dt + b(X) dW on a domain or a DOLFINx mesh.

    Data are numbers, UFL expressions, Functions, dicts by region, or functions whose parameters
    are chosen by name, as in `lambda x, t: ...`.

    Args:
        domain: An `sx.Domain`, or a DOLFINx mesh.
        capacity: θ, such as a porosity times a retardation, or a heat capacity ρc. By default 1.
        diffusivity: D, a positive scalar, or a tensor that may vanish in some directions. It may
            depend on t and u. Left out, there is no diffusion.
        velocity: q, which may depend on t. With a capacity it is the Darcy flux, and not the speed
            in the pores. Other data and observables may take it by the name `velocity`.
        advection: "convective" for q·∇X, or "conservative" for ∇·(qX).
        drift: f, a number or a function of any of u, x and t that returns UFL.
            It may hold first derivatives, `sx.integral` and `sx.convolve`, as may the other terms.
        flux: g, a vector given like f, which adds −∇·g.
        noise_flux: σ, given like f, which adds ∇·(σ dW⃗), with a copy of W for each direction.
        noise: the model of W, by name or as an instance. A list gives independent noises.
        noise_coefficient: b, given like f. The default is 1, or 0 with a noise_flux. With
            several noises, this and `noise_flux` may be lists with one entry for each.
        sources: {point: rate}, the mass that enters there in unit time. A rate may depend on t
            and u. `sx.Inflow(value)` gives the value of a well's water, or of the "recharge".
        boundary: {where: condition}, or one condition for all of it. The rest is Neumann(0).
            A Dirichlet condition may hold a region.
        initial: X at time 0: data, an earlier result, or a function of x and rng.
        garding_shift: c₀, which moves c₀X from A to f; "auto" for just enough to be coercive.
        calculus: "ito" or "stratonovich".
        extra_form: a function of (u, v) whose UFL form is added to a(u, v). For a system
            both are dicts by species.
        parameters: {name: value}. Data, terms and observables take these by name. A value is a
            number, a frozen SciPy distribution, a noise model for a Gaussian field, or an
            `OrnsteinUhlenbeck` process. All but the number are drawn for each path.
        given: {name: {point: value}}, the measurements that each draw of such a field honours.
        species: {name: Species} for a system, in place of all the above but `domain`,
            `calculus`, `extra_form`, `parameters` and `given`.

    Raises:
        TypeError: If an argument is of the wrong kind, or a term is not written in UFL.
        ValueError: If data have the wrong shape or sign, a boundary is unknown, or two conditions
            overlap.

    Example:
        >>> problem = sx.Problem(
        ...     sx.box(1.0, 8), diffusivity=0.1, drift=lambda u: -u, initial=1.0, noise="white"
        ... )
        >>> result = sx.Simulation(problem, dt=0.01).run(T=0.1, seed=1)
    """

    def __init__(
        self,
        domain: Domain | Mesh,
        *,
        diffusivity: Data = None,
        velocity: Data = None,
        advection: str = "convective",
        drift: Data = None,
        noise: Noises = None,
        noise_coefficient: Data = None,
        boundary: Boundary = None,
        initial: Data = None,
        garding_shift: float | str = 0.0,
        calculus: str = "ito",
        extra_form: ExtraForm | SystemForm | None = None,
        species: Mapping[str, Species] | None = None,
        flux: Data = None,
        noise_flux: Data = None,
        sources: Rates = None,
        capacity: Data = None,
        parameters: Mapping[str, object] | None = None,
        given: Mapping[str, MeasuredValues] | None = None,
    ) -> None:
        if isinstance(domain, Mesh):
            check_in(domain.comm)
        self.domain = as_domain(domain)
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
            extra_form=extra_form if species is None else None,
            flux=flux,
            noise_flux=noise_flux,
            sources=sources,
            capacity=capacity,
        )
        coupling = None if species is None else extra_form
        with collective_call(self.domain.mesh.comm):
            self.equations = build_equations(
                _all_species(species, scalar), self.domain, calculus, coupling, parameters, given
            )

    def bilinear_form(self, u: Expr, v: Expr, species: str | None = None) -> ufl.Form:
        """a(u, v) for trial and test functions; an automatic shift is left out.

        Args:
            u, v: The trial and the test function.
            species: The species whose form it is, in a system.

        Returns:
            The form in UFL, with the domain's weight.

        Raises:
            ValueError: If the form depends on parameters, on t or on the solution.
        """
        equations = {e.name or "u": e for e in self.equations.species}
        e = equations[choice(species or "u", "species", equations)]
        capacity = 1 if e.capacity is None else e.capacity
        terms = [e.shift * forms.mass(capacity * u, v)] if e.shift else []
        for part in e.boundary:
            if (alpha := e.alpha(part)) is not None:
                terms.append(forms.robin(alpha, u, v, self.domain.ds(LocatedFacets(part.facets))))
        terms = [*e.diffusion(u, v), *e.advection(u, v), *e.extra(u, v), *terms]
        terms = [*(weighted(term, e.weight) for term in terms), *e.dilution(u, v)]
        takes_species = e.diffusivity is not None and any(
            depends(e.diffusivity, other.u) for other in equations.values()
        )
        if takes_species or varies(*terms):
            raise ValueError(
                "This problem has no one bilinear form, since it depends on parameters, on t or "
                "on the solution. Build a Problem with fixed values in their place."
            )
        return sum(terms, ufl.Form([]))


def _all_species(species: object, scalar: Species) -> dict[str | None, Species]:
    if species is None:
        return {None: scalar}
    if not isinstance(species, Mapping) or not species:
        raise TypeError(f"species must be a dict {{name: sx.Species(...)}}, but is {species!r}.")
    for name, given in species.items():
        if not isinstance(name, str) or name in ("", "x", "t"):
            raise ValueError(f"A species cannot be called {name!r}. Use a string, but not x or t.")
        if not isinstance(given, Species):
            raise TypeError(f"species[{name!r}] must be an sx.Species(...), but is {given!r}.")
    for keyword, value in vars(scalar).items():
        default = getattr(Species, keyword)
        if value is not default and not (isinstance(value, str | int | float) and value == default):
            raise ValueError(f"With species=, give {keyword} to each sx.Species, not to Problem.")
    return dict(species)
