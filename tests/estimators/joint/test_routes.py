"""One field, polarisation, a second field and a joint analysis are one calculation, under either method."""

import jax
import numpy as np
import pytest
import reference
from checks import assert_centred, assert_describes

import jaxspec as js

GRID, EDGES = js.Grid((28, 32), 1.0), [0.5, 1.4, 2.8]
MASKS = [reference.holes(seed, GRID.shape, 2, 1.8) for seed in range(2)]
DISCS = js.DiscDifference(0.45, 0.2, support=1)
KEY = jax.random.key(0)


def times(factor):
    return lambda k: factor * (k**2 + 0.1) ** -1.2


SPECTRA = {
    **{("a", "a"): times(1), ("p.E", "p.E"): times(2), ("p.B", "p.B"): times(0.02)},
    **{("a", "p.E"): lambda k: np.cos(2 * k) * times(1)(k)},
}
FIELDS = {"a": js.Field(mask=MASKS[0], noise=0.05), "p": js.Field(mask=MASKS[1], components="QU")}


def row(power):
    return np.concatenate([np.reshape(values, (-1, np.size(values[0]))) for values in power.values()], -1)


def observed(count):
    maps = js.simulate(jax.random.split(KEY, count), GRID, SPECTRA)
    return {"a": maps["a"] + 0.05**0.5 * np.random.default_rng(0).normal(size=maps["a"].shape), "p": maps["p"]}


@pytest.mark.parametrize("options", [{"tapers": js.Apodized(2.0)}, {"tapers": js.Slepian(1.5, 2), "sectors": 2}])
def test_a_joint_estimator_of_one_map_is_the_polarised_one(options):
    spectra = {"TT": times(1), "TE": times(0.5), "EE": times(2), "BB": times(1)}
    named = {(f"x.{a}", f"x.{b}"): spectrum for (a, b), spectrum in spectra.items()}
    alone = js.PolarizedEstimator(GRID, EDGES, mask=MASKS[0], fiducial=spectra, prewhitener=DISCS, **options)
    fields = {"x": js.Field(mask=MASKS[0], components="TQU")}
    joint = js.JointEstimator(GRID, EDGES, fields, fiducial=named, prewhitener=DISCS, **options)
    maps = np.random.default_rng(0).normal(size=(1, 3, *GRID.shape))
    np.testing.assert_allclose(row(joint({"x": maps})), row(alone(maps)), rtol=1e-12)
    np.testing.assert_allclose(
        joint.covariance(named, KEY, using="draws", draws=2), alone.covariance(spectra, KEY, draws=2), rtol=1e-9
    )


def test_a_second_field_is_a_block_of_a_joint_estimator():
    beams = js.GaussianBeam(0.5), js.GaussianBeam(1.0)
    design = {"tapers": js.Boxcar(), "prewhitener": DISCS}
    pair = js.PolarizedEstimator(
        GRID, EDGES, mask=MASKS[0], second_mask=MASKS[1], beam=beams[0], second_beam=beams[1], **design
    )
    fields = {name: js.Field(mask=MASKS[n], beam=beams[n], components="TQU") for n, name in enumerate("xy")}
    first, second = np.random.default_rng(0).normal(size=(2, 3, *GRID.shape))
    power = js.JointEstimator(GRID, EDGES, fields, **design)({"x": first, "y": second})
    for (a, b), values in pair.cross(first, second).items():
        np.testing.assert_allclose(values, (power[f"x.{a}", f"y.{b}"] + power[f"x.{b}", f"y.{a}"]) / 2, rtol=1e-10)
    k, weights = pair.windows()
    np.testing.assert_allclose(weights[1, :, 1] @ times(1)(k), pair.predict({"TE": times(1)})["TE"], rtol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"method": {"p": "optimal"}},
        pytest.param({"method": "optimal", "sectors": 2}, marks=pytest.mark.long),
        {"tapers": js.Slepian(1.5, 2), "prewhitener": DISCS},
    ],
    ids=["mixed", "optimal", "Slepian"],
)
def test_every_method_is_unbiased_and_knows_its_errors(options):
    estimator = js.JointEstimator(GRID, EDGES, FIELDS, fiducial=SPECTRA, **options)
    power = row(estimator(observed(3000)))
    assert_centred(power, np.ravel(list(estimator.predict(SPECTRA).values())))
    assert_describes(np.asarray(estimator.covariance(SPECTRA, precision=0.01)), power)


def test_planning_and_the_covariance_are_traced():
    spectra = {("a", "a"): times(1), ("b", "b"): times(2), ("a", "b"): lambda k: np.cos(2 * k) * times(1)(k)}
    fields = {name: js.Field(mask=mask, noise=0.05) for name, mask in zip("ab", MASKS, strict=True)}

    def log_errors(alpha):
        discs = js.DiscDifference(0.45, alpha, support=1)
        estimator = js.JointEstimator(GRID, EDGES, fields, fiducial=spectra, tapers=js.Boxcar(), prewhitener=discs)
        return jax.numpy.log(estimator.covariance(spectra | {("a", "a"): times(alpha)}).diagonal()).sum()

    value, slope = jax.jit(jax.value_and_grad(log_errors))(0.7)
    assert value == pytest.approx(float(log_errors(0.7)), abs=1e-5)
    assert slope == pytest.approx(float(reference.central_difference(log_errors, 0.7, 1e-2)), rel=1e-3)
    with pytest.raises(ValueError, match="give both"):
        jax.jit(lambda a: js.JointEstimator(GRID, EDGES, fields, fiducial={("a", "a"): times(a)}).k)(1.0)


def test_replace_gives_what_the_constructor_would():
    start = js.JointEstimator(GRID, EDGES, FIELDS, fiducial=SPECTRA)
    maps = observed(1)
    steeper = {pair: lambda k, own=own: own(k) / (0.1 + k) for pair, own in SPECTRA.items()}
    for changes in (
        {"edges": [0.6, 2.5]},
        {"fiducial": steeper},
        {"prewhitener": {"a": None}},
        {"fields": FIELDS | {"a": js.Field(mask=MASKS[1])}},
    ):
        anew = js.JointEstimator(**{"grid": GRID, "edges": EDGES, "fields": FIELDS, "fiducial": SPECTRA} | changes)
        np.testing.assert_allclose(row(start.replace(**changes)(maps)), row(anew(maps)), rtol=1e-9)
