"""The weights and the coupling of the spectra between two maps, each with its own window and prewhitener."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxspec.estimators.core.decoupling import Decoupler, check_decoupling, make_decoupler
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.profiles import geometric_mean, over_slot_mean, profiles, undoing
from jaxspec.estimators.pseudo.coupling import coupling
from jaxspec.estimators.pseudo.expectation import MeanPeriodogram
from jaxspec.estimators.pseudo.method import Pseudo
from jaxspec.estimators.pseudo.quadratic import QuadraticForm
from jaxspec.estimators.pseudo.weights import normalised
from jaxspec.fields.bins import Binning
from jaxspec.fields.lattice import Lattice, Sampled, matched, multiplicity, unfold
from jaxspec.fields.simulate import map_products
from jaxspec.fields.stokes import SCALAR, Stokes
from jaxspec.filters.aperture import Aperture
from jaxspec.runtime.execution.portable import portable
from jaxspec.runtime.numerics import lookup, ratio
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array

_TOLERANCE = 1e-5  # of the geometric mean of the two auto-spectra, which sets the size of the errors


class Weights(Internal):
    """What a block of spectra adds to the apertures of its maps. The first two are as in `QuadraticForm`."""

    of_modes: Array
    of_tapers: Array
    decoupler: Decoupler


def form_of(plan: Plan) -> QuadraticForm:
    method = plan.meter.method
    assert isinstance(method, Pseudo)
    return method.form


def paired(first: Aperture, second: Aperture) -> tuple[Aperture, Aperture]:
    """The formulas need both to project something, or neither. So one that has no template is given a blank one."""

    def padded(aperture: Aperture) -> Aperture:
        if aperture.projects or not (first.projects or second.projects):
            return aperture
        return dataclasses.replace(aperture, others=np.zeros((1, *aperture.window.shape)))

    return padded(first), padded(second)


def gain_between(first: Plan, second: Plan) -> Sampled:
    """The factor from the sky's cross-spectrum to that of the filtered maps."""
    return (first.instrument.amplitude() * second.instrument.amplitude()).as_arrays(first.instrument.lattice)


def _shape(of_autos: Sampled, cross: Sampled, binning: Binning, lattice: Lattice) -> tuple[Sampled, np.ndarray]:
    """The shape of a cross-spectrum inside the slots, and the slots in which its fiducial changes sign.

    It is that fiducial's where it keeps one sign, and else the geometric mean `of_autos`.
    """
    if not np.ndim(cross.native):
        return of_autos, np.zeros(binning.slots, bool)
    net, size = binning.mean(np.array([cross.native, np.abs(cross.native)]), lattice.shape)
    changes_sign = np.abs(net) < (1 - 1e-9) * size
    is_own = (size > 0) & ~changes_sign

    def chosen(index: Array, own: Array, other: Array) -> Array:
        index, own, other = matched(index, own, other, ndim=len(lattice.shape))
        return np.where(is_own[index], np.abs(own), other)

    native = chosen(binning.index, cross.native, of_autos.native)
    return Sampled(native, chosen(binning.fine_index, cross.fine, of_autos.fine)), changes_sign


def _exact_for(
    fiducials: list[Sampled],
    decoupler: Decoupler,
    form: QuadraticForm,
    mean: MeanPeriodogram,
    gain: Sampled,
    of_autos: list[Sampled],
) -> Decoupler:
    """The decoupler, changed so that any multiple of the fiducials gives its plain means over the bins.

    Where they change sign the profiles do not follow them, which leaves an error in what leaks. Each bandpower makes up
    for that error, in proportion to the amplitude of the fiducials that all the bins show.
    """
    lattice = form.lattice
    binning = form.binning
    planes = map_products(form.stokes, lattice, [entry * gain for entry in fiducials]) / lattice.pixel_volume
    measured = decoupler(form.bin(mean.of_planes(planes)) * form.taper_weights[0, 0, 0])
    plain, scales = (
        np.array([binning.mean(entry.native, lattice.shape)[binning.reported] for entry in spectra])
        for spectra in (fiducials, of_autos)
    )
    fitting = ratio(ratio(measured, scales), scales) * binning.modes(lattice.shape)
    amplitude = np.tensordot(ratio(fitting, np.sum(fitting * measured)), decoupler.matrix, 2)
    return dataclasses.replace(decoupler, matrix=decoupler.matrix + np.multiply.outer(plain - measured, amplitude))


