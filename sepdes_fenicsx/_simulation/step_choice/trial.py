"""The relative errors of one choice of steps, as far as a few pilot paths can tell them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._diagnostics import MEAN, SPREAD, Comparison
from ..._discretization import MAX_MOMENTS, is_additive
from ..._stepping import Scheme, TimeGrid
from .exactness import is_exact_in_law

LARGE = 0.1  # An error beyond which orders of convergence say little.
DOUBTS = 2.5  # A field's error is at least what remains of it after so many times its doubt.
RISING = 0.03  # A field counts with at least this share of the size that it will reach.
LOWEST_ORDER = 0.5  # The weak order with white noise.


@dataclass(frozen=True)
class Trial:
    """The steps of a `grid`, compared with their halves after the numbers of steps in `frames`.

    The arrays are of frames × quantities × (mean, spread). The relative errors lie between `least`
    and `most`. Each counts with its entry of `weights`, which is 1 at the frames of the call. They
    fall with the step at the `orders` of their quantities, as quantities × 1. The `known_orders`
    are safe ones until an order is observed.
    """

    grid: TimeGrid
    frames: Sequence[int]
    found: Comparison
    least: np.ndarray
    most: np.ndarray
    weights: np.ndarray
    orders: np.ndarray
    known_orders: np.ndarray

    @classmethod
    def of(
        cls,
        scheme: Scheme,
        frames: Sequence[int],
        found: Comparison,
        weights: np.ndarray,
        earlier: "Trial | None",
    ) -> Self:
        """An `earlier` trial, of longer steps, shows the order and narrows the errors down.

        Few paths show a small error badly, above all with rough or multiplicative noise. At longer
        steps it is plainer, so what those predict stands unless this trial refutes it.
        """
        bias, doubt = relative(found.errors.bias, found), relative(found.errors.doubt, found)
        least, most = np.sqrt((bias**2 - (DOUBTS * doubt) ** 2).clip(0)), np.hypot(bias, doubt)
        # Observables scatter most, and among many frames one would pass for wrong by chance.
        certain = relative(found.errors.certain, found)
        least[:, found.species :] = certain[:, found.species :]
        lost = lost_to_scatter(scheme, found)
        if is_exact_in_law(scheme):  # Paths differ, but only a proven error needs shorter steps.
            bias = most = least = np.maximum(certain, lost)
        claimed = found.orders[:, None]
        observed = earlier.order_down_to((least * weights).max(), frames[-1]) if earlier else None
        orders = claimed if observed is None else np.clip(observed, LOWEST_ORDER, claimed)
        # The comparison has extrapolated with the claimed order, which is trusted once it is seen.
        trusted = np.minimum(claimed, 1) if observed is None else orders
        correction = (1 - 2**-claimed) / (1 - 2**-trusted)
        least, bias, most = correction * least, correction * bias, correction * most
        if earlier:
            predicted = earlier.predicted(scheme.grid, frames, orders)[:, None, None]
            # Among many frames, one may exceed its own prediction by chance, but not the largest.
            is_refuted = least > predicted.max(where=np.isfinite(predicted), initial=0)
            is_refuted &= np.isfinite(predicted)
            predicted = np.maximum(predicted, lost)  # Paths that stay apart show no convergence.
            most = np.where(is_refuted, bias, np.clip(predicted, least, most))
            # A passage is rarely missed, but then by far. By luck, no pilot path may miss it.
            former = relative(earlier.found.errors.bias, earlier.found)[-1].clip(max=1)
            expected = former * (earlier.frames[-1] / frames[-1]) ** LOWEST_ORDER
            most[-1] = np.maximum(most[-1], expected * (claimed == LOWEST_ORDER))
        missed = _missed_by_moments(scheme, found)
        least, most = np.maximum(least, missed), np.maximum(most, missed)
        # Additive noise is exact but for the omitted moments, which count by themselves.
        is_smooth = scheme.integrator.noise_filter == "convolution" and is_additive(scheme.model)
        known = np.minimum(orders, 1 if is_smooth else LOWEST_ORDER) if observed is None else orders
        return cls(scheme.grid, frames, found, least, most, weights, orders, known)

    @property
    def error(self) -> float:
        return float((self.most * self.weights).max())

    @property
    def error_of_half_steps(self) -> float:
        return float((self.most * self.weights / 2**self.known_orders).max())

    def frames_on(self, grid: TimeGrid) -> list[int]:
        """The frames as steps of another grid, with −1 for those that it passes over."""
        steps = grid.nearest_indices(times := self.found.times)
        return np.where(np.isclose(grid.times(steps), times, 1e-9, 0), steps, -1).tolist()

    def order_down_to(self, error: float, steps: int) -> float | None:
        """The order at which this trial's error fell to that of more steps, if that can be told."""
        if not (0 < self.error < 0.5 and steps >= 1.3 * self.frames[-1]):
            return None
        return math.log(self.error / max(error, 1e-99), steps / self.frames[-1])

    def predicted(self, finer: TimeGrid, frames: Sequence[int], orders: np.ndarray) -> np.ndarray:
        """The largest error at each frame of a finer grid, or infinity where it cannot be told."""

        def largest(errors: np.ndarray) -> np.ndarray:
            return np.interp(finer.times(frames), self.found.times[1:], errors[1:].max(axis=(1, 2)))

        # An error falls only as far as the least refined of the steps that lead to it.
        ratios = np.maximum.accumulate([0, *self._step_ratios(finer, frames)])
        by_order = [
            largest(np.where(orders == order, self.most, 0)).clip(max=1) * ratios**order
            for order in np.unique(orders)
        ]
        return np.where(largest(self.least) < LARGE, np.max(by_order, axis=0), np.inf)

    def uncancelled(self, finer: TimeGrid, frames: Sequence[int]) -> float:
        """What a grid that is unevenly finer may add to the errors of the fields' means.

        The errors on the two flanks of a pulse cancel, but only if both are refined alike.
        """
        found = self.found
        of_peak = shares(found.errors.certain, found.scale)
        unevenness = np.ptp(self._step_ratios(finer, frames) ** self.orders[: found.species].min())
        return float(unevenness * of_peak[:, : found.species, MEAN].max())

    def _step_ratios(self, finer: TimeGrid, frames: Sequence[int]) -> np.ndarray:
        """The finer grid's steps over this trial's, between each frame and the next."""
        times = finer.times(frames)
        return np.diff(times) / np.diff(frames) / self.grid.dts_at((times[:-1] + times[1:]) / 2)


