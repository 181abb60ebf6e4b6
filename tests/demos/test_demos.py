"""The demos, and simulations on the public meshes and in Darcy flow."""

import json
import runpy
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest
import scipy.optimize
import scipy.spatial
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, compute_midpoints, create_rectangle

import sepdes_fenicsx as sx
from tests.helpers import folders
from tests.helpers.optional_packages import import_gmsh

DEMOS = folders.ROOT / "demos"
SHARED = folders.SHARED / "meshes"
FACTS = json.loads((SHARED / "facts.json").read_text())["meshes"] if SHARED.is_dir() else {}
needs_shared = pytest.mark.skipif(not FACTS, reason="the public meshes are not in ../shared/meshes")


@pytest.fixture
def demo(tmp_path, monkeypatch):
    """Runs a demo in an empty folder, with warnings as errors, and returns its variables."""

    def run(name, *arguments, data="pvd"):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(DEMOS)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            variables = runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")
        assert Path(f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"out/{name}.{data}").is_file()
        return variables

    return run


@pytest.fixture
def briefly(monkeypatch):
    """Cuts each run to at most ten steps, and each ensemble to four paths of those.

    A step that suits the whole run may be too long for so short a one, so it is not checked.
    """

    def shorten(method, **changes):
        def short(self, T, **options):
            T = min(T, 10 * self._scheme.dt)
            return method(self, T, **options | changes | {"every": T, "check": False})

        monkeypatch.setattr(sx.Simulation, method.__name__, short)

    shorten(sx.Simulation.run)
    shorten(sx.Simulation.ensemble, paths=4)


@pytest.mark.parametrize(
    "mesh", [None, pytest.param("arcanefem_porous-medium.msh", marks=needs_shared)]
)
def test_channel(demo, mesh, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    stats = demo("channel", *([SHARED / mesh] if mesh else []))["stats"]
    assert "64 paths" in capsys.readouterr().out
    frame = meshio.read(max(Path("out/channel_frames").glob("*.vtu")))
    x, mean = frame.points[:, 0], frame.point_data["mean"].ravel()
    deviation = frame.point_data["standard_deviation"].ravel()
    np.testing.assert_allclose(mean[x < 1e-9], 1)
    assert deviation[x < 1e-9].max() == 0 < deviation[x > 1e-9].min()
    assert 0 < mean[x > 0.9 * x.max()].mean() < 0.5 < mean[x < 0.5 * x.max()].mean() < 1
    assert (np.diff(stats.observables["mass"].mean(axis=0)) > 0).all()


def test_allen_cahn(demo, briefly, capsys):
    late = demo("allen_cahn")["late"]
    assert "setdm1 blew up" in capsys.readouterr().out
    assert np.abs(late.final.x.array).max() < 12


@pytest.fixture
def coarse(monkeypatch):
    """Makes Gmsh's cells four times as wide."""
    gmsh = import_gmsh()
    generate = gmsh.model.mesh.generate

    def coarsely(dim):
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 4)
        generate(dim)

    monkeypatch.setattr(gmsh.model.mesh, "generate", coarsely)


@pytest.mark.parametrize("name", ["heat_sink", "surface", "excitable"])
@pytest.mark.slow
def test_gallery_on_coarse_meshes(demo, briefly, coarse, name):
    variables = demo(name)
    [values] = variables["path" if name == "excitable" else "stats"].observables.values()
    assert np.isfinite(values).all()
    assert (values[..., -1] != values[..., 0]).all()


