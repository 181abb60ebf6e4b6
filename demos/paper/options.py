"""The command line that the three demos share."""

import argparse
from pathlib import Path

import sepdes_fenicsx as sx


def parse(description, name):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="run at the paper's size")
    parser.add_argument("--out", type=Path, default=Path("out") / name, help="the output folder")
    parser.add_argument("--threads", type=int, help="all cores by default")
    return parser.parse_args()


def numerics(options, backend, **backend_options):
    """Simulation's keywords: the paper's backend, or at full size the cheapest valid one."""
    if options.full:
        backend, backend_options = "auto", {}
    return {"backend": sx.backend(backend, tol=1e-6, **backend_options), "threads": options.threads}
