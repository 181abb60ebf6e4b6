"""Error against run time of the integrators on example 2. The picture goes to out/benchmarks."""

import numpy as np

import sepdes_fenicsx as sx
from cases import TOL, examples, row, table

COMMON = {"T": 1.0, "seed": 1, "threads": 1, "backend": sx.backend("auto", tol=TOL)}
EULER = ["setdm0", "setdm1", "semi-implicit", "setdm-phi1"]


def report(name, study):
    """For each scheme, the coarsest step that is as accurate as setdm1 at the finest."""
    study.plot_cost(f"out/benchmarks/{name}.png")
    print(f"{study}\n")
    error, time = study.errors["setdm1"][-1], study.run_times["setdm1"][-1]
    table(name, "1/Δt", "Error", "Seconds", "Of setdm1's time")
    for scheme, errors in study.errors.items():
        i = min(np.flatnonzero(errors <= error), default=-1)
        spent = float(study.run_times[scheme][i])
        row(scheme, round(1 / study.dts[i]), float(errors[i]), spent, spent / time)
    print()


report(
    "example2",
    sx.convergence(
        examples.example2(examples.square(50), 50),
        dts=1 / np.array([25, 50, 100, 200, 400, 800, 1600]),
        reference_dt=1 / 12800,
        reference="milstein",
        integrators=[*EULER, "milstein", "positive-splitting"],
        discretization="fv",
        paths=96,
        **COMMON,
    ),
)
