"""Large maps are planned on the host, in threads and partly in float32. That must change nothing."""

import functools

import jax
import numpy as np
import pytest
import reference

import jaxspec as js
from jaxspec.estimators.core.batches import apply_plan
from jaxspec.estimators.core.checks import make_binning
from jaxspec.estimators.core.measuring import bandpowers
from jaxspec.estimators.optimal.planning import plan_optimal_field
from jaxspec.estimators.planned import plan_of
from jaxspec.estimators.planning import make_plan

GRID = js.Grid((350, 381), (1.0, 1.1))
EDGES = [0.1, 0.3, 0.8, 2.0]
MASK = reference.holes(0, GRID.shape, 40, 5.0)
DISCS = js.DiscDifference(0.45, 0.05, support=1)


def steep(k):
    return (1e-4 + k**2) ** -1.5


def assert_the_coupling_is_exact(grid=GRID, **options):
    """`predict` works in float64 on the whole spectrum, and `test_coupling.py` compares it with dense matrices."""
    estimator = js.Estimator(grid, EDGES, mask=reference.holes(0, grid.shape, 40, 5.0), fiducial=steep, **options)
    factors = np.array([3.0, 0.2, 50.0, 1000.0, 1e4])

    def stepped(k):
        return steep(k) * factors[np.searchsorted(EDGES, np.asarray(k) * (1 + 1e-12), side="right")]

    np.testing.assert_allclose(estimator.predict(stepped), reference.bin_means(stepped, grid, EDGES), rtol=1e-6)


@pytest.mark.parametrize("tapers", [js.Boxcar(), js.Slepian(1.5, 2)])
@pytest.mark.parametrize("prewhitener", [DISCS, None])
def test_the_coupling_is_the_exact_mean_for_any_levels_in_the_slots(tapers, prewhitener):
    assert_the_coupling_is_exact(tapers=tapers, prewhitener=prewhitener)


@pytest.mark.long
@pytest.mark.parametrize("periodic", [False, True])
def test_the_coupling_of_many_tapers_is_exact_on_a_map_whose_planes_the_threads_share(periodic):
    grid = js.Grid((1440, 1500), 1.0)
    assert_the_coupling_is_exact(grid, tapers=js.Slepian(2.5, 4), prewhitener=DISCS, periodic=periodic)


def test_the_host_and_a_compiled_program_plan_alike():
    grid = js.Grid((21, 24), 1.0)
    mask = reference.holes(1, grid.shape, 2, 1.5)

    def planned(alpha):
        discs = js.DiscDifference(0.45, alpha, support=1)
        estimator = js.Estimator(
            grid, [0.6, 1.8, 3.0], mask=mask, tapers=js.Boxcar(), prewhitener=discs, fiducial=steep
        )
        return estimator.coupling

    np.testing.assert_allclose(jax.jit(planned)(0.05), planned(0.05), rtol=1e-9, atol=1e-14)


def test_a_default_call_compiles_nothing(compilations):
    js.estimate(reference.skies(0, 1, js.Grid((67, 71), 1.0), steep)[0], 1.0, reference.holes(0, (67, 71), 3, 2.0))
    assert not compilations


def test_what_is_left_out_for_a_pilot_is_negligible():
    sky = reference.skies(0, 1, GRID, steep)[0]
    result = js.estimate(sky, GRID, MASK, method="pseudo", errors="gaussian", precision=0.1)
    exact = result.estimator.replace(fiducial=result.estimator.fiducial)(sky)
    assert np.abs(result.power / exact - 1).max() < 1e-5


@pytest.mark.long
def test_a_very_steep_spectrum_is_weighted_as_in_a_compiled_program():
    """That works in float64 throughout. Weights from float32 would move these bandpowers by over 1e-5."""
    grid = js.Grid((384, 384), 1.0)
    mask = np.hypot(*(np.indices(grid.shape).T - [150, 200]).T) > 12
    sky = reference.skies(0, 1, grid, lambda k: (1e-6 + k**2) ** -3)[0]

    def measured(floor):
        options = {"mask": mask, "tapers": js.Apodized(40.0), "fiducial": lambda k: (floor + k**2) ** -3}
        return js.Estimator(grid, [0.1, 0.3, 0.8, 1.5, 3.0], **options)(sky)

    np.testing.assert_allclose(measured(1e-6), jax.jit(measured)(1e-6), rtol=1e-5)


def noisy_cmb(grid):
    noise = 0.25 * grid.pixel_volume
    spectra = {name: lambda k, name=name: js.cmb_spectrum(name)(k) + noise for name in ("TT", "EE", "BB")}
    return spectra | {"TE": js.cmb_spectrum("TE")}


@pytest.mark.long
def test_a_large_polarised_map_has_the_exact_coupling_and_the_errors_of_draws():
    grid = js.Grid(GRID.shape, 1.5 * js.ARCMIN)
    maps = js.simulate(jax.random.key(0), grid, noisy_cmb(grid))
    edges = [100, 400, 900, 1800, 3500]
    measure = functools.partial(
        js.estimate, maps, grid, MASK, edges, components="TQU", method="pseudo", errors="gaussian"
    )
    result, drawn = measure(), measure(precision=0.019)
    plan = make_plan(plan_of(result.estimator).settings.replace(fiducial_is_pilot=False))
    for name, power in plan.as_given(apply_plan(bandpowers, plan, [maps], None)).items():
        assert np.abs((result.power[name] - power) / result.error[name]).max() < 0.01
    misses = np.diag(result.covariance) ** 0.5 / np.diag(drawn.covariance) ** 0.5 - 1
    assert np.sqrt(np.mean(misses**2)) < 0.06  # the probes of leaked B scatter by 5%, and the draws by 2%


def test_no_b_mode_takes_the_weight_of_its_bin_by_chance():
    """A large map has few probes of W C, and leaked E makes them noisy. A mode's weight is one over its square."""
    grid = js.Grid((420, 560), 1.5 * js.ARCMIN)
    fiducial = {name: noisy_cmb(grid)[name] for name in ("EE", "BB")}
    estimator = js.PolarizedEstimator(grid, [70, 3000], components="QU", tapers=js.Boxcar(), fiducial=fiducial)
    settings = plan_of(estimator).settings.replace(method="optimal", mask=reference.holes(0, grid.shape, 90, 4.0))
    with jax.enable_x64(True):
        field, _ = plan_optimal_field(settings, make_binning(settings), ())
    assert field.misfit.min() > 0.03
