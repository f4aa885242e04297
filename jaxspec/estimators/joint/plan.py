"""A finished plan for several maps, which `JointEstimator` wraps for users. Its methods must be called in float64."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from equinox import field

from jaxspec.estimators.core.build import make_binning, make_plan, resolution
from jaxspec.estimators.core.meter import Meter
from jaxspec.estimators.core.plan import Plan
from jaxspec.estimators.core.settings import Settings
from jaxspec.estimators.core.windows import Windows, windows_of_sums
from jaxspec.estimators.joint.crosses import Weights, form_of, gain_between, plan_cross
from jaxspec.estimators.joint.meter import JointMeter
from jaxspec.estimators.pseudo.expectation import expectation
from jaxspec.estimators.pseudo.method import Pseudo
from jaxspec.fields.field_sets import ByPair, FieldSet, JointSpectra
from jaxspec.fields.lattice import Lattice, Sampled
from jaxspec.fields.masks import extent
from jaxspec.fields.simulate import map_products
from jaxspec.fields.spectrum import SpectrumLike
from jaxspec.filters.tapers import Boxcar
from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.limits import check_memory
from jaxspec.runtime.progress import track
from jaxspec.runtime.pytree import Internal
from jaxspec.runtime.types import Array


class JointPlan(Internal):
    fields: FieldSet = field(static=True)
    plans: tuple[Plan, ...]  # of each map alone
    crosses: tuple[Weights, ...]  # for each block between two maps
    between: ByPair[SpectrumLike]  # the fiducials of cross-spectra, where the maps' own settings do not hold them

    @property
    def settings(self) -> Settings:
        """Those of the first map, for what all share: the grid, the bins, and how the edges are treated."""
        return self.plans[0].settings

    @property
    def lattice(self) -> Lattice:
        return self.plans[0].instrument.lattice

    @property
    def meter(self) -> JointMeter:
        forms = [form_of(plan) for plan in self.plans]
        own = [
            Weights(form.mode_weights, form.taper_weights, plan.meter.decoupler)
            for form, plan in zip(forms, self.plans, strict=True)
        ]
        prefilters = tuple(plan.meter.method.prefilters[0] for plan in self.plans)  # type: ignore[attr-defined]
        apertures = tuple(form.first for form in forms)
        return JointMeter(self.fields, self.lattice, forms[0].binning, prefilters, apertures, (*own, *self.crosses))

    @property
    def fiducial(self) -> ByPair[SpectrumLike]:
        entries = dict(self.between)
        for block, plan in zip(self.fields.blocks, self.plans, strict=False):
            for key, name in zip(self.fields.within(block, self.fields.keys), block.stokes.names, strict=True):
                if name in (own := plan.settings.fiducial or {}):
                    entries[key] = own[name]
        return ByPair((key, entries[key]) for key in self.fields.keys if key in entries)

    def on_modes(self, spectra: JointSpectra, name: str = "the spectrum", *, signed: bool = False) -> list[Sampled]:
        settings = self.settings
        origin = not settings.remove_mean
        return self.fields.on_modes(spectra, settings.grid, settings.periodic, name, origin=origin, signed=signed)

    def gains(self) -> list[Sampled]:
        """For each block, the factor from the sky's spectra to those of the filtered maps."""
        return [gain_between(self.plans[block.maps[0]], self.plans[block.maps[1]]) for block in self.fields.blocks]

    def filtered(self, sky: Sequence[Sampled]) -> list[Sampled]:
        """The spectra of the filtered maps, with any noise that is the same in all pixels."""
        by_block = []
        for block in self.fields.blocks:
            first, second = (self.plans[number] for number in block.maps)
            own = self.fields.within(block, sky)
            if not block.is_cross:
                by_block.append(first.instrument.filtered_spectra(own, 1.0))
                continue
            gain = gain_between(first, second)
            by_block.append([entry * gain if np.ndim(entry.native) else entry for entry in own])
        return self.fields.gathered(by_block)

    def observed(self, sky: Sequence[Sampled]) -> list[Sampled]:
        """`filtered`, with each map of uneven noise counted by its mean."""
        spectra = self.filtered(sky)
        for block, plan in zip(self.fields.blocks, self.plans, strict=False):
            own = self.fields.within(block, sky)
            totals = plan.instrument.totals(
                [own[position] for position in plan.stokes.autos], form_of(plan).first.window
            )
            for label, total in enumerate(totals, block.offsets[0]):
                spectra[self.fields.positions[label, label]] = total
        return spectra

    def predict(self, sky: Sequence[Sampled]) -> Array:
        """[spectrum, bin]."""
        meter = self.meter
        by_block = []
        for number, (block, gain) in enumerate(zip(self.fields.blocks, self.gains(), strict=True)):
            filtered = [entry * gain for entry in self.fields.within(block, sky)]
            planes = map_products(block.stokes, self.lattice, filtered) / self.lattice.pixel_volume
            by_block.append(meter.weights[number].decoupler(expectation(meter.form(number), planes)))
        rows = self.fields.gathered(by_block)
        return namespace(*rows).stack(rows)

    def windows(self, nodes: np.ndarray | None) -> tuple[Windows, np.ndarray]:
        """Weights [spectrum, bin, source, k], and [spectrum, source]: the positions of the spectra that mix into each.

        Those are the spectra of its block. The rows of smaller blocks are padded with weights of zero.
        """
        meter = self.meter
        fields = self.fields
        most = max(len(block.pairs) for block in fields.blocks)
        weights = []
        sources = []
        for number, (block, gain) in enumerate(zip(fields.blocks, self.gains(), strict=True)):
            method = Pseudo((), meter.form(number))
            k, of_sums = windows_of_sums(method, gain.unfolded(self.lattice).fine, self.settings.grid, nodes)
            own = np.asarray(meter.weights[number].decoupler(of_sums))
            weights.append(np.pad(own, [(0, 0), (0, 0), (0, most - len(own)), (0, 0)]))
            positions = [fields.positions[pair] for pair in block.pairs]
            sources.append([np.pad(positions, (0, most - len(own)), "edge")] * len(own))
        return Windows(k, np.array(fields.gathered(weights))), np.array(fields.gathered(sources))

    def noise_bias(self) -> np.ndarray:
        """[spectrum, bin]."""
        return np.array(self.fields.gathered(own.decoupler(own.decoupler.bias) for own in self.meter.weights))


