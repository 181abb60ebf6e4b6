"""From a name or an instance to its findings."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from threadpoolctl import threadpool_limits

from .. import _registry
from .._contracts import Plugin
from . import _backends, _integrators, _noise
from ._findings import Check, Finding, run

_CHECKS: dict[str, Callable[[Any], Iterable[Check]]] = {
    "integrator": _integrators.checks,
    "noise": _noise.checks,
    "backend": _backends.checks,
}


def create(kind: str, plugin: Plugin | str, options: dict[str, object]) -> Plugin:
    """The instance to check. A name gets its class's `example` options, then the given ones."""
    if isinstance(plugin, str):
        example = _registry.load(kind, plugin).example
        plugin = _registry.create(kind, plugin, {**example, **options})
    elif options:
        raise TypeError(f"Options go with a name. Pass {', '.join(options)} to the class instead.")
    return _registry.resolve(kind, plugin)


def findings(kind: str, plugin: Plugin) -> Iterator[Finding]:
    with threadpool_limits(1):  # The matrices are tiny, and threads only wait for each other.
        yield from run(_CHECKS[kind](plugin))


def verdict(kind: str, plugin: Plugin, found: list[Finding]) -> str:
    failures, ran = sum(f.failed for f in found), sum(f.passed is not None for f in found)
    outcome = f"failed {failures} of" if failures else "passed all"
    return f"The {kind} {_registry.label(plugin)!r} {outcome} {ran} checks."


def check(kind: str, plugin: Plugin | str, options: dict[str, object]) -> str:
    plugin = create(kind, plugin, options)
    found = list(findings(kind, plugin))
    failures = [finding for finding in found if finding.failed]
    report = "\n".join([verdict(kind, plugin, found), *map(str, failures or found)])
    if failures:
        raise AssertionError(report)
    return report
