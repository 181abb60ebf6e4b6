"""An unchanged script on two ranks, with its mesh on COMM_WORLD; and PETSc's road against PETSc."""

import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dm
from petsc4py import PETSc

import sepdes_fenicsx as sx
from cases import example1, row, seconds, spread, table
from released import ROOT, on_all_threads

warnings.filterwarnings("ignore", "The cell Péclet number")  # "fem" is the case to time.
WORLD, ROUNDS = MPI.COMM_WORLD, 5
MPIEXEC = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"


def channel():
    """Transport in a Darcy flow, on the demo's mesh."""
    domain = sx.read_mesh(Path(__file__).parents[1] / "demos" / "meshes" / "channel.msh")
    return sx.Problem(
        domain,
        diffusivity=0.01,
        velocity=sx.darcy(domain, permeability=1.0, pressure={"inlet": 4.0, "outlet": 0.0}),
        drift=lambda u: -u / (1 + abs(u)),
        noise_coefficient=lambda u: u,
        noise=sx.noise("matern", length=0.2, variance=0.25),
        boundary={"inlet": sx.Dirichlet(1.0), "wall": sx.Robin(0.5)},
    )


# The problem, the keywords of its Simulation, and the steps of 64 paths.
SCRIPTS = {
    "channel, setdm1": (channel, {"dt": 0.02}, 100),
    "example 1, setdm1": (lambda: example1(WORLD), {"dt": 0.01}, 25),
    "example 1, semi-implicit": (
        lambda: example1(WORLD),
        {"dt": 0.01, "integrator": "semi-implicit"},
        100,
    ),
}
# The mesh, the usual solver for it, and the steps that take a second or two.
SOLVERS = {
    "150², MUMPS": (lambda: dm.create_unit_square(WORLD, 150, 150), "preonly", "lu", 60),
    "30³, conjugate gradients": (
        lambda: dm.create_unit_cube(WORLD, 30, 30, 30),
        "cg",
        "bjacobi",
        10,
    ),
}


def script(name):
    """Seconds for the Simulation and for the ensemble."""
    make, keywords, steps = SCRIPTS[name]
    problem, sims = make(), []
    built = seconds(lambda: sims.append(sx.Simulation(problem, **keywords)), 1)
    T = steps * keywords["dt"]
    return built, seconds(lambda: sims[0].ensemble(T, 64, seed=1, progress=False), 1)


def through_petsc(name, dt=0.01, paths=8):
    """Seconds of semi-implicit steps of dX = (ΔX − X³) dt: ours and by hand, in turns."""
    create, method, preconditioner, steps = SOLVERS[name]
    mesh = create()
    V = fem.functionspace(mesh, ("Lagrange", 1))
    start = fem.Function(V)
    start.interpolate(lambda x: np.cos(3 * x[0]) + x[1] ** 2)
    # The default, but any option for the solver keeps the matrices split.
    PETSc.Options()["sepdes_ksp_error_if_not_converged"] = False
    problem = sx.Problem(mesh, diffusivity=1.0, drift=lambda u: -(u**3), initial=start)
    sim = sx.Simulation(problem, dt, integrator="semi-implicit")

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = [u * v, u * v + fem.Constant(mesh, dt) * ufl.dot(ufl.grad(u), ufl.grad(v))]
    M, A = (dolfinx.fem.petsc.assemble_matrix(fem.form(form * ufl.dx)) for form in forms)
    M.assemble()
    A.assemble()
    ksp = PETSc.KSP().create(WORLD)
    ksp.setOperators(A)
    ksp.setType(method)
    ksp.getPC().setType(preconditioner)
    ksp.getPC().setFactorSolverType("mumps")
    ksp.setTolerances(rtol=1e-12)
    ksp.setUp()
    first = start.x.petsc_vec

    def one_by_one():
        x, b = first.copy(), first.copy()
        for _ in range(paths):
            first.copy(x)
            for _ in range(steps):
                x.array[:] -= dt * x.array * x.array * x.array
                M.mult(x, b)
                ksp.solve(b, x)
        return x.array

    def at_once():
        X = PETSc.Mat().createDense((first.getSizes(), (PETSc.DECIDE, paths)), comm=WORLD)
        (x := X.getDenseArray())[:] = first.array[:, None]
        B = None
        for _ in range(steps):
            x -= dt * x * x * x
            ksp.matSolve(B := M.matMult(X, B), X)
        return x[:, -1].copy()

    def ours():
        return sim.ensemble(steps * dt, paths, seed=1, progress=False).mean.x.array[
            : first.local_size
        ]

    for by_hand in (one_by_one, at_once):
        np.testing.assert_allclose(by_hand(), ours(), atol=1e-8)
    return [[seconds(work, 1) for work in (ours, one_by_one, at_once)] for _ in range(ROUNDS)]


def launched(work, name, ranks=1, **environment):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, __file__, work.__name__, name]
    return json.loads(subprocess.check_output(command, env=on_all_threads(ROOT) | environment))


def main(names):
    against = ["one thread", "one thread, with set-up", "all threads"]
    table("Script", "One rank and thread, s", *(f"Gain over {one}" for one in against))
    for name in filter(SCRIPTS.__contains__, names):
        layouts = [{"OMP_NUM_THREADS": "1"}, {}, {"ranks": 2}]
        # In turns, since the load on a shared machine drifts.
        rounds = [[launched(script, name, **one) for one in layouts] for _ in range(ROUNDS)]
        one, threads, ranks = np.transpose(rounds, (1, 2, 0))
        gains = (one[1] / ranks[1], one.sum(axis=0) / ranks.sum(axis=0), threads[1] / ranks[1])
        row(name, float(np.median(one[1])), *map(spread, gains))
    print()
    table("Through PETSc", "Ours, s", "Gain over a path at a time", "Over all paths at once")
    for name in filter(SOLVERS.__contains__, names):
        # By hand, MUMPS would start threads that compete with the other rank.
        ours, *by_hand = np.transpose(launched(through_petsc, name, 2, OMP_NUM_THREADS="1"))
        row(name, float(np.median(ours)), *(spread(times / ours) for times in by_hand))


if sys.argv[1:2] in (["script"], ["through_petsc"]):
    times = globals()[sys.argv[1]](sys.argv[2])
    if WORLD.rank == 0:
        print(json.dumps(times))
else:
    main(sys.argv[1:] or [*SCRIPTS, *SOLVERS])
