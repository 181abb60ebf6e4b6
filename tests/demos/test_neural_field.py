"""The neural field's bump, against its steady height and the diffusion of its position."""

import runpy

import numpy as np
import pytest

import sepdes_fenicsx as sx
from tests.helpers import folders

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(scope="module")
def demo():
    return runpy.run_path(str(folders.ROOT / "demos" / "neural_field.py"))


def test_without_noise_the_bump_reaches_its_exact_height(demo):
    sim = sx.Simulation(demo["neural_field"](128, 0.0, 1.0), 0.25, integrator="etd-rk2")
    final = sim.run(25.0, seed=1, check=False).final
    x = final.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(final.x.array, -demo["bump_height"]() * np.cos(x), atol=1e-6)


def test_weak_noise_makes_its_position_diffuse(demo):
    A, epsilon, T, paths = demo["bump_height"](), 1e-4, 5.0, 4000
    sim = sx.Simulation(demo["neural_field"](64, epsilon, A), 0.25, integrator="etd-rk2")
    stats = sim.ensemble(T, paths, seed=1, every=T, observe=demo["PHASE"], check=False)
    squares = demo["displacement"](stats)[:, -1] ** 2
    assert squares.mean() == pytest.approx(epsilon * T / A**2, rel=4 * np.sqrt(2 / paths))
