"""Offsets, units, fine cells at a wall and a first instant must not hide an error."""

import re
import warnings

import numpy as np
import pytest
import ufl

import sepdes_fenicsx as sx
from tests.diagnostics.test_default_check import figure_of, warning_of
from tests.diagnostics.wrong_runs import LINE, SCALAR

pytestmark = [
    pytest.mark.slow,
    pytest.mark.default_check,
    pytest.mark.filterwarnings("error::UserWarning"),
]
FLUX = {"flux": sx.Flux("left")}


def graded_line(smallest):
    """Forty cells that grow towards the middle, from that size at both ends."""
    domain = sx.box(1.0, 40)
    x = domain.mesh.geometry.x[:, 0]
    half = np.concatenate([[0], np.geomspace(smallest, 0.1, 10), np.linspace(0.14, 0.5, 10)])
    x[:] = np.concatenate([half, 1 - half[-2::-1]])[np.round(40 * x).astype(int)]
    return domain


def decaying_sine(domain, offset=0.0, size=1.0):
    """The flux at the left end is `size` · 0.01 π exp(−(2 + 0.01 π²) t)."""
    return sx.Problem(
        domain,
        diffusivity=0.01,
        drift=lambda u: -2 * (u - offset),
        initial=lambda x: offset + size * ufl.sin(ufl.pi * x[0]),
        boundary=sx.Dirichlet(offset),
        noise=None,
    )


SINES = [
    pytest.param(lambda: (sx.box(1.0, 40), 293.0, 0.01), "fem", id="offset"),
    pytest.param(lambda: (graded_line(1e-6), 293.0, 1.0), "fem", id="graded"),
    pytest.param(lambda: (graded_line(1e-6), 293.0, 1.0), "fv", id="graded volumes"),
]


@pytest.mark.parametrize(("case", "discretization"), SINES)
def test_the_flux_meets_tol(case, discretization):
    domain, offset, size = case()

    def flux(**settings):
        problem = decaying_sine(domain, offset, size)
        sim = sx.Simulation(problem, discretization=discretization, **settings)
        return sim.run(1.0, every=0.25, observe=FLUX, check=False).observables["flux"]

    reference = flux(dt=1e-3, integrator="etd-rk2", backend=sx.backend("auto", tol=1e-12))
    exact = size * 0.01 * np.pi * np.exp(-2 - 0.01 * np.pi**2)
    assert reference[-1] == pytest.approx(exact, rel=0.05)
    assert flux(tol=0.01) == pytest.approx(reference, rel=0.01)


def test_a_flux_through_a_good_conductor_is_judged():
    """Copper at the wall passes on what the foam behind it gives off as it cures."""
    problem = sx.Problem(
        sx.box(0.1, 50),
        diffusivity=lambda x: ufl.conditional(x[0] < 0.02, 1e-4, 1e-8),
        drift=lambda x, t: ufl.conditional(x[0] < 0.02, 0, 1e-3 * ufl.exp(-t / 500)),
        initial=293.0,
        boundary={"left": sx.Dirichlet(293.0)},
        noise=None,
    )
    assert "'flux' is off" in warning_of(sx.Simulation(problem, 250.0).run, 4000, observe=FLUX)


def test_a_flux_through_a_stiff_robin_wall_is_judged():
    def problem(wall):
        return sx.Problem(
            sx.box(1.0, 40),
            diffusivity=0.01,
            drift=lambda u: -2 * (u - 293),
            initial=lambda x: 293 + ufl.sin(ufl.pi * x[0]),
            boundary=wall,
            noise=None,
        )

    result = sx.Simulation(problem(sx.Robin(1e3, 293e3))).run(1.0, every=0.25, observe=FLUX)
    exact = 0.01 * np.pi * np.exp(-(2 + 0.01 * np.pi**2) * result.times[1:])
    assert result.observables["flux"][1:] == pytest.approx(exact, rel=0.01)


def test_an_offset_does_not_hide_the_error_of_a_flux():
    sim = sx.Simulation(decaying_sine(sx.box(1.0, 40), 293.0, 0.01), 0.25)
    true = (np.exp(-1) - 0.5**2) / np.exp(-0.5)  # After two steps, against the flux after one.
    assert figure_of(warning_of(sim.run, 1.0, observe=FLUX)) == pytest.approx(true, rel=0.3)


def test_a_noisy_species_does_not_hide_the_spread_of_another():
    """The probe lies where fast diffusion takes the variance that a step of 0.02 leaves out."""
    pressure = sx.Species(
        diffusivity=lambda x: ufl.conditional(x[0] > 0.9, 1.0, 1e-4),
        noise=sx.noise("modes", functions=[1.0]),
        initial=1e5,
        boundary={"right": sx.Dirichlet(1e5)},
    )
    problem = sx.Problem(sx.box(1.0, 100), species={"p": pressure, "c": sx.Species(noise=SCALAR)})
    observe = {"probe": sx.Probe(0.95, species="p")}
    message = warning_of(sx.Simulation(problem, 0.02).run, 1.0, seed=1, observe=observe)
    assert "standard deviation of the observable 'probe'" in message


def trace_beside_pressure(trace):
    species = {
        "p": sx.Species(initial=1e7),
        "c": sx.Species(drift=lambda c, p: 2 * (trace * p / 1e7 - c)),
    }
    return sx.Problem(LINE, species=species)


@pytest.mark.parametrize("trace", [1.0, 1e-12])
def test_a_species_is_judged_in_its_own_units(trace):
    problem = trace_beside_pressure(trace)
    assert "'c' is off" in warning_of(sx.Simulation(problem, 0.4).run, 0.8)
    c = sx.Simulation(problem).run(0.8, every=0.8).final["c"].x.array
    assert c / trace == pytest.approx(-np.expm1(-1.6), rel=0.01)


