"""What the checks of the step and of the mesh share: windows, the verdict and its wording."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .._discretization import ObservableSet, ParameterValues, Tracked, is_linear
from .._errors import BlowUpError
from .._linalg import Block
from .._stepping import Scheme, WorkerPool
from .paired_differences import SPREAD
from .pilot_paths import Window
from .refinement_comparison import Comparison, compare, on_each_group, refined, with_tight_backend

TOO_LARGE = 0.1  # The relative error that gives a warning.
DISTURBANCE = 0.01  # Paths count as chaotic once a change of this size has grown to TOO_LARGE.
# A window's own frames, as shares of it, show the sizes of the values and how the errors grow.
FRAME_SHARES = (0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 0.77, 0.87, 0.94, 1)


@dataclass(frozen=True)
class Findings:
    """The outcome of checks. Those of whole paths have the errors in `time` and of the `mesh`.

    `frames` has the numbers of steps at which the paths were compared.
    """

    frames: Sequence[int] = ()
    time: Comparison | None = None
    mesh: Comparison | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @classmethod
    def skipped(cls, what: str, reason: str) -> Self:
        return cls(notes=[f"The {what} was not checked: {reason}."])

    def with_mesh(self, of_mesh: "Findings") -> "Findings":
        """These findings about the step, joined with those about the mesh at the same frames."""
        return Findings(
            frames=self.frames or of_mesh.frames,
            time=self.time,
            mesh=of_mesh.mesh,
            notes=[*self.notes, *of_mesh.notes],
            warnings=[*self.warnings, *of_mesh.warnings],
        )


@dataclass(frozen=True)
class LargestError:
    """An error as a `share` of its quantity, a `certain` lower bound on that, and where it is.

    Chance may hide an error as large as `possible`, in the `doubted_quantity`.
    `frame`, `quantity` and `statistic` are indices into the arrays of a Comparison. If the paths
    are chaotic, it was sought only until the time `chaotic_after`.
    """

    share: float
    certain: float
    possible: float
    doubted_quantity: int
    frame: int
    quantity: int
    statistic: int
    chaotic_after: float | None = None

    @property
    def is_large(self) -> bool:
        return bool(_is_large(self.share, self.certain))

    @property
    def is_in_doubt(self) -> bool:
        return self.possible > TOO_LARGE and not self.is_large

    def chaos_notes(self, what: str) -> list[str]:
        if self.chaotic_after is None:
            return []
        return [
            f"The equation amplifies small changes, so the {what} was not judged after "
            f"t = {self.chaotic_after:.4g}."
        ]


@dataclass(frozen=True)
class CheckedCall:
    """A finished call that has frames after so many `steps`. Its methods are collective.

    `parameters` and `tracked` are those of the call's own paths that windows may begin with.
    """

    scheme: Scheme
    observables: ObservableSet
    steps: Sequence[int]
    pool: WorkerPool
    parameters: ParameterValues | None = None
    tracked: Tracked = field(default_factory=dict)

    def window(self, span: range, paths: int, states: Block | None = None) -> Window:
        """Pilot paths over a span of steps, with the call's frames in it and some more."""
        frames = {span.start + math.ceil(share * len(span)) for share in FRAME_SHARES}
        frames.update(step for step in self.steps if step in span)
        parameters = None if states is None else self.parameters
        return Window(sorted(frames), paths, states, parameters, self.tracked)

    def compare(
        self, coarse: Scheme, fine: Scheme, window: Window, disturbance: float = 0.0
    ) -> Comparison:
        """Two schemes on the call's own elements."""
        return compare(coarse, fine, window, [self.observables] * 2, self.pool, disturbance)

    def refined(self, parts: int) -> Scheme:
        return on_each_group(self.pool, refined, self.scheme, parts)

    def with_tight_backend(self) -> Self:
        return replace(self, scheme=on_each_group(self.pool, with_tight_backend, self.scheme))

    def with_shorter_steps(self, parts: int) -> Self:
        """As if the user had cut each step into so many parts."""
        scheme = on_each_group(self.pool, lambda: refined(self.scheme, parts, parts=1))
        return replace(self, scheme=scheme, steps=[parts * step for step in self.steps])

    def judged_frames(self, window: Window) -> np.ndarray:
        """Whether each frame of the window counts: the call's own do, and the window's last.

        The initial state does not. It may jump, as at a held boundary, where no mesh can follow.
        """
        return np.isin(window.frames, [*(step for step in self.steps if step), window.frames[-1]])

    def judge(
        self, found: Comparison, window: Window, scale: np.ndarray, final: bool = True
    ) -> LargestError:
        """The largest error at the judged frames, or if the paths are chaotic, before they part.

        `scale` and `final` are as for `Comparison.relative`.
        """
        judged = self.judged_frames(window)
        error = largest_error(found, judged, scale, final)
        if not error.is_large or is_linear(self.scheme.model):
            return error
        # No step keeps chaotic paths together. They show by parting after a small disturbance too.
        try:
            disturbed = self.compare(self.scheme, self.scheme, window, DISTURBANCE)
        except BlowUpError:
            return error
        distances = disturbed.relative(disturbed.errors.bias, scale, final).max(axis=(1, 2))
        farthest_so_far = np.maximum.accumulate(distances)
        if not farthest_so_far[error.frame] > TOO_LARGE:
            return error
        last_close = np.flatnonzero(farthest_so_far <= 4 * DISTURBANCE)[-1]
        steps = window.frames[last_close + 1] - window.frames[0]
        if (farthest_so_far[last_close + 1] / DISTURBANCE) ** (1 / steps) > 1.5:
            return error  # Growth so fast is that of an unstable step, or at least not resolved.
        judged[last_close] = True
        judged[last_close + 1 :] = False
        return largest_error(found, judged, scale, final, float(found.times[last_close]))

    def verdict(self, error: LargestError) -> str:
        """Such as "the largest error is about 2%"."""
        if error.is_in_doubt:
            figure, subject = percent(error.possible), self._name_of(error.doubted_quantity)
            return f"the pilot paths scatter too much to rule out an error of {figure} in {subject}"
        of_what = " of a mean or a spread" if self.scheme.paths_differ else ""
        if error.possible > max(2 * error.share, 0.001):
            return f"the largest error{of_what} is at most {percent(error.possible)}"
        return f"the largest error{of_what} is {percent(error.share, least=0.001)}"

    def describe(self, found: Comparison, error: LargestError) -> str:
        """Such as "the mean of 'a' is off by about 20% at t = 3"."""
        subject = self._name_of(error.quantity)
        if self.scheme.paths_differ:
            statistic = "standard deviation" if error.statistic == SPREAD else "mean"
            subject = f"the {statistic} of {subject}"
        return f"{subject} is off by {percent(error.share)} at t = {found.times[error.frame]:.4g}"

    def attempt(self, what: str, check: Callable[[], Findings]) -> Findings:
        """The call itself has succeeded, so no failure of the pilot paths may end it."""
        solvers = self.scheme.model.linear.solver_log
        own_solvers = set(solvers)
        try:
            with np.errstate(all="ignore"):
                return check()
        except Exception as error:
            return Findings.skipped(what, f"the pilot paths met a {type(error).__name__}")
        finally:
            solvers &= own_solvers  # Later results name the solvers of their own steps alone.

    def _name_of(self, quantity: int) -> str:
        unknowns = self.scheme.model.unknowns
        species = [repr(name) if name else "the solution" for name in unknowns.names]
        names = species + [f"the observable {name!r}" for name in self.observables.names]
        for event in self.observables.over_time:
            names += [f"the running {event.kind} of {name}" for name in species]
        return names[quantity]


