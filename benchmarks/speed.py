"""Our time per path and step against hand-written scripts that give the same answer."""

import numpy as np

import baselines
import sepdes_fenicsx as sx
from cases import CASES, CELLS, examples, per_step, row, seconds, simulation, spread, table

# The script, its variants, its modes per direction and the steps to time.
BASELINES = {
    "example 1, setdm1": (baselines.example1_setdm1, ["lu", "cholesky"], examples.MODES, 3),
    "example 1, semi-implicit": (
        baselines.example1_semi_implicit,
        ["lu", "cholesky"],
        examples.MODES,
        100,
    ),
    "example 2, setdm1": (baselines.example2_setdm1, ["slepc", "scipy"], CELLS, 100),
}


def our_normals(dt, steps, modes):
    """The normals of path 0 of seed 1, read off by a noise model."""
    drawn = []

    class Recorder(sx.Noise):
        def bind(self, space):
            def sample(brownian):
                drawn.append(brownian.increments(modes**2).reshape(modes, modes) / np.sqrt(dt))
                return np.zeros((space.points.shape[1], 1))

            return sx.Sampler(sample, lambda: 0)

    class Still(sx.Integrator):
        def bind(self, system, dt):
            return lambda t, u, dW: u

    problem = sx.Problem(examples.square(2), noise=Recorder())
    sx.Simulation(problem, dt, integrator=Still()).run(steps * dt, seed=1, check=False)
    return drawn


def march(step, size, normals):
    u = np.zeros(size)
    for xi in normals:
        u = step(u, xi)
    return u


def by_position(values, x):
    return values[np.lexsort(np.round(x[:2], 9))]


def compare(name):
    (problem, keywords, steps), (script, kinds, modes, few) = CASES[name], BASELINES[name]
    sim, dt = simulation(problem(), **keywords), keywords["dt"]
    final = sim.run(T=few * dt, seed=1).final
    ours = by_position(final.x.array, final.function_space.tabulate_dof_coordinates().T)
    rng, works, gaps = np.random.Generator(np.random.SFC64(0)), {}, []
    for kind in kinds:
        step, x = script(dt, kind)
        theirs = by_position(march(step, len(ours), our_normals(dt, few, modes)), x)
        gaps.append(float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)))
        works[kind] = lambda step=step: march(
            step, len(ours), (rng.standard_normal((modes, modes)) for _ in range(few))
        )
    if max(gaps) > 1e-4:
        raise SystemExit(f"{name}: the answers differ by {gaps}")

    def one_round():
        theirs = [1e3 * seconds(work, 1) / few for work in works.values()]
        return per_step(sim, dt, steps, 32, 1), per_step(sim, dt, 2 * steps, 1, 1), *theirs

    # In turns, since the load on a shared machine drifts.
    block, alone, *others = np.transpose([one_round() for _ in range(5)])
    for kind, base, gap in zip(kinds, others, gaps, strict=True):
        ours = [cell for t in (block, alone) for cell in (np.median(t), spread(base / t))]
        row(name, kind, np.median(base), *ours, f"{gap:.0e}")


table("Case", "Baseline", "Its ms", "32 paths, ms", "Ratio", "One path, ms", "Ratio", "Difference")
for case in BASELINES:
    compare(case)
