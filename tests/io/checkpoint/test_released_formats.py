"""Checkpoints and outputs that earlier releases wrote resume, and say what has been corrected."""

import json
import re
import shutil
import zipfile

import meshio
import numpy as np
import pytest

import sepdes_fenicsx as sx
from tests.helpers import folders, stored_checkpoints, stored_feature_checkpoints
from tests.helpers.known_paths import assert_same
from tests.helpers.meshes import box

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*with no condition")
FIXTURES = folders.FIXTURES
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
    [
        (v, name)
        for v in (1, 2)
        for name in stored_checkpoints.CALLS
        if v > 1 or name not in CORRECTED
    ],
)
def test_it_resumes_to_the_uninterrupted_result(tmp_path, version, name):
    resumed = stored_checkpoints.call(name, unpacked(version, name, tmp_path)).observables["mass"]
    whole = stored_checkpoints.call(name, tmp_path / "whole").observables["mass"]
    np.testing.assert_allclose(resumed, whole, rtol=1e-7)


@pytest.mark.parametrize("fixture", ["version1", "output2", "output3"])
def test_a_run_continues_the_files_of_each_format(tmp_path, fixture):
    shutil.unpack_archive(FIXTURES / f"{fixture}.zip", tmp_path)
    folder, whole = tmp_path / "run", tmp_path / "whole"
    stored_checkpoints.call("run", folder)
    stored_checkpoints.call("run", whole)
    assert (folder / "r.pvd").read_text() == (whole / "r.pvd").read_text()
    tables = (np.loadtxt(f / "r.csv", delimiter=",", skiprows=1) for f in (folder, whole))
    np.testing.assert_allclose(*tables, rtol=1e-7)
    for k in range(7):
        continued, fresh = (f / "r_frames" / f"{k:06d}.vtu" for f in (folder, whole))
        # meshio cannot decode the older frames on every Python.
        found = sx.read_mesh(continued).point_data("path")
        expected = sx.read_mesh(fresh).point_data(meshio.read(fresh).point_data["path"])
        np.testing.assert_allclose(found.x.array, expected.x.array, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("fixture", ["version1", "output2", "output3"])
def test_pyvista_reads_old_and_new_frames(tmp_path, fixture):
    pyvista = pytest.importorskip("pyvista")
    shutil.unpack_archive(FIXTURES / f"{fixture}.zip", tmp_path)
    stored_checkpoints.call("run", tmp_path / "run")
    stored_checkpoints.call("run", tmp_path / "whole")
    reader = pyvista.get_reader(tmp_path / "run" / "r.pvd")
    for k in range(7):
        reader.set_active_time_point(k)
        expected = meshio.read(tmp_path / "whole" / "r_frames" / f"{k:06d}.vtu").point_data["path"]
        np.testing.assert_allclose(reader.read()[0]["path"], expected, rtol=1e-7)


@pytest.mark.parametrize("fixture", ["output2", "output3"])
def test_a_stored_xdmf_output_is_known_as_ours(tmp_path, fixture):
    shutil.unpack_archive(FIXTURES / f"{fixture}.zip", tmp_path)
    sim = sx.Simulation(sx.Problem(box("triangle", 3), initial=1.0), 0.1)
    sim.run(0.1, seed=1, output=tmp_path / "x" / "r.xdmf")
    assert {file.name for file in (tmp_path / "x").iterdir()} == {"r.xdmf", "r.h5"}


@pytest.mark.parametrize("name", CORRECTED)
def test_a_correction_is_named(tmp_path, name):
    folder = unpacked(1, name, tmp_path)
    with pytest.raises(ValueError, match="another problem"):
        stored_checkpoints.call(name, folder, initial=2.0)
    with pytest.warns(UserWarning) as caught:
        assert stored_checkpoints.call(name, folder).observables["mass"].shape == (3, 7)
    assert any(re.search(f"corrected.*{CORRECTED[name]}", str(w.message)) for w in caught)


def test_a_correction_does_not_hide_another_operator(tmp_path):
    with pytest.raises(ValueError, match="diffusivity"):
        stored_checkpoints.call("upwind", unpacked(1, "upwind", tmp_path), diffusivity=0.31)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *((2, name) for name in stored_feature_checkpoints.CALLS),
        *((3, name) for name in stored_feature_checkpoints.CALLS_SINCE_3),
    ],
)
def test_each_feature_resumes_to_the_uninterrupted_result(tmp_path, name, version):
    shutil.unpack_archive(FIXTURES / f"version{version}_features.zip", tmp_path)
    with zipfile.ZipFile(tmp_path / name / "r.ckpt") as archive:
        header = json.loads(archive.read("header.json"))
    assert (header["version"], header["wave"], header["step"]) == (version, [2, 3], 3)
    resumed = stored_feature_checkpoints.call(name, tmp_path / name)
    whole = stored_feature_checkpoints.call(name, tmp_path / "whole")
    assert_same(resumed, whole, 1e-7)
