import os
import signal

# Test processes and MPI ranks already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sepdes_fenicsx  # noqa: F401  (it loads MPI, which must come before DOLFINx)
from sepdes_fenicsx._diagnostics import pilot_plan

BUDGET = {name: getattr(pilot_plan, name) for name in ("SHARE", "SMALL_JOB")}


def pytest_configure(config):
    config.addinivalue_line("markers", "default_check: keeps the default check of the step on")
    # A shell's background job starts with Ctrl-C ignored, and some tests send it.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_runtest_setup(item):
    """The default check of the step has no budget, unless a test asks for it or is a user's."""
    is_on = item.get_closest_marker("default_check") or item.path.parent.name in (
        "demos",
        "install",
    )
    for name, value in BUDGET.items():
        setattr(pilot_plan, name, value if is_on else 0)
