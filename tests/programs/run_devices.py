"""Programs in JAX's default precision on four devices, and the same programs lowered for a GPU."""

import os

os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0"

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxspec as js

GRID, EDGES, ROWS = js.Grid((24, 28), 1.0), [1.0, 2.0, 3.0], PartitionSpec("batch")
EXPLICIT, AUTOMATIC = jax.make_mesh((4,), ("batch",)), Mesh(np.array(jax.devices()), ("batch",))
RANDOM = np.random.default_rng(0)


def red(k):
    return 1 / (k + 0.3) ** 2


def batch(*shape, count=8):
    return RANDOM.normal(size=(count, *shape)).astype(np.float32)


def spread(array, mesh):
    return jax.device_put(array, NamedSharding(mesh, ROWS))


def assert_close(found, expected):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-4 * np.abs(other).max())


mask = RANDOM.random(GRID.shape) > 0.02
plain = js.Estimator(GRID, EDGES, tapers=js.Boxcar(), prewhitener=js.DiscDifference(0.6, 0.1, support=1))
polarised = js.PolarizedEstimator(GRID, EDGES, tapers=js.Boxcar())
joint = js.JointEstimator(GRID, EDGES, {"a": js.Field(mask=mask), "b": js.Field()}, tapers=js.Boxcar())
on_a_sphere = js.Estimator(js.Healpix(4), [2, 5, 8])
PROGRAMS = {
    "one window": (plain, batch(*GRID.shape)),
    "tapers": (js.Estimator(GRID, EDGES, tapers=js.Slepian(1.5)), batch(*GRID.shape)),
    "adaptive": (js.Estimator(GRID, EDGES, tapers=js.Slepian(1.5), weighting="adaptive"), batch(*GRID.shape)),
    "optimal": (js.Estimator(GRID, EDGES, mask=mask, fiducial=red, method="optimal"), batch(*GRID.shape)),
    "polarised": (lambda maps: polarised(maps)["EE"], batch(3, *GRID.shape)),
    "splits": (lambda maps: plain.splits(maps).power, batch(3, *GRID.shape)),
    "joint": (lambda maps: joint({"a": maps, "b": 2 * maps})["a", "b"], batch(*GRID.shape)),
    "sphere": (on_a_sphere, batch(192)),
    "series": (lambda series: js.psd(series).power, batch(64)),
    "every mode": (lambda maps: js.multitaper(maps, GRID, nw=1.5).power, batch(*GRID.shape)),
}


def gradient_of(function):
    return jax.grad(lambda maps: jnp.sum(function(maps) ** 2))


def stays_sharded(function, items, expected, mesh):
    program = jax.jit(function).lower(spread(items, mesh)).compile()
    assert "all-gather" not in program.as_text()
    found = program(spread(items, mesh))
    assert found.addressable_data(0).shape[0] == len(items) // 4
    assert_close(found, expected)


for name, (function, items) in PROGRAMS.items():
    print(name, flush=True)
    expected, slopes = function(items), jax.jit(gradient_of(function))(items)
    by_device = jax.shard_map(function, mesh=EXPLICIT, in_specs=ROWS, out_specs=ROWS)
    assert_close(jax.jit(by_device)(spread(items, EXPLICIT)), expected)
    assert_close(jax.jit(gradient_of(by_device))(spread(items, EXPLICIT)), slopes)
    stays_sharded(function, items, expected, EXPLICIT)
    stays_sharded(gradient_of(jax.vmap(function)), items, slopes, AUTOMATIC)
    if name not in ("adaptive", "sphere"):  # their warning and their transforms are callbacks, which cannot be exported
        export = jax.export.export(jax.jit(function), platforms=["cuda"])
        text = export(jax.ShapeDtypeStruct((101, *items.shape[1:]), items.dtype)).mlir_module()
        transforms = [line for line in text.splitlines() if "stablehlo.fft" in line]
        assert transforms
        assert all("<101x" in line or "x101x" in line for line in transforms), transforms

print("meshes of both kinds", flush=True)
maps = batch(*GRID.shape)
for mesh in (AUTOMATIC, EXPLICIT):
    for function in (plain, jax.vmap(plain), gradient_of(plain), jax.vmap(gradient_of(plain))):
        stays_sharded(function, maps, function(maps), mesh)
    assert_close(jax.jit(lambda estimator, maps: estimator(maps))(plain, spread(maps, mesh)), plain(maps))
    assert_close(jax.vmap(plain)(spread(maps, mesh)), plain(maps))
    assert_close(jax.jvp(plain, (spread(maps, mesh),), (spread(maps, mesh),))[1], 2 * plain(maps))
    with jax.set_mesh(mesh):
        found = jax.jit(plain)(spread(maps, mesh))
    assert_close(found, plain(maps))

    keys = jax.random.split(jax.random.key(0), 8)
    skies = js.simulate(keys, GRID, red)
    stays_sharded(lambda keys: js.simulate(keys, GRID, red), keys, skies, mesh)
    assert_close(js.simulate(spread(keys, mesh), GRID, red), skies)

    def power(amplitude, keys):
        return plain(js.simulate(keys, GRID, lambda k: amplitude * red(k))).sum()

    assert_close(jax.jit(jax.grad(power))(1.0, spread(keys, mesh)), plain(skies).sum())

print("a mask for each map", flush=True)
with jax.enable_x64(True):
    masks = RANDOM.random(maps.shape) > 0.01
    for estimator in (plain, PROGRAMS["tapers"][0]):
        by_device = jax.shard_map(
            lambda maps, masks, own=estimator: own(maps, masks=masks), mesh=EXPLICIT, in_specs=ROWS, out_specs=ROWS
        )
        assert_close(jax.jit(by_device)(spread(maps, EXPLICIT), spread(masks, EXPLICIT)), estimator(maps, masks=masks))

    print("factorisations", flush=True)
    likelihood = js.PixelLikelihood(GRID, maps[0], mask=mask)
    value = jax.jit(jax.grad(lambda amplitude: likelihood(lambda k: amplitude * red(k))))
    text = jax.export.export(value, platforms=["cuda"])(1.0).mlir_module()
    factorised = [line.split(":")[-1] for line in text.splitlines() if "stablehlo.cholesky" in line or "potrf" in line]
    assert factorised
    assert all(line.split("tensor<")[1].split(">")[0].count("x") == 3 for line in factorised), factorised

print("repeated calls", flush=True)
large = js.Estimator(js.Grid((256, 256), 1.0), EDGES, tapers=js.Boxcar())
calls = [PROGRAMS[name] for name in ("one window", "tapers", "optimal", "polarised", "splits")]
for function, items in [*calls, (plain, maps[0]), (large, batch(256, 256))]:
    function(placed := jnp.asarray(items))
    with jax.transfer_guard_host_to_device("disallow"):
        function(placed)
