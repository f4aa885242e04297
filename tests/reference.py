"""Slow, obvious NumPy calculations that share no code with the package."""

import itertools

import numpy as np
import scipy.fft
import scipy.signal


def wavevectors(shape, spacing):
    spacing = np.broadcast_to(spacing, len(shape))
    return np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, d) for n, d in zip(shape, spacing, strict=True)), indexing="ij")


def radii(shape, spacing):
    return np.sqrt(sum(k**2 for k in wavevectors(shape, spacing)))


def on_modes(spectrum, k):
    return np.where(k > 0, np.asarray(spectrum(np.where(k > 0, k, k.max()))), 0)


def bin_means(spectrum, grid, edges):
    k = radii(grid.shape, grid.spacing)
    return np.array([on_modes(spectrum, k)[(k >= a) & (k < b) & (k > 0)].mean() for a, b in itertools.pairwise(edges)])


def skies(seed, count, grid, spectrum, factor=2):
    """Patches cut from periodic fields `factor` times as wide."""
    wide = tuple(factor * n for n in grid.shape)
    amplitude = np.sqrt(on_modes(spectrum, radii(wide, grid.spacing)) / grid.pixel_volume)[..., : wide[-1] // 2 + 1]
    random, patch = np.random.default_rng(seed), tuple(slice(n) for n in grid.shape)
    return np.array(
        [scipy.fft.irfftn(scipy.fft.rfftn(random.normal(size=wide)) * amplitude, wide)[patch] for _ in range(count)]
    )


def polarized_skies(seed, count, grid, spectra):
    wide = tuple(2 * n for n in grid.shape)
    ky, kx = wavevectors(wide, grid.spacing)
    k, phi = np.hypot(ky, kx), np.arctan2(ky, kx)
    tt, te, ee, bb = (
        on_modes(spectra.get(name, np.zeros_like), k) / grid.pixel_volume for name in ("TT", "TE", "EE", "BB")
    )
    shared = np.divide(te, np.sqrt(tt), out=np.zeros(wide), where=tt > 0)
    random, maps = np.random.default_rng(seed), []
    for _ in range(count):
        white = scipy.fft.fft2(random.normal(size=(3, *wide)))
        t, e, b = (
            np.sqrt(tt) * white[0],
            shared * white[0] + np.sqrt(ee - shared**2) * white[1],
            np.sqrt(bb) * white[2],
        )
        q, u = e * np.cos(2 * phi) + b * np.sin(2 * phi), -e * np.sin(2 * phi) + b * np.cos(2 * phi)
        maps.append(scipy.fft.ifft2([t, q, u]).real[:, : grid.shape[0], : grid.shape[1]])
    return np.array(maps)


def pixel_covariance(power, grid):
    """The covariance of a patch of the periodic field with this power on its full plane of modes."""
    correlation = np.fft.ifftn(power).real / grid.pixel_volume
    pixels = np.indices(grid.shape).reshape(grid.ndim, -1)
    return correlation[tuple(axis[:, None] - axis for axis in pixels)]


def square_root(covariance):
    """Rows whose outer products sum to the covariance: a quadratic form's mean is its sum over them."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def holes(seed, shape, count, radius):
    random, mask = np.random.default_rng(seed), np.ones(shape)
    for centre in random.uniform(0, shape, (count, len(shape))):
        mask[sum((axis - middle) ** 2 for axis, middle in zip(np.indices(shape), centre, strict=True)) <= radius**2] = 0
    return mask


def eigenspectra(data, spacing, nw, count):
    tapers, eigenvalues = np.ones(1), np.ones(1)
    for axis, n in enumerate(data.shape):
        rows, ratios = scipy.signal.windows.dpss(n, nw, count, return_ratios=True)
        tapers = np.moveaxis(np.multiply.outer(tapers, rows), -2, 1).reshape(-1, *data.shape[: axis + 1])
        eigenvalues = np.outer(eigenvalues, ratios).ravel()
    modes = np.fft.rfftn(tapers * (data - data.mean()), axes=range(1, data.ndim + 1))
    return np.abs(modes) ** 2 * np.prod(np.broadcast_to(spacing, data.ndim)), eigenvalues


def adaptive(spectra, eigenvalues, variance, steps=3000):
    """The paper's iteration. Returns the power and the degrees of freedom."""
    eigenvalues = eigenvalues.reshape(-1, *(1,) * (spectra.ndim - 1))
    power = spectra[:2].mean(0)
    for _ in range(steps):
        weights = eigenvalues * power**2 / (eigenvalues * power + (1 - eigenvalues) * variance) ** 2
        power = (weights * spectra).sum(0) / weights.sum(0)
    return power, 2 * weights.sum(0) ** 2 / (weights**2).sum(0)


def central_difference(function, x, step):
    return (8 * (function(x + step) - function(x - step)) - (function(x + 2 * step) - function(x - 2 * step))) / (
        12 * step
    )


def stokes_covariance(spectra, grid, components, select=np.ones_like):
    """The covariance of maps [component, y, x], flattened, from the modes of the doubled grid that `select` keeps."""
    wide = tuple(2 * n for n in grid.shape)
    k = radii(wide, grid.spacing)
    phi = np.arctan2(*wavevectors(wide, grid.spacing)) if len(components) > 1 else 0 * k
    cos, sin = np.cos(2 * phi), np.sin(2 * phi)
    parts = {"T": {"T": 1}, "Q": {"E": cos, "B": sin}, "U": {"E": -sin, "B": cos}}

    def power(first, second):
        total = np.zeros(wide)
        for (a, left), (b, right) in itertools.product(parts[first].items(), parts[second].items()):
            if spectrum := spectra.get(a + b, spectra.get(b + a)):
                total += left * right * on_modes(spectrum, k)
        return total * select(k)

    return np.block([[pixel_covariance(power(a, b), grid) for b in components] for a in components])


class Dense:
    """A Gaussian field on a masked patch, with an unknown mean in each component, by dense algebra."""

    def __init__(self, grid, spectra, mask, components="T", noise=0.0, templates=()):
        self.grid, self.spectra, self.components = grid, spectra, components
        self.used = np.tile(np.ravel(mask) > 0, len(components))
        self.signal = self.covariance(spectra)
        self.noise = np.diag(np.broadcast_to(noise, (len(components), *grid.shape)).ravel()[self.used])
        self.total = self.signal + self.noise
        unknown = np.array([np.ones(grid.size), *(np.ravel(template) for template in templates)]).T
        self.unknown = np.kron(np.eye(len(components)), unknown)[self.used]
        inverse = np.linalg.inv(self.total)
        weighted = inverse @ self.unknown
        self.inverse = inverse - weighted @ np.linalg.solve(self.unknown.T @ weighted, weighted.T)

    def covariance(self, spectra, select=np.ones_like):
        return stokes_covariance(spectra, self.grid, self.components, select)[np.ix_(self.used, self.used)]

    def rows(self, covariance):
        """Maps over which a quadratic form sums to its mean under this covariance."""
        maps = np.zeros((len(covariance), len(self.used)))
        maps[:, self.used] = square_root(covariance)
        return maps.reshape(-1, *(len(self.components),) * (len(self.components) > 1), *self.grid.shape)

    def fisher(self, derivatives):
        products = [self.inverse @ derivative for derivative in derivatives]
        return np.array([[np.einsum("ij,ji->", a, b) / 2 for b in products] for a in products])

    def bound(self, edges):
        """The Cramer-Rao bound on each bandpower, with the power below and above the bins unknown too."""
        slots = range(len(edges) + 1)
        parts = [
            self.covariance({name: spectrum}, lambda k, slot=slot: np.digitize(k, edges) == slot)
            for name, spectrum in self.spectra.items()
            for slot in slots
        ]
        errors = np.sqrt(np.diag(np.linalg.inv(self.fisher(parts)))).reshape(len(self.spectra), -1)[:, 1:-1]
        return errors * [bin_means(spectrum, self.grid, edges) for spectrum in self.spectra.values()]
