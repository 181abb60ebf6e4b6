"""Finds plugins through entry points, and loads only the one that is asked for."""

import functools
import inspect
import os
import sys
import weakref
from importlib.metadata import EntryPoint, EntryPoints, entry_points
from typing import Any

from ._contracts import Backend, Integrator, Noise, Plugin, is_patched
from ._errors import PluginError

KINDS: dict[str, tuple[str, type[Plugin]]] = {
    "integrator": ("sepdes_fenicsx.integrators", Integrator),
    "noise": ("sepdes_fenicsx.noise", Noise),
    "backend": ("sepdes_fenicsx.backends", Backend),
}
NEEDS = {
    "integrator": ("commuting-noise", "vanishing-noise"),
    "noise": (),
    "backend": ("whole-mesh", "one-thread"),
}
OWN_PACKAGE = "sepdes-fenicsx"
_CREATED_NAMES: dict[int, str] = {}  # By id, since a plugin may be frozen and have no hash.


def integrator(name: str, /, **options: object) -> Integrator:
    """Creates a time integrator, for `Simulation`.

    These are built in. The `help` of an integrator, or `sepdes plugins NAME`, explains its options.

    - `setdm1()`: exponential Euler with the drift integrated exactly. It is the default.
    - `setdm0()`: the plainest exponential Euler scheme.
    - `setdm-phi1()`: exponential Euler with φ₁ on the noise too.
    - `convolution(moments=None)`: keeps the variance of modes that decay within a step.
    - `etd-rk2(moments=None)`: as `convolution`, and of second order in the drift.
    - `shark(moments=None)`: as `etd-rk2`, and of strong order 3/2 with smooth additive noise.
    - `milstein()`: of strong order 1 with multiplicative noise that commutes.
    - `heun()`: for Stratonovich noise whose coefficient holds a gradient or a nonlocal term.
    - `positive-splitting()`: keeps the solution from becoming negative.
    - `tamed(taming='jacobian')`: for drifts that grow faster than linearly.
    - `rosenbrock()`: linearises the drift at each step, for stiff reactions.
    - `implicit(tol=1e-08)`: drift-implicit Euler, for stiff reactions.
    - `semi-implicit()`: Euler–Maruyama, implicit in A.

    Args:
        name: that of an installed integrator. The command `sepdes plugins` lists them all.
        options: the integrator's own options.

    Returns:
        The integrator, which any number of simulations may share.

    Raises:
        PluginError: if the name or an option is unknown, or the plugin fails to load.

    Example:
        >>> sx.integrator("etd-rk2", moments=4)
        EtdRk2(moments=4)
    """
    return create("integrator", name, options)


def noise(name: str, /, **options: object) -> Noise:
    """Creates a model of the noise W, for `Problem` or `draw`.

    These are built in. The `help` of a model, or `sepdes plugins NAME`, explains its options.

    - `matern(length=None, smoothness=1.0, variance=1.0)`: a stationary field on any mesh.
    - `gaussian-spectrum(gamma=1.0, lengths=None, modes=None)`: smooth noise in a box.
    - `power-spectrum(r=None, modes=None)`: rough noise in a box.
    - `cosine(eigenvalues, modes=None)`: your own spectrum in a box.
    - `modes(functions, eigenvalues=None)`: a sum of your own functions.
    - `kernel(covariance, fraction=0.99)`: any covariance function.
    - `white()`: space-time white noise.

    Args:
        name: that of an installed model. The command `sepdes plugins` lists them all.
        options: the model's own options.

    Returns:
        The model, which is not tied to a mesh.

    Raises:
        PluginError: if the name or an option is unknown, or the plugin fails to load.

    Example:
        >>> sx.noise("matern", length=0.1)
        Matern(length=0.1, smoothness=1.0, variance=1.0)
    """
    return create("noise", name, options)


def backend(name: str, /, **options: object) -> Backend:
    """Creates a backend, which applies the matrix exponential for a `Simulation`.

    These are built in. The `help` of a backend, or `sepdes plugins NAME`, explains its options.

    - `auto(tol=1e-08)`: chooses the cheapest valid method. It is the default.
    - `rational(tol=1e-08)`: a polynomial in a resolvent, for stiff steps and fine meshes.
    - `leja(tol=1e-08)`: interpolation at Léja points, which needs only products with A.
    - `krylov(tol=1e-08, dimension=30)`: Arnoldi's process, also where A differs by path.
    - `slepc(tol=1e-08)`: SLEPc's Krylov exponential.
    - `dense(tol=1e-08)`: dense matrices, for small meshes.

    Args:
        name: that of an installed backend. The command `sepdes plugins` lists them all.
        options: the backend's own options.

    Returns:
        The backend, which any number of simulations may share.

    Raises:
        PluginError: if the name or an option is unknown, or the plugin fails to load.

    Example:
        >>> sx.backend("krylov", tol=1e-6)
        Krylov(tol=1e-06, dimension=30)
    """
    return create("backend", name, options)


