"""The modes along one axis of a box, and the transforms between them and rows of points."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fftpack
import scipy.sparse
import scipy.special

from ..._linalg import Matrix, kernels
from .mirrored_product import mirrored_product

LONGEST_DENSE = 64  # Points in a period, up to which a matrix product beats the FFT.

type Sparse = scipy.sparse.csr_array
type Stage = Callable[[np.ndarray], np.ndarray]
"""A linear map along the last axis but one."""


class AxisTransform(NamedTuple):
    """Stages between values and a spectrum, and the matrix between that and the coefficients."""

    matrix: Sparse
    stages: Sequence[Stage]


@dataclass(frozen=True)
class AxisPoints:
    """Points along an axis: the ends of `cells` equal cells, moved up by a `shift` of one cell.

    If it `is_gaussian`, they are so many points of Gauss's rule instead.
    """

    cells: int
    shift: float = 0.0
    is_gaussian: bool = False


@dataclass(frozen=True)
class AxisModes:
    """The modes Re(amplitude · exp(i · wavenumber · x)), one for each node of the axis.

    A periodic axis has 1, cos, sin, cos and so on. Otherwise `odd_ends` says at which ends the
    modes vanish. A node at such an end has no freedom, and the mode of its number has amplitude 0.
    """

    length: float
    cells: int
    odd_ends: tuple[bool, bool] | None = None

    @property
    def size(self) -> int:
        return self.cells + (self.odd_ends is not None)

    @functools.cached_property
    def quarter_waves(self) -> np.ndarray:
        """How many quarters of each mode's wave fit into the axis."""
        numbers = np.arange(self.size)
        if self.odd_ends is None:
            return 4 * ((numbers + 1) // 2)
        left, right = self.odd_ends
        return np.clip(2 * numbers + right - left, 0, 2 * self.cells)

    @property
    def wavenumbers(self) -> np.ndarray:
        return self.quarter_waves * np.pi / (2 * self.length)

    @property
    def masses(self) -> np.ndarray:
        """The weights of the nodes, which are also the modes' squared norms on the nodes."""
        return self.points(AxisPoints(self.cells))[1]

    def amplitudes(self, order: int = 0) -> np.ndarray:
        """Those of the modes' derivatives of this order."""
        mean_squares = np.where(np.isin(self.quarter_waves, [0, 2 * self.cells]), 1, 0.5)
        amplitudes = np.sqrt(self.masses / (self.length * mean_squares)).astype(complex)
        if self.odd_ends is None:
            amplitudes[2::2] *= -1j
        elif self.odd_ends[0]:
            amplitudes *= -1j
        amplitudes[~self._is_free(AxisPoints(self.cells), 0)] = 0
        return amplitudes * 1j**order * self.wavenumbers**order

    def points(self, line: AxisPoints) -> tuple[np.ndarray, np.ndarray]:
        """The line's distances from the lower end, and its weights in an integral."""
        if line.is_gaussian:
            x, weights = scipy.special.roots_legendre(line.cells)
            return (x + 1) * self.length / 2, weights * self.length / 2
        has_ends, width = self._has_ends(line), self.length / line.cells
        weights = np.full(line.cells + has_ends, width)
        if has_ends:
            weights[[0, -1]] /= 2
        return (np.arange(len(weights)) + line.shift) * width, weights

    def at(self, x: np.ndarray, order: int = 0) -> np.ndarray:
        """A derivative of each mode at these distances from the lower end: points × modes."""
        return (self.amplitudes(order) * np.exp(1j * np.outer(x, self.wavenumbers))).real

    def symmetry(self, order: int) -> tuple[bool, bool] | None:
        """The `odd_ends` of a derivative."""
        if self.odd_ends is None or order % 2 == 0:
            return self.odd_ends
        return not self.odd_ends[0], not self.odd_ends[1]

    def integrals(self, order: int, trial: "AxisModes", trial_order: int) -> Sparse:
        """∫ ∂ⁿv ∂ᵐu / ∫ v², for v among these modes and u in `trial`, of the same `symmetry`."""
        bins = 2 * self.cells + 1
        tests = _spectrum(self.quarter_waves, self.amplitudes(order), 2 * bins)
        trials = _spectrum(trial.quarter_waves, trial.amplitudes(trial_order), 2 * bins)
        squares = abs(self.amplitudes()) ** 2
        return _diagonal(1 / np.where(squares > 0, squares, np.inf)) @ tests.T @ trials

    @functools.lru_cache(64)  # noqa: B019 (equal modes share their transforms, and are small)
    def transforms(
        self, line: AxisPoints, order: int, is_last: bool
    ) -> tuple[AxisTransform, AxisTransform]:
        """From coefficients to the values of a derivative, and from values g to ∫ g ∂ⁿv / ∫ v².

        The FFT takes one whole period of the modes, which goes beyond the axis if that has ends.
        Unless it `is_last`, the spectrum ends with the modes, which spares later axes the zeros.
        """
        (x, weights), is_free = self.points(line), self._is_free(line, order)
        norms, identity = self.masses, _diagonal(np.ones(self.size))
        if line.cells > self.cells:  # Only on the nodes does the shortest wave seem to be ±1.
            norms = np.where(self.quarter_waves == 2 * self.cells, norms / 2, norms)
        lengths = 1 if self.odd_ends is None else 2 if len(set(self.odd_ends)) == 1 else 4
        period = lengths * line.cells
        if line.is_gaussian or period <= LONGEST_DENSE * min(lengths, 2):
            B = self.at(x, order) * is_free[:, None]
            backward = mirrored_product(B, to_points=True)
            forward = mirrored_product(B.T * weights / norms[:, None], to_points=False)
            return AxisTransform(identity, [backward]), AxisTransform(identity, [forward])

        shifted = self.amplitudes(order) * np.exp(1j * self.wavenumbers * x[0])
        spectrum = _spectrum(self.quarter_waves * lengths // 4, shifted, period)
        # The inverse FFT divides by the period, and counts each wave that has a sine twice.
        factors = np.full(period, period / 2)
        factors[[0, -1 if period % 2 == 0 else 0]] = period
        into, out_of = _diagonal(factors) @ spectrum, _diagonal(1 / norms) @ spectrum.T
        if self.odd_ends is not None:
            picks = _diagonal(1.0 * is_free) @ scipy.sparse.eye_array(len(x), period)
            extension = _product(picks.T @ _diagonal(weights))
            return (
                AxisTransform(identity, [_product(into), _inverse_fft, _product(picks)]),
                AxisTransform(identity, [extension, _fft, _product(out_of)]),
            )
        if is_last or period == self.cells:
            return AxisTransform(into, [_inverse_fft]), AxisTransform(weights[0] * out_of, [_fft])
        used = self.cells + 1
        return (
            AxisTransform(into[:used], [_inverse_fft_of_length(period)]),
            AxisTransform(weights[0] * out_of[:, :used], [_fft, lambda x: x[..., :used, :]]),
        )

    def _has_ends(self, line: AxisPoints) -> bool:
        return self.odd_ends is not None and not (line.shift or line.is_gaussian)

    def _is_free(self, line: AxisPoints, order: int) -> np.ndarray:
        """False where a derivative of all modes vanishes. A term need not be finite there."""
        is_free = np.ones(line.cells + self._has_ends(line), bool)
        if self._has_ends(line):
            is_free[[0, -1]] = [not is_odd for is_odd in self.symmetry(order) or ()]
        return is_free


def _spectrum(waves: np.ndarray, amplitudes: np.ndarray, period: int) -> Sparse:
    """Each mode as a column in FFTPACK's layout: the mean, then real and imaginary parts."""
    rows = np.concatenate([np.maximum(2 * waves - 1, 0), 2 * waves])
    values = np.concatenate([amplitudes.real, amplitudes.imag * (waves > 0)])
    kept, modes = (rows < period) & (values != 0), np.tile(np.arange(len(waves)), 2)
    return scipy.sparse.csr_array((values[kept], (rows[kept], modes[kept])), (period, len(waves)))


def _product(matrix: np.ndarray | scipy.sparse.sparray) -> Stage:
    return Matrix(matrix).__matmul__


def _diagonal(values: np.ndarray) -> Sparse:
    return scipy.sparse.diags_array(values, format="csr")


def _inverse_fft_of_length(n: int | None) -> Stage:
    transform = functools.partial(scipy.fftpack.irfft, n=n, axis=-2, overwrite_x=True)
    return kernels.recordable(transform)


# Unlike those of scipy.fft, these take and give real arrays, so one axis can follow another.
_fft = kernels.recordable(functools.partial(scipy.fftpack.rfft, axis=-2))
_inverse_fft = _inverse_fft_of_length(None)
