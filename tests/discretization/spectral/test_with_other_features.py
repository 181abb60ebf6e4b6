"""Observables, error estimates, files and studies in the modes, and what they refuse."""

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import pytest
import scipy.special
import ufl

import sepdes_fenicsx as sx
from tests.helpers.processes import finished

from .test_linear_part import HELD, PI, error, spectral
from .test_terms import ring


def measured(problem, **observe):
    return {k: v[0] for k, v in spectral(problem, 1.0).start(2).observe(observe).items()}


def burgers(cells, noise=True):
    return sx.Problem(
        ring(cells),
        diffusivity=0.2,
        flux=lambda u: u**2 / 2,
        noise=sx.noise("cosine", eigenvalues=[0, 0.1, 0.05]) if noise else None,
        initial=lambda x: np.sin(x[0]),
    )


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_observables_see_the_modes_between_the_nodes(cell):
    domain = sx.box((2 * PI, PI), (6, 4), periodic="x", cell_type=cell)
    problem = sx.Problem(
        domain, boundary=HELD, initial=lambda x: (1 + np.cos(x[0] - 1)) * np.sin(x[1])
    )
    found = measured(
        problem,
        probe=sx.Probe((0.4, 0.3)),
        mass=lambda u: u * ufl.dx,
        cube=lambda u: u**3 * ufl.dx,
        slopes=lambda u: ufl.grad(u) ** 2 * ufl.dx,
        bends=lambda u: ufl.div(ufl.grad(u)) ** 2 * ufl.dx,
        moment=lambda u, x: x[0] * u * ufl.dx,
        half=lambda u, x: u * (x[0] < PI) * ufl.dx,
        wall=lambda u: ufl.dot(ufl.grad(u), ufl.FacetNormal(domain.mesh)) * domain.ds("top"),
    )
    exact = {
        "probe": (1 + np.cos(0.6)) * np.sin(0.3),
        "mass": 4 * PI,
        "cube": 5 * PI * 4 / 3,
        "slopes": 2 * PI**2,
        "bends": 3 * PI**2,
        "moment": 4 * PI**2 - 4 * PI * np.sin(1),
        "half": 2 * PI + 4 * np.sin(1),
        "wall": -2 * PI,
    }
    for name, value in exact.items():
        assert found[name] == pytest.approx(
            value, rel=1e-9 if name in ("half", "wall") else 1e-12
        ), name


@pytest.mark.slow
@pytest.mark.parametrize("cells", [24, 2000])
def test_a_functional_that_is_no_polynomial(cells):
    problem = sx.Problem(sx.box(PI, cells), initial=lambda x: np.cos(x[0]))
    found = measured(problem, a=lambda u: ufl.exp(u) * ufl.dx, end=lambda u: (u + 2) ** 2 * ufl.ds)
    assert found == pytest.approx({"a": PI * scipy.special.i0(1), "end": 10}, rel=1e-12)


def test_values_can_be_assigned_by_hand():
    paths = spectral(sx.Problem(sx.box(PI, 8), diffusivity=1.0, boundary=HELD), 0.5).start(2)
    paths.values["u"] = np.outer([1, 2], np.sin(3 * paths.nodes[0]))
    paths.select([1, 0])
    paths.advance(0.5)
    exact = np.exp(-4.5) * np.outer([2, 1], np.sin(3 * paths.nodes[0]))
    np.testing.assert_allclose(paths.values["u"], exact, atol=1e-14)
    with pytest.warns(UserWarning, match="Dirichlet nodes"):
        paths.values["u"] = 1.0


@pytest.mark.slow
def test_events_follow_the_modes():
    problem = sx.Problem(ring(4), velocity=1.0, initial=lambda x: np.sin(x[0]))
    observe = {"peak": sx.Running("max", sx.Probe(0.3))}
    result = spectral(problem, 0.01).run(6.0, observe=observe, every=6.0)
    assert result.observables["peak"][-1] == pytest.approx(1, abs=2e-5)


@pytest.mark.slow
def test_the_error_of_the_mesh_is_that_against_more_modes():
    observe = {"slopes": lambda u: ufl.grad(u) ** 2 * ufl.dx}
    coarse, fine = (
        spectral(burgers(cells, noise=False), 0.01).run(1.0, observe=observe, every=1.0, check=True)
        for cells in (16, 64)
    )
    true = abs(coarse.observables["slopes"][-1] - fine.observables["slopes"][-1])
    assert coarse.errors.observables["slopes"].mesh[-1] == pytest.approx(true, rel=0.01)
    assert fine.errors.observables["slopes"].mesh[-1] < 1e-12 and fine.errors.final.mesh < 1e-9


