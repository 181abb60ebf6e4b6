"""Converts data (numbers, UFL, NumPy functions, dicts by region) to UFL or `NumpyData`."""

import reprlib
from collections.abc import Collection, Sequence, Sized
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..._function_checks import check_tolerances, warn_if_random
from ..._mesh import Domain, Where, evaluate
from ..._parallel import share_errors
from ..expressions.dependence import compute, varies
from ..expressions.rewriting import comparisons_as_numbers
from ..expressions.symbols import Data, Expr, Function, Symbols, Time, VaryingConstant
from ..expressions.vanishing_terms import check_derivatives
from .mesh_transfer import transfer
from .numpy_data import FacetData, NumpyData, Shape, as_expression, check_shape, trial_points
from .user_functions import (
    BuildsField,
    branches,
    call,
    is_function,
    needs_numbers,
    parameters,
    warn_if_species_ignored,
)

STEADY: Symbols = {}
RANDOM_INITIAL_REMEDY = (
    "Take the path's generator by the name rng, as in lambda x, rng: rng.normal() * x[0]."
)
RANDOM_DATA_REMEDY = (
    "For a random force use noise=. For fixed random data, draw them once into a Function."
)
PROCESS_HINT = (
    " An OrnsteinUhlenbeck is declared as in parameters={'eta': ...}, and taken by that name, as "
    "in drift=lambda eta: eta."
)
ARRAY_HINT = (
    " An array in the mesh file's order, or the name of one in that file, becomes a Function by "
    "domain.cell_data or domain.point_data. A row of a recording has another order: use "
    "result.to_function."
)


def datum(
    value: Data, domain: Domain, name: str, shapes: Sequence[Shape], symbols: Symbols = STEADY
) -> Expr | NumpyData:
    """`value` in UFL if that is possible. A function may take x and the `symbols`."""
    if isinstance(value, dict):
        return _by_region(value, domain, name, shapes, symbols)
    if not is_function(value):
        return _attached_to_mesh(expression(value, domain, name, shapes), domain)
    known = {"x": ufl.SpatialCoordinate(domain.mesh), **symbols}
    names = parameters(value, name, {**known, "t": None})
    if "t" in names and "t" not in symbols:
        raise ValueError(f"{name} is a function of t, but it cannot be time-dependent. Drop t.")
    warn_if_species_ignored(value, name, known, domain.mesh.comm)
    symbolic, failure = None, None
    try:
        result = call(value, names, known)
        symbolic = _attached_to_mesh(expression(result, domain, name, shapes), domain)
    except Exception as error:
        if isinstance(value, BuildsField):
            raise
        failure = error
    comm = domain.mesh.comm
    remedy = RANDOM_INITIAL_REMEDY if name.startswith("initial") else RANDOM_DATA_REMEDY
    if symbolic is not None and not needs_numbers(value, names):
        warn_if_random(lambda: call(value, names, known), name, remedy, comm)
        return symbolic
    try:
        sampled = numpy_data(value, name, shapes, names, symbols)
        with share_errors(comm):
            sampled.unchecked(trial_points(domain))
    except Exception as error:
        if symbolic is not None and not branches(value, names):
            return symbolic
        cause = failure or "it uses `if`, `and` or `or`. Use ufl.conditional or np.where."
        raise ValueError(
            f"{name} cannot be evaluated. Write it in UFL alone or in NumPy alone.\n"
            f"  With UFL's x: {cause}\n  With NumPy's x, of shape (3, n): {error}"
        ) from error
    warn_if_random(lambda: sampled.unchecked(trial_points(domain)), name, remedy, comm)
    check_tolerances(sampled.unchecked, domain.mesh.geometry.x.T, name, comm)
    return sampled


def numpy_data(
    function: Function, name: str, shapes: Sequence[Shape], names: Sequence[str], symbols: Symbols
) -> NumpyData:
    """The function as NumPy data, which can be given numbers but no fields."""
    given = {n: symbols[n] for n in names if n in symbols and n != "x"}
    inputs = {n: symbol for n, symbol in given.items() if not isinstance(symbol, Time)}
    for field in (n for n, symbol in inputs.items() if not isinstance(symbol, VaryingConstant)):
        raise TypeError(f"{name} takes the field {field!r}, so it must be written in UFL.")
    return NumpyData(function, name, shapes, names, inputs)


