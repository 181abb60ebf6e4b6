"""The paper's example 1: additive noise, against the exact solution on the same paths."""

from mpi4py import MPI

from examples import example1, example1_exact
from options import numerics, parse

import sepdes_fenicsx as sx

options = parse(__doc__, "example1")
problem, out = example1(cells=150 if options.full else 40), options.out
# With a consistent mass matrix each of Léja's products takes a solve, so the quick run lumps it.
keywords = {"discretization": "fem" if options.full else "lumped", **numerics(options, "leja")}
small = [320, 640, 1280, 2560] if options.full else [320, 640, 1280]

# The order depends on the steps: it nears 1 only once they resolve the noise's fast modes.
for name, steps in {"large_steps": [10, 40, 160], "small_steps": small}.items():
    study = sx.convergence(
        problem,
        T=1.0,
        dts=[1 / n for n in steps],
        reference_dt=1 / small[-1],
        integrators=["setdm0", "setdm1", "semi-implicit", "setdm-phi1"],
        reference=example1_exact,
        paths=10,
        seed=1,
        **keywords,
    )
    if MPI.COMM_WORLD.rank == 0:
        print(study, end="\n\n", flush=True)
    study.to_csv(out / f"{name}.csv")
    study.plot(out / f"{name}.png")
    study.plot_cost(out / f"{name}_cost.png")

finest = sx.Simulation(problem, dt=1 / small[-1], integrator="setdm-phi1", **keywords)
sample = finest.run(T=1.0, seed=1, output=out / "sample.pvd").final
sx.plot({"a sample": sample}, out / "sample.png")