@pytest.mark.parametrize("dt", [0.01, None])
def test_a_species_that_is_only_rounding_is_no_obstacle(dt):
    species = {
        "a": sx.Species(drift=lambda a: -a, initial=lambda x: 1 + x[0]),
        "b": sx.Species(drift=lambda b: -b, initial=lambda x: (1 + x[0]) / 3),
        "gap": sx.Species(drift=lambda a, b: a - 3 * b),
    }
    result = sx.Simulation(sx.Problem(sx.box(1.0, 8), species=species), dt).run(1.0)
    assert 0 < abs(result.final["gap"].x.array).max() < 1e-14


def test_a_wave_at_rest_takes_few_steps():
    species = {
        "u": sx.Species(initial=1e5, extra_form=lambda w, v: -w * v * ufl.dx),
        "w": sx.Species(extra_form=lambda u, v: u.dx(0) * v.dx(0) * ufl.dx),
    }
    result = sx.Simulation(sx.Problem(sx.box(1.0, 32), species=species)).run(1.0, every=0.25)
    assert result.settings["dt"] > 0.1


def test_the_first_instant_does_not_set_the_size_of_a_flux():
    """At t = 0, the flux is that of a jump across one cell."""
    problem = sx.Problem(
        sx.box(1.0, 2000),
        diffusivity=0.01,
        drift=lambda u: -2 * (u - 293),
        initial=294.0,
        boundary=sx.Dirichlet(293.0),
        noise=None,
    )
    assert "'flux'" in warning_of(sx.Simulation(problem, 0.25).run, 1.0, observe=FLUX)
    result = sx.Simulation(problem).run(1.0, every=0.5, observe=FLUX)
    t = result.times[1:]
    exact = np.sqrt(0.01 / (np.pi * t)) * np.exp(-2 * t)
    assert result.observables["flux"][1:] == pytest.approx(exact, rel=0.01)


def pressure_drop(drop=0.1, cells=40):
    """In the steady state, that is the flux through the left side."""
    sides = {"left": sx.Dirichlet(1e5), "right": sx.Dirichlet(1e5 + drop)}
    return sx.Problem(
        sx.box((1.0, 1.0), cells), diffusivity=1.0, initial=1e5, boundary=sides, noise=None
    )


def test_the_warning_names_the_backend_if_an_offset_uses_up_its_tolerance():
    call = {"T": 2.0, "every": 0.5, "observe": FLUX}
    with warnings.catch_warnings(record=True, action="always") as caught:
        loose = sx.Simulation(pressure_drop(), 0.002).run(**call)
    [message] = [str(w.message) for w in caught]
    true = abs(loose.observables["flux"][-1] / 0.1 - 1)
    assert 0.5 < figure_of(message) / true < 2
    tol = float(re.search(r"backend=sx.backend\('auto', tol=(.+?)\)", message)[1])
    result = sx.Simulation(pressure_drop(), 0.002, backend=sx.backend("auto", tol=tol)).run(**call)
    assert result.observables["flux"][-1] == pytest.approx(0.1, rel=0.01)


def test_an_error_of_the_backend_that_shorter_steps_share_is_found():
    sim = sx.Simulation(decaying_sine(graded_line(1e-6), 293.0, 0.1), 0.01, integrator="etd-rk2")
    assert "backend is too inexact" in warning_of(sim.run, 1.0, observe=FLUX)


@pytest.mark.parametrize("dt", [0.01, None])
def test_the_flux_of_a_body_at_rest_raises_no_alarm(dt):
    result = sx.Simulation(pressure_drop(0.0), dt).run(2.0, every=0.5, observe=FLUX)
    assert abs(result.observables["flux"]).max() < 1e-5 * 1e5
    assert "not checked" not in result.errors.notes[0]


def test_the_error_of_the_backend_is_not_blamed_on_the_mesh():
    sim = sx.Simulation(pressure_drop(0.03, cells=16), 0.01)
    result = sim.run(2.0, every=0.5, observe=FLUX, check=True)
    assert result.errors.observables["flux"].mesh[-1] < 1e-3 * 0.03


def test_the_backend_is_checked_for_a_species_that_a_small_difference_drives():
    sides = {"left": sx.Dirichlet(1e5), "right": sx.Dirichlet(1e5 + 0.1)}
    species = {
        "p": sx.Species(diffusivity=1.0, initial=1e5, boundary=sides),
        "c": sx.Species(drift=lambda p, c: 10 * (p - 1e5 - c)),
    }
    problem = sx.Problem(sx.box((1.0, 1.0), 40), species=species)
    assert "backend is too inexact" in warning_of(sx.Simulation(problem, 0.002).run, 2.0)
    c = sx.Simulation(problem).run(2.0, every=0.5).final["c"]
    x = c.function_space.tabulate_dof_coordinates()[:, 0]
    assert c.x.array == pytest.approx(0.1 * x, abs=1e-3)


def test_chosen_steps_tighten_the_backend_for_an_offset(tmp_path):
    call = {"every": 0.1, "observe": FLUX}
    sim = sx.Simulation(pressure_drop())
    result = sim.run(2.0, **call, seed=1, checkpoint=tmp_path / "c")
    assert result.observables["flux"][-1] == pytest.approx(0.1, rel=0.01)

    settings = {key: result.settings[key] for key in ("dt", "tol", "integrator", "backend")}
    again = sx.Simulation(pressure_drop(), **settings).run(2.0, **call)
    assert np.array_equal(again.observables["flux"], result.observables["flux"])

    longer = sx.Simulation(pressure_drop()).run(3.0, **call, seed=1, checkpoint=tmp_path / "c")
    assert longer.observables["flux"][20:] == pytest.approx(0.1, rel=0.01)
