"""What ranks share and take: the solves of a split mesh, cores, communicators and their end."""

import json
import os

import pytest

from sepdes_fenicsx._parallel import cores_and_memory
from tests.helpers.processes import THROUGH_PETSC, finished, started

V1 = "sys/fs/cgroup/cpu/job/cpu.cfs_"


@pytest.mark.slow
def test_a_split_mesh_gives_the_paths_of_a_whole_one_however_it_is_solved():
    finished("gathered.py", ranks=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("way", "words"),
    [
        ("step", "ArithmeticError: only here"),
        ("bind", "ArithmeticError: only here"),
        ("leaves", "Rank 1 has ended"),
        ("leaves at once", "Rank 1 has ended"),
        ("status", "Rank 1 has ended"),
        ("uncaught", "Rank 1 did not catch this error"),
        ("first", "Rank 1 has ended"),
    ],
)
def test_no_rank_waits_for_one_that_has_failed_or_left(way, words):
    with started("endings.py", way, ranks=2) as process:
        _, errors = process.communicate(timeout=60)
    assert words in errors
    assert process.returncode == 1


@pytest.mark.slow
def test_the_import_leaves_the_interpreter_alone():
    finished("plain_import.py", ranks=2)


@pytest.mark.slow
def test_one_rank_alone_may_import_the_package(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert finished("late_import.py", "alone", ranks=2)[0] == "0.1\n"


@pytest.mark.slow
def test_no_rank_waits_after_an_import_in_a_function():
    with started("late_import.py", "leaves", ranks=2) as process:
        output, errors = process.communicate(timeout=60)
    assert process.returncode != 0 and "Traceback" not in errors
    assert "Rank 1 has ended" in errors, output + errors


@pytest.mark.slow
def test_ranks_may_all_fail_and_may_finish_early():
    assert finished("endings.py", "harmless", ranks=3)[0] == "finished\n"


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="it reads the memory in /proc")
@pytest.mark.parametrize("options", ["", THROUGH_PETSC])
def test_a_sweep_on_a_split_mesh_stays_flat(options, monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", options)
    free, megabytes = zip(*json.loads(finished("sweep.py", 24, ranks=2)[0]), strict=True)
    assert free[-1] >= free[1]
    assert megabytes[-1] < megabytes[1] + 2


@pytest.mark.slow
@pytest.mark.parametrize("per_mesh", [1, 2])
def test_messages_have_no_limit_and_each_rank_prints(per_mesh, tmp_path):
    output, _ = finished("messages.py", per_mesh, tmp_path, ranks=2)
    assert output.count("64 paths of seed 1 at t = 0.2") == 2


@pytest.mark.slow
def test_threads_need_a_thread_safe_mpi():
    output, errors = finished("one_thread.py", "serialized", 2)
    assert int(output) == 1 and "MPI_THREAD_MULTIPLE" in errors


@pytest.mark.slow
def test_blas_starts_no_threads_within_ours(monkeypatch):
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":
        monkeypatch.setenv(name, "2")
    assert int(finished("blas_threads.py")[0]) == 1


@pytest.mark.slow
def test_ranks_that_work_on_their_own_share_the_cores():
    output, errors = finished("one_thread.py", "multiple", 0, ranks=2)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    assert int(output) <= max(cores, 2) and not errors


@pytest.mark.parametrize(
    ("neighbours", "environment", "files", "expected"),
    [
        ([], {}, {}, 24),
        ([{0, 1}, {23, 24}, {24, 25}], {}, {}, 8),
        ([], {"OMP_NUM_THREADS": "6,2"}, {}, 6),
        ([], {"OMP_NUM_THREADS": "64", "SLURM_CPUS_PER_TASK": "4"}, {}, 4),
        ([], {"OMP_NUM_THREADS": "", "SLURM_CPUS_PER_TASK": "0"}, {}, 24),
        ([], {}, {"sys/fs/cgroup/job/step/cpu.max": "max 100000\n"}, 24),
        ([], {}, {"sys/fs/cgroup/cpu.max": "50000 100000\n"}, 1),
        ([{30}], {}, {"sys/fs/cgroup/job/cpu.max": "600000 100000\n"}, 3),
        ([], {}, {f"{V1}quota_us": "250000\n", f"{V1}period_us": "50000\n"}, 5),
        ([], {}, {f"{V1}quota_us": "-1\n", f"{V1}period_us": "50000\n"}, 24),
    ],
)
def test_a_rank_takes_the_cores_that_it_is_given(
    neighbours, environment, files, expected, tmp_path, monkeypatch
):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(24)), raising=False)
    monkeypatch.setattr(cores_and_memory, "NEIGHBOURS", neighbours)
    monkeypatch.setattr(os, "environ", environment)
    for name, text in {"proc/self/cgroup": "3:cpu,cpuacct:/job\n0::/job/step\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores_and_memory.cores(tmp_path) == expected
