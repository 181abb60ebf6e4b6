"""Translates the names in the argument `record` into species and noises."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._discretization import DiscreteModel

type Record = bool | str | Sequence[str] | None


class RecordedQuantity(NamedTuple):
    """A species or a noise, by its number."""

    is_noise: bool
    number: int


def recorded_quantities(
    record: Record, model: DiscreteModel, to_file: bool
) -> dict[str, RecordedQuantity]:
    """The quantities by name. W stands for all noises inside the domain.

    W_a is the noise of the species a. If that has several, they are W_a_0, W_a_1 and so on.
    """
    names = [name or "u" for name in model.unknowns.names]
    species = {name: RecordedQuantity(False, i) for i, name in enumerate(names)}
    if record is None or isinstance(record, bool | np.bool_):
        return species if record or to_file else {}
    asked = [record] if isinstance(record, str) else record
    if not isinstance(asked, list | tuple) or not all(isinstance(name, str) for name in asked):
        raise TypeError(
            f"record must be True or a list of names such as {[names[0], 'W']}, but is {record!r}."
        )
    if to_file and not asked:
        raise ValueError("record is empty, so record_to has nothing to hold. Name a species.")
    noises, known = dict[str, RecordedQuantity](), dict[str, dict[str, RecordedQuantity]]()
    for name, own in zip(names, model.equations.noise_indices, strict=True):
        keys = [f"W_{name}_{j}" if len(own) > 1 else f"W_{name}" for j in range(len(own))]
        of_species = {key: RecordedQuantity(True, k) for key, k in zip(keys, own, strict=True)}
        known |= {f"W_{name}": of_species} if own else {}
        noises |= of_species
    known |= {name: {name: quantity} for name, quantity in (noises | species).items()}
    if noises and "W" not in known:
        several = len(set(noises.values())) > 1
        known["W"] = noises if several else {"W": RecordedQuantity(True, 0)}
    found = dict[str, RecordedQuantity]()
    for name in asked:
        if name not in known:
            no_noise = "this problem has no noise inside the domain"
            why = no_noise if name == "W" else "that is no species or noise"
            raise ValueError(f"record has {name!r}, but {why}. Use any of {sorted(known)}.")
        found |= known[name]
    for term in (term for e in model.equations.species for term in e.noise_terms):
        k = model.equations.noises.index(term.noise)
        if term.flux is not None and RecordedQuantity(True, k) in found.values():
            raise ValueError(
                "record cannot hold the noise of a noise_flux, which has a copy for each direction "
                "and lives inside the cells. Record the species alone."
            )
    return found
