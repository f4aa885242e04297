"""Many fields at once: bias, errors and pulls against simulations, and speed against one field and NaMaster."""

import functools
import importlib.util
import itertools
import sys
import time
import warnings

import jax
import numpy as np
from scene import CMB, EDGES, GRID, MASK, run_parts, seconds

import jaxspec as js

SMALL, SMALL_EDGES = js.Grid((128, 128), 3 * js.ARCMIN), np.arange(300, 3001, 450)
SIMULATIONS, SKIES = 20_000, 40


def dust(k):
    return 3e3 * (k + 100.0) ** -2.6


def sum_of(*terms):
    return lambda k: sum(factor * spectrum(k) for factor, spectrum in terms)


def three_and_one():
    """Three frequencies of the CMB and dust, and the CMB's polarisation, each with its own mask, beam and noise."""
    weights = {"a": 0.3, "b": 1.0, "c": 4.0}
    spectra = {
        (a, b): sum_of((1, CMB), (weights[a] * weights[b] * (1 if a == b else 0.9), dust))
        for a, b in itertools.combinations_with_replacement(weights, 2)
    }
    spectra |= {(name, "p.E"): js.cmb_spectrum("TE") for name in weights}
    spectra |= {("p.E", "p.E"): js.cmb_spectrum("EE"), ("p.B", "p.B"): sum_of((1, js.cmb_spectrum("BB")), (0.01, dust))}
    fields = {
        name: js.Field(
            mask=js.source_mask(jax.random.key(number), SMALL, fraction=0.03),
            beam=js.GaussianBeam((5 - number) * js.ARCMIN),
            noise=(9.0, 4.0, 16.0, 0.5)[number],
            components="QU" if name == "p" else "T",
        )
        for number, name in enumerate("abcp")
    }
    return spectra, fields


def observed(seed, count, spectra, fields):
    def smoothed(pair):
        first, second = (fields[label[0]].beam for label in pair)
        return lambda k: spectra[pair](k) * first(k) * second(k)

    maps = js.simulate(jax.random.split(jax.random.key(seed), count), SMALL, {pair: smoothed(pair) for pair in spectra})
    random = np.random.default_rng(seed)
    return {
        name: np.asarray(sky) + fields[name].noise ** 0.5 * random.normal(size=sky.shape) for name, sky in maps.items()
    }


def bin_means(spectra, pairs):
    return np.concatenate([js.bin_average(spectra.get(pair, np.zeros_like), SMALL, SMALL_EDGES) for pair in pairs])