@pytest.mark.slow
def test_more_modes_get_the_same_noise_on_tetrahedra():
    """All that the noise stirs is resolved, and the equation is linear."""
    noise = sx.noise("cosine", eigenvalues=np.ones((2, 2, 2)))
    problem = sx.Problem(sx.box((1.0, 2.0, 1.0), 4, periodic="y"), diffusivity=0.1, noise=noise)
    options = {"seed": 1, "check": True, "statistics": {"over time": sx.Running("mean")}}
    errors = spectral(problem, 0.01).ensemble(0.05, 8, **options).errors
    assert errors.standard_deviation.mesh < 1e-13


@pytest.mark.slow
def test_a_checkpoint_goes_on_and_a_result_is_saved(tmp_path):
    simulation, options = spectral(burgers(16), 0.05), {"seed": 1, "every": 0.5}
    simulation.ensemble(0.5, 3, checkpoint=tmp_path / "state", **options)
    resumed = simulation.ensemble(1.0, 3, checkpoint=tmp_path / "state", **options)
    whole = simulation.ensemble(1.0, 3, output=tmp_path / "u.pvd", **options)
    np.testing.assert_allclose(resumed.mean.x.array, whole.mean.x.array, atol=1e-14)
    whole.save(tmp_path / "result.h5")
    assert np.array_equal(
        np.sort(sx.load(tmp_path / "result.h5").mean.x.array), np.sort(whole.mean.x.array)
    )


@pytest.mark.slow
def test_steps_are_chosen_for_a_tolerance():
    def exact(x, t=1.0):
        return 0.4 * np.sin(x[0]) / (1.5 * np.exp(0.2 * t) + np.cos(x[0]))

    problem = sx.Problem(
        ring(32), diffusivity=0.2, flux=lambda u: u**2 / 2, initial=lambda x: exact(x, 0)
    )
    final = sx.Simulation(problem, tol=1e-3, discretization="spectral").run(1.0).final
    assert error(final, exact) < 2e-3 * abs(final.x.array).max()


@pytest.mark.slow
def test_the_studies():
    options = {"paths": 4, "seed": 1, "discretization": "spectral"}
    errors = sx.mesh_convergence(map(burgers, (12, 24, 48, 90)), 0.5, 0.01, **options).errors[
        "setdm1"
    ]
    assert errors[1] < errors[0] / 30 and errors[2] < errors[1] / 900
    study = sx.convergence(
        burgers(24), 0.5, [0.05, 0.025, 0.0125], reference_dt=0.5 / 640, **options
    )
    assert 0.8 < study.orders["setdm1"] < 1.2


@pytest.mark.slow
def test_ranks_share_the_paths_of_a_box_that_each_holds():
    alone, shared = (finished("spectral_on_ranks.py", ranks=ranks)[0] for ranks in (None, 2))
    assert shared == "comm=MPI.COMM_SELF\n" + alone


def graded():
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4)
    mesh.geometry.x[:] **= 2
    return mesh


def with_hole():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 3, dolfinx.mesh.CellType.quadrilateral)
    centres = dolfinx.mesh.compute_midpoints(mesh, 2, np.arange(9, dtype=np.int32))
    kept = np.flatnonzero(abs(centres[:, :2] - 0.5).max(axis=1) > 0.1).astype(np.int32)
    return dolfinx.mesh.create_submesh(mesh, 2, kept)[0]


def exchange(u, v):
    return (u["a"] - u["b"]) * (v["a"] - v["b"]) * ufl.dx


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"diffusivity": lambda x: 1 + x[0]}, "diffusivity.*same at all points"),
        ({"diffusivity": lambda u: 1 + u**2}, "diffusivity.*same at all points"),
        ({"capacity": lambda x: 1 + x[0]}, "capacity.*same at all points"),
        ({"velocity": (1.0, 0.0)}, "velocity.*across a wall"),
        ({"diffusivity": [[1, 0.5], [0.5, 1]]}, "diffusivity.*mixed derivative"),
        ({"extra_form": lambda u, v: u * v * ufl.ds}, "whole box"),
        ({"boundary": sx.Dirichlet(1.0)}, r"Dirichlet\(0\)"),
        ({"boundary": sx.Neumann(lambda u: -u)}, r"Neumann\(0\)"),
        ({"boundary": sx.Neumann(0.0, noise="white")}, r"Neumann\(0\)"),
        ({"boundary": sx.Robin(1.0, 0.0)}, r"Neumann\(0\)"),
        ({"boundary": {(lambda x: x[0] + x[1] < 0.6): HELD}}, "each whole side"),
        ({"sources": {(0.5, 0.5): 1.0}}, "point sources"),
        ({"domain": lambda: sx.box(1.0, 4, weight="spherical")}, "weight"),
        ({"domain": graded}, "equal cells"),
        ({"domain": with_hole}, "equal cells"),
    ],
)
def test_what_the_modes_cannot_hold_is_refused(keywords, cause):
    keywords = {"diffusivity": 1.0, **keywords}
    domain = keywords.pop("domain", lambda: sx.box((1.0, 1.0), 4))()
    with pytest.raises(ValueError, match=f"{cause}.*discretization='fem'"):
        spectral(sx.Problem(domain, **keywords), 0.1)


