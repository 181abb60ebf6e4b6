"""Turns the many ways of giving data (numbers, UFL, NumPy functions, dicts) into one."""

import inspect
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from .. import _jit
from .._mesh.domain import Domain
from .._parallel import together

type Shape = tuple[int, ...]
type Expr = ufl.core.expr.Expr


@dataclass(frozen=True)
class Sampled:
    """Data that only NumPy can evaluate: a function of points (3 × n) and time."""

    function: Callable[..., Any]
    name: str
    shapes: Sequence[Shape]
    parameters: Sequence[str]

    def __call__(self, x: np.ndarray, t: float = 0.0, **others: Any) -> np.ndarray:
        """The values, with one last axis over the points."""
        values = call(self.function, self.parameters, {"x": x, "t": t, **others})
        values = _stack(values, x.shape[1], self.shapes, self.name)
        if not np.isfinite(values).all():
            where = x[:, np.nonzero(~np.isfinite(values))[-1][0]]
            raise ValueError(f"{self.name} is not finite at x = {where}. Correct the function.")
        return values


def parameters(function: Callable[..., Any], name: str, known: Collection[str]) -> list[str]:
    """Which of `known` the function takes. Parameters with other names must have defaults."""
    try:
        signature = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        signature = inspect.signature(lambda unnamed: None).parameters.values()
    named = [p for p in signature if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    for p in named:
        if p.name not in known and p.default is p.empty:
            raise TypeError(
                f"{name} has a parameter {p.name!r}, which means nothing here. Parameters are "
                f"chosen by name: use any of {', '.join(known)}."
            )
    # `lambda x, t=0` takes the time, as a function that serves two purposes would expect.
    return [p.name for p in named if p.name in known]


def call(function: Callable[..., Any], names: Sequence[str], values: dict[str, Any]) -> Any:
    return function(**{name: values[name] for name in names})


def is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, ufl.core.expr.Expr | ufl.Form)


def depends(expression: Expr, symbol: Expr) -> bool:
    return any(t is symbol for t in ufl.corealg.traversal.traverse_unique_terminals(expression))


def datum(
    value: Any, domain: Domain, name: str, shapes: Sequence[Shape], time: fem.Constant | None = None
) -> Expr | Sampled:
    """`value` in UFL if that is possible. Without `time`, it may not depend on t."""
    if isinstance(value, dict):
        return _by_region(value, domain, name, shapes, time)
    if not is_function(value):
        return expression(value, domain, name, shapes)
    names = parameters(value, name, ("x", "t"))
    if "t" in names and time is None:
        raise ValueError(
            f"{name} is a function of t, but it cannot be time-dependent: it is assembled once. "
            "Drop t, or run each period as a problem of its own with initial=result."
        )
    x = ufl.SpatialCoordinate(domain.mesh)
    symbolic, failure = None, None
    try:
        symbolic = expression(call(value, names, {"x": x, "t": time}), domain, name, shapes)
    except Exception as error:
        failure = error
    # NumPy code can run on UFL symbols and lose them, as `x[0] == 0` does.
    if symbolic is not None and all(_mentions(symbolic, n, time) for n in names):
        return symbolic
    sampled = Sampled(value, name, shapes, names)
    try:
        with together(domain.mesh.comm):
            # An odd number of points cannot be mistaken for the components of a vector.
            sampled(np.resize(domain.mesh.geometry.x[:7], (7, 3)).T.copy())
    except Exception as error:
        if symbolic is not None:
            return symbolic
        raise ValueError(
            f"{name} cannot be evaluated. Write it in UFL alone or in NumPy alone.\n"
            f"  With UFL's x: {failure}\n  With NumPy's x, of shape (3, n): {error}"
        ) from error
    return sampled


def coefficient(
    value: Any, domain: Domain, name: str, shapes: Sequence[Shape], degree: int = 1
) -> Expr:
    """Time-independent data as a UFL expression with one of the given shapes."""
    return in_ufl(datum(value, domain, name, shapes), domain, degree)