@portable("stokes")
def _weights(
    stokes: Stokes,
    template: QuadraticForm,
    of_autos: list[Sampled],
    fiducials: list[Sampled],
    reliefs: list[tuple[list[Sampled], list[Sampled]]],
    gain: Sampled,
    levels: Array | None,
) -> tuple[Weights, Array]:
    """`template` has the two apertures, and the geometric mean of their mode weights, which suits a cross."""
    lattice = template.lattice
    binning = template.binning
    size = jax.tree.map(np.abs, gain)
    shapes, changes = zip(
        *(_shape(*pair, binning, lattice) for pair in zip(of_autos, fiducials, strict=True)), strict=True
    )
    by_spectrum = [
        profiles(SCALAR, lattice, binning, [shape], size, own) for shape, own in zip(shapes, reliefs, strict=True)
    ]
    *powers, signs = matched(*(planes for planes, _ in by_spectrum), np.sign(gain.fine), ndim=len(lattice.shape))
    weights = template.mode_weights[0]
    if (changes_sign := np.any(changes, 0)).any():  # no shape can then turn a weighted mean into the plain one
        plain = undoing(over_slot_mean(size.native, binning, lattice))
        weights = np.where(lookup(changes_sign, binning.index), plain, weights)
    weights = normalised(weights, binning, lattice) * unfold(np.where(gain.native < 0, -1, 1), lattice.shape)
    form = dataclasses.replace(template, mode_weights=weights[None], stokes=stokes)
    mean = MeanPeriodogram(lattice, form.first, form.second)
    matrix = coupling(form, mean, np.concatenate(powers) * np.where(signs < 0, -1, 1), levels, _TOLERANCE)
    scales = np.concatenate([own for _, own in by_spectrum])
    decoupler, amplification = make_decoupler(binning, matrix, scales, np.zeros_like(scales), lattice.pixel_volume)
    if changes_sign.any() and not any(np.ndim(side.fine) for pair in reliefs for (side,) in pair):
        decoupler = _exact_for(fiducials, decoupler, form, mean, gain, of_autos)
    return Weights(form.mode_weights, form.taper_weights, decoupler), amplification


def plan_cross(
    plans: tuple[Plan, Plan], offsets: tuple[int, int], stokes: Stokes, fiducials: Sequence[Sampled], resolution: float
) -> Weights:
    """For the spectra `stokes` between two maps, whose fields are counted from these `offsets` within each."""
    forms = [form_of(plan) for plan in plans]
    lattice = forms[0].lattice
    first, second = paired(forms[0].first, forms[1].first)
    overlap = float(first.overlaps(second)[0])
    if not overlap > 0:
        raise ValueError("their masks have no pixel in common once the prewhiteners have shrunk them")
    is_shared = first.others is second.others is None and np.array_equal(first.window, second.window)
    own_weights = [
        form.mode_weights[form.stokes.group_of[form.stokes.autos[offset]]]
        for form, offset in zip(forms, offsets, strict=True)
    ]
    template = dataclasses.replace(
        forms[0],
        first=first,
        second=None if is_shared else second,
        mode_weights=np.sqrt(own_weights[0] * own_weights[1])[None] / multiplicity(lattice.shape),
        taper_weights=np.full((1, 1, forms[0].binning.slots), 1 / overlap),
    )
    left, right = ([shape.as_arrays(lattice) for shape in plan.settings.shapes()[0]] for plan in plans)
    of_autos = [geometric_mean(left[offsets[0] + a], right[offsets[1] + b]) for a, b in stokes.pairs]
    gain = gain_between(*plans)
    levels = None
    if all(plan.settings.fiducial is not None for plan in plans):
        levels = template.binning.mean(np.abs((of_autos[0] * gain).native), lattice.shape)
    ours, theirs = (plan.settings.reliefs()[offset:] for plan, offset in zip(plans, offsets, strict=True))
    reliefs = [([ours[a]], [theirs[b]]) for a, b in stokes.pairs]
    weights, amplification = _weights(stokes, template, of_autos, list(fiducials), reliefs, gain, levels)
    check_decoupling(plans[0].settings, weights.decoupler.scales, amplification, resolution)
    return weights