def coefficient(
    value: Data,
    domain: Domain,
    name: str,
    shapes: Sequence[Shape],
    degree: int = 1,
    symbols: Symbols = STEADY,
) -> Expr:
    """Data as a UFL expression with one of the given shapes."""
    return as_expression(datum(value, domain, name, shapes, symbols), domain, degree)


def check_elliptic(
    D: Expr, domain: Domain, name: str, remedy: str, semidefinite: bool = False
) -> None:
    """Refuses all but a positive scalar, and a positive definite or `semidefinite` matrix."""
    mesh, dim = domain.mesh, domain.mesh.geometry.dim
    lowest = finite_values(D, domain, name)
    if D.ufl_shape:
        # On a surface or a line, a tensor may vanish across it.
        spectrum = np.linalg.eigvalsh(lowest + lowest.mT) / 2
        negative = spectrum[..., 0] < -1e-12 * spectrum[..., -1]
        lowest = np.where(negative, spectrum[..., 0], spectrum[..., dim - mesh.topology.dim])
        if semidefinite and mesh.comm.allreduce(np.count_nonzero(spectrum)):
            lowest = lowest[negative]
    if semidefinite and varies(D):  # It may vanish for a while, as dispersion does without flow.
        lowest = lowest[lowest != 0]
    with share_errors(mesh.comm):
        if not (lowest > 0).all():
            raise ValueError(
                f"{name} is not elliptic: it must be positive (definite), but its smallest "
                f"eigenvalue is {lowest.min():g}. {remedy}"
            )


def check_positive(data: Expr, domain: Domain, name: str) -> None:
    lowest = finite_values(data, domain, name).min(initial=np.inf)
    if (lowest := domain.mesh.comm.allreduce(lowest, min)) <= 0:
        raise ValueError(
            f"{name} must be positive, but falls to {lowest:g}. Give such cells a small positive "
            "value, or leave them out of the mesh."
        )


def finite_values(data: Expr, domain: Domain, name: str) -> np.ndarray:
    """The values at a few points inside each cell."""
    mesh = domain.mesh
    values = evaluate(data, mesh, basix.make_quadrature(mesh.basix_cell(), 3)[0])
    values = values[:1, :1] if isinstance(data, fem.Constant) else values
    with share_errors(mesh.comm):
        if not np.isfinite(values).all():
            raise ValueError(f"{name} is not finite in some cells. Correct its values.")
    return values


def boundary_coefficient(
    value: Data, domain: Domain, name: str, facets: np.ndarray, symbols: Symbols = STEADY
) -> Expr:
    """Scalar data on these facets, as UFL."""
    data = datum(value, domain, name, [()], symbols)
    if not isinstance(data, NumpyData):
        return data
    on_facets = FacetData(data, domain.mesh, facets, 2)

    def update() -> None:
        with share_errors(domain.mesh.comm):
            on_facets.update()

    compute([on_facets.function], update, [data])
    return on_facets.function


def expression(value: Any, domain: Domain, name: str, shapes: Sequence[Shape]) -> Expr:
    """Numbers, arrays, UFL and Functions as one UFL expression of a checked shape."""
    mesh = domain.mesh
    if isinstance(value, fem.Function) and value.function_space.mesh is not mesh:
        value = transfer(value, domain, name)
    bare = not isinstance(value, ufl.core.expr.Expr)
    hint = ARRAY_HINT if bare and isinstance(value, Sized) else ""
    if hasattr(value, "correlation_time"):
        hint = PROCESS_HINT
    if bare:
        try:
            value = _constant_or_tensor(value, domain)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} = {reprlib.repr(value)} is not valid ({error}). Give a number, a tuple or "
                f"matrix, a UFL expression, a Function, a dict by region, or a function of x.{hint}"
            ) from error
    if not isinstance(value, fem.Constant):  # A list of expressions is no array of data.
        hint = ""
    value = comparisons_as_numbers(value)
    if value.ufl_shape == () and () not in shapes and (1,) in shapes:
        value = ufl.as_vector([value])
    check_shape(value.ufl_shape, shapes, name, hint)
    if any(d != mesh.ufl_domain() for d in ufl.domain.extract_domains(value)):
        raise ValueError(f"{name} is an expression on another mesh. Build it on domain.mesh.")
    if ufl.algorithms.extract_type(value, ufl.Argument):
        raise TypeError(f"{name} holds a trial or test function. Those belong in extra_form.")
    check_derivatives(value, name)
    return value


