"""The shortcuts in the set-up of an operator that varies leave its results right."""

import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dm

import sepdes_fenicsx as sx
from sepdes_fenicsx._discretization import model_variants
from sepdes_fenicsx._linalg import pencil_family
from sepdes_plugins.backends import _resolvent_series, dense

CELLS = 100  # More than 'auto' takes dense matrices for, if A varies.
QUIET = {"seed": 1, "check": False}


class Recording(sx.Backend):
    """Keeps the operators that it is bound to."""

    def __init__(self):
        super().__init__()
        self.operators = []

    def bind(self, operator, dt):
        self.operators.append(operator)
        return sx.backend("auto").bind(operator, dt)


def front(**keywords):
    data = {"diffusivity": 0.01, "velocity": lambda t: 1 + t}
    boundary = {"left": sx.Dirichlet(1.0)}
    return sx.Problem(sx.box(1.0, CELLS), boundary=boundary, **data | keywords)


def operators(problem, steps=3, dt=0.01):
    backend = Recording()
    sim = sx.Simulation(problem, dt=dt, backend=backend)
    sim.run(steps * dt, **QUIET)
    return backend.operators


def test_an_operator_says_whether_it_varies():
    assert {A.varies for A in operators(front())} == {True}
    assert {A.varies for A in operators(front(velocity=1.0))} == {False}


@pytest.mark.filterwarnings("ignore:The cell Péclet number")
@pytest.mark.parametrize("diffusivity", [1e-4, 0.01, 1.0])
@pytest.mark.parametrize("dt", [1e-4, 0.05])
def test_the_rounded_curve_encloses_the_numerical_range(diffusivity, dt):
    problem = front(diffusivity=diffusivity, velocity=lambda x, t: (2 - x[0]) * (1 + t))
    [A] = operators(problem, 1, dt)
    z, M, K = A.numerical_range(dt), A.mass.csr.toarray(), A.stiffness.csr.toarray()
    for turn in np.exp(-1j * np.linspace(0, np.pi, 12)):
        hermitian = -dt * (turn * K + (turn * K).conj().T) / 2
        assert scipy.linalg.eigvalsh(hermitian, M)[-1] <= (turn * z).real.max()


def test_similar_operators_have_the_same_curve():
    found = operators(front(velocity=lambda t: 1 + t / 100), 10)
    assert len(found) == 10
    assert len({A.numerical_range(0.01).tobytes() for A in found}) <= 2


@pytest.mark.parametrize("backend", ["auto", "leja", "rational"])
@pytest.mark.parametrize("diffusivity", [0.025, 0.5])  # Without and with lifted boundary data.
def test_steps_agree_with_those_of_fixed_operators(backend, diffusivity):
    def final(problem, backend):
        sim = sx.Simulation(problem, dt=0.01, backend=backend)
        return sim.run(0.01, **QUIET).final.x.array

    found = final(front(diffusivity=diffusivity), backend)
    exact = final(front(diffusivity=diffusivity, velocity=1.005), "dense")
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-8)


