"""Checks that an integrator keeps the rules of blocks, of memory and of binding."""

import copy
import functools
from collections.abc import Callable, Iterator

import numpy as np

from .._contracts import Integrator
from .._linalg import Block
from ._case import Case
from ._findings import Check, Finding, agreement, unchanged

FACTOR, STEPS, PATHS = 8, 6, range(3)


def checks(
    integrator: Integrator, case: Callable[[], Case], other: Callable[[], Case]
) -> Iterator[Check]:
    """They take a few steps of the `case`. The `other` one is bound in between."""
    yield "independent paths", lambda: _independence(integrator, case())
    yield "inputs unchanged", lambda: _inputs(integrator, case())
    yield "memory", lambda: _memory(integrator, case())
    yield "separate binds", lambda: _binds(integrator, case(), other())


def _independence(integrator: Integrator, case: Case) -> Iterator[Finding]:
    alone = np.hstack([_short_run(integrator, case, range(p, p + 1)) for p in PATHS])
    claim = "the same path alone as in a block"
    yield _same("independent paths", claim, case, _short_run(integrator, case), alone)


def _inputs(integrator: Integrator, case: Case) -> Iterator[Finding]:
    batch, given, copies = case.start(integrator, FACTOR, PATHS), [], []
    for _ in range(STEPS):
        noise = case.next_noise(batch)
        given += [batch.u, dW := noise.dW()]
        copies += [batch.u.copy(), dW.copy()]
        batch.advance(dW, noise)
    yield unchanged("u and dW", given, copies)


def _memory(integrator: Integrator, case: Case) -> Iterator[Finding]:
    start = functools.partial(case.start, integrator, FACTOR, PATHS)
    straight, first = _short_run(integrator, case), start()
    case.advance(first, STEPS // 2)
    shapes = {key: np.shape(value) for key, value in first.system.state.items()}
    savable = (first.u.shape, first.u.shape[1:])
    passed = all(isinstance(key, str) and shape in savable for key, shape in shapes.items())
    expected = f"system.state to map strings to arrays of shape {savable[0]} or {savable[1]}"
    yield Finding("state can be saved", passed, expected, str(shapes or "no state"))

    # As after a checkpoint: a new bind, with other paths run in between.
    saved = copy.deepcopy((first.u, first.index, first.system.state))
    resumed = start()
    _short_run(integrator, case, range(len(PATHS), 2 * len(PATHS)))
    resumed.u, resumed.index = saved[:2]
    resumed.system.state.update(saved[2])
    claim = "the same path when resumed from u and system.state alone"
    yield _same("memory", claim, case, case.advance(resumed, STEPS), straight)


def _binds(integrator: Integrator, case: Case, other: Case) -> Iterator[Finding]:
    """A study binds one instance to several steps and meshes, and takes their steps in turn."""
    alone, first = _short_run(integrator, case), case.start(integrator, FACTOR, PATHS)
    other.advance(other.start(integrator, 3, PATHS), STEPS)
    claim = "the same path after a bind to another equation and step (keep nothing on self)"
    yield _same("separate binds", claim, case, case.advance(first, STEPS), alone)


def _short_run(integrator: Integrator, case: Case, paths: range = PATHS) -> Block:
    return case.advance(case.start(integrator, FACTOR, paths), STEPS)


def _same(name: str, claim: str, case: Case, found: Block, wanted: Block) -> Finding:
    sizes = case.sizes(wanted)
    return agreement(name, claim, found / sizes, wanted / sizes, 1e-6)
