"""`tol=0.01` on the demos that are not chaotic: its true error, and its cost against fixed steps.

Usage: python benchmarks/tolerance.py [DEMO ...]

Times are of the processor, on one thread and on each demo's own mesh, with the set-up and the pilot
paths. Where 256 paths take long, one block of 16 is timed and counted 16 times.

Errors come from other paths than the pilots', which also take half steps. They need many paths, so
large meshes are coarsened for them. The best fixed step of each scheme is found by bisection, or is
extrapolated from an error of several percent, which chance blurs less than one of 1%.
"""

import argparse
import bisect
import contextlib
import functools
import itertools
import math
import runpy
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import gmsh
import numpy as np

import sepdes_fenicsx as sx
from cases import row, table
from sepdes_fenicsx._diagnostics import Window, compare, pilot_paths, refined
from sepdes_fenicsx._discretization import ObservableSet, choose_moments
from sepdes_fenicsx._simulation.step_choice.pilots import with_more_moments
from sepdes_fenicsx._simulation.step_choice.trial import relative
from sepdes_fenicsx._stepping import TimeGrid, block_width, make_stepper

FOLDER = Path(__file__).parents[1] / "demos"
RIVALS = ["etd-rk2", "convolution", "milstein", "positive-splitting", "setdm-phi1", "semi-implicit"]
TOL, PATHS = 0.01, 256
RIVAL_TOL = 1.1 * TOL  # The scatter of an estimate must not count against a rival.


class Effort(NamedTuple):
    """How many paths are timed, and how many give a rival's errors on cells that are `coarser`.

    From `plain_error` on, a rival's step is extrapolated, at the order that it has shown. The
    error of the chosen steps comes from `more_paths` times as many paths as a rival's.
    """

    timed_paths: int
    compared_paths: int
    coarser: int = 1
    plain_error: float = 0.06
    more_paths: int = 3


DEMOS = {
    "heat_sink": Effort(PATHS, 32, coarser=4),
    "noisy_wave": Effort(16, 32, coarser=3),
    "burgers": Effort(PATHS, 64),
    "dean_kawasaki": Effort(PATHS, 256, plain_error=0.1),  # Its paths scatter most.
    "training_set": Effort(PATHS, 256),
    "neural_field": Effort(PATHS, 64),
    "arrival_times": Effort(16, 8, coarser=2),
    "channel": Effort(16, 16),
    "surface": Effort(16, 64, coarser=4),
    "aquifer": Effort(16, 64, coarser=4),
}
LONG_DEMOS = {  # They run only if they are named.
    "aquifer_risk": Effort(16, 32),
    "kpz": Effort(16, 16, more_paths=16),  # With 48 paths, chance alone exceeds 1% at some frame.
}