def in_ufl(data: Expr | Sampled, domain: Domain, degree: int = 1) -> Expr:
    """NumPy data as a polynomial on each cell; UFL data as it is."""
    if not isinstance(data, Sampled):
        return data
    mesh = domain.mesh
    # Nodes inside the cells keep a jump along their facets sharp.
    scalar = basix.ufl.element(
        "DG", mesh.basix_cell(), degree, lagrange_variant=basix.LagrangeVariant.gl_centroid
    )
    nodes = fem.functionspace(mesh, scalar)
    cells, x = nodes.dofmap.list, nodes.tabulate_dof_coordinates()
    with together(mesh.comm):
        values = np.moveaxis(data(x.T.copy()), -1, 0)
    shape, values = values.shape[1:], values.reshape(len(x), int(np.prod(values.shape[1:])))

    # A jump inside a cell would make the polynomial overshoot, and a diffusivity negative. There
    # the polynomial misses the function towards the corners, and the cell takes the mean.
    corners = basix.geometry(mesh.basix_cell())
    probes = 0.98 * corners + 0.02 * corners.mean(axis=0)
    basis = scalar.tabulate(0, probes)[0]
    with together(mesh.comm):
        true = np.moveaxis(data((basis @ x[cells]).reshape(-1, 3).T.copy()), -1, 0)
    true, local = true.reshape(len(cells), len(probes), values.shape[1]), values[cells]
    spread = np.ptp(np.concatenate([true, local], axis=1), axis=1)
    rough = (np.abs(basis @ local - true).max(axis=1) > 0.3 * spread) & (
        spread > 0.3 * np.abs(true).max(axis=1)
    )
    rough = rough.any(axis=1)
    values = values.copy()
    values[cells[rough]] = local[rough].mean(axis=1, keepdims=True)

    element = basix.ufl.blocked_element(scalar, shape=shape) if shape else scalar
    function = fem.Function(fem.functionspace(mesh, element))
    function.x.array.reshape(values.shape)[function.function_space.dofmap.list] = values[cells]
    return function


def expression(value: Any, domain: Domain, name: str, shapes: Sequence[Shape]) -> Expr:
    """Numbers, arrays, UFL and Functions as one UFL expression of a checked shape."""
    mesh = domain.mesh
    if isinstance(value, fem.Function) and value.function_space.mesh is not mesh:
        value = _transfer(value, domain, name)
    if not isinstance(value, ufl.core.expr.Expr):
        try:
            value = _constant_or_tensor(value, domain)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} = {value!r} is not valid ({error}). Give a number, a tuple or matrix, a "
                "UFL expression, a Function, a dict by region, or a function of x."
            ) from error
    if isinstance(value, ufl.classes.Condition):
        value = ufl.conditional(value, 1.0, 0.0)
    if value.ufl_shape == () and () not in shapes and (1,) in shapes:
        value = ufl.as_vector([value])
    _check_shape(value.ufl_shape, shapes, name)
    if any(d != mesh.ufl_domain() for d in ufl.domain.extract_domains(value)):
        raise ValueError(f"{name} is an expression on another mesh. Build it on domain.mesh.")
    return value


def evaluate(expression: Expr, mesh: Any, points: np.ndarray) -> np.ndarray:
    """Values at reference points of each owned cell: cells × points × shape."""
    cells = mesh.topology.index_map(mesh.topology.dim).size_local
    if isinstance(expression, fem.Constant):
        return np.broadcast_to(expression.value, (cells, len(points), *expression.ufl_shape))
    compiled = _jit.expression(expression, points, mesh.comm)
    values = compiled.eval(mesh, np.arange(cells, dtype=np.int32))
    return values.reshape(cells, len(points), *expression.ufl_shape)


