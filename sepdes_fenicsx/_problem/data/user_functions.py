"""Users' functions: which parameters they take, and whether UFL's symbols would mislead them."""

import contextlib
import inspect
import types
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, TypeGuard

from mpi4py import MPI

import numpy as np
import ufl

from ..._parallel import warn
from ..expressions.symbols import (
    FieldParameter,
    FrozenTime,
    Function,
    NumberParameter,
    ObservedField,
    OperationRecorder,
    ProcessValue,
    Symbols,
    Unknown,
)
from .tables import Table

# `lambda x, t=0` takes the time, but in `lambda u, b=3` the b is the user's own.
_ALWAYS_PASSED = ("u", "x", "t", "rng")
_KINDS: dict[type, str] = {
    Unknown: "species",
    ObservedField: "species",
    NumberParameter: "parameter",
    FieldParameter: "parameter",
    ProcessValue: "parameter",
    FrozenTime: "time",
}


class BuildsField:
    """A function of ours that stands for a user's data. Its errors already name their cause."""


def is_function(value: object) -> TypeGuard[Function]:
    return callable(value) and not isinstance(value, ufl.core.expr.Expr | ufl.Form)


def required_names(value: object, with_time: bool = True) -> list[str]:
    """The arguments that a function needs, and t if it takes that. Other data have none."""
    if not is_function(value) or isinstance(value, Table):
        return []
    return [
        p.name
        for p in _named_parameters(value)
        if p.default is p.empty or (with_time and p.name == "t")
    ]


def parameters(function: Function, name: str, known: Collection[str]) -> list[str]:
    """Which of `known` the function takes. Parameters with other names must have defaults."""
    if isinstance(function, Table):
        raise TypeError(
            f"{name} is a table, which could be one of t, u or a coordinate. Call it on its "
            "variable, as in lambda t: table(t) or lambda x: table(x[0])."
        )
    named = _named_parameters(function)
    for p in named:
        if p.name not in known and p.default is p.empty:
            raise TypeError(
                f"{name} has a parameter {p.name!r}, which means nothing here. Parameters are "
                f"chosen by name: use any of {', '.join(known)}."
            )
    passed = [p.name for p in named if p.default is p.empty or p.name in _ALWAYS_PASSED]
    return [name for name in passed if name in known]


def takes_species(value: object, symbols: Symbols) -> bool:
    """Whether the value is a function that needs a species or a process, and has no default."""
    if isinstance(value, dict):
        return any(takes_species(piece, symbols) for piece in value.values())
    return any(isinstance(symbols.get(name), Unknown) for name in required_names(value))


def warn_if_species_ignored(
    function: Function,
    name: str,
    symbols: Symbols,
    comm: MPI.Intracomm,
    passed: Collection[str] = _ALWAYS_PASSED,
) -> None:
    """Warns of an argument that is named like one of the symbols, but keeps its default.

    Those that are `passed` get their symbol in spite of a default.
    """
    for p in _named_parameters(function):
        kind = _KINDS.get(type(symbols.get(p.name)))
        if kind and p.default is not p.empty and p.name not in passed:
            message = (
                f"{name} gives its parameter {p.name!r} a default, so it gets that value and not "
                f"the {kind} {p.name!r}. Drop the default, or rename the argument."
            )
            warn(comm, message)


def _named_parameters(function: Function) -> list[inspect.Parameter]:
    try:
        signature = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        signature = inspect.signature(lambda unnamed: None).parameters.values()
    return [p for p in signature if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def formula_key(function: Function) -> Hashable | None:
    """Equal for the same formula in its arguments and in enclosed floats, as `lambda f: dt * f`.

    A function that reads anything else may give another result at each call, and has no key.
    """
    if not inspect.isfunction(function) or vars(function):
        return None
    code = function.__code__
    has_inner_functions = any(isinstance(c, types.CodeType) for c in code.co_consts)
    if code.co_names or has_inner_functions or function.__defaults__ or function.__kwdefaults__:
        return None
    enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    return (code, enclosed) if all(isinstance(value, float) for value in enclosed) else None


def call(function: Function, names: Sequence[str], values: Mapping[str, object]) -> Any:
    return function(**{name: values[name] for name in names})


def needs_numbers(function: Function, names: Sequence[str]) -> bool:
    """Whether symbols mislead the function, as with `if u`, `x[0] == 0` or `np.mean(u)`."""
    return bool(_operations(function, names, {}) - {np.dot, np.ones_like, np.zeros_like})


def branches(function: Function, names: Sequence[str]) -> bool:
    """Whether the function asks for the truth of a symbol, as `if`, `and` and `or` do."""
    return bool in _operations(function, names, {})


def takes_for_array(function: Function, names: Sequence[str], x: object) -> bool:
    """Whether the function uses `if`, == or a reduction on a symbol other than x."""
    reductions: set[object] = {np.max, np.min, np.amax, np.amin, np.nanmax, np.nanmin, np.ptp}
    reductions |= {np.sum, np.mean, np.average, np.median, np.std, np.var}
    reductions |= {np.linalg.norm, np.count_nonzero}
    return bool(
        _operations(function, names, {"x": x}) & {bool, np.equal, np.not_equal, *reductions}
    )


def _operations(
    function: Function, names: Sequence[str], given: Mapping[str, object]
) -> set[object]:
    recorder = OperationRecorder()
    with contextlib.suppress(Exception):  # UFL's own functions reject the recorder.
        call(function, names, {**dict.fromkeys(names, recorder), **given})
    return recorder.operations