@pytest.mark.slow
def test_the_aquifer_holds_what_the_water_brought_less_its_decay(demo, coarse):
    variables = demo("aquifer")
    q, day = variables["q"], variables["DAY"]
    water = fem.assemble_scalar(fem.form(q[0] * ufl.dx)) / variables["LENGTH"] * day
    days = np.linspace(0, 60, 601)  # The pulse is over by then, and nothing has left.
    exact = water * np.trapezoid(np.exp(-(((days - 30) / 15) ** 4) - 0.002 * (60 - days)), days)
    mass = variables["stats"].observables["mass"][:, 6]
    assert abs(mass.mean() - exact) < 4 * mass.std(ddof=1) / np.sqrt(len(mass)) < 0.2 * exact


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_aquifer_risk_counts_the_paths_and_its_outflow_closes_the_balance(demo, coarse):
    variables = demo("aquifer_risk")
    stats, T, limit = variables["stats"], variables["T"], variables["LIMIT"]
    day, porosity = variables["DAY"], variables["porosity"]
    assert Path("out/aquifer_risk_curves.png").is_file()
    observe = {"inlet": sx.Flux("inlet"), "outlet": sx.Flux("outlet")}
    again = variables["simulation"].ensemble(
        T, stats.paths, seed=1, every=day, observe=observe, record=["u", "W"]
    )
    u, W = again.recorded["u"], again.recorded["W"]
    space = stats.mean.function_space
    _, dofs = scipy.spatial.KDTree(space.tabulate_dof_coordinates()).query(again.nodes.T)

    risk, p90 = (stats.statistics[name].x.array[dofs] for name in ("risk", "p90"))
    np.testing.assert_allclose(risk, (u > limit).any(axis=1).mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(p90, np.quantile(u[:, -1], 0.9, axis=0), atol=1e-9)
    assert risk.max() > 0.25

    # On each path: mass = inflow − outflow − decay + Itô's integral of the noise.
    inlet, outlet = again.observables.values()
    np.testing.assert_allclose(stats.observables["flux through the outlet"], outlet[:, ::5])
    pores = porosity * ufl.TestFunction(space) * ufl.dx
    volumes = fem.assemble_vector(fem.form(pores)).array[dofs]
    noise = (u[:, :-1] * np.diff(W, axis=1)).sum(axis=1) @ volumes
    entered, left, decayed = np.trapezoid([-inlet * day, outlet * day, 0.002 * u @ volumes])
    missing = (entered - left - decayed + noise - u[:, -1] @ volumes) / entered
    assert abs(missing).max() < 0.01 and (left > 0.05 * entered).all()


@pytest.mark.slow
def test_the_heat_sink_joins_its_metals_and_keeps_the_chips_heat(demo, briefly, coarse):
    variables = demo("heat_sink")
    domain = variables["domain"]
    insulated = sx.Problem(
        domain,
        capacity=variables["HEAT_CAPACITY"],
        diffusivity=variables["CONDUCTIVITY"],
        boundary={"chip": sx.Neumann(variables["CHIP_FLUX"])},
        initial=variables["AIR"],
    )
    observe = {"heat": variables["stored_heat"], "fin": sx.Probe((0.035, 0.015, 0.03))}
    found = sx.Simulation(insulated, 2.0).run(20.0, observe=observe).observables
    assert found["heat"][-1] == pytest.approx(2e5 * 0.02**2 * 20, rel=1e-5)
    assert found["fin"][-1] > variables["AIR"] + 5
    assert len(domain.facets("air")) + len(domain.facets("chip")) == len(domain.facets())


@pytest.mark.slow
def test_the_heat_sink_follows_the_weather(demo, briefly, coarse):
    """The problem is linear, so air that is warmer by 1 K in the end adds 1 K everywhere."""
    variables = demo("heat_sink")
    sim = sx.Simulation(variables["problem"], 100.0, discretization="lumped")
    calm, warm = (sim.run(1000.0, seed=1, parameters={"weather": w}).final for w in (0.0, 1.0))
    assert warm.x.array - calm.x.array == pytest.approx(1.0, abs=1e-3)


@pytest.mark.slow
def test_the_doublet_follows_its_closed_form(demo):
    variables = demo("doublet")
    result, shares = variables["result"], np.linspace(0.2, 0.45, 26)
    pumped = result.observables["pumped"]
    error = np.interp(variables["arrival_time"](shares), result.times, pumped) - shares
    assert abs(error).max() < 0.02
    assert -1e-6 < result.final.x.array.min() < result.final.x.array.max() < 1 + 1e-6


@pytest.mark.slow
def test_kalman_filter_follows_the_truth_and_knows_its_error(demo, monkeypatch):
    box = sx.box
    monkeypatch.setattr(sx, "box", lambda sides, _, **options: box(sides, (36, 16), **options))
    variables = demo("kalman_filter")
    rms, error, spread = (variables[name] for name in ("rms", "error", "spread"))
    # The unfiltered spread is the error to expect without measurements, whatever the truth.
    assert rms(error["filtered"]) < min(rms(error["unfiltered"]), rms(spread["unfiltered"])) / 3
    assert 0.5 < rms(error["filtered"]) / rms(spread["filtered"]) < 2


@pytest.mark.slow
def test_the_effective_conductivity_of_a_random_aquifer_is_the_geometric_mean(demo, monkeypatch):
    """On a square, K and 1/K give reciprocal conductivities, so the mean of the log is exact."""
    box, ensemble = sx.box, sx.Simulation.ensemble
    monkeypatch.setattr(sx, "box", lambda sides, _, **options: box(sides, 24, **options))
    fewer = {"paths": 32, "check": False}
    monkeypatch.setattr(
        sx.Simulation, "ensemble", lambda sim, **call: ensemble(sim, **call | fewer)
    )
    variables = demo("arrival_times")
    logs = np.log(variables["effective"] / variables["GEOMETRIC_MEAN"])
    standard_error = logs.std(ddof=1) / np.sqrt(len(logs))
    assert standard_error < 0.05  # The arithmetic and the harmonic mean are at ±0.5.
    assert abs(logs.mean()) < 3 * standard_error
    before_uniform = np.interp(variables["uniform"], variables["stats"].times, variables["arrived"])
    assert 0.25 < before_uniform < 0.75


@pytest.mark.slow
def test_the_calibration_agrees_with_a_fit_of_the_closed_form(demo):
    variables = demo("calibration", data="png")
    closed_form, times, measured = (
        variables[name] for name in ("closed_form", "times", "measured")
    )
    truth, errors = [*variables["TRUTH"].values()], variables["standard_errors"]
    best, covariance = scipy.optimize.curve_fit(
        closed_form, times, measured, truth, variables["SIGMA"], absolute_sigma=True
    )
    assert (abs(variables["fit"].x - best) < errors / 5).all()
    assert errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.05)
    assert (abs(variables["fit"].x - truth) < 3 * errors).all()


