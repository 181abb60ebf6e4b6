"""The ring script of the release's README, from Python's start to its end, against the release.

Times are processor seconds, with those of the compiler. A cold run gets an empty cache folder, in
which Matplotlib also has to list its fonts, and a warm run finds what the cold one has left there.
An argument gives the number of rounds.
"""

import compileall
import resource
import subprocess
import sys
import tempfile

import numpy as np

from cases import row, spread, table
from released import ROOT, importing, released

IMPORT = "import sepdes_fenicsx as sx"
RING = f"""{IMPORT}
ring = sx.box(1.0, 256, periodic="x")
problem = sx.Problem(ring, diffusivity=0.02, flux=lambda u: u**2 / 2, noise="gaussian-spectrum")
sim = sx.Simulation(problem, dt=0.001, threads=1)
sim.ensemble(T=0.5, paths=64, seed=1, output="out/ring.pvd", %s).plot("out/ring.png")
"""


def children_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def seconds(code, checkout, cache):
    environment, start = importing(checkout, XDG_CACHE_HOME=cache), children_seconds()
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-c", code], env=environment, cwd=folder, check=True)
    return children_seconds() - start


def cold_warm_and_import(checkout):
    ring = RING % ("check=False" if checkout == ROOT else "")  # The release has no such check.
    with tempfile.TemporaryDirectory() as cache:
        return [seconds(code, checkout, cache) for code in (ring, ring, IMPORT)]


with released() as release:
    checkouts, rounds = (release, ROOT), int(sys.argv[1]) if sys.argv[1:] else 5
    for checkout in checkouts:  # An installed package has its bytecode.
        for package in "sepdes_fenicsx", "plugins/sepdes_plugins":
            compileall.compile_dir(f"{checkout}/{package}", quiet=1)
    times = np.array([[cold_warm_and_import(one) for one in checkouts] for _ in range(rounds)])

table("Case", "Release, s", "Now, s", "Now / release")
for name, (old, new) in zip(["cold cache", "warm cache", "import alone"], times.T, strict=True):
    row(name, float(np.median(old)), float(np.median(new)), spread(new / old))
