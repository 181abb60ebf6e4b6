"""The cost of an Ornstein–Uhlenbeck parameter in each place, against that of a further noise."""

import time

import sepdes_fenicsx as sx

DOMAIN, MATERN = sx.box((1.0, 1.0), (70, 70)), sx.noise("matern", length=0.2)
UNIFORM, FIELD = ({"eta": sx.OrnsteinUhlenbeck(noise, 0.1)} for noise in (1.0, MATERN))
USUAL = {"diffusivity": 0.01, "drift": lambda u: -u, "noise": MATERN, "boundary": sx.Robin(1, 1)}
AIR = sx.Robin(1, lambda eta: 1 + eta)
ON_BLOCKS = {
    "no process": {},
    "a second noise": {"noise": [MATERN, MATERN]},
    "a uniform process in Robin's g": {"parameters": UNIFORM, "boundary": AIR},
    "a field in Robin's g": {"parameters": FIELD, "boundary": AIR},
    "a field in the drift": {"parameters": FIELD, "drift": lambda u, eta: eta - u},
}
ONE_BY_ONE = {
    "a uniform process in Dirichlet data": {"boundary": sx.Dirichlet(lambda eta: 1 + eta)},
    "a uniform process in Robin's α": {"boundary": sx.Robin(lambda eta: 5 + eta, 1)},
}


def compare(cases, steps, paths, **keywords):
    """Prints the least processor time for a step of one path. The cases run in turns."""
    problems = {name: sx.Problem(DOMAIN, **USUAL | keywords | own) for name, own in cases.items()}
    simulations = {name: sx.Simulation(p, dt=0.01, threads=1) for name, p in problems.items()}
    seconds = {name: [] for name in cases}
    for seed in range(3):
        for name, simulation in simulations.items():
            start = time.process_time()
            simulation.ensemble(0.01 * steps, paths, seed=seed, check=False, progress=False)
            seconds[name].append(time.process_time() - start)
    for name, times in seconds.items():
        print(f"| {name} | {1000 * min(times) / (steps * paths):.2f} ms |")


if __name__ == "__main__":
    compare(ON_BLOCKS, steps=100, paths=16)
    compare(ONE_BY_ONE, steps=20, paths=2, parameters=UNIFORM)