def resolve(kind: str, value: object) -> Any:
    """A plugin, from its name or an instance."""
    plugin = create(kind, value, {}) if isinstance(value, str) else value
    base = KINDS[kind][1]
    if not isinstance(plugin, base):
        raise TypeError(
            f"{kind} must be a name or an instance of sx.{base.__name__}, but is {value!r}. "
            f"Use sx.{kind}(name, ...), or call the class to get an instance."
        )
    _check_declared_needs(kind, plugin.needs, type(plugin).__name__)
    return plugin


def label(plugin: Plugin) -> str:
    """The name that the user knows the plugin by."""
    if name := _CREATED_NAMES.get(id(plugin)):
        return name
    return next((p.name for p in _points_to(_target(plugin))), type(plugin).__name__)


def is_built_in(plugin: Plugin) -> bool:
    """Whether this package provides its class. A user's subclass or `bind` does not count."""
    return _is_own_target(_target(plugin)) and not is_patched(plugin)


@functools.cache
def _is_own_target(target: str) -> bool:
    return any(package(p) == OWN_PACKAGE for p in _points_to(target))


def _target(plugin: Plugin) -> str:
    """Its class, as an entry point names it."""
    return f"{type(plugin).__module__}:{type(plugin).__qualname__}"


def _points_to(target: str) -> list[EntryPoint]:
    return [p for group, _ in KINDS.values() for p in _entry_points(group) if p.value == target]


def installed(kind: str) -> dict[str, list[EntryPoint]]:
    """The entry points of a kind by name, none of them loaded."""
    by_name: dict[str, list[EntryPoint]] = {}
    for point in sorted(_entry_points(KINDS[kind][0]), key=lambda p: (p.name, package(p))):
        by_name.setdefault(point.name, []).append(point)
    return by_name


def _entry_points(group: str) -> EntryPoints:
    """Reading them takes milliseconds, so it is done again only if the search path has changed."""
    folders = tuple((os.path.abspath(folder), _modification_time(folder)) for folder in sys.path)
    return _read_entry_points(folders, tuple(map(id, sys.meta_path))).select(group=group)


@functools.lru_cache(1)
def _read_entry_points(*_search_path: object) -> EntryPoints:
    groups = {group for group, _ in KINDS.values()}
    return EntryPoints(point for point in entry_points() if point.group in groups)


def _modification_time(folder: str) -> int | None:
    """Installing or removing a package changes that of its folder."""
    try:
        return os.stat(folder or ".").st_mtime_ns
    except OSError:
        return None


def package(point: EntryPoint) -> str:
    """The name of the distribution that provides the entry point."""
    return point.dist.name if point.dist else point.module


def load(kind: str, name: str) -> type[Plugin]:
    """The plugin class that is installed under this name."""
    if isinstance(name, str) and name not in installed(kind):
        _read_entry_points.cache_clear()  # A package's list may have been rewritten in place.
    known = installed(kind)
    if not isinstance(name, str) or name not in known:
        raise PluginError(
            f"Unknown {kind} {name!r}. The installed ones are: {', '.join(known) or 'none'}."
        )
    point, *others = known[name]
    if others:
        raise PluginError(
            f"The {kind} {name!r} is installed more than once (a duplicate), by "
            f"{' and '.join(map(package, known[name]))}. Uninstall one, or pass an instance."
        )
    origin = f"The {kind} {name!r} of the package {package(point)} ({point.value})"
    try:
        loaded = point.load()
    except (Exception, SystemExit) as error:
        raise PluginError(
            f"{origin} failed to load: {type(error).__name__}: {error}. Repair or uninstall it."
        ) from error
    base = KINDS[kind][1]
    if not (inspect.isclass(loaded) and issubclass(loaded, base)) or inspect.isabstract(loaded):
        raise PluginError(f"{origin} must be a subclass of sx.{base.__name__} with a bind method.")
    _check_declared_needs(kind, loaded.needs, origin)
    return loaded


def _check_declared_needs(kind: str, needs: object, who: str) -> None:
    if not isinstance(needs, tuple | list | set) or any(n not in NEEDS[kind] for n in needs):
        raise PluginError(f"{who} declares needs = {needs!r}. Give a tuple out of {NEEDS[kind]}.")


def create(kind: str, name: str, options: dict[str, object]) -> Any:
    """An instance of the installed plugin of this name, with these options."""
    factory = load(kind, name)
    signature = inspect.signature(factory)
    try:
        signature.bind_partial(**options)  # An unknown option is the likelier mistake.
        signature.bind(**options)
    except TypeError as error:
        raise PluginError(
            f"The {kind} {name!r} cannot take these options: {error}. Its options are: "
            f"{', '.join(signature.parameters) or 'none'}. Give them as sx.{kind}({name!r}, ...)."
        ) from None
    plugin = factory(**options)
    _CREATED_NAMES[id(plugin)] = name
    weakref.finalize(plugin, _CREATED_NAMES.pop, id(plugin))
    return plugin
