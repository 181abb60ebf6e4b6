"""Checks the measurements that a random field is conditioned on, and locates them in the mesh."""

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass

from .._errors import number
from .._mesh import Domain, LocatedPoint, PointLocator, coordinates

type MeasuredValues = Mapping[float, float] | Mapping[tuple[float, ...], float]


@dataclass(frozen=True, eq=False)
class Measurements:
    """The `values` of a field at some `places`. Errors call them by their `name`."""

    name: str
    places: list[LocatedPoint]
    values: list[float]

    @property
    def by_point(self) -> dict[tuple[float, ...], float]:
        return {place.point: value for place, value in zip(self.places, self.values, strict=True)}


def locate_measurements(given: object, domain: Domain, name: str) -> Measurements | None:
    """The user's {point: value}, if it has any, sorted by the points. Collective."""
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f"{name} must be a dict such as {{(0.5, 2.0): 1.3}}, but is {reprlib.repr(given)}. "
            "From arrays, make one with dict(zip(map(tuple, points), values))."
        )
    if not given:
        return None
    pairs = sorted(
        (coordinates(key, f"Each key of {name}"), number(value, f"The value of {name} at {key}"))
        for key, value in given.items()
    )
    locate = PointLocator(domain)
    places = [locate(point, f"A point of {name}") for point, _ in pairs]
    return Measurements(name, places, [value for _, value in pairs])