def test_an_update_of_the_filter_is_gaussian_conditioning():
    """The field is a + bx with standard normal a and b, so this is Bayes' linear regression."""
    assimilate = runpy.run_path(str(DEMOS / "kalman_filter.py"))["assimilate"]
    problem = sx.Problem(sx.box(3.0, 4), diffusivity=0.2)
    n, wells, measured, sigma = 4000, np.array([0.4, 1.7]), np.array([0.9, -0.5]), 0.6
    paths, rng = sx.Simulation(problem, 0.1).start(n, seed=1), np.random.default_rng(1)
    basis, H = np.vander(paths.nodes[0], 2), np.vander(wells, 2)
    paths.values["u"] = rng.normal(size=(n, 2)) @ basis.T
    assimilate(paths, {str(x): sx.Probe((x,)) for x in wells}, measured, sigma, rng)

    covariance = np.linalg.inv(np.eye(2) + H.T @ H / sigma**2)
    mean = basis @ covariance @ H.T @ measured / sigma**2
    variance = np.diag(basis @ covariance @ basis.T)
    # The sampling error of the gain adds to that of the mean.
    innovation = measured @ np.linalg.solve(H @ H.T + sigma**2 * np.eye(2), measured)
    X = paths.values["u"]
    assert (abs(X.mean(axis=0) - mean) < 4 * np.sqrt(variance * (1 + innovation) / n)).all()
    np.testing.assert_allclose(X.var(axis=0, ddof=1), variance, rtol=4 * np.sqrt(2 / n))


@pytest.mark.slow
def test_each_u_of_the_training_set_follows_from_its_W(demo):
    variables = demo("training_set", data="h5")
    nu, sigma, dt, h = variables["NU"], variables["SIGMA"], variables["DT"], 8 / 128
    with h5py.File("out/training_set.h5") as file:
        W, u = (file["recorded"][name][:] for name in "Wu")
    assert W.shape == u.shape == (256, 101, 128) and len(np.unique(u[:, 0, 0])) == 256
    dW = np.diff(W, axis=1)
    assert dW.var() == pytest.approx(dt / h, rel=4 * np.sqrt(2 / dW.size)) and not W[:, 0].any()

    # Finite differences on a ring are diagonal in Fourier's basis.
    damping = 1 + dt * nu * (2 / h * np.sin(np.pi * np.fft.rfftfreq(128))) ** 2
    v = u[:, 0]
    for step in range(100):
        v = np.fft.irfft(np.fft.rfft(v + dt * (3 * v - v**3) + sigma * dW[:, step]) / damping)
        np.testing.assert_allclose(u[:, step + 1], v, atol=1e-8)


