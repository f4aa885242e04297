"""Planning: from an estimator's settings to its weights, its coupling matrix and its noise bias."""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.estimators.aperture import Aperture, Prefilter
from jaxspec.estimators.coupling import expectation, responses
from jaxspec.estimators.instrument import Instrument
from jaxspec.estimators.measure import Decoupler, Plan, TaperTables
from jaxspec.estimators.noise import PixelNoise, split_noise
from jaxspec.estimators.quadratic import QuadraticForm
from jaxspec.estimators.settings import Settings
from jaxspec.estimators.weights import templates, weigh
from jaxspec.fields.bins import Binning, check_filled, ring_of
from jaxspec.fields.lattice import Lattice, Sampled
from jaxspec.fields.masks import extent, shrink
from jaxspec.fields.simulate import tabulate_all
from jaxspec.fields.spectrum import tabulate
from jaxspec.fields.stokes import Stokes
from jaxspec.filters.beams import pixel_window
from jaxspec.filters.prewhiteners import footprint
from jaxspec.filters.stencils import sample_response
from jaxspec.runtime.limits import check_memory
from jaxspec.runtime.precision import is_traced
from jaxspec.runtime.pytree import Array

# Factors by which decoupling amplifies an error in the pseudo-spectrum. Above the first it is costly. It is
# refused above the second, or above the first if the bin is also this small a part of the resolution.
_COSTLY_AMPLIFICATION, _MAX_AMPLIFICATION, _HOPELESS_WIDTH = 50.0, 2000.0, 0.27


class NarrowBinsWarning(UserWarning):
    """The bins can be decoupled, but only at the price of large, anticorrelated errors."""


def check_size(shape: tuple[int, ...], *, components: int = 1, slots: int = 0, count: int = 1) -> None:
    """Refuse a plan that cannot fit in memory. `count` is the number of tapers per axis."""
    pixels = math.prod(shape)
    # Bytes, from the peaks that benchmarks/scale.py measures.
    per_pixel = 50 * 2 ** len(shape) * components + (100 + 16 * count ** (len(shape) - 1) if count > 1 else 0)
    size = pixels * per_pixel + 40 * (slots * components**2) ** 2
    check_memory(f"Planning a map of shape {shape}", size, "cut the map into patches, or use fewer tapers")


