"""Checks that an integrator which is declared `replayable` gives the same paths in a replay."""

from collections.abc import Iterator

import numpy as np

from .. import _registry
from .._contracts import Integrator
from .._stepping import BlockStepper, ReplayCache, Scheme
from . import _reference_equations
from ._findings import SEED, Finding

STEPS, PATHS = 1024, range(3)


def check(integrator: Integrator) -> Iterator[Finding]:
    dt, backend = _reference_equations.T / STEPS, _registry.backend("dense")
    scheme = Scheme(_reference_equations.replayable(), integrator, backend, dt, dt)
    never, at_once = ReplayCache(patience=np.inf), ReplayCache(patience=0)
    in_python, replayed = (BlockStepper(scheme, SEED, PATHS, replays=r) for r in (never, at_once))
    in_python.advance_to(STEPS)
    replayed.advance_to(STEPS)
    [replay] = at_once.replays.values()
    gap = np.abs(replayed.u - in_python.u).max()
    measured = f"that {replay.refusal}" if replay.refusal else f"a difference of {gap:.2g}"
    claim = "the same operations in every step, as `replayable` declares"
    yield Finding("replay", replay.is_verified and gap == 0, claim, measured)
