"""Boundary conditions, and the facets that they hold on."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import ufl

from .._contracts import Noise
from .._mesh import (
    Domain,
    Where,
    condition_facets,
    facet_entities,
    is_region,
    marked_volume_fraction,
)
from .._parallel import share_errors, warn
from .data.conversion import boundary_coefficient, datum
from .data.numpy_data import NumpyData
from .expressions.symbols import Data, Expr, ProblemSymbols

type Noises = Noise | str | Sequence[Noise | str] | None


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The condition X = g, on a boundary or throughout a region.

    Args:
        g: Data, which may depend on x and t.

    Example:
        >>> ends = {"left": sx.Dirichlet(1.0), "right": sx.Dirichlet(lambda t: ufl.sin(t))}
        >>> problem = sx.Problem(sx.box(1.0, 8), diffusivity=0.1, boundary=ends)
    """

    g: Data


@dataclass(frozen=True, eq=False)
class Neumann:
    """The boundary condition D∇X·n = g, with the outer normal n: a positive g flows in.

    Args:
        g: The diffusive flux that enters. It may depend on x, t, u and the other species.
        noise: A model of W, or a list of them, which adds b dW/dt to g. Each part of the boundary
            has its own W.
        noise_coefficient: b, given like g. The default is 1.

    Example:
        >>> radiation = sx.Neumann(lambda u: 5.67e-8 * (300**4 - u**4))
        >>> problem = sx.Problem(sx.box(1.0, 8), diffusivity=20.0, boundary={"right": radiation})
    """

    g: Data = 0.0
    noise: Noises = None
    noise_coefficient: Data = None


@dataclass(frozen=True, eq=False)
class Robin:
    """The boundary condition D∇X·n + αX = g, with the outer normal n.

    Args:
        alpha: α, data of either sign, which may depend on x and t.
        g: Data, which may depend on x, t, u and the other species. For an exchange with
            surroundings at the value X₀, it is αX₀.
        noise, noise_coefficient: As for `Neumann`.

    Example:
        >>> cooled = sx.Robin(alpha=8.0, g=8.0 * 20)
        >>> problem = sx.Problem(sx.box(1.0, 8), diffusivity=1.4, boundary=cooled)
    """

    alpha: Data
    g: Data = 0.0
    noise: Noises = None
    noise_coefficient: Data = None


@dataclass(frozen=True, eq=False)
class TotalFlux:
    """The boundary condition (D∇X − qX)·n = g: all the mass that enters, by flow and diffusion.

    Args:
        g: Data, which may depend on x, t, u and the other species. 0 is a closed wall.
        noise, noise_coefficient: As for `Neumann`.

    Example:
        >>> settling = sx.Problem(
        ...     sx.box(1.0, 8), diffusivity=0.1, velocity=-1.0, boundary=sx.TotalFlux(0)
        ... )
    """

    g: Data = 0.0
    noise: Noises = None
    noise_coefficient: Data = None


@dataclass(frozen=True, eq=False)
class Inflow:
    """Water that enters carries this value, and water that leaves takes the local one.

    As a boundary condition, that is (D∇X − qX)·n = −value q·n where q·n < 0, and D∇X·n = 0
    elsewhere. In `sources`, it gives the value of a well's water, or of the "recharge".

    Args:
        value: Data, which may depend on x and t. At a well, it may depend on t and the species.

    Example:
        >>> column = sx.Problem(
        ...     sx.box(1.0, 8), diffusivity=0.1, velocity=1.0, boundary=sx.Inflow(1.0)
        ... )
    """

    value: Data


type Condition = Dirichlet | Neumann | Robin | TotalFlux | Inflow
type Boundary = Condition | dict[Where | None, Condition] | None
type StateTerm = Callable[[Data, str], Expr | None]
"""From data and their name to an expression in the species, or None if they take no species."""


@dataclass(frozen=True, eq=False)
class HeldRegion:
    """A Dirichlet condition on the `cells` of a region, which include ghosts."""

    name: str
    cells: np.ndarray
    g: Expr | NumpyData | None


@dataclass(frozen=True, eq=False)
class BoundaryPart:
    """A boundary condition with its facets. A flux condition without `alpha` is Neumann's.

    `advective` marks the conditions that count what the flow carries, whose α is given by the
    velocity. Data that depend on the species or on a process are in `g_of_state`, and add to `g`.
    The `noise` and the `noise_coefficient` are as the user gave them.
    """

    name: str
    facets: np.ndarray
    entities: np.ndarray
    dirichlet: bool
    alpha: Expr | None
    g: Expr | NumpyData | None
    advective: Literal["total flux", "inflow"] | None = None
    g_of_state: Expr | None = None
    noise: Noises = None
    noise_coefficient: Data = None

    @property
    def has_data(self) -> bool:
        return self.g is not None or self.g_of_state is not None or self.noise is not None

    def argument_name(self, keyword: str) -> str:
        return f"{keyword} of {self.name}"

    def ds(self, degree: int | None = None) -> ufl.Measure:
        # Every part is number 1 of its own measure, so all parts share their compiled forms.
        subdomain = [(1, self.entities)]
        metadata = {} if degree is None else {"quadrature_degree": degree}
        return ufl.Measure("ds", subdomain_data=subdomain, subdomain_id=1, metadata=metadata)

    def ds_for(self, v: Expr) -> ufl.Measure:
        """The measure of its terms. Those of an inflow share one rule, so that they can cancel."""
        is_inflow = self.advective == "inflow"
        return self.ds(2 * v.ufl_element().embedded_superdegree + 4 if is_inflow else None)


