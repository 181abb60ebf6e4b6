"""The demo of splitting, against the exact law of a Gaussian random walk."""

import runpy

import numpy as np
import pytest
import scipy.signal
import scipy.stats

from tests.helpers import folders


def chances_of_passage(level, dt, steps):
    """After each step, from the density of the walks that have not reached the level yet."""
    dx = dt**0.5 / 50
    x = level - dx * (np.arange(round(2.5 * level / dx)) + 0.5)
    step = scipy.stats.norm(scale=dt**0.5)
    kernel, crossing = dx * step.pdf(dx * np.arange(-400, 401)), step.sf(level - x)
    density, absorbed = step.pdf(x), [step.sf(level)]
    for _ in range(steps - 1):
        absorbed.append(dx * density @ crossing)
        density = scipy.signal.fftconvolve(density, kernel, "same")
    return np.cumsum(absorbed)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_splitting_finds_a_probability_near_one_in_100_000(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo = runpy.run_path(str(folders.ROOT / "demos" / "rare_event.py"), run_name="__main__")
    dt, times = demo["DT"], demo["times"]
    chances = chances_of_passage(demo["LIMIT"], dt, round(demo["T"] / dt))
    exact = chances[np.rint(times / dt).astype(int) - 1]
    assert exact[-1] == pytest.approx(1e-5, rel=0.1)
    np.testing.assert_allclose(demo["exact"](times), exact, rtol=0.02)
    margin = scipy.stats.t.isf(0.001, demo["REPEATS"] - 1) * demo["error"]
    assert (abs(demo["probability"] - exact) < margin).all()
    assert demo["error"][-1] < 0.15 * exact[-1]
    assert (tmp_path / "out" / "rare_event.png").is_file()
