"""Batches under both methods, with templates and polarisation, compiled and not."""

import jax
import jax.numpy as jnp
import numpy as np
from common import CMB, EDGES, GRID, POLARIZED, assert_close, compare, holes, skies

import jaxspec as js

random = np.random.default_rng(0)
templates = random.normal(size=(3, *GRID.shape))
discs = js.DiscDifference(1.5 * js.ARCMIN, support=1)
methods = {
    "one window": {"tapers": js.Boxcar(), "prewhitener": discs},
    "four tapers": {"tapers": js.Slepian(1.5, 2), "prewhitener": discs},
    "optimal": {"method": "optimal"},
}

for method, options in methods.items():
    for kind, spectrum in ((js.Estimator, CMB), (js.PolarizedEstimator, POLARIZED)):
        name = f"{kind.__name__}, {method}"
        estimator = kind(GRID, EDGES, mask=holes(1), fiducial=spectrum, templates=templates, noise=None, **options)
        maps = skies(4, spectrum)
        power = compare(name, lambda estimator, maps: estimator(maps), estimator, maps)
        foreground = np.tensordot(30 * random.normal(size=(*maps.shape[:-2], 3)), templates, 1)
        assert_close(f"{name}: the templates leave", estimator(maps + foreground), power, 1e-6)
        assert_close(f"{name}: vmap", jax.jit(jax.vmap(estimator))(maps), power)

        def total(sky, estimator=estimator):
            return sum(jnp.sum(values) for values in jax.tree.leaves(estimator(sky)))

        compare(f"{name}: the gradient in the pixels", jax.grad(total), maps[0])

estimator = js.Estimator(GRID, EDGES, fiducial=CMB, templates=templates, **methods["one window"])
masks = np.array([holes(seed) for seed in range(4)])
power = jax.jit(lambda maps, masks: estimator(maps, masks=masks))(skies(4), masks)
one_by_one = [estimator.replace(mask=mask)(sky) for mask, sky in zip(masks, skies(4), strict=True)]
assert_close("a mask for each map", power, np.array(one_by_one))

fields = {"a": js.Field(mask=holes(1), templates=templates), "p": js.Field(mask=holes(2), components="QU")}
joint = js.JointEstimator(GRID, EDGES, fields, fiducial={("a", "a"): CMB, ("p.E", "p.E"): POLARIZED["EE"]})
maps = skies(4, POLARIZED)
compare("several fields", lambda joint, maps: joint({"a": maps[:, 0], "p": maps[:, 1:]}), joint, maps)
