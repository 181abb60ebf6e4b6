"""`implicit` against `rosenbrock` on Allen–Cahn with a rate of 1,000 and stiff diffusion.

Both follow the same paths, at the same tolerance. `rosenbrock` runs on `krylov`, since the other
backends set up anew for each path and step.
"""

import time

import numpy as np
import ufl

import sepdes_fenicsx as sx
from cases import TOL, row, table

T, PATHS, FINE = 0.016, 16, 1 / 128_000
DTS = 1 / np.array([500, 1000, 2000, 4000, 8000])
SCHEMES = {"implicit": sx.integrator("implicit", tol=TOL), "rosenbrock": "rosenbrock"}


def allen_cahn(cells, gamma):
    """Fronts that are 0.045 wide form from smooth data, and move."""
    return sx.Problem(
        sx.box((1.0,) * len(cells), cells),
        diffusivity=1.0,
        drift=lambda u: 1000 * (u - u**3),
        noise=sx.noise("gaussian-spectrum", gamma=gamma, lengths=0.1),
        initial=lambda x: ufl.cos(7 * x[0]) * ufl.cos(5 * x[len(cells) - 1]) + 0.2,
    )


def race(name, problem):
    common = {"threads": 1, "discretization": "lumped", "backend": sx.backend("auto", tol=TOL)}
    study = sx.convergence(
        problem,
        T,
        DTS,
        FINE,
        integrators=SCHEMES,
        reference="etd-rk2",
        paths=PATHS,
        seed=1,
        progress=False,
        **common,
    )
    errors, seconds = study.errors, study.run_times
    table(name, *(f"{what}, {s}" for s in SCHEMES for what in ("Error", "Seconds")))
    for i, dt in enumerate(study.dts):
        row(
            f"Δt = 1/{round(1 / dt)}", *(float(x[s][i]) for s in SCHEMES for x in (errors, seconds))
        )
    print()


race("1D", allen_cahn((512,), 1.0))
race("2D", allen_cahn((64, 64), 0.1))
