"""Refines the steps of each integrator in turn, the most promising first, until one meets tol."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._contracts import Integrator
from ..._diagnostics import Findings, Window, claimed_order, percent, with_tight_backend
from ..._discretization import choose_moments, is_additive
from ..._errors import BlowUpError, ToleranceError
from ..._parallel import warn
from ..._stepping import Scheme, TimeGrid
from .exactness import is_exact_in_law
from .pilots import Pilots, distances, with_more_moments
from .refinement import even_factors, local_factors
from .spans import Spans
from .trial import LARGE, LOWEST_ORDER, Trial, lost_to_scatter, missed_share, sizes_that_count

ACCEPTED, AIM = 0.9, 0.7  # Shares of tol. The estimates have errors of their own.
MAX_WORK, MAX_TRIALS = 300_000, 40  # Of one integrator. Work is steps times their cost.
RESERVE_WORK = 2000  # Integrators that may lose variance wait until the others need so much.
MANY_STEPS = 2000  # If more are needed, a warning tells the user what takes so long.
MAX_BLOW_UPS = 8  # At about one time, after as many halvings, they are the equation's own.
MAX_FACTOR = 16  # If the error must fall by more, a smaller refinement is tried on the way.
TRIAL_STEPS = 50  # A further trial must promise to save so many steps.
ROUGHLY = 0.35  # The error that a field may have between the frames, as a share of its peak.
APART = 0.3  # Versions of a path that differ by this share may be chaotic.
USUAL_PATHS = 256  # The cost of more pilot paths is weighed against an ensemble of so many.
MAX_PATHS, MAX_VALUES = 1024, 4_000_000  # Of the pilot paths, and in one state of them.

type Frames = Callable[[TimeGrid], list[int]]
"""The steps after which a call has frames, if it takes these steps."""


def step_cost(integrator: Integrator) -> float:
    return integrator.relative_cost or 1


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Steps that are only tried give no warnings."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield


def cheapest(searches: Sequence["StepSearch"], report: Callable[[str], object]) -> "StepSearch":
    """The first search to meet its tolerance, if the turn always goes to the least cost."""
    has_warned = False
    while live := [search for search in searches if not search.failure]:
        search = min(live, key=lambda search: search.cost)
        report(f"trying {search}")
        with quietly():
            search.try_steps()
        if search.has_undone_local_plan:  # That lies in the problem, so the others would fail too.
            for other in live:
                other.undo_local_plan()
        if not has_warned and (cause := search.cause_of_many_steps()):
            has_warned = True
            message = (
                f"tol = {search.tol:g} needs about {search.spans.steps:,} steps or more, which may "
                f"take long. {cause}"
            )
            warn(search.scheme.model.unknowns.comm, message)
        if search.findings:
            return search
    reasons = " ".join(f"With {search.failure}." for search in searches)
    if searches[0].spans.fixed:
        reasons += " The checkpoint's steps stay, and may cause the error: try a new checkpoint."
    raise ToleranceError(
        f"No steps were found that meet tol = {searches[0].tol:g}. {reasons} Use a larger tol or a "
        "shorter T, or give a dt. If the paths blow up, check whether the equation itself does; "
        "on_blow_up='drop' then needs a dt."
    )


class StepSearch:
    """The search with the integrator of a `scheme`. It ends with `findings` or with a `failure`."""

    def __init__(
        self, scheme: Scheme, spans: Spans, frames: Frames, pilots: Pilots, tol: float
    ) -> None:
        self.scheme, self.tol, self._frames, self._pilots = scheme, tol, frames, pilots
        self.findings: Findings | None = None
        self.failure: str | None = None
        self._step_cost = step_cost(scheme.integrator)
        # An implicit step damps what it does not resolve, and so does its half: both may agree on
        # a solution without its oscillation. Short first steps bring that to light.
        self._damps = not str(scheme.integrator.noise_filter).startswith(("exp", "convolution"))
        self.spans = spans.bisected(lambda a, b: self._damps and a == 0 and b > spans.T / 2**16)
        self._paths, self._expected_steps = pilots.paths, float(self.spans.steps)
        if scheme.integrator.noise_filter != "convolution":
            work = RESERVE_WORK * (10 if scheme.integrator.stratonovich_noise else 1)
            self._expected_steps = max(self._expected_steps, work / self._step_cost)
        self._is_chaotic = False
        self._latest: Trial | None = None  # Of fewer steps than the present ones.
        self._even_plan: tuple[Spans, np.ndarray] | None = None  # In case a local one fails.
        self.has_undone_local_plan = False  # After the latest trial.
        self._tried_steps, self._blow_up_times = list[int](), list[float]()

    def __str__(self) -> str:
        return f"{self.spans.steps:,} steps of {self.scheme.labels['integrator']}"

    @property
    def cost(self) -> float:
        return self._expected_steps * self._step_cost

    def cause_of_many_steps(self) -> str | None:
        """With its remedy, if the steps have become many and the latest trial tells why."""
        trial = self._latest
        if not trial or self.spans.steps <= MANY_STEPS:
            return None
        worst = (trial.most * trial.weights).max(axis=(0, 2)).argmax()
        if trial.found.orders[worst] == LOWEST_ORDER:
            return (
                "The extremes and passage times of noisy paths converge only as √dt. Three times "
                "the tol takes a ninth of the steps; or give a dt."
            )
        lost = lost_to_scatter(self.scheme, trial.found)[:, trial.found.species :]
        if self._omits_moments and (lost > self.tol).any():
            return (
                "An observable depends on fast noise, which the default number of moments omits. "
                f"integrator=sx.integrator({self.scheme.labels['integrator']!r}, moments=64) may "
                "need far fewer steps."
            )
        return None

    @property
    def _omits_moments(self) -> bool:
        """Whether the noise is additive, and exact but for the moments that were not chosen."""
        return self.scheme.has_default_moments and is_additive(self.scheme.model)

    def try_steps(self) -> None:
        """Compares the present steps with their halves, and accepts or refines them."""
        tried, spans, paths = str(self), self.spans, self._paths
        self.has_undone_local_plan = False
        try:
            self.scheme = replace(self.scheme, dt=spans.grid().settings()["dt"])
            outcome = self._try_windows() if self._is_chaotic else self._try_whole_paths()
            self._blow_up_times.clear()
        except BlowUpError as error:
            outcome = f"the pilot paths blow up at t = {error.time:.4g}"
            self._refine_after_blow_up(error.time)
        except ToleranceError as error:
            outcome = f"a step fails ({str(error).rstrip('.')})"
            self._refine_after_blow_up(spans.T)
        if self.findings:
            return
        is_far_off = self._paths == paths and (not self._latest or self._latest.error > LARGE)
        if is_far_off and not self._tried_steps:
            self._grade_the_start(spans)
        self._tried_steps.append(spans.steps)
        if (self.spans, self._paths) == (spans, paths) or self._is_hopeless():
            self.failure = f"{tried}, {outcome}"

    def undo_local_plan(self) -> None:
        """If the present steps come from a local refinement, an even one takes its place."""
        if plan := self._even_plan:
            self._even_plan = None
            self._refine(*plan)

    def _refine_after_blow_up(self, time: float) -> None:
        self._blow_up_times.append(time)
        self._shorten_longest(2)
        # The first stable steps are rarely accurate, so a higher order gets its turn sooner.
        self._expected_steps *= 4 ** (1 / claimed_order(self.scheme))

    def _is_hopeless(self) -> bool:
        times = self._blow_up_times[-MAX_BLOW_UPS:]
        return (
            len(self._tried_steps) == MAX_TRIALS
            or (len(times) == MAX_BLOW_UPS and max(times) < 2 * min(times))
            or (sum(self._tried_steps) + self.spans.steps) * self._step_cost > MAX_WORK
            or self.cost > 10 * MAX_WORK
        )

    def _try_whole_paths(self) -> str:
        trial, aim = self._trial(self.scheme), AIM * self.tol
        if trial.found.backend_may_cause(self.tol):
            self.scheme, self._latest = with_tight_backend(self.scheme), None
            trial = self._trial(self.scheme)
        if self._more_moments_pay(trial):
            trial = self._trial(with_more_moments(self.scheme))
        # If the half steps would do, the refined steps need no trial of their own.
        is_near = trial.error_of_half_steps <= ACCEPTED * self.tol
        frames = self._frames(trial.grid)
        lost = self._pilots.lost_spread(self.scheme, frames, self.tol) if is_near else 0
        if lost > self.tol:
            self._shorten_longest(min(lost, 1) / aim)
            return f"the spread is off by {percent(lost)}"
        if is_near and (values := self._pilots.unstable_extreme(self.scheme, trial.frames)):
            self._shorten_longest(2)
            return f"the path with {values} is unstable"
        if trial.error <= ACCEPTED * self.tol:
            self._accept_whole_paths(trial, trial.error)
        elif self._paths_part(trial):
            self._is_chaotic, self._latest = True, None
            return self._try_windows()
        elif np.median(trial.most.max(axis=(1, 2))) >= 1:  # That does not tell where it arose.
            self._latest = trial
            self._shorten_longest(aim ** (-1 / claimed_order(self.scheme)))
        elif self._more_paths_pay(trial):
            self._paths *= 4
        else:
            self._latest = trial
            self._refine_for(trial)
            if is_near and (error := self._predicted_error(trial)) <= ACCEPTED * self.tol:
                self._accept_whole_paths(trial, error)
        return f"the error is {percent(trial.error)}"

    def _compared_frames(self, grid: TimeGrid) -> tuple[list[int], np.ndarray]:
        """The call's frames, the first step and the ends of the spans; and which are the call's."""
        asked = self._frames(grid)
        frames = np.union1d(asked, [1, *np.cumsum(self.spans.counts)]).tolist()
        return frames, np.isin(frames, asked)

    def _trial(self, scheme: Scheme) -> Trial:
        frames, is_asked = self._compared_frames(scheme.grid)
        found = self._pilots.against_half_steps(scheme, Window(frames, self._paths))
        # Between the frames, the fields must be roughly right too. Else unstable steps could
        # inflate the sizes that all errors count against.
        of_peak = sizes_that_count(found) / found.scale.clip(1e-300)
        weights = of_peak * min(self.tol / (LARGE if self._damps else ROUGHLY), 1)
        weights[:, found.species :] = 0
        weights[is_asked] = 1
        return Trial.of(scheme, frames, found, weights, self._latest)

    def _predicted_error(self, trial: Trial) -> float:
        """Of the present steps, if the trial has compared the call's frames for them too."""
        frames, is_asked = self._compared_frames(grid := self.spans.grid())
        if not np.isin(frames, trial.frames_on(grid))[is_asked].all():
            return math.inf
        if trial.found.species < len(trial.found.orders) and self._omits_more(grid):
            return math.inf  # What that costs an observable, only a trial can tell.
        predicted = trial.predicted(grid, frames, trial.orders)[is_asked][1:].max()
        return float(predicted) + trial.uncancelled(grid, frames)

    def _omits_more(self, grid: TimeGrid) -> bool:
        """Whether shorter steps take fewer moments, and miss much more of the noise."""
        if not self.scheme.has_default_moments:
            return False
        choices, model = self.scheme.shared.choices, self.scheme.model
        sizes = {piece.dt for piece in grid.pieces}
        choices |= {dt: choose_moments(model, dt) for dt in sorted(sizes - choices.keys())}
        return max(choices[dt].missed for dt in sizes) > 2 * missed_share(self.scheme)

    def _paths_part(self, trial: Trial) -> bool:
        """Chaos is only tested for once finer steps have failed to keep the paths together."""
        are_apart = self._latest is not None and distances(trial.found).max() > APART
        return are_apart and self._pilots.are_chaotic(self.scheme, trial.frames)

    def _try_windows(self) -> str:
        error = self._pilots.error_over_short_windows(self.scheme, self.spans.steps)
        if error > ACCEPTED * self.tol:
            excess = min(error, 1) / (AIM * self.tol)
            self._shorten_longest(excess ** (1 / claimed_order(self.scheme)))
        elif self._pilots.are_chaotic(self.scheme, [0, *np.cumsum(self.spans.counts).tolist()]):
            verdict = "The equation amplifies small changes, so only short windows were judged"
            self._accept(f"{verdict}: their error is {percent(error)}", Findings())
        else:  # Only the longer steps were chaotic.
            self._is_chaotic = False
            return self._try_whole_paths()
        return f"the error over short windows is {percent(error)}"

    def _more_moments_pay(self, trial: Trial) -> bool:
        """With additive noise, most of the doubt may come from the moments that the steps omit."""
        if not self._omits_moments:
            return False
        # If those moments carry too much of some spread, pilot paths with more would hide that.
        # If the paths scatter by more than those moments carry, the cause lies elsewhere.
        lost = lost_to_scatter(self.scheme, trial.found)
        missed = missed_share(self.scheme)
        if lost.max() >= ACCEPTED * self.tol or lost[:, : trial.found.species].max() > 2 * missed:
            return False
        hoped = 2 * trial.least - trial.most  # Among many frames, even the least may be chance.
        return self._pays(trial, hoped, self._paths)

    def _more_paths_pay(self, trial: Trial) -> bool:
        """Four times the paths halve the doubt."""
        paths = 4 * self._paths
        if paths > min(MAX_PATHS, MAX_VALUES / self.scheme.model.unknowns.total):
            return False
        if is_exact_in_law(self.scheme):  # Among many frames, one may seem wrong by chance.
            return not self._tried_steps
        hoped = np.maximum(trial.least, trial.most / 2)
        return self._pays(trial, hoped, 2 * paths)  # It helps only if the error is chance.

    def _pays(self, trial: Trial, hoped_errors: np.ndarray, paths: int) -> bool:
        """Whether to repeat a trial at the cost of so many paths."""
        counts, aim = self.spans.counts, AIM * self.tol
        needed = even_factors(trial, trial.most, counts, aim)
        hoped = even_factors(trial, hoped_errors, counts, aim)
        saved, spent = USUAL_PATHS * counts @ (needed - hoped), 3 * paths * self.spans.steps
        return bool(hoped.max() <= MAX_FACTOR and saved > spent)

    def _refine_for(self, trial: Trial) -> None:
        """Local refinement is tried if it promises half the steps, and undone if that fails."""
        spans, counts, aim = self.spans, self.spans.counts, AIM * self.tol
        even = even_factors(trial, trial.most, counts, aim)
        local = local_factors(trial, trial.most, counts, aim)
        earlier, self._even_plan = self._even_plan, None
        if earlier and earlier[0].counts @ earlier[1] < counts @ even:
            self._refine(*earlier)
            self.has_undone_local_plan = True
        elif 2 * counts @ local + TRIAL_STEPS < counts @ even:
            self._even_plan = (spans, even)
            self._refine(spans, local, split=True)
        elif even.max() * spans.steps < 1.3 * (counts @ even):  # Each size costs a set-up.
            self._refine(spans, np.full(len(even), even.max()))
        else:
            self._refine(spans, even)

    def _shorten_longest(self, factor: float) -> None:
        self._even_plan, sizes = None, self.spans.sizes
        self._refine(self.spans, factor * sizes / sizes[self.spans.fixed :].max())

    def _grade_the_start(self, spans: Spans) -> None:
        """For a transient: halves the first step until it is roughly right, and lets steps grow."""

        def is_too_long(start: float, end: float) -> bool:
            if start > 0 or end < spans.T / 2**40:
                return 0 < start < end / 2.5
            return self._pilots.first_step_is_far_off(self.scheme, end)

        if (graded := spans.bisected(is_too_long)) != spans:
            self._latest = self._even_plan = None
            self._refine(graded, np.array([1 if s in spans.spans else 2 for s in graded.spans]))

    def _refine(self, spans: Spans, factors: np.ndarray, split: bool = False) -> None:
        expected = spans.counts @ np.maximum(factors, 1)
        if factors.max() ** claimed_order(self.scheme) > MAX_FACTOR:
            factors = np.minimum(factors, min(math.sqrt(factors.max()), MAX_FACTOR))
        self.spans = spans.finer(factors, split)
        self._expected_steps = max(expected, self.spans.steps)
        self._paths = self._pilots.paths

    def _accept_whole_paths(self, trial: Trial, error: float) -> None:
        findings = Findings(trial.frames_on(self.spans.grid()), trial.found)
        self._accept(f"The largest error is {percent(error, self.tol / 10)}", findings)

    def _accept(self, verdict: str, findings: Findings) -> None:
        note = f"For tol = {self.tol:g}, pilot paths chose {self}, with {self.spans.grid()}."
        self.findings = replace(findings, notes=[f"{note} {verdict}."])
