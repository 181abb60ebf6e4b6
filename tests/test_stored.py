"""Checkpoints and outputs that earlier releases wrote resume, and say what has been corrected."""

import json
import re
import shutil
import zipfile
from pathlib import Path

import meshio
import numpy as np
import pytest

import sepdes_fenicsx as sx
import stored
from shapes import box

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*of the variance")
FIXTURES = Path(__file__).parent / "fixtures"
CORRECTED = {
    "upwind": "discretization='upwind'",
    "inflow": "flux conditions at an inflow",
    "extra": "discretization='lumped'",
    "shift": "automatic garding_shift",
    "switch": "switch",
    "tamed": "integrator 'tamed'",
    "splitting": "integrator 'positive-splitting'",
}


def unpacked(version, name, tmp_path):
    shutil.unpack_archive(FIXTURES / f"version{version}.zip", tmp_path)
    with zipfile.ZipFile(tmp_path / name / "r.ckpt") as archive:
        header = json.loads(archive.read("header.json"))
    assert (header["version"], header["step"]) == (version, 3)
    return tmp_path / name


@pytest.mark.parametrize(
    ("version", "name"),
    [(v, name) for v in (1, 2) for name in stored.CALLS if v > 1 or name not in CORRECTED],
)
def test_it_resumes_to_the_uninterrupted_result(tmp_path, version, name):
    resumed = stored.call(name, unpacked(version, name, tmp_path)).observables["mass"]
    whole = stored.call(name, tmp_path / "whole").observables["mass"]
    np.testing.assert_allclose(resumed, whole, rtol=1e-7)


@pytest.mark.parametrize("fixture", ["version1", "output2"])
def test_a_run_continues_the_files_of_each_format(tmp_path, fixture):
    shutil.unpack_archive(FIXTURES / f"{fixture}.zip", tmp_path)
    folder, whole = tmp_path / "run", tmp_path / "whole"
    stored.call("run", folder)
    stored.call("run", whole)
    assert (folder / "r.pvd").read_text() == (whole / "r.pvd").read_text()
    tables = (np.loadtxt(f / "r.csv", delimiter=",", skiprows=1) for f in (folder, whole))
    np.testing.assert_allclose(*tables, rtol=1e-7)
    for k in range(7):
        frames = (meshio.read(f / "r_frames" / f"{k:06d}.vtu") for f in (folder, whole))
        np.testing.assert_allclose(*(frame.point_data["path"] for frame in frames), rtol=1e-7)


def test_a_stored_xdmf_output_is_known_as_ours(tmp_path):
    shutil.unpack_archive(FIXTURES / "output2.zip", tmp_path)
    sim = sx.Simulation(sx.Problem(box("triangle", 3), initial=1.0), 0.1)
    sim.run(0.1, seed=1, output=tmp_path / "x" / "r.xdmf")
    assert {file.name for file in (tmp_path / "x").iterdir()} == {"r.xdmf", "r.h5"}


@pytest.mark.parametrize("name", CORRECTED)
def test_a_correction_is_named(tmp_path, name):
    folder = unpacked(1, name, tmp_path)
    with pytest.raises(ValueError, match="another problem"):
        stored.call(name, folder, initial=2.0)
    with pytest.warns(UserWarning) as caught:
        assert stored.call(name, folder).observables["mass"].shape == (3, 7)
    assert any(re.search(f"corrected.*{CORRECTED[name]}", str(w.message)) for w in caught)


def test_a_correction_does_not_hide_another_operator(tmp_path):
    with pytest.raises(ValueError, match="diffusivity"):
        stored.call("upwind", unpacked(1, "upwind", tmp_path), diffusivity=0.31)
