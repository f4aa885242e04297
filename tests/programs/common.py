"""What the programs in this folder share.

Each is run as a user would run it: in its own process, on all cores, with the default compiler. The test suite does
none of that, and so cannot see a deadlock or a miscompiled program. `.ci/run` gives each a time limit.
"""

import jax
import numpy as np

import jaxspec as js

jax.config.update("jax_enable_x64", True)

GRID = js.Grid((72, 80), 3 * js.ARCMIN)
EDGES = np.arange(500, 3001, 500)
CMB = js.cmb_spectrum()
POLARIZED = {name: js.cmb_spectrum(name) for name in ("TT", "TE", "EE", "BB")}


def holes(seed):
    return js.source_mask(jax.random.key(seed), GRID, fraction=0.04, radius=6 * js.ARCMIN)


def skies(count, spectrum=CMB):
    return np.asarray(js.simulate(jax.random.split(jax.random.key(0), count), GRID, spectrum))


def assert_close(name, got, expected, tolerance=1e-8):
    """Each array is compared relative to its own largest entry."""
    for ours, theirs in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max(), err_msg=name)
    print(f"ok: {name}", flush=True)


def compare(name, function, *arguments):
    """Require that the compiled function equals the same one run operation by operation. Returns its value."""
    compiled = jax.jit(function)(*arguments)
    with jax.disable_jit():
        assert_close(name, compiled, function(*arguments))
    return compiled
