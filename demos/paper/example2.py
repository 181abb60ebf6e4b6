"""The paper's example 2: transport with multiplicative noise in a homogeneous medium."""

from mpi4py import MPI

from examples import example2, square
from options import numerics, parse

import sepdes_fenicsx as sx


def reproduce(options, integrators, flow):
    """The convergence study, a sample and the mean, in the velocity `flow(grid)`; returns that."""
    cells, paths = (150, 200) if options.full else (30, 16)
    grid, out = square(cells), options.out
    velocity = flow(grid)
    problem = example2(grid, modes=cells, velocity=velocity)
    keywords = {"discretization": "fv", **numerics(options, "krylov", dimension=6)}

    study = sx.convergence(
        problem,
        T=1.0,
        dts=[1 / 10, 1 / 20, 1 / 40, 1 / 80, 1 / 160],
        reference_dt=1 / 1600,
        integrators=integrators,
        reference="setdm0",
        paths=paths,
        seed=1,
        **keywords,
    )
    study.to_csv(out / "convergence.csv")
    study.plot(out / "convergence.png")
    study.plot_cost(out / "cost.png")

    reference = sx.Simulation(problem, dt=1 / 1600, integrator="setdm0", **keywords)
    stats = reference.ensemble(T=1.0, paths=paths, seed=1, every=0.1, output=out / "fields.pvd")
    sx.plot({"a sample": stats.sample, f"mean of {paths} paths": stats.mean}, out / "fields.png")
    if MPI.COMM_WORLD.rank == 0:
        print(study)
    return velocity


if __name__ == "__main__":
    schemes = ["setdm0", "setdm1", "semi-implicit"]
    reproduce(parse(__doc__, "example2"), schemes, flow=lambda grid: (1.0, 0.0))
