"""Prints the most threads that BLAS or OpenMP would start, as each block of paths sees them."""

import threadpoolctl

import sepdes_fenicsx as sx

limits = set()


class Reporting(sx.Integrator):
    order = 1.0

    def bind(self, system, dt):
        def step(t, u, dW):
            limits.update(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
            return u.copy()

        return step


problem = sx.Problem(sx.box(1.0, 4), noise="white")
sim = sx.Simulation(problem, dt=1.0, integrator=Reporting(), threads=2, block_size=1)
sim.ensemble(T=1.0, paths=2, seed=1, check=False)
print(max(limits))