def make_aperture(settings: Settings, mask: np.ndarray, kernel: Array | None) -> tuple[Prefilter, Aperture, Array]:
    valid = usable = mask > 0
    margins = (0,) * mask.ndim
    if settings.prewhitener is not None and kernel is not None:
        reads = footprint(settings.prewhitener, kernel.shape)
        usable = shrink(valid, reads, settings.periodic)
        margins = margins if settings.periodic else tuple(size // 2 for size in reads.shape)
        if not usable.any():
            raise ValueError(
                f"the mask is empty after shrinking it by the prewhitener's support of {max(reads.shape) // 2} "
                "pixels; use a smaller radius or support, or no prewhitener."
            )
    tapers = settings.tapers._build(settings.grid, usable, margins, settings.periodic)
    anchor = np.int32(np.argmax(usable)) if settings.remove_mean else None
    aperture = _normalised_aperture(np.where(usable, mask, 0), tapers.envelope, tapers.axes, settings.remove_mean)
    return Prefilter(valid, kernel, anchor, settings.periodic), aperture, tapers.leakage


@functools.partial(jax.jit, static_argnums=3)
def _normalised_aperture(
    weights: Array, envelope: Array, axes: tuple[Array, ...] | None, remove_mean: bool
) -> Aperture:
    return Aperture.of(weights * envelope, axes, remove_mean)


def resolution(settings: Settings) -> float:
    """A bin width that can be decoupled."""
    common = settings.mask if settings.second_mask is None else settings.mask * settings.second_mask
    if not common.any():
        raise ValueError("the two masks have no pixel in common, so there is no cross-spectrum to measure.")
    return max(settings.tapers._resolution() * settings.grid.fundamental, 4 * math.pi / extent(common, settings.grid))


def make_instrument(settings: Settings, stokes: Stokes, lattice: Lattice, kernel: Array | None) -> Instrument:
    grid, periodic = settings.grid, settings.periodic
    beams = [
        Sampled.constant(1.0) if beam is None else tabulate(beam, grid, periodic, "the beam", origin=True, signed=True)
        for beam in (settings.beam, settings.beam if settings.second_beam is None else settings.second_beam)
    ]
    spectra, variance = split_noise(settings.noise, stokes, grid, settings.mask > 0, periodic, not settings.remove_mean)
    return Instrument(
        lattice=lattice,
        stencil=Sampled.constant(1.0) if kernel is None else sample_response(kernel, lattice),
        beams=tuple(Sampled(beam.native, beam.fine) for beam in beams),
        pixel=pixel_window(lattice) if settings.pixel_window else Sampled.constant(1.0),
        transfer=Sampled.constant(1.0)
        if settings.transfer is None
        else Sampled(settings.transfer.native, settings.transfer.fine),
        noise=spectra and [Sampled(entry.native, entry.fine) for entry in spectra],
        pixel_noise=None
        if variance is None
        else PixelNoise(variance, np.ones((1,) * grid.ndim) if kernel is None else kernel, periodic),
        stokes=stokes,
    )


def _shapes(settings: Settings, stokes: Stokes) -> tuple[list[Sampled], list[Sampled] | None]:
    """For each field, the shape of its spectrum inside the bins, and its fiducial if there is one."""
    grid, origin, fiducial = settings.grid, not settings.remove_mean, None
    if settings.fiducial is not None:
        spectra = tabulate_all(settings.fiducial, stokes, grid, settings.periodic, "the fiducial", origin=origin)
        fiducial = [Sampled(spectra[position].native, spectra[position].fine) for position in stokes.autos]
    if (slope := settings.slope) is None:
        return fiducial or [Sampled.constant(1.0)] * len(stokes.autos), fiducial
    law = tabulate(
        lambda k: (k / grid.nyquist) ** -slope,
        grid,
        settings.periodic,
        "the power law",
        origin=origin,
    )
    return [Sampled(law.native, law.fine)] * len(stokes.autos), fiducial


def _reach(settings: Settings, binning: Binning, count: int) -> int:
    """The columns that hold every mode to be measured with all tapers, rounded up to limit recompiling."""
    columns = binning.index.shape[-1]
    if count == 1 or settings.weighting == "adaptive":
        return columns
    near = ~binning.distant[binning.index].reshape(-1, columns)
    return min(8 * math.ceil((np.flatnonzero(near.any(axis=0))[-1] + 1) / 8), columns)


@jax.jit
def _per_taper(form: QuadraticForm, columns: Array, instrument: Instrument) -> tuple[Array, Array]:
    def one(taper: Array) -> tuple[Array, Array]:
        single = form.single(taper)
        matrix = responses(single, columns, form.binning.fine_index, form.binning.slots)
        return matrix[0, :, 0], _noise_bias(single, instrument)[0]

    return jax.lax.map(one, jnp.arange(form.first.count))


def _noise_bias(form: QuadraticForm, instrument: Instrument) -> Array:
    if instrument.noise is None and instrument.pixel_noise is None:
        return np.zeros((len(form.stokes.names), form.binning.slots))
    return expectation(form, instrument.planes(None, noise=1.0), instrument.pixel_noise)


def check_bins(settings: Settings) -> None:
    """Refuse empty bins before any long work, from the native modes alone."""
    k = settings.grid.k
    usable = (k > 0) | (not settings.remove_mean)
    ring = ring_of(k[usable if settings.cut is None else usable & ~settings.cut], settings.edges)
    filled = np.bincount(ring + 1, minlength=len(settings.edges) + 1)[1:-1] > 0
    check_filled(
        filled,
        settings.edges,
        settings.grid,
        "" if settings.cut is None else " once the cut is made",
        resolution(settings),
    )


def make_plan(settings: Settings, stokes: Stokes) -> tuple[Plan, Instrument]:
    """Call it in float64, with checked settings."""
    grid, lattice = settings.grid, Lattice.of(settings.grid, settings.periodic)
    width = resolution(settings)
    binning = Binning.of(
        grid,
        lattice,
        settings.edges,
        resolution=width,
        remove_mean=settings.remove_mean,
        guard_bins=settings.guard_bins,
        sectors=settings.sectors,
        cut=settings.cut,
    )
    if not binning.live[binning.reported].all():
        check_bins(settings)
        check_filled(binning.live[binning.reported], settings.edges, grid, " in one of its sectors", width)

    kernel = settings.prewhitener and settings.prewhitener.kernel(grid)
    prefilter, first, leakage = make_aperture(settings, settings.mask, kernel)
    other, second = None, None
    if settings.second_mask is not None:
        other, second, _ = make_aperture(settings, settings.second_mask, kernel)
    instrument = make_instrument(settings, stokes, lattice, kernel)
    shapes, fiducial = _shapes(settings, stokes)
    gain = instrument.gain()
    form = weigh(
        lattice,
        binning,
        first,
        second,
        leakage,
        shapes=shapes,
        gain=gain,
        totals=fiducial and instrument.totals(fiducial, first.window),
        blind=fiducial is None or settings.slope is not None,
        stokes=stokes,
        reach=_reach(settings, binning, first.count),
        by_eigenvalue=settings.weighting == "eigenvalue",
    )
    columns, scales = templates(stokes, lattice, binning, shapes, gain)
    del gain
    tables = None
    if settings.weighting == "adaptive" and first.count > 1:
        tables = TaperTables(leakage.ravel(), *_per_taper(form, columns, instrument))
    coupling = responses(form, columns, binning.fine_index, binning.slots)
    decoupler, amplification = Decoupler.of(form, coupling, scales, _noise_bias(form, instrument))
    _check_decoupling(settings, scales, amplification, binning, width)
    return Plan(prefilter, other, form, decoupler, tables), instrument


def _check_decoupling(settings: Settings, scales: Array, amplification: Array, binning: Binning, width: float) -> None:
    if is_traced(amplification):
        return
    edges = settings.edges

    def describe(bad: np.ndarray) -> tuple[str, float]:
        low = int(np.argmax(bad.reshape(len(bad), len(edges) - 1, -1).any(axis=(0, 2))))
        return f"[{edges[low]:.6g}, {edges[low + 1]:.6g})", edges[low + 1] - edges[low]

    if (blind := np.isnan(np.asarray(scales)[:, binning.reported])).any():
        raise ValueError(
            f"the beam, transfer function or prewhitener leaves no signal in the bin {describe(blind)[0]}; end the "
            "bins sooner, or check that the beam's width is in the units of the spacing."
        )
    amplification = np.nan_to_num(np.asarray(amplification), nan=np.inf)
    if (largest := amplification.max()) > _COSTLY_AMPLIFICATION:
        worst, present = describe(amplification == largest)
        wider = float(f"{max(1.3 * width, 2 * present):.2g}")
        remedy = f"with this mask and these tapers, make each at least {wider:g} wide"
        remedy += ", or use fewer sectors." if settings.sectors > 1 else "."
        if largest > _MAX_AMPLIFICATION or present < _HOPELESS_WIDTH * width:
            raise ValueError(f"the bins are too narrow to decouple, worst at {worst}; {remedy}")
        warnings.warn(
            f"decoupling bins as narrow as {worst} inflates their errors; {remedy}", NarrowBinsWarning, stacklevel=5
        )


@contextlib.contextmanager
def trial_plan() -> Iterator[None]:
    """Give up, in silence, a design that leaves no pixels or cannot decouple the bins well."""
    with (
        warnings.catch_warnings(action="error", category=NarrowBinsWarning),
        contextlib.suppress(ValueError, NarrowBinsWarning),
    ):
        yield