def relative(errors: np.ndarray, found: Comparison) -> np.ndarray:
    """Errors of frames × quantities × (mean, spread), as shares of the sizes at those frames."""
    return shares(errors, sizes_that_count(found))


def sizes_that_count(found: Comparison) -> np.ndarray:
    sizes, times, fields = found.errors.size, found.times, slice(found.species)
    # An oscillation that passes through zero counts with the lower of the peaks on its two sides.
    before, after = np.maximum.accumulate(sizes), np.maximum.accumulate(sizes[::-1])[::-1]
    recent = sizes[times >= 0.75 * times[-1]].max(axis=0)
    envelope = np.minimum(before, np.maximum(after, recent / 10))
    # The foot of a breakthrough curve, and a field that has all but vanished, count for less.
    least = np.maximum(found.peaks / 10, found.negligible)
    average = np.average(sizes[1:], axis=0, weights=np.diff(times))
    least[fields] = np.maximum(average / 1000, found.negligible * [1e-3, 1])[fields]
    return np.maximum(np.maximum(envelope, least), after * RISING)


def shares(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.nan_to_num(errors / np.where(sizes == 0, np.inf, sizes), nan=1.0, posinf=1.0)


def lost_to_scatter(scheme: Scheme, found: Comparison) -> np.ndarray:
    """The relative errors of the spreads, if the versions of a path differ by omitted noise.

    That is independent of the rest, so the variance of the difference is what the step loses.
    It is averaged over the frames that steps of one size lead to, which evens out chance, unless a
    frame is far above that.
    """
    scatter = found.errors.scatter[..., MEAN] * (1 - 2**-found.orders)  # As observed.
    variances = shares(scatter, sizes_that_count(found)[..., SPREAD]) ** 2
    errors = np.zeros_like(found.errors.size)
    dts = scheme.grid.dts_at(found.times[1:] * (1 - 1e-9))
    for dt in np.unique(dts):
        frames = 1 + np.flatnonzero(dts == dt)
        lost = np.maximum(variances[frames].mean(axis=0), variances[frames] / 3) / 2
        # The half steps omit some of that noise too, above all in what one place observes.
        choice = scheme.shared.choices.get(dt)
        if choice and choice.moments == MAX_MOMENTS:
            lost /= 1 - 2**-LOWEST_ORDER
        elif choice and choice.moments > 1:
            lost[:, found.species :] *= 2
        errors[frames, :, SPREAD] = lost
    return errors


def missed_share(scheme: Scheme) -> float:
    """The largest share of a step's variance that its default number of moments misses."""
    choices = [scheme.shared.choices.get(piece.dt) for piece in scheme.grid.pieces]
    return max((choice.missed for choice in choices if choice), default=0.0)


def _missed_by_moments(scheme: Scheme, found: Comparison) -> np.ndarray:
    """The relative errors from too few moments, which half steps may share. Frame 1 is step 1."""
    errors, spreads = np.zeros_like(found.errors.size), found.errors.size[..., SPREAD]
    if scheme.integrator.noise_filter == "convolution":
        errors[..., SPREAD] = missed_share(scheme) / 2 * shares(spreads[1], spreads).clip(0, 1) ** 2
    return errors