class Demo:
    """The problem and the call of a demo's ensemble, on cells that are `coarser`."""

    def __init__(self, name, coarser=1):
        box, generate = sx.box, gmsh.model.mesh.generate

        def coarse_box(size, cells, **keywords):
            return box(size, (np.array(cells) // coarser).tolist(), **keywords)

        def coarse_mesh(dim):
            gmsh.option.setNumber("Mesh.MeshSizeFactor", coarser)
            generate(dim)

        with (
            mock.patch.object(sx, "Simulation") as simulation,
            mock.patch.object(sx, "box", coarse_box),
            mock.patch.object(gmsh.model.mesh, "generate", coarse_mesh),
            mock.patch.object(sys, "argv", [name]),
            contextlib.suppress(StopIteration),
        ):
            simulation.return_value.ensemble.side_effect = StopIteration
            runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
        made, call = simulation.call_args, simulation.return_value.ensemble.call_args
        self.problem, self.discretization = made.args[0], made.kwargs.get("discretization", "fem")
        self.T = call.args[0] if call.args else call.kwargs["T"]
        self.every, self.observe = call.kwargs.get("every", self.T / 10), call.kwargs.get("observe")
        self.record = call.kwargs.get("record")
        self.frames, self.effort = round(self.T / self.every), (DEMOS | LONG_DEMOS)[name]

    def simulation(self, **settings):
        return sx.Simulation(
            self.problem, discretization=self.discretization, threads=1, **settings
        )

    def ensemble(self, sim, T, paths):
        asked = {"every": self.every, "observe": self.observe, "progress": False, "check": False}
        return sim.ensemble(T, paths, seed=1, record=self.record, **asked)

    def timed(self, **settings):
        """The seconds of PATHS paths, and the result of those that were computed."""
        start, paths = time.process_time(), self.effort.timed_paths
        result = self.ensemble(sim := self.simulation(**settings), self.T, paths)
        middle = time.process_time()
        if paths < PATHS:  # A like call neither chooses nor sets up again.
            self.ensemble(sim, self.T, paths)
        return middle - start + (PATHS / paths - 1) * (time.process_time() - middle), result

    def seconds_of_a_step(self, integrator, parts):
        """For one block of paths, if a frame has so many steps. It serves to rank the rivals."""
        scheme = self.simulation(dt=self.every / parts, integrator=integrator)._scheme
        paths = min(self.effort.timed_paths, block_width(scheme.model.unknowns.total))
        stepper = make_stepper(scheme, 1, range(paths))
        seconds = []
        for index in range(1, 9):
            start = time.process_time()
            stepper.advance_to(index)
            seconds.append(time.process_time() - start)
        return float(np.median(seconds))

    def error(self, paths, **settings):
        """The largest relative error of a mean or a spread at a frame, as `tol` defines it."""
        sim = self.simulation(**settings)
        observables = ObservableSet(self.observe, sim._model)
        scheme = sim._scheme.with_trackers(observables.trackers)
        frames = scheme.grid.nearest_indices(np.linspace(0, self.T, self.frames + 1))
        window = Window(frames, paths)
        # The moments that a step omits would scatter the paths. Their known share counts instead.
        missed = 0.0
        if any(choice.moments > 1 for choice in scheme.shared.choices.values()):
            sizes = {piece.dt for piece in scheme.grid.pieces}
            scheme.shared.choices |= {dt: choose_moments(sim._model, dt) for dt in sizes}
            missed = max(choice.missed for choice in scheme.shared.choices.values())
            scheme = with_more_moments(scheme)
        fine = refined(scheme, 2, shared=scheme.shared)
        with sim._settings.pool(scheme) as pool, mock.patch.object(pilot_paths, "SEED", 1):
            try:
                found = compare(scheme, fine, window, [observables] * 2, pool)
            except sx.BlowUpError:
                return math.inf
        return max(relative(found.errors.bias, found).max(), missed / 2)


def fixed_steps(demo, integrator, most):
    """The fewest steps in a frame that meet RIVAL_TOL, or None if that is more than `most`."""

    @functools.cache
    def error(parts):
        if not parts:
            return math.inf
        return demo.error(demo.effort.compared_paths, dt=demo.every / parts, integrator=integrator)

    parts = 1
    while error(parts) > RIVAL_TOL:
        if error(parts) < demo.effort.plain_error and math.isfinite(error(parts // 2)):
            order = np.clip(math.log2(error(parts // 2) / error(parts)), 1, 2)
            needed = math.ceil(parts * (error(parts) / RIVAL_TOL) ** (1 / order))
            return needed if needed <= most else None
        at_order_2 = (
            math.sqrt(min(error(parts), 1) / RIVAL_TOL) if math.isfinite(error(parts)) else 1.25
        )
        if parts * at_order_2 > most:
            return None
        parts *= 2
    between = range(parts // 2 + 1, parts + 1)
    return between[bisect.bisect_left(between, True, key=lambda k: error(k) <= RIVAL_TOL)]


def best_rival(demo, coarse, chosen_parts):
    """The scheme that is accurate in the least time, and its steps in a frame."""
    least, best = math.inf, None
    for rival in RIVALS:
        try:
            per_step = demo.seconds_of_a_step(rival, chosen_parts)
        except ValueError:  # The scheme does not suit the problem.
            continue
        if not (
            parts := fixed_steps(coarse, rival, min(1.2 * least / per_step, 16 * chosen_parts))
        ):
            continue
        if (seconds := parts * demo.seconds_of_a_step(rival, parts)) < least:
            least, best = seconds, (rival, parts)
    return best


def measure(name):
    demo = Demo(name)
    coarse = Demo(name, demo.effort.coarser)
    for rival in [*RIVALS, "implicit"]:  # Compiles the terms.
        with contextlib.suppress(ValueError):
            dt = demo.every / 1000
            coarse.ensemble(coarse.simulation(dt=dt, integrator=rival), dt, 1)
    seconds, result = demo.timed(tol=TOL)
    chosen = {key: result.settings[key] for key in ("dt", "integrator")}
    steps = TimeGrid.of(chosen["dt"]).nearest_index(demo.T)
    error = coarse.error(demo.effort.more_paths * demo.effort.compared_paths, **chosen)
    own = [f"{steps} of `{chosen['integrator']}`", 100 * error, seconds]
    rival, fewest = best_rival(demo, coarse, math.ceil(steps / demo.frames))
    for parts in itertools.count(fewest):
        with contextlib.suppress(sx.BlowUpError):  # One of these further paths may be unstable.
            least, _ = demo.timed(dt=demo.every / parts, integrator=rival)
            break
    best = f"{parts * demo.frames} of `{rival}`"
    row(f"`{name}`", result.nodes.shape[1], *own, best, least, seconds / least)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("demos", nargs="*", choices=DEMOS | LONG_DEMOS, metavar="DEMO")
    names = parser.parse_args().demos or DEMOS
    sys.path.append(str(FOLDER))
    warnings.simplefilter("ignore")
    table("Demo", "Nodes", "Steps", "Error, %", "Seconds", "Best fixed steps", "Seconds", "Ratio")
    for name in names:
        measure(name)