@pytest.mark.parametrize("integrator", ["setdm0", "setdm1", "etd-rk2"])
def test_data_that_join_the_drift_act_as_the_response_of_a_fixed_operator(integrator):
    def final(velocity, backend):
        problem = front(velocity=velocity, diffusivity=0.025, sources={0.5: 2.0}, initial=0.5)
        sim = sx.Simulation(problem, dt=0.01, integrator=integrator, backend=backend)
        return sim.run(0.01, **QUIET).final.x.array

    np.testing.assert_allclose(final(lambda t: 1 + t, "leja"), final(1.005, "dense"), atol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The velocity enters")
@pytest.mark.parametrize(
    ("advection", "cell"), [("conservative", "triangle"), ("convective", "quadrilateral")]
)
@pytest.mark.parametrize("slope", [0.0, 0.7])  # With 0, the boundary data are the reference's.
def test_repeated_upwinding_follows_a_flow_that_turns(advection, cell, slope):
    """The forms are kept from their second use on, while the inflow moves to other sides."""
    mesh = dm.create_unit_square(MPI.COMM_SELF, 5, 4, getattr(dm.CellType, cell))
    angle, x = sx.table([0.0, 1.0], [0.0, 6.0]), ufl.SpatialCoordinate(mesh)
    boundary = {
        (lambda x: x[0] < 1e-9): sx.Dirichlet(1.0),
        (lambda x: x[0] > 1 - 1e-9): sx.Neumann(slope),
    }

    def simulation(velocity, **more):
        data = {"diffusivity": 0.01, "advection": advection, "boundary": boundary}
        problem = sx.Problem(mesh, velocity=velocity, **data, **more)
        return sx.Simulation(problem, dt=0.2, discretization="upwind", backend="dense")

    def flow(a):
        return (1 + x[1]) * ufl.as_vector([ufl.cos(a), ufl.sin(a)])

    found = simulation(lambda t: flow(angle(t))).run(1.0, **QUIET).final
    state, turn = fem.Function(found.function_space), fem.Constant(mesh, 0.0)
    for t in np.arange(0.1, 1, 0.2):
        turn.value = 6 * t
        final = simulation(flow(turn), initial=state).run(0.2, **QUIET).final
        state.x.array[:] = final.x.array
    np.testing.assert_allclose(found.x.array, state.x.array, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("discretization", ["fem", "upwind", "fv"])
def test_a_velocity_that_stops_being_finite_is_named(discretization):
    problem = front(velocity=lambda t: ufl.sqrt(0.02 - t))
    sim = sx.Simulation(problem, dt=0.01, discretization=discretization)
    with pytest.raises(ValueError, match=r"at t = 0\.025.*velocity is not finite"):
        sim.run(0.04, **QUIET)


@pytest.mark.slow
def test_propagators_in_cycles_do_not_pile_up(monkeypatch):
    class Cyclic(sx.Backend):
        def bind(self, operator, dt):
            def propagate(*vectors):  # It keeps nothing of the operator.
                return vectors[0].copy()

            propagate.itself = propagate
            bound.append(weakref.ref(propagate))
            return propagate

    bound = []
    monkeypatch.setattr(model_variants, "KEPT_UNKNOWNS", 4000)
    gc.disable()
    try:
        sx.Simulation(front(), dt=0.01, backend=Cyclic()).run(0.6, **QUIET)
        alive = sum(reference() is not None for reference in bound)
    finally:
        gc.enable()
    assert len(bound) == 60
    assert alive <= model_variants.MOST_KEPT + 12


def test_a_result_does_not_depend_on_the_plans_that_are_kept(monkeypatch):
    def final(speed):
        problem = front(velocity=lambda t: speed + t)
        return sx.Simulation(problem, dt=0.01, backend="rational").run(0.02, **QUIET).final.x.array

    final(1.02)
    with_kept_plans = final(1.0)
    uncached = _resolvent_series.shortest_series.__wrapped__
    monkeypatch.setattr("sepdes_plugins.backends.rational.shortest_series", uncached)
    np.testing.assert_array_equal(final(1.0), with_kept_plans)


def test_auto_takes_dense_matrices_only_for_tiny_operators_that_vary(monkeypatch):
    monkeypatch.setattr(dense.Dense, "bind", lambda *_: pytest.fail("It took dense matrices."))
    assert len(operators(front())) == 3


@pytest.mark.parametrize(("capacity", "count"), [(None, 1), (2.0, 1), (lambda c: c, 2)])
def test_a_mass_matrix_is_factorised_once(monkeypatch, capacity, count):
    solved, solver = [], pencil_family.MassMatrix.solver
    monkeypatch.setattr(pencil_family.MassMatrix, "solver", lambda M: solved.append(1) or solver(M))
    sim = sx.Simulation(front(capacity=capacity, parameters={"c": 1.0}), dt=0.01)
    sim.run(0.03, **QUIET)
    sim.run(0.03, parameters={"c": 3.0}, **QUIET)
    assert len(solved) == count


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("inlet", [1.0, lambda velocity: velocity[0]])
def test_narrow_blocks_give_the_same_paths_and_share_each_set_up(monkeypatch, threads, inlet):
    class Counting(type(sx.backend("leja"))):
        def bind(self, operator, dt):
            bound.append(dt)
            return super().bind(operator, dt)

    def ends(**settings):
        data = {"diffusivity": 0.03, "noise": "white", "boundary": {"left": sx.Dirichlet(inlet)}}
        problem = sx.Problem(sx.box(1.0, 30), velocity=lambda t: 1 + t, **data)
        sim = sx.Simulation(problem, dt=0.01, backend=Counting(), **settings)
        return sim.ensemble(0.4, 37, observe={"u": sx.Probe(0.2)}, **QUIET).observables["u"][:, -1]

    bound = []
    whole = ends(block_size=37, threads=1)
    monkeypatch.setattr("sepdes_fenicsx._simulation.settings.block_width", lambda rows: 8)
    np.testing.assert_allclose(ends(threads=threads), whole, rtol=0, atol=1e-12)
    assert len(bound) == 2 * 40


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The velocity enters", "ignore:The cell Péclet")
@pytest.mark.parametrize("discretization", ["fem", "upwind"])
def test_a_flow_may_die_away_through_the_smallest_numbers(discretization):
    problem = sx.Problem(
        sx.box(1.0, 30), velocity=lambda t: ufl.exp(-700 - 100 * t), initial=lambda x: x[0]
    )
    sim = sx.Simulation(problem, dt=0.1, discretization=discretization, backend="leja")
    final = sim.run(0.5, **QUIET).final
    x = final.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(final.x.array, x, atol=1e-8)


def test_a_term_that_reads_an_attribute_is_called_at_each_binding():
    class Growing(sx.Integrator):
        rate = 0.0

        def bind(self, system, dt):
            term = system.pointwise(lambda u: u + dt * self.rate)
            return lambda t, u, dW: term(t, u)

    integrator = Growing()
    sim = sx.Simulation(sx.Problem(sx.box(1.0, 4)), dt=0.5, integrator=integrator)
    for integrator.rate in (1.0, 3.0):
        np.testing.assert_allclose(sim.run(1.0, **QUIET).final.x.array, integrator.rate)


@pytest.mark.parametrize("backend", ["dense", "krylov", "leja", "rational"])
def test_a_propagator_frees_its_operator_without_a_collection(backend):
    A = sx.Operator(sx.Matrix(np.eye(3)), sx.Matrix(np.diag([1.0, 2.0, 3.0])))
    alive = weakref.ref(A)
    gc.disable()
    try:
        sx.backend(backend).bind(A, 0.1)(np.ones((3, 1)))
        del A
        assert alive() is None
    finally:
        gc.enable()
