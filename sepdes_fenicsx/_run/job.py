"""One call of `run` or `ensemble`: waves of paths, from frame to frame."""

import contextlib
import functools
import operator
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import ufl

from .._errors import BlowUpError
from .._output.series import Series
from . import signals
from .brownian import choose_seed
from .checkpoint import Checkpoint
from .identity import check_ranks, difference, identify
from .observables import Observables
from .paths import Paths, Scheme
from .results import frame_fields
from .statistics import FrameStore, Moments
from .tally import Tally
from .team import Team

PAUSE = 0.25  # Seconds between the pauses for progress, signals and checkpoints.


@dataclass(frozen=True)
class Request:
    """The checked arguments. `frames` are step numbers."""

    ensemble: bool
    paths: range
    frames: list[int]
    times: np.ndarray
    seed: Any
    output: Any
    observe: Any
    progress: bool | None
    checkpoint: Any


class Job:
    def __init__(self, scheme: Scheme, team: Team, request: Request) -> None:
        self._scheme, self._team, self._request = scheme, team, request
        self._observables = Observables(request.observe, scheme.model)
        self._series: Series | None = None
        self._checkpoint, self._saved = None, None
        seed = request.seed
        if request.checkpoint is not None:
            if not request.ensemble and str(request.output).lower().endswith(".xdmf"):
                raise ValueError("A run cannot resume an .xdmf output. Use .pvd with checkpoint.")
            self._checkpoint = Checkpoint(request.checkpoint, scheme.model, team)
            self._saved = self._checkpoint.header()
            if self._saved and seed is None:
                seed = self._saved["identity"]["exact"]["seed"]
        self.seed = choose_seed(seed, team.everyone, scheme.model.problem)
        if self._checkpoint or team.across.size > 1:
            self._identify()
        observed = np.zeros((len(self._observables.names), len(request.paths), len(request.frames)))
        folder = (
            str(Path(request.output).expanduser().absolute().parent) if request.output else None
        )
        self._tally = Tally(
            scheme, team, self.seed, observed, FrameStore(scheme.model.rows, folder)
        )
        self._tally.wave = request.paths[:0]
        self._stride, self._next_save = 1, 0.0

    def execute(self) -> tuple[Moments, dict[str, np.ndarray]]:
        """The moments at the last frame, and each observable as paths × times."""
        request, team, tally = self._request, self._team, self._tally
        last = len(request.frames) - 1
        with (
            contextlib.closing(tally.store),
            signals.deferred(self._checkpoint is not None) as self._signals,
            team.progress(len(request.paths) * request.frames[-1], request.progress) as self._bar,
        ):
            self._resume()
            try:
                if tally.wave:
                    self._complete_wave()
                for wave in team.waves(range(tally.wave.stop, request.paths.stop)):
                    tally.start(wave)
                    self._complete_wave()
            except (BlowUpError, KeyboardInterrupt):
                if team.everyone.size == 1 or isinstance(sys.exception(), BlowUpError):
                    team.lead(self._write_the_rest)
                raise
            self._save()
            team.lead(self._write_the_rest)
            moments = team.across.bcast(team.lead(lambda: tally.store[last]))
        return moments, dict(zip(self._observables.names, tally.observed, strict=True))

    def _identify(self) -> None:
        request, team = self._request, self._team
        self._identity = identify(
            self._scheme,
            request.frames[-1],
            self._observables,
            seed=self.seed,
            call="ensemble" if request.ensemble else f"run of path {request.paths.start}",
            every=float(f"{request.times[1]:.12g}"),
            output=request.output is not None,
        )
        check_ranks(team, self._scheme.model, self._identity, paths=len(request.paths))
        if self._checkpoint and self._saved:
            if reason := difference(self._saved["identity"], self._identity):
                raise self._checkpoint.refusal(f"belongs to {reason}")
            if (held := self._saved["wave"][1]) > request.paths.stop:
                raise self._checkpoint.refusal(
                    f"holds {held} paths, more than paths={len(request.paths)}"
                )

    def _resume(self) -> None:
        request, tally = self._request, self._tally
        if self._checkpoint and self._saved:
            tally.restore(self._checkpoint, self._saved)
            done = (tally.wave.start - request.paths.start) * request.frames[-1]
            self._bar.update(done + tally.step * len(tally.wave))
        if request.output is not None:
            self._team.lead(self._open_series)
        self._team.everyone.barrier()  # All have read the file that is about to be replaced.
        self._save()

    def _open_series(self) -> None:
        request, tally, model = self._request, self._tally, self._scheme.model
        # An ensemble's frames can be written again from its moments; a path's cannot.
        finished = tally.wave.start > request.paths.start
        keep = 0 if request.ensemble else len(request.frames) if finished else tally.frame
        domain, equations = model.problem.domain, model.problem._equations
        velocity: ufl.core.expr.Expr = next(
            (e.velocity for e in equations if e.velocity is not None), None
        )
        regions = domain.region_numbers() if domain.regions else None
        self._series = Series(
            request.output, model.V, velocity=velocity, regions=regions, keep=keep
        )
        if self._checkpoint and self._series.frames < keep:
            raise self._checkpoint.refusal(
                f"follows {keep} frames, but '{request.output}' has only {self._series.frames}"
            )
        if request.ensemble and tally.wave.stop == request.paths.stop:
            for frame in range(tally.frame):
                self._write(frame, tally.store[frame])

    def _complete_wave(self) -> None:
        tally, frames = self._tally, self._request.frames
        while tally.frame < len(frames):
            if tally.step < frames[tally.frame]:
                self._advance(min(tally.step + self._stride, frames[tally.frame]))
            if tally.step == frames[tally.frame]:
                self._record()
            self._pause()
        tally.finish()

    def _advance(self, step: int) -> None:
        tally, start = self._tally, time.monotonic()
        self._team.map(lambda paths: paths.advance_to(step), tally.blocks)
        count, tally.step = step - tally.step, step
        self._bar.update(count * len(tally.wave))
        seconds = self._team.everyone.allreduce(time.monotonic() - start, max)
        self._stride = int(np.clip(count * PAUSE / max(seconds, 1e-6), 1, 8 * self._stride))

    def _record(self) -> None:
        request, team, tally = self._request, self._team, self._tally
        frame, is_last = tally.frame, tally.frame == len(request.frames) - 1
        wanted = is_last or request.output is not None

        def measure(paths: Paths) -> tuple[np.ndarray, Moments | None]:
            moments = Moments.of(paths.u[: self._scheme.model.rows]) if wanted else None
            return self._observables(request.times[frame], paths.u), moments

        measured = team.map(measure, tally.blocks)
        first = tally.wave.start - request.paths.start
        values = np.concatenate(team.collect([values for values, _ in measured]), axis=1)
        tally.observed[:, first : first + len(tally.wave), frame] = values
        groups = team.across.gather([m for _, m in measured]) if team.across.size > 1 else None

        def keep() -> None:
            parts = [m for group in groups or [[m for _, m in measured]] for m in group]
            moments = functools.reduce(operator.add, parts)
            if request.ensemble or is_last:
                tally.store.add(frame, moments)
                moments = tally.store[frame]
            if tally.wave.stop == request.paths.stop:
                self._write(frame, moments)

        if wanted:
            team.lead(keep)
        tally.frame += 1

    def _write(self, frame: int, moments: Moments) -> None:
        if self._series is not None:
            fields = frame_fields(self._scheme.model, moments, self._request.ensemble)
            self._series.write(frame, self._request.times[frame], fields, moments.count)

    def _write_the_rest(self) -> None:
        """Frames that the last wave has not written, on the paths so far; and the observables."""
        request, tally = self._request, self._tally
        if self._series is None:
            return
        while request.ensemble and self._series.frames in tally.store.counts:
            self._write(self._series.frames, tally.store[self._series.frames])
        paths, frames = request.paths[: tally.wave.start - request.paths.start], len(request.frames)
        if not paths:
            paths, frames = tally.wave, tally.frame
        observed = tally.observed[:, : len(paths), :frames]
        named = dict(zip(self._observables.names, observed, strict=True))
        self._series.write_observables(request.times[:frames], named, paths)

    def _pause(self) -> None:
        if self._checkpoint is None:
            return
        news = (max(self._signals, default=0), time.monotonic() >= self._next_save)
        received, due = map(max, zip(*self._team.everyone.allgather(news), strict=True))
        if received or due:
            self._save()
        if received:
            signals.stop(received)

    def _save(self) -> None:
        if self._checkpoint is not None:
            start = time.monotonic()
            self._tally.save(self._checkpoint, self._identity, self._request.paths.start)
            # Saving takes at most about 3% of the time.
            self._next_save = time.monotonic() + max(1.0, 30 * (time.monotonic() - start))
