"""A finished plan, and what it does to one map. Maps have a leading axis over their components."""

import jax
import jax.numpy as jnp
import scipy.linalg

from jaxspec.estimators.adaptive import adaptive_weights, fixed_point
from jaxspec.estimators.aperture import Prefilter
from jaxspec.estimators.quadratic import QuadraticForm
from jaxspec.fields.bins import Binning
from jaxspec.runtime.numerics import ratio, real_product, root
from jaxspec.runtime.pytree import Array, Pytree, evolve

_ADAPTIVE_TOL, _ADAPTIVE_STEPS = 1e-8, 10_000


def _inverse(coupling: Array, binning: Binning) -> Array:
    """[spectrum, slot, spectrum, slot]. Slots without modes neither give nor take."""
    live = jnp.tile(binning.live, len(coupling))
    matrix = jnp.where(live[:, None] & live, coupling.reshape(len(live), -1), jnp.eye(len(live), dtype=coupling.dtype))
    return jnp.linalg.inv(matrix).reshape(coupling.shape)


class Decoupler(Pytree):
    """From pseudo-spectra [spectrum, slot] to bandpowers [spectrum, bin]."""

    coupling: Array  # between templates whose prewhitened power is 1
    scales: Array  # the bandpower of each template
    matrix: Array
    bias: Array  # the pseudo-spectrum of the noise

    @staticmethod
    @jax.jit
    def of(form: QuadraticForm, coupling: Array, scales: Array, bias: Array) -> tuple["Decoupler", Array]:
        """The decoupler, and the factor by which it can amplify an error in each bin."""
        reported = form.binning.reported
        rows, scales = (
            _inverse(coupling, form.binning)[:, reported],
            scales[:, reported] * form.lattice.pixel_volume,
        )
        # Each row is measured against its own gain, so that a mask or a cut that only dims a bin passes.
        amplification = jnp.einsum("xbys,ys->xb", jnp.abs(rows), jnp.abs(coupling).sum((2, 3)) * form.binning.live)
        return Decoupler(coupling, scales, scales[:, :, None, None] * rows, bias), amplification

    def __call__(self, pseudo: Array) -> Array:
        return jnp.tensordot(self.matrix, pseudo, 2, precision="highest")


class TaperTables(Pytree):
    """Each taper's own coupling matrix and noise bias, to be combined with the weights of each map."""

    leakage: Array
    coupling: Array
    bias: Array


class Plan(Pytree):
    prefilter: Prefilter
    second_prefilter: Prefilter | None
    form: QuadraticForm
    decoupler: Decoupler
    tables: TaperTables | None

    def prewhiten(self, first: Array, second: Array | None = None) -> tuple[Array, Array | None]:
        """Maps as the user passes them, with or without an axis of components."""
        shape = (-1, *self.form.lattice.shape)
        other = self.prefilter if self.second_prefilter is None else self.second_prefilter
        return self.prefilter(first.reshape(shape)), None if second is None else other(second.reshape(shape))

    def decoupled(self, first: Array, second: Array | None = None) -> Array:
        """Bandpowers of prewhitened maps under the fixed weights, noise included, in one row."""
        return self.decoupler(self.form(first, second)).ravel()


def bandpowers(plan: Plan, first: Array, second: Array | None = None) -> tuple[Array, Array]:
    """[spectrum, bin], and whether any adaptive weights converged. A cross-spectrum has no noise bias."""
    maps = plan.prewhiten(first, second)
    if plan.tables is not None:
        return _adaptive_bandpowers(plan, plan.tables, *maps)
    return plan.decoupler(plan.form(*maps) - (plan.decoupler.bias if second is None else 0)), jnp.array(True)


def _adaptive_bandpowers(plan: Plan, tables: TaperTables, first: Array, second: Array | None) -> tuple[Array, Array]:
    form, binning = plan.form, plan.form.binning
    modes, weights, converged = [], 0.0, True
    for aperture, maps in [(form.first, first)] + ([] if second is None else [(form.other, second)]):
        centred = aperture.centred(maps)[0]
        tapered = jax.vmap(aperture.taper)(jnp.arange(aperture.count)) * centred
        modes.append(jax.lax.map(jnp.fft.rfftn, tapered))
        variances = aperture.overlaps(aperture) * jnp.sum((aperture.window * centred) ** 2)
        spectra = ratio(real_product(modes[-1], modes[-1]).reshape(aperture.count, -1), variances[:, None])
        power, settled, _ = fixed_point(spectra, tables.leakage, _ADAPTIVE_TOL, _ADAPTIVE_STEPS)
        table = adaptive_weights(power, tables.leakage[:, None])
        weights += binning.total((table / table.sum(0)).reshape(modes[-1].shape) * form.mode_weights[0])
        converged &= settled
    weights = ratio(weights, form.first.overlaps(form.other) @ weights)
    pseudo = binning.total(real_product(modes[0], modes[-1]) * form.mode_weights[0])
    pseudo = jnp.sum(weights * (pseudo - (tables.bias if second is None else 0)), 0)
    inverse = _inverse(jnp.einsum("tb,tbc->bc", weights, tables.coupling)[None, :, None], binning)
    return plan.decoupler.scales * (inverse[0, binning.reported, 0] @ pseudo), converged


def pseudo_spectrum(plan: Plan, first: Array, second: Array | None = None) -> tuple[Array, Array]:
    form = plan.form
    return form(*plan.prewhiten(first, second))[:, form.binning.reported] * form.lattice.pixel_volume, jnp.array(True)


def split_bandpowers(plan: Plan, splits: Array) -> tuple[Array, Array]:
    """The mean cross-spectrum of n splits and the noise of one, stacked.

    The mean map and n - 1 orthonormal differences hold the same information as the splits, so n transforms
    serve for all the pairs.
    """
    count = len(splits)
    mixing = jnp.asarray(scipy.linalg.helmert(count, full=True), splits.dtype)
    prewhitened = jax.lax.map(lambda split: plan.prewhiten(split)[0], splits)
    pseudo = jax.lax.map(lambda row: plan.form(jnp.tensordot(row, prewhitened, 1, precision="highest")), mixing)
    noise = jnp.mean(pseudo[1:], 0)
    return jnp.stack([plan.decoupler((pseudo[0] - noise) / count), plan.decoupler(noise)]), jnp.array(True)


def coherence_and_phase(plan: Plan, first: Array, second: Array) -> tuple[Array, Array]:
    form, (left, right) = plan.form, plan.prewhiten(first, second)

    def imaginary(a: Array, b: Array) -> Array:
        return a.real * b.imag - a.imag * b.real

    real, imag = form(left, right), form(left, right, product=imaginary)
    scale = root(evolve(form, second=None)(left)) * root(evolve(form, first=form.other, second=None)(right))
    real, imag = ratio(real, scale), ratio(imag, scale)
    phase = jnp.arctan2(imag, jnp.where((real == 0) & (imag == 0), 1, real))
    return jnp.stack([real**2 + imag**2, phase])[..., form.binning.reported], jnp.array(True)
