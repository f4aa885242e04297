"""Run as a script: prints, as JSON, how far results over a mesh are from those on one device."""

import functools
import json
import sys

import jax
import numpy as np
from jaxlib import _jax  # noqa: PLC2701

import jaxspec as js

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3 if len(sys.argv) == 1 else 1)
if len(sys.argv) > 1:
    # Gloo would listen on whatever address the host's name has, and JAX has no option for that.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])

grid, key = js.Grid((16, 20), 1.0), jax.random.key(0)
estimator = js.Estimator(grid, [0.5, 1.5, 3.0], tapers=js.Boxcar(), prewhitener=js.DiscDifference(0.4, 0.3))


def spectrum(k):
    return 1 / (0.1 + k**2)


def results(mesh):
    maps = js.simulate(jax.random.split(key, 7), grid, spectrum, mesh=mesh)
    values = [maps, estimator(maps, mesh=mesh), estimator.covariance(spectrum, key, precision=0.1, mesh=mesh)]
    wide = np.concatenate(np.asarray(maps), 1)
    fixed = {"tapers": js.Boxcar(), "prewhitener": estimator.prewhitener, "fiducial": spectrum, "precision": 0.2}
    values.append(js.survey(wide, 1.0, edges=estimator.edges, patch=20, mesh=mesh, **fixed).power)
    joint = js.JointEstimator(grid, estimator.edges, {"a": js.Field(), "b": js.Field()})
    values.append(joint({"a": np.asarray(maps), "b": np.asarray(maps) ** 2}, mesh=mesh)["a", "b"])
    if len(sys.argv) == 1:
        values.append(
            js.tune(estimator, spectrum, key, steps=2, freeze=("tapers", "support"), mesh=mesh).history["loss"]
        )
    return values


mesh = jax.make_mesh((jax.device_count(),), ("maps",))
differences = [float(np.abs(a - b).max() / np.abs(b).max()) for a, b in zip(results(mesh), results(None), strict=True)]
if len(sys.argv) == 1:
    maps = np.random.default_rng(0).normal(size=(6, *grid.shape))
    value_and_grad = jax.jit(jax.value_and_grad(lambda maps: estimator(maps).sum()))
    expected = jax.tree.map(np.asarray, value_and_grad(maps))
    with jax.set_mesh(mesh):
        explicit = value_and_grad(jax.device_put(maps, jax.P("maps")))
        eager = estimator(jax.device_put(maps, jax.P("maps"))).sum()
        planned_inside = estimator.replace(noise=None)(maps).sum()
    pairs = zip((*explicit, eager, planned_inside), (*expected, expected[0], expected[0]), strict=True)
    differences += [float(np.abs(np.asarray(a) - b).max() / np.abs(b).max()) for a, b in pairs]
print(json.dumps({"devices": mesh.size, "differences": differences}))
