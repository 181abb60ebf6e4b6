"""When does the plume of aquifer.py reach two wells, and where may it exceed a limit?

Units are SI, and concentrations are relative to the pulse at the inlet.
Needs Gmsh, and aquifer.py beside this file.
"""

import numpy as np

import sepdes_fenicsx as sx
from aquifer import DAY, aquifer

LIMIT, T = 0.1, 300 * DAY
WELLS = {"well in the gravel": (150.0, 5.0), "well in the sand": (110.0, 30.0)}

problem, _, porosity = aquifer()
observe = {name: sx.Probe(point) for name, point in WELLS.items()}
observe |= {f"{name}: limit reached": sx.FirstPassage(observe[name], LIMIT) for name in WELLS}
observe["flux through the outlet"] = sx.Flux("outlet")
simulation = sx.Simulation(problem, dt=DAY, discretization="upwind")
stats = simulation.ensemble(
    T,
    paths=96,
    seed=1,
    every=5 * DAY,
    observe=observe,
    statistics={"risk": sx.Exceedance(LIMIT, ever=True), "p90": sx.Quantile(0.9)},
    output="out/aquifer_risk.pvd",
)
print(stats)
for name in WELLS:
    days = stats.observables[f"{name}: limit reached"][:, -1] / DAY  # Infinite if it never was.
    reached = days[np.isfinite(days)]
    when = f", typically on day {np.median(reached):.0f}" if len(reached) else ""
    print(f"The {name} reaches {LIMIT} on {len(reached) / len(days):.0%} of the paths{when}")

maps = {
    f"probability of more than {LIMIT} at any time within {T / DAY:g} days": stats.statistics[
        "risk"
    ],
    "concentration that one path in ten exceeds at the end": stats.statistics["p90"],
}
figure = sx.plot(maps)
for ax in figure.axes:
    ax.plot(*zip(*WELLS.values(), strict=True), "wo", markeredgecolor="k")
figure.savefig("out/aquifer_risk.png", bbox_inches="tight")
stats.plot_observables("out/aquifer_risk_curves.png")