def narrowest_overlap(names: Sequence[str], settings: Sequence[Settings]) -> Settings:
    """The first map's settings, under the product of the two masks that have the least in common."""
    masks = [own.mask for own in settings]
    overlaps = [masks[0]] if len(masks) == 1 else []
    for first, second in itertools.combinations(range(len(masks)), 2):
        overlaps.append(masks[first] * masks[second])
        if not overlaps[-1].any():
            raise ValueError(
                f"the masks of {names[first]} and {names[second]} have no pixel in common, so they "
                "have no cross-spectrum; measure them apart."
            )
    grid = settings[0].grid
    mask = min(overlaps, key=lambda overlap: extent(overlap, grid))
    return Settings(grid, settings[0].edges, mask=mask, tapers=Boxcar())


def check_joint_size(fields: FieldSet, shape: tuple[int, ...], bins: int) -> None:
    # Bytes: the plan of each map, the weights and the spectra of each pair, and copies of the covariance of the sums.
    per_pixel = 2 ** len(shape) * (50 + 10 * len(fields.labels) + 12 * len(fields.pairs))
    size = np.prod(shape, dtype=float) * per_pixel + 50.0 * (len(fields.pairs) * (bins + 7)) ** 2
    check_memory(f"Planning {len(fields.labels)} maps of shape {shape}", size, "use fewer fields, bins or pixels")


def _without_handedness(plan: JointPlan) -> JointPlan:
    """With NaMaster's last assumption: that the masks do not mix spectra of opposite parity, such as TE and TB.

    A mask that differs from its mirror image does, typically by 1e-6. `predict` and the windows still show that.
    """
    decouplers = []
    for block, weights in zip(plan.fields.blocks, plan.meter.weights, strict=True):
        parity = np.array([name.count("B") % 2 for name in block.stokes.names])
        decouplers.append(weights.decoupler.keeping(parity == parity[:, None], plan.plans[0].binning))
    plans = tuple(
        dataclasses.replace(own, meter=Meter(own.meter.method, decoupler))
        for own, decoupler in zip(plan.plans, decouplers, strict=False)
    )
    crosses = zip(plan.crosses, decouplers[len(plans) :], strict=True)
    return JointPlan(
        plan.fields, plans, tuple(dataclasses.replace(own, decoupler=new) for own, new in crosses), plan.between
    )


def make_joint_plan(fields: FieldSet, parts: Sequence[Settings | Plan], between: ByPair[SpectrumLike]) -> JointPlan:
    """A map's own plan may be given in place of its settings. It is kept if it has the guard bins that all share."""
    settings = [part.settings if isinstance(part, Plan) else part for part in parts]
    first = settings[0]
    width = max(resolution(narrowest_overlap(fields.names, settings)), *map(resolution, settings))
    lattice = Lattice.of(first.grid, first.periodic)
    binning = make_binning(first, lattice, width)

    def planned(part: Settings | Plan, own: Settings) -> Plan:
        is_reusable = isinstance(part, Plan) and np.array_equal(part.binning.fine_index, binning.fine_index)
        return part if isinstance(part, Plan) and is_reusable else make_plan(own, binning)

    plans = tuple(map(planned, parts, settings))
    if not all(plan.meter.method.runs_on_host for plan in plans):
        raise ValueError("a joint estimator takes one window for each map; use js.Boxcar() or js.Apodized(width).")
    fiducials = JointPlan(fields, plans, (), between).on_modes(between, "the fiducial")
    crosses = []
    for block in track(fields.blocks[len(plans) :], "cross-spectra"):
        a, b = block.maps
        offsets = block.offsets[0] - fields.span(a).start, block.offsets[1] - fields.span(b).start
        try:
            crosses.append(
                plan_cross((plans[a], plans[b]), offsets, block.stokes, fields.within(block, fiducials), width)
            )
        except ValueError as error:
            raise ValueError(f"{fields.names[a]!r} cannot be crossed with {fields.names[b]!r}: {error}") from None
    plan = JointPlan(fields, plans, tuple(crosses), between)
    is_like_namaster = first.periodic and not (first.remove_mean or first.guard_bins or plan.fiducial)
    return _without_handedness(plan) if is_like_namaster else plan