def indicators(regions: Collection[Where], domain: Domain, name: str) -> list[fem.Function]:
    """For each region, the function that is 1 on it. Each cell must be in exactly one."""
    V = fem.functionspace(domain.mesh, ("DG", 0))
    functions = [region_indicator(V, domain.cells(where)) for where in regions]
    count = sum((function.x.array for function in functions), fem.Function(V).x.array)
    with share_errors(domain.mesh.comm):
        if (count != 1).any():
            raise ValueError(
                f"{name} gives {'no value' if (count == 0).any() else 'two values'} for some cells."
                f" Name each cell once; the regions are {list(domain.regions)}."
            )
    return functions


def region_indicator(on: Mesh | fem.FunctionSpace, cells: np.ndarray) -> fem.Function:
    """The function that is 1 on these cells and 0 on the others, on a mesh or in its DG space."""
    V = fem.functionspace(on, ("DG", 0)) if isinstance(on, Mesh) else on
    function = fem.Function(V)
    function.x.array[V.dofmap.list[cells, 0]] = 1
    return function


def _by_region(
    values: dict[Where, Data],
    domain: Domain,
    name: str,
    shapes: Sequence[Shape],
    symbols: Symbols,
) -> Expr:
    pieces = []
    for where, value in values.items():
        piece = datum(value, domain, f"{name}[{where!r}]", shapes, symbols)
        if isinstance(piece, NumpyData) and "t" in {*piece.parameters} - {*piece.inputs}:
            raise ValueError(f"{piece.name} depends on t, so it must be written in UFL.")
        pieces.append(as_expression(piece, domain, 2, domain.cells(where)))
    masks = indicators(values, domain, name)
    shape = max((piece.ufl_shape for piece in pieces), key=len)
    # The user's own Constants stay in the expression, so that a later Simulation sees new values.
    plain = not any(callable(value) or isinstance(value, dict) for value in values.values())
    if not plain or not all(isinstance(piece, fem.Constant) for piece in pieces):
        pieces = [p if p.ufl_shape == shape else p * ufl.Identity(shape[0]) for p in pieces]
        return sum(
            (ufl.conditional(m > 0.5, p, 0 * p) for m, p in zip(masks, pieces, strict=True)),
            ufl.zero(*shape),
        )
    # One function in all, so that the compiled forms do not grow with the number of regions.
    function = fem.Function(fem.functionspace(domain.mesh, ("DG", 0, shape)))
    for mask, piece in zip(masks, pieces, strict=True):
        value = piece.value if piece.ufl_shape == shape else piece.value * np.eye(shape[0])
        function.x.array[:] += np.outer(mask.x.array, value).ravel()
    return function


def _attached_to_mesh(value: Expr, domain: Domain) -> Expr:
    """UFL made of literals belongs to no mesh, so DOLFINx could not evaluate or integrate it."""
    has_derivatives = ufl.algorithms.extract_type(value, ufl.classes.CompoundDerivative)
    expanded = ufl.algorithms.expand_derivatives(value) if has_derivatives else value
    if ufl.domain.extract_domains(expanded):  # Derivatives may leave only literals, as in grad(x).
        return value
    entries = [float(expanded[i] if i else expanded) for i in np.ndindex(value.ufl_shape)]
    return fem.Constant(domain.mesh, np.reshape(entries, value.ufl_shape))


def _constant_or_tensor(value: Data, domain: Domain) -> Expr:
    def symbolic(item: object) -> bool:
        if isinstance(item, np.ndarray) and item.dtype == object:
            return symbolic(item.tolist())
        if isinstance(item, list | tuple):
            return any(map(symbolic, item))
        return isinstance(item, ufl.core.expr.Expr)

    if symbolic(value):
        return ufl.as_tensor(value.tolist() if isinstance(value, np.ndarray) else value)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise ValueError("it is not made of finite real numbers")
    # Constants, unlike literals, let every value share one compiled form.
    return fem.Constant(domain.mesh, array.astype(np.float64))
