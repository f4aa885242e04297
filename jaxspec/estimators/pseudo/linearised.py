"""The derivatives of a single window's sums in the map. They are written out, so that they run on the host."""

import numpy as np
import scipy.fft

from jaxspec.estimators.core.method import Linearised, pair_products
from jaxspec.estimators.pseudo.quadratic import QuadraticForm
from jaxspec.fields.lattice import multiplicity
from jaxspec.fields.stokes import combine
from jaxspec.runtime.numerics import add_all, lookup, ratio, real_product
from jaxspec.runtime.types import Array


def _loudness(form: QuadraticForm, power: Array, mean_power: list[Array]) -> Array:
    """The spectrum ab gets the variance w^2 (P_a P_b + P_ab^2) from a mode. A draw stands for one of the two P."""
    rows = []
    for (a, b), group in zip(form.stokes.pairs, form.stokes.group_of, strict=True):
        weights = form.mode_weights[group] ** 2 / multiplicity(form.lattice.shape)
        mean = form.binning.total(weights * mean_power[a] * mean_power[b])
        drawn = [form.binning.total(weights * mean_power[i] * power[j]) for i, j in sorted({(a, b), (b, a)})]
        rows.append(ratio(np.mean(drawn, 0), mean, otherwise=1.0))
    return np.array(rows)


def linearised(form: QuadraticForm, maps: Array, mean_power: list[Array]) -> Linearised:
    stokes = form.stokes
    shape = form.lattice.shape
    aperture = form.first
    modes = aperture.transform(maps)
    harmonics = stokes.harmonics(shape, form.lattice.spacing)
    per_mode = form.lattice.size / multiplicity(shape)

    def change(other: Array) -> Array:
        return 2 * form.bin(form.planes_of_modes(modes, aperture.transform(other)))

    def gradient(weights: Array) -> Array:
        of_spectra = [
            lookup(row * form.taper_weights[group, 0, 0], form.binning.index) * form.mode_weights[group]
            for row, group in zip(weights, stokes.group_of, strict=True)
        ]
        of_pairs = combine(stokes.analysis.swapaxes(0, 1), of_spectra, harmonics)
        pixels = np.empty(maps.shape)
        for i in range(len(maps)):
            terms = (of_pairs[stokes.position(i, j)] * (per_mode * (1 + (i == j))) * own for j, own in enumerate(modes))
            pixels[i] = scipy.fft.irfftn(add_all(terms), shape, overwrite_x=True) * aperture.window
        return aperture.projected_transposed(pixels)

    products = pair_products(stokes, real_product, modes, None)
    power = combine(stokes.analysis[stokes.autos], products, harmonics)
    return Linearised(_loudness(form, power, mean_power), change, gradient)