def largest_error(
    found: Comparison,
    judged: np.ndarray,
    scale: np.ndarray,
    final: bool,
    chaotic_after: float | None = None,
) -> LargestError:
    """Among the frames that are `judged`. A large error goes before one that may be chance."""

    def judged_shares(errors: np.ndarray) -> np.ndarray:
        return np.where(
            judged[:, None, None], np.nan_to_num(found.relative(errors, scale, final)), 0
        )

    shares, certain = judged_shares(found.errors.bias), judged_shares(found.errors.certain)
    possible = judged_shares(np.hypot(found.errors.bias, found.errors.doubt)).max(axis=(0, 2))
    large = _is_large(shares, certain)
    candidates = np.where(large, shares, 0) if large.any() else shares
    place = np.unravel_index(candidates.argmax(), candidates.shape)
    frame, quantity, statistic = map(int, place)
    return LargestError(
        share=shares[place],
        certain=certain[place],
        possible=possible.max(),
        doubted_quantity=int(possible.argmax()),
        frame=frame,
        quantity=quantity,
        statistic=statistic,
        chaotic_after=chaotic_after,
    )


def percent(share: float, least: float = 1e-12) -> str:
    if share < least:
        return f"below {100 * least:g}%"
    if share >= 0.995:
        return "100% or more"
    return f"about {100 * share:.2g}%"


def _is_large(share: np.ndarray | float, certain: np.ndarray | float) -> np.ndarray:
    return np.logical_and(share > TOO_LARGE, certain > TOO_LARGE / 2)
