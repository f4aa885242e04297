"""What `js.tune` gains on the scene, from several starts and under several masks."""

import jax
from scene import CMB, EDGES, GRID, MASK, PAPER, one_fft, rms, run_parts, seconds

import jaxspec as js

KEY = jax.random.key(0)


def tuning():
    starts = [("the scene, the paper's settings", MASK, {})]
    starts += [
        (f"mask seed {seed}", js.source_mask(jax.random.key(seed), GRID), {"tapers": js.Boxcar()}) for seed in (1, 2)
    ]
    for radius, alpha in ((1, 0.5), (3, 0.02)):
        starts.append(
            (
                f"R = {radius}', alpha = {alpha}",
                MASK,
                {"tapers": js.Boxcar(), "prewhitener": js.DiscDifference(radius * js.ARCMIN, alpha)},
            )
        )
    for name, mask, changes in starts:
        estimator, results, unit = js.Estimator(GRID, EDGES, mask=mask, **{**PAPER, **changes}), [], one_fft()
        time = seconds(lambda estimator=estimator, results=results: results.append(js.tune(estimator, CMB, KEY)))
        before, after = (rms(results[0].columns()[column]) for column in ("before", "after"))
        print(
            f"{name:34}{before:6.3f} -> {after:.3f} x mode counting, in {2 * time / (unit + one_fft()):,.0f} FFTs "
            f"({time:.0f} s)",
            flush=True,
        )


run_parts(__doc__, tuning)
