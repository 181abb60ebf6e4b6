"""Pictures, checked by their pixels and by the geometry that they draw."""

import subprocess
import sys

from mpi4py import MPI

import matplotlib
import matplotlib.image
import numpy as np
import pytest
from dolfinx import fem, mesh
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import sepdes_fenicsx as sx
from sepdes_fenicsx._io.plots.flat_cells import patches
from sepdes_fenicsx._io.plots.plot import plot
from tests.io.test_paraview_output import bent, box


def field(domain, element, f=lambda x: x[0] ** 2 - 3 * x[1]):
    u = fem.Function(fem.functionspace(domain, element))
    u.interpolate(f)
    return u


def holed():
    """[-2, 2] × [-1.5, 1.5] without its middle [-1, 1] × [-0.5, 0.5]."""
    full = mesh.create_rectangle(MPI.COMM_SELF, [[-2, -1.5], [2, 1.5]], [4, 3])
    cells = np.arange(24, dtype=np.int32)
    x = mesh.compute_midpoints(full, 2, cells)
    return mesh.create_submesh(full, 2, cells[(abs(x[:, 0]) > 1) | (abs(x[:, 1]) > 0.5)])[0]


@pytest.mark.parametrize(("element", "value"), [(("Lagrange", 2), -0.71), (("DG", 0), None)])
def test_pixels_show_the_value_and_the_hole(element, value):
    figure = plot({"mean": field(holed(), element)})
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels, ax = np.asarray(canvas.buffer_rgba())[::-1] / 255, figure.axes[0]

    def colour(point):
        column, row = ax.transData.transform(point).astype(int)
        return pixels[row, column]

    if value is None:  # at the midpoint of the triangle (1, 0.5), (2, 1.5), (1, 1.5)
        value = (4 / 3) ** 2 - 3 * 3.5 / 3
    assert ax.get_title() == "mean"
    np.testing.assert_allclose(
        colour((1.4, 0.89 if element[1] else 1.4)), ax.collections[0].to_rgba(value), atol=0.015
    )
    np.testing.assert_array_equal(colour((0, 0)), 1)


def test_streamlines_follow_a_rotation_and_avoid_the_hole():
    flow = field(holed(), ("BDM", 1), lambda x: np.array([-2 * x[1], 2 * x[0]]))
    ax = plot(flow).axes[0]
    lines = ax.collections[1]
    to_data = lines.get_transform() - ax.transData
    assert len(lines.get_segments()) > 5
    for line in map(to_data.transform, lines.get_segments()):
        assert np.ptp(np.hypot(*line.T)) < 0.02
        assert (abs(line) / [1, 0.5]).max(axis=1).min() > 0.95


def test_stagnant_water_has_no_streamlines():
    def layers(x):
        return np.array([np.where(x[1] > 0.5, 1, 1e-4), 0 * x[0]])

    ax = plot(field(sx.box([1.0, 1.0], 8).mesh, ("DG", 0, (2,)), layers)).axes[0]
    lines = ax.collections[1]
    points = (lines.get_transform() - ax.transData).transform(np.vstack(lines.get_segments()))
    assert points[:, 1].min() > 0.49 and np.ptp(points[:, 1]) > 0.3


def test_a_mean_in_1d_has_a_band_of_two_standard_errors():
    sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise="white"), dt=0.1)
    stats = sim.ensemble(T=0.2, paths=4, seed=1, check=False)
    mean, error = stats.mean.x.array, stats.standard_error.x.array
    band = np.vstack([part.vertices for part in stats.plot().axes[1].collections[1].get_paths()])
    assert band[:, 1].min() == pytest.approx((mean - 2 * error).min())
    assert band[:, 1].max() == pytest.approx((mean + 2 * error).max())


@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron"])
def test_a_solid_shows_exactly_its_boundary(shape):
    drawn = patches(field(box(shape), ("Lagrange", 2)))
    a, b, c = drawn.x.transpose(1, 0, 2)
    area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
    assert area == pytest.approx(2 * (1.5 * 1.3 + 1.5 * 0.7 + 1.3 * 0.7))
    exact = drawn.x[..., 0] ** 2 - 3 * drawn.x[..., 1]
    np.testing.assert_allclose(drawn.colours, exact, atol=1e-12)


def test_lines_networks_and_surfaces_share_a_figure(tmp_path):
    domains = [box("interval"), bent("interval", 2), bent("interval", 3), bent("triangle", 3)]
    fields = {str(i): field(domain, ("Lagrange", 2)) for i, domain in enumerate(domains)}
    figure = plot(fields, tmp_path / "new" / "all.png")
    assert [ax.get_title() for ax in figure.axes if ax.get_title()] == list(fields)
    x, y = np.vstack(figure.axes[0].collections[0].get_segments()).T
    np.testing.assert_allclose(y, x**2)
    assert matplotlib.image.imread(tmp_path / "new" / "all.png").std() > 0.05


@pytest.mark.parametrize("name", ["u.png", "u.pdf", "u.svg"])
def test_only_our_own_pictures_are_replaced(tmp_path, name):
    u, file = field(box("interval"), ("Lagrange", 1)), tmp_path / name
    plot(u, file)
    plot(u, file)
    file.write_text("theirs")
    with pytest.raises(FileExistsError, match=name):
        plot(u, file)
    assert file.read_text() == "theirs"


def test_axes_and_bad_arguments(tmp_path):
    u, ax = field(box("triangle"), ("Lagrange", 1)), Figure().add_subplot()
    assert plot(u, ax=ax) is ax.figure
    with pytest.raises(ValueError, match="one field"):
        plot({"a": u, "b": u}, ax=ax)
    with pytest.raises(ValueError, match="projection='3d'"):
        plot(field(box("tetrahedron"), ("DG", 0)), ax=ax)
    with pytest.raises(TypeError, match="Function"):
        plot(u.x.array)
    with pytest.raises(ValueError, match=r"\.png"):
        plot(u, tmp_path / "u.pvd")


def test_importing_does_not_load_matplotlib():
    code = "import sys, sepdes_fenicsx._io.plots.plot; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", "from mpi4py import MPI;" + code], check=True)
