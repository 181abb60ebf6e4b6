"""`implicit` against `rosenbrock` on Allen–Cahn with a rate of 1,000 and stiff diffusion.

Both follow the same paths, at the same tolerance. `rosenbrock` gets what suits it best: a diagonal
mass matrix, and `krylov`, since the other backends set up anew for each path and step.
"""

import numpy as np
import ufl

import sepdes_fenicsx as sx
from cases import TOL, row, table

T, FINE, DTS = 0.008, 1 / 32_000, 1 / np.array([1000, 2000, 4000, 8000])
SCHEMES = {"implicit": sx.integrator("implicit", tol=TOL), "rosenbrock": "rosenbrock"}


def allen_cahn(cells):
    """Fronts form from smooth data, and move."""
    return sx.Problem(
        sx.box((1.0,) * len(cells), cells),
        diffusivity=1.0,
        drift=lambda u: 1000 * (u - u**3),
        noise=sx.noise("gaussian-spectrum", gamma=0.1 ** (len(cells) - 1), lengths=0.1),
        initial=lambda x: ufl.cos(7 * x[0]) * ufl.cos(5 * x[len(cells) - 1]) + 0.2,
    )


def race(cells, paths):
    """The last column is the CPU time of rosenbrock over that of implicit at rosenbrock's error."""
    study = sx.convergence(
        allen_cahn(cells),
        T,
        DTS,
        FINE,
        integrators=SCHEMES,
        reference=sx.integrator("etd-rk2", moments=2),
        paths=paths,
        seed=1,
        progress=False,
        threads=1,
        discretization="lumped",
        backend=sx.backend("auto", tol=TOL),
    )
    errors, times = study.errors, study.run_times
    line = np.log(errors["implicit"][::-1]), np.log(times["implicit"][::-1])
    needed = np.exp(np.interp(np.log(errors["rosenbrock"]), *line, left=np.nan))
    for i, dt in enumerate(study.dts):
        figures = (float(x[name][i]) for name in SCHEMES for x in (errors, times))
        ratio = float(times["rosenbrock"][i] / needed[i])
        row(" × ".join(map(str, cells)), round(1 / dt), *figures, ratio if ratio > 0 else "–")


table("Cells", "1/Δt", "`implicit`", "Seconds", "`rosenbrock`", "Seconds", "Ratio at equal error")
race((512,), 16)
race((64, 64), 16)
race((150, 150), 8)
