"""Caches the compiled observables of paths that are stepped by hand."""

import contextlib
import pickle
from collections.abc import Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .._diagnostics import check_observables
from .._discretization import DiscreteModel, ObservableSet, Observe
from .._problem import (
    Expr,
    FirstPassage,
    Flux,
    Maximum,
    Minimum,
    ObservedField,
    Probe,
    Running,
    user_functions,
    varies,
)

KEPT = 4  # Different dicts of observables.


class _CacheKey(NamedTuple):
    """`key` has all that the values depend on. The `forms` keep the ids in it from being reused."""

    key: list[object]
    forms: list[ufl.Form]


class ObservableCache:
    """Compiles observables again only if they, or the data that they read, have changed.

    A user's function may read a variable that has changed, so it is called each time. Collective.
    """

    def __init__(self, model: DiscreteModel) -> None:
        self._model, self._checked = model, set[str]()
        self._kept = dict[tuple[str, ...], tuple[ObservableSet, _CacheKey | None]]()

    def __call__(self, observe: Observe) -> ObservableSet:
        if not isinstance(observe, Mapping):
            return ObservableSet(observe, self._model)
        names = tuple(observe)
        found, then = self._kept.pop(names, (None, None))
        now = self._cache_key(observe, found.symbols) if found else None
        unchanged = then is not None and now is not None and then.key == now.key
        if not (self._model.unknowns.comm.allreduce(unchanged, MPI.LAND) and found):
            is_new = not self._checked.issuperset(names)
            found = ObservableSet(observe, self._model, checked=is_new)
            if is_new:
                with self._model.inputs.loaded():
                    check_observables(found, self._model.unknowns.nodes.mesh)
            self._checked.update(names)
            then = self._cache_key(observe, found.symbols)
        self._kept = dict([*self._kept.items(), (names, (found, then))][-KEPT:])
        return found

    def _cache_key(
        self, observe: Mapping[str, object], symbols: Mapping[str, Expr]
    ) -> _CacheKey | None:
        found, fields = (
            _CacheKey([], []),
            [s for s in symbols.values() if isinstance(s, ObservedField)],
        )
        with contextlib.suppress(Exception):  # Compiling them says what is wrong.
            for name, given in observe.items():
                if isinstance(given, Probe | Maximum | Minimum | FirstPassage | Running):
                    found.key.append(given)
                elif isinstance(given, Flux):
                    facets = self._model.equations.domain.facets(given.where)
                    found.key.append((given.species, facets.tobytes()))
                elif callable(given):
                    with ObservedField.sealed(fields):
                        wanted = user_functions.parameters(given, name, symbols)
                        found.forms.append(form := user_functions.call(given, wanted, symbols))
                    found.key.append(_described(form, symbols))
                else:
                    return None
            return found
        return None


def _described(form: ufl.Form, symbols: Mapping[str, Expr]) -> list[object]:
    """A signature knows neither which Functions and Constants these are, nor their values."""
    key, own = list[object]([form.signature()]), {*map(id, symbols.values())}
    key += map(id, [*form.ufl_domains(), *form.coefficients(), *form.constants()])
    for integral in form.integrals():
        data = integral.subdomain_data()
        parts = data if isinstance(data, list | None) else (data.indices, data.values)
        key.append(pickle.dumps((parts, integral.metadata())))
        for leaf in ufl.corealg.traversal.traverse_unique_terminals(integral.integrand()):
            if id(leaf) in own or varies(leaf):
                continue
            if isinstance(leaf, fem.Function):
                key.append(leaf.x.array.tobytes())
            elif isinstance(leaf, fem.Constant):
                key.append(np.asarray(leaf.value).tobytes())
            elif isinstance(leaf, ufl.classes.ScalarValue):
                key.append(leaf.value())
    return key
