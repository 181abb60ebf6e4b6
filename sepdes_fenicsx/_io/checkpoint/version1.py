"""Whether a checkpoint of format version 1 belongs to a call, and what has been corrected since.

That version probed the discrete problem: each part was applied to fixed pseudo-random vectors and
summed with pseudo-random weights. The probes here must stay as they are.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import ufl

from ..._discretization import ObservableSet
from ..._linalg import Block, block_diagonal
from ..._parallel import global_sum
from ..._problem import TIME_TOLERANCE, switches
from ..._stepping import BlockStepper, Scheme
from .identity import other_setting
from .version1_matrices import released_stiffness

type Probe = list[list[float]]
"""Sums, and the sizes that their rounding errors scale with."""

OPERATOR = "diffusivity, velocity, Robin coefficient or extra_form"


def compare(
    saved: dict[str, Any],
    exact: dict[str, Any],
    scheme: Scheme,
    steps: int,
    observables: ObservableSet,
) -> tuple[str | None, list[str]]:
    """The first thing that differs, if any, and the corrections that bear on this call."""
    name, options = exact["integrator"]
    # It held options that are plain values alone, and none that came later.
    known = {key: options.get(key) for key in saved["exact"]["integrator"][1]}
    if reason := other_setting(saved["exact"], exact | {"integrator": [name, known]}):
        return reason, []
    old, model = saved["probes"], scheme.model
    shifts, species = old["garding_shift"][0], model.equations.species
    if any(e.sources for e in species):
        return "another problem (it has no sources)", []
    corrected, excused = _corrected(scheme, steps, observables)
    for e, before, now in zip(species, shifts, model.linear.shifts, strict=True):
        if e.shift is not None and before != now:
            return "another problem (its garding_shift differs)", []
        if abs(before - now) > 0.01 * now:
            corrected.append("the automatic garding_shift")
    for key, candidates in _probes(scheme, steps, observables, shifts).items():
        sums, sizes = np.swapaxes(candidates, 0, 1)
        fits = len(old[key][0]) == sums.shape[1]
        close = np.abs(old[key][0] - sums) <= 1e-8 * sizes if fits else np.zeros((1, 1), bool)
        if not close.any(axis=0).all():
            if key not in excused:
                return f"another problem (its {key} differs)", []
            corrected.append(f"{excused[key]}, which hides any change of the {key}")
        elif key == OPERATOR and not close[0].all():
            corrected.append(f"discretization={model.settings['discretization']!r}")
    return None, corrected


def _corrected(
    scheme: Scheme, steps: int, observables: ObservableSet
) -> tuple[list[str], dict[str, str]]:
    """What has changed for this call; and for probes that a correction may change, its name."""
    equations, kind = scheme.model.equations, scheme.model.settings["discretization"]
    corrected, excused = list[str](), dict[str, str]()
    terms = [term for e in equations.species for term in (e.drift, *e.noise_expressions)]
    if any(switches(term, equations.time) for term in terms) or _jumps(scheme, steps):
        corrected.append("terms and data that switch at the start of a step")
    for e in equations.species:
        flows = [] if e.velocity is None else ufl.algorithms.extract_coefficients(e.velocity)
        if any(hasattr(q, "pressure") and q.ufl_element().degree > 1 for q in flows):
            excused |= dict.fromkeys([OPERATOR, "boundary"], "darcy on warped or curved cells")
        fluxes = [part for part in e.boundary if not part.dirichlet]
        if kind in ("upwind", "fv") and (e.velocity is not None or e.extra_form):
            keys = ["boundary"] * any(part.g is not None for part in fluxes)
            keys += [OPERATOR] * (kind == "fv" and any(part.alpha is not None for part in fluxes))
            excused |= dict.fromkeys(keys, f"flux conditions at an inflow with {kind!r}")
        kinds = (ufl.classes.Sqrt, ufl.classes.Power)
        roots = any(ufl.algorithms.extract_type(b, kinds) for b in e.noise_expressions)
        if roots and (e.stratonovich or "commuting-noise" in scheme.integrator.needs):
            corrected.append(limit := "b ∂ᵤb where b = 0")
            excused |= {"drift or calculus": limit} if e.stratonovich else {}
    derivative = ufl.classes.CompoundDerivative
    if kind == "fv" and any(ufl.algorithms.extract_type(f, derivative) for f in observables.forms):
        excused["observe"] = "gradients in observables with 'fv'"
    return corrected, excused


def _jumps(scheme: Scheme, steps: int) -> bool:
    """Whether some boundary data differ between an end of a step and its inside."""
    linear, found = scheme.model.linear, False
    for k in range(steps if linear.may_jump else 0):
        start, end, _ = scheme.grid.step(k)
        times = [start, end, start + TIME_TOLERANCE * end, end - TIME_TOLERANCE * end]
        for data in linear.boundary:
            values = np.array([data.at(t) for t in times])
            found |= not np.allclose(
                values[:2], values[2:], 0, 1e-3 * np.abs(values).max(initial=0)
            )
    return linear.M.comm.allreduce(found) > 0


@np.errstate(all="ignore")
def _probes(
    scheme: Scheme, steps: int, observables: ObservableSet, shifts: list[float]
) -> dict[str, list[Probe]]:
    """For each part, the probes that it may have had."""
    model, linear, unknowns = scheme.model, scheme.model.linear, scheme.model.unknowns
    ids, rows, count = unknowns.nodes.ids, unknowns.rows, len(unknowns.names)
    weights = np.concatenate([(ids >> 3 * i) % 1009 / 1009 - 0.3 for i in range(count)])
    spread = np.outer(10 ** (weights - 0.2), [0.6, 1.0, 1.9, -1.0])
    block = BlockStepper(scheme, 0, range(4))
    dW = model.increments(0, range(4), range(scheme.draws), scheme.grid.noise_dt(0))
    changes = zip(model.equations.species, shifts, linear.shifts, strict=True)
    back = {e.u: before - now for e, before, now in changes}
    drift = block.system.pointwise(lambda f, u: f + back[u] * u)

    def probe(blocks: Iterable[Block]) -> Probe:
        terms = (np.nan_to_num(weights[:, None] * b[:rows], False, 0, 0, 0) for b in blocks)
        sums = np.concatenate([[t.sum(axis=0), np.abs(t).sum(axis=0)] for t in terms], axis=1)
        return global_sum(unknowns.comm, sums).tolist()

    def times(count: int) -> np.ndarray:
        return scheme.grid.times(np.unique(np.linspace(0, steps, count).round()))

    def states(earlier: float = 0.0) -> Iterator[tuple[float, Block]]:
        """Values near the initial ones at many times, and then of many sizes."""
        for t, values in itertools.chain(
            ((t, spread) for t in times(33)),
            ((0.0, block.nodal * (1 + k * spread)) for k in (0.01, -0.1)),
            ((0.0, spread * 10.0**k) for k in range(-6, 5)),
        ):
            yield t - earlier * (t + 1e-200), np.concatenate([values, block.u[rows:]])

    observed = np.nan_to_num([observables(t, z) for t, z in states()], True, 0, 0, 0)
    sizes = np.broadcast_to(np.abs(observed).max(axis=2, keepdims=True), observed.shape)
    data = (
        np.concatenate([np.column_stack([b.fixed, *b.at(t)]) for b in linear.boundary])
        for t in times(129 if linear.timed else 1)
    )
    stiffnesses, kind, V = [linear.K], str(model.settings["discretization"]), unknowns.nodes.V
    if kind in ("lumped", "upwind"):
        stiffnesses += [
            block_diagonal([released_stiffness(e, V, kind) for e in model.equations.species])
        ]
    sides = (0.0, 3 * TIME_TOLERANCE)  # A term that switches at t was taken on either side of it.
    return {
        OPERATOR: [probe([K @ spread]) for K in stiffnesses],
        "boundary": [probe(data)],
        "initial": [probe([block.u])],
        "drift or calculus": [probe(drift(t, z) for t, z in states(s)) for s in sides],
        "noise or noise_coefficient": [
            probe(block.system.noise(t, z, dW) for t, z in states(s)) for s in sides
        ],
        "observe": [[observed.ravel().tolist(), sizes.ravel().tolist()]],
    }
