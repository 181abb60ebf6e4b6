"""Milliseconds per path and step of each backend, and how near `auto` comes to the best."""

from cases import CASES, example2, examples, one_step, per_step, row, simulation, table

BACKENDS = ["auto", "leja", "rational", "krylov", "slepc", "dense"]
MORE = {
    "example 2, Δt = 1/20": (example2, {"dt": 1 / 20, "discretization": "fv"}, 4),
    "example 1, 15 × 15": (lambda: examples.example1(15), {"dt": 1 / 100}, 200),
}

table("Case", *BACKENDS, "auto / best")
for name, (make, keywords, steps) in (CASES | MORE).items():
    if "integrator" in keywords:
        continue
    problem, dt, times, racing = make(), keywords["dt"], {}, {}
    for backend in BACKENDS:
        try:
            sim = simulation(problem, backend, **keywords)
        except ValueError:  # Too large for dense matrices.
            continue
        # One step of a few paths tells whether a backend is in the race.
        times[backend] = one_step(sim, dt, 1 if backend == "slepc" else 8)
        if times[backend] < max(3 * times["auto"], 1.5):
            racing[backend] = sim
    # In turns, since the load on a shared machine drifts.
    rounds = [
        {b: per_step(sim, dt, steps, repeats=1) for b, sim in racing.items()} for _ in range(3)
    ]
    times |= {backend: min(one[backend] for one in rounds) for backend in racing}
    best = min(time for backend, time in times.items() if backend != "auto")
    row(name, *(times.get(backend, "refused") for backend in BACKENDS), times["auto"] / best)