def simulations():
    spectra, fields = three_and_one()
    estimator = js.JointEstimator(SMALL, SMALL_EDGES, fields, fiducial=spectra)
    batches = (estimator(observed(seed, 500, spectra, fields)) for seed in range(SIMULATIONS // 500))
    power = np.concatenate([np.concatenate(list(batch.values()), -1) for batch in batches])
    covariance = np.asarray(estimator.covariance(spectra))
    errors = np.sqrt(np.diag(covariance))
    misses = power - bin_means(spectra, estimator.pairs)
    ratios = errors / power.std(0)
    print(
        f"{SIMULATIONS:,} skies: the largest bias is {np.abs(misses.mean(0) / errors).max():.3f} sigma; errors are "
        f"{ratios.min():.3f} to {ratios.max():.3f} of the scatter; correlations are off by up to "
        f"{np.abs(covariance / errors / errors[:, None] - np.corrcoef(power.T)).max():.3f}; chi2 / dof is "
        f"{np.mean(misses.T * np.linalg.solve(covariance, misses.T)):.3f}."
    )


def pulls():
    spectra, fields = three_and_one()
    maps = observed(0, SKIES, spectra, fields)
    found, chi2 = [], []
    for number in range(SKIES):
        result = js.estimate_joint({name: skies[number] for name, skies in maps.items()}, SMALL, fields, SMALL_EDGES)
        misses = np.concatenate(list(result.power.values())) - bin_means(spectra, result.power)
        found.append(misses / np.sqrt(np.diag(result.covariance)))
        chi2.append(misses @ np.linalg.solve(result.covariance, misses) / len(misses))
    print(f"With no settings: pulls {np.mean(found):.2f} +- {np.std(found):.2f}; chi2 / dof {np.mean(chi2):.2f}.")


def five_fields(shared, own_masks):
    """Maps of the scene that have the fraction `shared` of their power in common."""
    pairs = itertools.combinations_with_replacement("abcde", 2)
    spectra = {(a, b): CMB if a == b else sum_of((shared, CMB)) for a, b in pairs}
    masks = [js.source_mask(jax.random.key(number), GRID) if own_masks and number else MASK for number in range(5)]
    maps = {name: np.asarray(sky) for name, sky in js.simulate(jax.random.key(0), GRID, spectra).items()}
    return spectra, {name: js.Field(mask=mask) for name, mask in zip(maps, masks, strict=True)}, maps


def planned(spectra, fields, maps):
    estimator = js.JointEstimator(GRID, EDGES, fields, fiducial=spectra)
    return estimator(maps), estimator.covariance(spectra)


def speed():
    warnings.simplefilter("ignore")
    for shared, own_masks in ((0.6, False), (0.6, True), (0.99, False)):
        spectra, fields, maps = five_fields(shared, own_masks)
        calls = {
            "estimate_joint": (
                functools.partial(js.estimate_joint, maps, GRID, fields, EDGES),
                functools.partial(js.estimate, maps["a"], GRID, MASK, EDGES),
            ),
            "JointEstimator": (
                functools.partial(planned, spectra, fields, maps),
                functools.partial(planned, {("a", "a"): CMB}, {"a": fields["a"]}, {"a": maps["a"]}),
            ),
        }
        for name, (five, one) in calls.items():
            times = np.array([(seconds(five), seconds(one)) for _ in range(4)])[1:]
            print(
                f"{name}, correlation {shared}, {'five masks' if own_masks else 'one mask'}: "
                f"{np.median(times[:, 0]):.1f} s, {np.median(times[:, 0] / times[:, 1]):.1f} times one field",
                flush=True,
            )


def namaster():
    """Its spectra and their Gaussian covariance. Under one mask, one workspace of each kind serves all the pairs."""
    if importlib.util.find_spec("pymaster") is None:
        return print("NaMaster is not installed.")
    import pymaster

    _, fields, maps = five_fields(0.6, own_masks=False)
    start = time.perf_counter()
    side, bins, ell = GRID.shape[0] * GRID.spacing[0], pymaster.NmtBinFlat(EDGES[:-1], EDGES[1:]), np.arange(12_300.0)
    theirs = [pymaster.NmtFieldFlat(side, side, MASK.astype(float), [sky]) for sky in maps.values()]
    coupling, coefficients = pymaster.NmtWorkspaceFlat(), pymaster.NmtCovarianceWorkspaceFlat()
    coupling.compute_coupling_matrix(theirs[0], theirs[0], bins)
    coefficients.compute_coupling_coefficients(theirs[0], theirs[0], bins)
    pairs = list(itertools.combinations_with_replacement(theirs, 2))
    for pair in pairs:
        coupling.decouple_cell(pymaster.compute_coupled_cell_flat(*pair, bins))
    for _ in itertools.combinations_with_replacement(pairs, 2):
        pymaster.gaussian_covariance_flat(coefficients, 0, 0, 0, 0, ell, *[[np.asarray(CMB(ell))]] * 4, coupling)
    taken = time.perf_counter() - start
    ours = seconds(lambda: js.estimate_joint(maps, GRID, fields, EDGES))
    return print(f"NaMaster {pymaster.__version__} takes {taken:.1f} s, and a first js.estimate_joint {ours:.1f} s.")


def agreement():
    """A scalar and a polarised field under two masks. `tests/estimators/joint/namaster.txt` holds what this prints."""
    if importlib.util.find_spec("pymaster") is None:
        return print("NaMaster is not installed.")
    import pymaster

    grid, edges = js.Grid((45, 63), (0.002, 0.0015)), np.arange(100.0, 1501, 280)
    y, x = np.indices(grid.shape)
    masks = np.hypot(y - x / 2 - 5, x - 30) > 5, (np.hypot(y - 25, x + y - 40) > 4) * np.sin(np.pi * (x + 1) / 64)
    maps = np.sin(0.7 * y * x + np.arange(3)[:, None, None] * y) + np.cos(0.3 * x - 0.2 * y)
    bins, sides = pymaster.NmtBinFlat(edges[:-1], edges[1:]), np.multiply(grid.shape, grid.spacing)[::-1]
    fields = [
        pymaster.NmtFieldFlat(*sides, mask + 0.0, own) for mask, own in zip(masks, (maps[:1], maps[1:]), strict=True)
    ]
    theirs = []
    for pair in itertools.combinations_with_replacement(fields, 2):
        workspace = pymaster.NmtWorkspaceFlat()
        workspace.compute_coupling_matrix(*pair, bins)
        theirs.extend(workspace.decouple_cell(pymaster.compute_coupled_cell_flat(*pair, bins)))
    theirs = np.delete(theirs, 5, 0)  # BE, which equals EB
    ours = js.JointEstimator(
        grid,
        edges,
        {"a": js.Field(mask=masks[0]), "p": js.Field(mask=masks[1], components="QU")},
        periodic=True,
        remove_mean=False,
        guard_bins=False,
        parity_mixing=False,
    )({"a": maps[0], "p": maps[1:]})
    np.savetxt(sys.stdout, theirs, "%.12e", header=f"NaMaster {pymaster.__version__}: {', '.join(map(str, ours))}")
    return print(f"# jaxspec differs by at most {np.abs(np.array(list(ours.values())) / theirs - 1).max():.1e}")


if __name__ == "__main__":
    run_parts(__doc__, simulations, pulls, speed, namaster, agreement)
