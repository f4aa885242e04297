"""The distribution of the missing samples of Gaussian series, given the others.

The series are taken as part of a longer, periodic stretch, whose inverse covariance Q is diagonal in frequency. The
missing samples then have the inverse covariance Q_mm, and the mean that solves Q_mm x_m = -Q_ms x_s.
"""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage

from jaxspec.runtime.numerics import sum_of_products

_PADDING = 1.25  # the ends of the series are joined by a gap, so that they need not match
_ORDER = 24  # of the autoregression that preconditions the solver
_WIDEST_LINE = 256  # frequencies, with its skirts
_MOST_STEPS = 1000
_TOLERANCE = 1e-7  # for the mean square of the error in the whitened series


class Circle:
    """The periodic stretch around series whose samples [item, series, time] are `seen`. Items are independent."""

    def __init__(self, seen: np.ndarray, is_real: bool) -> None:
        self.is_real = is_real
        self.samples = seen.shape[-1]
        self.length = scipy.fft.next_fast_len(int(_PADDING * self.samples) + 1, real=True)
        self.missing = ~self.padded(seen)

    def padded(self, series: np.ndarray) -> np.ndarray:
        return np.pad(series, [(0, 0)] * (series.ndim - 1) + [(0, self.length - self.samples)])

    def modes(self, series: np.ndarray) -> np.ndarray:
        return scipy.fft.rfft(series) if self.is_real else scipy.fft.fft(series)

    def series(self, modes: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft(modes, self.length) if self.is_real else scipy.fft.ifft(modes)

    def interpolated(self, values: np.ndarray, nfft: int) -> np.ndarray:
        """From the frequencies of a transform of that length to those of the circle."""
        frequencies = np.fft.rfftfreq(self.length) if self.is_real else np.arange(self.length) / self.length
        lower, fraction = np.divmod(frequencies * nfft, 1)
        below, above = (values.take(lower.astype(int) + n, -1, mode="clip" if self.is_real else "wrap") for n in (0, 1))
        return below + fraction * (above - below)

    def white_modes(self, count: int) -> np.ndarray:
        """[draw, 1, series, frequency], of white noise with a variance of 1. They are the same in every call."""
        real, imaginary = np.random.default_rng(0).normal(size=(2, count, 1, *self.missing.shape[1:]))
        return self.modes(real if self.is_real else (real + 1j * imaginary) / np.sqrt(2))


def _banded_factor(circle: Circle, precision: np.ndarray, items: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The Cholesky factor of Q_mm for autoregressions with nearly these inverse spectra. That Q is banded."""
    order = min(_ORDER, circle.samples // 4)
    # A short autoregression could follow a line only by a peak that is far too wide. Left out, it costs a few steps.
    width = min(_WIDEST_LINE, precision.shape[1] // 64) | 1
    precision = scipy.ndimage.grey_closing(precision, (1, width), mode="mirror" if circle.is_real else "wrap")
    covariances = circle.series(1 / precision)[:, : order + 1]
    covariances[:, 0] *= 1 + 1e-12
    taps = np.array([scipy.linalg.solve_toeplitz(own, np.eye(1, order + 1)[0], False) for own in covariances])
    products = [np.vecdot(taps[:, : order + 1 - lag], taps[:, lag:]) for lag in range(order + 2)]
    diagonals = np.stack(products, 1) / taps[:, :1].real
    diagonals[:, 0] *= 1 + 1e-13
    apart = places + items * (circle.length + order)
    band = np.zeros((min(order + 1, len(places)), len(places)), diagonals.dtype, order="F")
    for offset, row in enumerate(band):
        lags = apart[offset:] - apart[: len(apart) - offset]
        row[: len(lags)] = diagonals.take(items[offset:] * (order + 2) + np.minimum(lags, order + 1))
    return scipy.linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)


class Conditional:
    """For series that `whitening` [item, series, series, frequency] makes white.

    Arrays are [draw, item, series, circle].
    """

    def __init__(self, circle: Circle, whitening: np.ndarray) -> None:
        self.circle = circle
        self.whitening = whitening
        self.precision = np.einsum("icaf,icbf->iabf", whitening.conj(), whitening)
        self.places = [np.nonzero(rows) for rows in circle.missing.swapaxes(0, 1)]
        self.factors = [
            _banded_factor(circle, self.precision[:, n, n].real, *places) for n, places in enumerate(self.places)
        ]
        self.converged = True

    def _in_gaps(self, matrix: np.ndarray, modes: np.ndarray) -> np.ndarray:
        mixed = sum_of_products(np.moveaxis(matrix, 2, 0), np.moveaxis(modes[:, :, None], 3, 0))
        return self.circle.series(np.asarray(mixed)) * self.circle.missing

    def _preconditioned(self, residual: np.ndarray) -> np.ndarray:
        result = np.zeros_like(residual)
        for n, ((items, places), factor) in enumerate(zip(self.places, self.factors, strict=True)):
            columns = residual[:, items, n, places].T
            result[:, items, n, places] = scipy.linalg.cho_solve_banded((factor, True), columns, check_finite=False).T
        return result

    def _solve(self, residual: np.ndarray) -> np.ndarray:
        """Q_mm^-1 times each draw, by conjugate gradients."""

        def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return np.einsum("niat,niat->ni", left.conj(), right).real[..., None, None] + 1e-300

        solution = np.zeros_like(residual)
        direction = self._preconditioned(residual)
        size = dot(residual, direction)
        for _ in range(_MOST_STEPS):
            if size.max() < _TOLERANCE * self.circle.length:
                return solution
            image = self._in_gaps(self.precision, self.circle.modes(direction))
            step = size / dot(direction, image)
            solution += step * direction
            residual = residual - step * image
            improved = self._preconditioned(residual)
            previous = size
            size = dot(residual, improved)
            direction = improved + size / previous * direction
        self.converged = False
        return solution

    def mean(self, series: np.ndarray) -> np.ndarray:
        """The series with its gaps filled by their mean. What they held before serves as the first guess."""
        return series - self._solve(self._in_gaps(self.precision, self.circle.modes(series)))

    def deviations(self, white: np.ndarray) -> np.ndarray:
        """Draws of the missing samples less their mean, from the modes of white noise."""
        return self._solve(self._in_gaps(self.whitening.conj().swapaxes(1, 2), white))
