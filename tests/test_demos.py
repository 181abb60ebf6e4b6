"""The demos, and simulations on the public meshes and in Darcy flow."""

import json
import runpy
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType, compute_midpoints, create_rectangle

import sepdes_fenicsx as sx

DEMOS = Path(__file__).parents[1] / "demos"
SHARED = Path(__file__).parents[2] / "shared" / "meshes"
FACTS = json.loads((SHARED / "facts.json").read_text())["meshes"] if SHARED.is_dir() else {}
needs_shared = pytest.mark.skipif(not FACTS, reason="the public meshes are not in ../shared/meshes")


@pytest.fixture
def demo(tmp_path, monkeypatch):
    """Runs a demo in an empty folder, with warnings as errors, and returns its variables."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            variables = runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")
        assert Path(f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"out/{name}.pvd").is_file()
        return variables

    return run


@pytest.fixture
def briefly(monkeypatch):
    """Cuts each run to at most ten steps, and each ensemble to four paths of those."""

    def shorten(method, **changes):
        def short(self, T, **options):
            T = min(T, 10 * self._scheme.dt)
            return method(self, T, **options | changes | {"every": T})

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


@pytest.mark.parametrize("name", ["aquifer", "heat_sink", "surface", "excitable"])
@pytest.mark.slow
def test_gallery_on_coarse_meshes(demo, briefly, name, monkeypatch):
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"this demo needs Gmsh: {error}")
    generate = gmsh.model.mesh.generate

    def coarsely(dim):
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 4)
        generate(dim)

    monkeypatch.setattr(gmsh.model.mesh, "generate", coarsely)
    variables = demo(name)
    [values] = variables["path" if name == "excitable" else "stats"].observables.values()
    assert np.isfinite(values).all()
    assert (values[..., -1] != values[..., 0]).all()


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