def indicators(regions: Collection[Any], domain: Domain, name: str) -> list[fem.Function]:
    """For each region, the function that is 1 on it. Each cell must be in exactly one."""
    V = fem.functionspace(domain.mesh, ("DG", 0))
    functions = [fem.Function(V) for _ in regions]
    count = np.zeros_like(fem.Function(V).x.array)
    for where, function in zip(regions, functions, strict=True):
        function.x.array[V.dofmap.list[domain.cells(where), 0]] = 1
        count += function.x.array
    with together(domain.mesh.comm):
        if (count != 1).any():
            raise ValueError(
                f"{name} gives {'no value' if (count == 0).any() else 'two values'} for some cells."
                f" Name each cell once; the regions are {list(domain.regions)}."
            )
    return functions


def _by_region(
    values: dict, domain: Domain, name: str, shapes: Sequence[Shape], time: fem.Constant | None
) -> Expr:
    pieces = []
    for where, value in values.items():
        piece = datum(value, domain, f"{name}[{where!r}]", shapes, time)
        if isinstance(piece, Sampled) and "t" in piece.parameters:
            raise ValueError(f"{piece.name} depends on t, so it must be written in UFL.")
        pieces.append(in_ufl(piece, domain))
    masks = indicators(values, domain, name)
    shape = max((piece.ufl_shape for piece in pieces), key=len)
    if not all(isinstance(piece, fem.Constant) for piece in pieces):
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


def _mentions(expression: Expr, parameter: str, time: fem.Constant | None) -> bool:
    if parameter == "t":
        return depends(expression, time)
    return ufl.algorithms.analysis.has_exact_type(expression, ufl.SpatialCoordinate)


def _constant_or_tensor(value: Any, domain: Domain) -> Expr:
    def symbolic(item: Any) -> bool:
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


def _stack(values: Any, count: int, shapes: Sequence[Shape], name: str) -> np.ndarray:
    def spread(item: Any) -> np.ndarray:
        if isinstance(item, list | tuple):
            return np.stack([spread(part) for part in item])
        array = np.asarray(item, dtype=np.float64)
        if array.ndim == 0 or (array.shape[-1] != count and array.shape in shapes):
            return np.repeat(array[..., None], count, axis=-1)
        return array

    array = spread(values)
    if array.shape[-1] != count:
        raise ValueError(f"{name} gave values of shape {array.shape} for {count} points.")
    for shape in shapes:  # DOLFINx users flatten tensors, and 1D vectors.
        if array.ndim <= 2 and np.prod(shape) == np.prod(array.shape[:-1]):
            return array.reshape(*shape, count)
    _check_shape(array.shape[:-1], shapes, name)
    return array


def _check_shape(shape: Shape, shapes: Sequence[Shape], name: str) -> None:
    def words(shape: Shape) -> str:
        kind = ("a scalar", "a vector", "a matrix", "a tensor")[min(len(shape), 3)]
        return f"{kind} of shape {shape}" if shape else kind

    if shape not in shapes:
        raise ValueError(
            f"{name} has the wrong shape: it is {words(shape)}. On this mesh, give "
            f"{' or '.join(map(words, shapes))}."
        )


def _transfer(source: fem.Function, domain: Domain, name: str) -> fem.Function:
    """A Function of another mesh, such as an earlier result, interpolated on this one."""
    mesh, old = domain.mesh, source.function_space
    if old.mesh.geometry.dim != mesh.geometry.dim:
        raise ValueError(f"{name} lives on a mesh of another dimension. Build it on domain.mesh.")
    element = old.ufl_element()
    family = "DG" if element.discontinuous or not element.pullback.is_identity else "Lagrange"
    V = fem.functionspace(mesh, (family, element.embedded_superdegree, source.ufl_shape))
    cells = np.arange(len(V.dofmap.list), dtype=np.int32)
    padding = 1e-8 * np.abs(mesh.geometry.x).max(initial=0.0)
    points = fem.create_interpolation_data(V, old, cells, padding=padding)
    with together(mesh.comm):
        if (np.asarray(points.src_owner) < 0).any():
            raise ValueError(
                f"{name} lives on another mesh, which does not cover this one. Interpolate it "
                "on domain.mesh yourself, choosing values for the rest."
            )
    target = fem.Function(V)
    target.interpolate_nonmatching(source, cells, points)
    target.x.scatter_forward()
    return target