def test_other_refusals():
    species = {"a": sx.Species(diffusivity=1.0, boundary=HELD), "b": sx.Species(diffusivity=1.0)}
    with pytest.raises(ValueError, match="conditions differ"):
        spectral(sx.Problem(sx.box(1.0, 4), species=species, extra_form=exchange), 0.1)
    resonant = sx.Species(
        algebraic=True, diffusivity=1.0, extra_form=lambda u, v: -4 * u * v * ufl.dx
    )
    with pytest.raises(ValueError, match="singular"):
        spectral(sx.Problem(ring(8), species={"a": sx.Species(), "b": resonant}), 0.1)
    problem = sx.Problem(sx.box(1.0, 4), diffusivity=1.0)
    for keywords in ({"degree": 2}, {"projection": "l2"}):
        with pytest.raises(ValueError, match=next(iter(keywords))):
            spectral(problem, 0.1, **keywords)
    with pytest.raises(ValueError, match="Observe the integral itself"):
        measured(problem, flux=sx.Flux("left"))


@pytest.mark.slow
def test_data_are_judged_by_what_the_modes_resolve(recwarn):
    spectral(sx.Problem(ring(6), initial=lambda x: np.sin(2 * x[0] + 1)), 0.1)
    assert not recwarn
    for initial in (lambda x: np.sin(4 * x[0] + 1), lambda x: np.exp(-400 * (x[0] - 1.5) ** 2)):
        with pytest.warns(sx.AccuracyWarning, match="does not resolve"):
            spectral(sx.Problem(ring(6), initial=initial), 0.1)


@pytest.mark.slow
def test_a_shock_that_the_modes_cannot_hold_gives_a_warning():
    problem = sx.Problem(
        ring(32), diffusivity=1e-3, flux=lambda u: u**2 / 2, initial=lambda x: np.sin(x[0])
    )
    with pytest.warns(sx.AccuracyWarning, match="zigzags"):
        spectral(problem, 0.005, integrator="etd-rk2").run(3.0)


def dispersive_system(domain):
    def form(u, v):
        flow = 0.05 * ufl.dot(ufl.grad(u["mu"]), ufl.grad(v["a"])) + 0.3 * u["b"].dx(0) * v["a"]
        return (
            flow + u["mu"] * v["mu"] - 0.1 * ufl.dot(ufl.grad(u["a"]), ufl.grad(v["mu"]))
        ) * ufl.dx

    noise = sx.noise("cosine", eigenvalues=np.full((2, 2), 0.5))
    species = {
        "a": sx.Species(
            capacity=1.5,
            garding_shift="auto",
            noise=noise,
            noise_flux=lambda b: (1 + b**2 / 4) * ufl.as_matrix([[0.2, 0], [0, 0]]),
            initial=lambda x: np.sin(x[0]) * np.cos(x[1]),
        ),
        "mu": sx.Species(algebraic=True, drift=lambda a: a**3),
        "b": sx.Species(
            diffusivity=0.2,
            velocity=(0.5, 0.0),
            drift=lambda a, mu, t, rate: rate * a * mu * (t < 0.1) + a.dx(1) ** 2 / 4,
            flux=lambda a, b: ufl.as_vector([a * b, 0.1 * b.dx(1) * a]),
            noise=noise,
            noise_coefficient=lambda b: 0.3 * b,
            calculus="stratonovich",
            initial=lambda x: np.cos(x[0]),
        ),
    }
    return sx.Problem(domain, species=species, extra_form=form, parameters={"rate": 1.0})


@pytest.mark.slow
def test_a_system_with_every_kind_of_term_agrees_with_elements_of_degree_four():
    problem = dispersive_system(
        sx.box((2 * PI, PI), (24, 12), periodic="x", cell_type="quadrilateral")
    )
    observe = {name: sx.Probe((1.0, 0.7), species=name) for name in ("a", "b", "mu")}
    observe["mixed"] = lambda a, b, rate: rate * a.dx(0) * b * ufl.dx
    options = {"seed": 1, "every": 0.2, "observe": observe, "parameters": {"rate": [1.0, -2.0]}}
    modes, elements = (
        sx.Simulation(problem, 0.02, **keywords).ensemble(0.2, 2, **options).observables
        for keywords in ({"discretization": "spectral"}, {"degree": 4})
    )
    for name in observe:
        np.testing.assert_allclose(modes[name], elements[name], atol=1e-5)