@pytest.mark.slow
def test_the_notebook_runs_in_a_fresh_kernel(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(DEMOS / "tour.ipynb", as_version=4)
    nbformat.validate(notebook)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)
    notebook.cells.append(nbformat.v4.new_code_cell('print(*kept.observables["heat"][:, -1])'))
    nbclient.NotebookClient(notebook, timeout=200).execute(cwd=tmp_path)

    def shown(kind):
        return [sum(kind in output.get("data", {}) for output in cell.outputs) for cell in cells]

    assert shown("image/png") == [0, 1, 0, 1, 1, 0]
    assert shown("text/html") == [1, 0, 1, 0, 0, 1]
    assert not any("Warning" in o.get("text", "") for cell in cells for o in cell.outputs)

    # The heat is an Ornstein–Uhlenbeck process, whose noise has the variance ∫∫ C(x, y).
    heat = np.array(notebook.cells[-1].outputs[0].text.split(), float)
    x = (np.indices((40, 20)).reshape(2, -1).T + 0.5) / 20
    r = np.sqrt(3) * scipy.spatial.distance.cdist(x, x) / 0.3
    variance = 2**2 * np.mean(0.2 * (1 + r) * np.exp(-r)) * (1 - np.exp(-4)) / 2
    assert abs(heat.mean() - (1 - np.exp(-2))) < 4 * np.sqrt(variance / len(heat))
    assert heat.var(ddof=1) == pytest.approx(variance, rel=4 * np.sqrt(2 / len(heat)))


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("name", FACTS or [None])
def test_simulation_on_each_public_mesh(name):
    """A uniform state under one Brownian motion takes Euler and Maruyama's scalar steps."""
    facets = SHARED / name.replace("domains", "boundaries") if name.endswith(".xdmf") else None
    domain = sx.read_mesh(SHARED / name, facets=facets)
    size = np.ptp(domain.mesh.geometry.x, axis=0).max()
    problem = sx.Problem(
        domain,
        diffusivity=1e-6 * size**2,
        drift=lambda u: -0.7 * u,
        noise=sx.noise("modes", functions=[0.4]),
        noise_coefficient=lambda u: u,
        initial=2.5,
    )
    simulation = sx.Simulation(problem, 0.1, discretization="lumped", integrator="setdm0")
    final = simulation.run(0.2, seed=3).final
    steps = (sx.Brownian(3, 0, range(1), range(i, i + 1), 0.1).increments(1) for i in range(2))
    exact = 2.5 * np.prod([1 - 0.07 + 0.4 * dW for dW in steps])
    np.testing.assert_allclose(final.x.array, exact, rtol=1e-6)


def spe10():
    """The domain, its permeability, and a diffusivity and a time that suit them."""
    counts, cell = [100, 20], np.array([7.62, 0.762])
    mesh = create_rectangle(MPI.COMM_SELF, [[0, 0], counts * cell], counts, CellType.quadrilateral)
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    x = compute_midpoints(mesh, 2, np.arange(2000, dtype=np.int32))[:, :2]
    column, row = (x // cell).astype(int).T
    table = np.loadtxt(SHARED / "spe10_model1_kx.txt")[::-1]
    k.x.array[k.function_space.dofmap.list[:, 0]] = table[row, column]
    ends = {"inlet": lambda x: x[0] < 1e-6, "outlet": lambda x: x[0] > 762 - 1e-6}
    return sx.Domain(mesh, ends), k, 0.02, 1.0


def channel():
    return sx.read_mesh(DEMOS / "meshes" / "channel.msh"), 0.3, 0.004, 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cell Péclet number")
@pytest.mark.parametrize("medium", [channel, pytest.param(spe10, marks=needs_shared)])
def test_uniform_concentration_stays_uniform_in_darcy_flow(medium):
    domain, permeability, diffusivity, dt = medium()
    velocity = sx.darcy(domain, permeability, {"inlet": 70.0, "outlet": 10.0}, viscosity=1.3)
    # Finite volumes refuse the channel's triangles.
    kinds = ["fem", "lumped", "upwind", "fv"][: 4 if medium is spe10 else 3]
    for advection in ("convective", "conservative"):
        problem = sx.Problem(
            domain,
            diffusivity=diffusivity,
            velocity=velocity,
            advection=advection,
            boundary={"inlet": sx.Dirichlet(1.7)},
            initial=1.7,
        )
        for kind in kinds:
            final = sx.Simulation(problem, dt, discretization=kind).run(2 * dt).final
            np.testing.assert_allclose(final.x.array, 1.7, 1e-6, err_msg=f"{kind}, {advection}")