def locate_conditions(
    boundary: Boundary, domain: Domain, symbols: ProblemSymbols, name: str, state_term: StateTerm
) -> tuple[list[BoundaryPart], list[HeldRegion]]:
    """The user's conditions, located and checked. Neumann(0) holds elsewhere."""
    if boundary is None:
        return [], []
    regions = []
    conditions = boundary if isinstance(boundary, dict) else {None: boundary}
    found: list[tuple[Condition, BoundaryPart]] = []
    numbering = domain.mesh.topology.index_map(domain.mesh.topology.dim - 1)
    part_of_facet = np.full(numbering.size_local + numbering.num_ghosts, -1, np.int32)
    for where, condition in conditions.items():
        label = name if where is None else f"{name}[{getattr(where, '__name__', where)!r}]"
        if not isinstance(condition, Dirichlet | Neumann | Robin | TotalFlux | Inflow):
            raise TypeError(
                f"{label} = {condition!r} is no boundary condition. Use sx.Dirichlet(g), "
                "sx.Neumann(g), sx.Robin(alpha, g), sx.TotalFlux(g) or sx.Inflow(value)."
            )
        if isinstance(condition, Dirichlet) and where is not None and is_region(domain, where):
            regions.append(_held_region(condition, domain.cells(where), domain, symbols, label))
            continue
        facets = condition_facets(domain, where, label)
        marked = marked_volume_fraction(domain.mesh, where) if callable(where) else 0
        if isinstance(condition, Dirichlet) and 0.1 < marked < 1:
            message = (
                f"The marker of {label} also matches the interior facets in {marked:.0%} of the "
                "mesh. The value is held on the boundary alone. Narrow the marker to that; to hold "
                "a region, name it in the Domain's regions, and use that name."
            )
            warn(domain.mesh.comm, message)
        earlier = part_of_facet[facets]
        with share_errors(domain.mesh.comm):
            for other, part in (found[i] for i in np.unique(earlier[earlier >= 0])):
                if not _are_equal(condition, other):
                    raise ValueError(
                        f"{label} and {part.name} overlap, with different conditions. Give each "
                        "facet one condition: drop one, or narrow it with a marker function."
                    )
        facets = facets[earlier < 0].astype(np.int32)
        part_of_facet[facets] = len(found)
        found.append((condition, _part(condition, facets, domain, symbols, label, state_term)))
    return [part for _, part in found], regions


def _part(
    condition: Condition,
    facets: np.ndarray,
    domain: Domain,
    symbols: ProblemSymbols,
    name: str,
    state_term: StateTerm,
) -> BoundaryPart:
    part = BoundaryPart(name, facets, facet_entities(domain.mesh, facets), False, None, None)
    match condition:
        case Dirichlet(g):
            return replace(part, dirichlet=True, g=_data(g, domain, f"g of {name}", symbols))
        case Inflow(value):
            return replace(
                part, advective="inflow", g=_data(value, domain, f"value of {name}", symbols)
            )
        case Robin(alpha):
            part = replace(
                part,
                alpha=boundary_coefficient(
                    alpha, domain, f"alpha of {name}", facets, symbols.operator
                ),
            )
        case TotalFlux():
            part = replace(part, advective="total flux")
    part = replace(part, noise=condition.noise, noise_coefficient=condition.noise_coefficient)
    if (g := state_term(condition.g, f"g of {name}")) is not None:
        return replace(part, g_of_state=g)
    return replace(part, g=_data(condition.g, domain, f"g of {name}", symbols))


def _held_region(
    condition: Dirichlet, cells: np.ndarray, domain: Domain, symbols: ProblemSymbols, name: str
) -> HeldRegion:
    g = _data(condition.g, domain, f"g of {name}", symbols)
    if isinstance(g, NumpyData) and "t" in g.parameters:
        raise ValueError(f"{g.name} holds a region and depends on t, so it must be written in UFL.")
    return HeldRegion(name, cells, g)


def _data(
    value: Data, domain: Domain, name: str, symbols: ProblemSymbols
) -> Expr | NumpyData | None:
    is_zero = isinstance(value, numbers.Real) and value == 0
    return None if is_zero else datum(value, domain, name, [()], symbols.data)


def _are_equal(first: Condition, second: Condition) -> bool:
    if getattr(first, "noise", None) is not None:  # Each part has a noise of its own.
        return False
    return type(first) is type(second) and all(
        a is b or (isinstance(a, numbers.Real) and isinstance(b, numbers.Real) and a == b)
        for a, b in zip(vars(first).values(), vars(second).values(), strict=True)
    )
