"""The experiments of Das, Hajian & Spergel (2009), arXiv:0809.1092. Writes paper-*.png and prints the figures."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

import jaxspec as js

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="use the paper's numbers of simulations, and its map sizes")
FULL = parser.parse_args().full
CMB, DISCS = js.cmb_spectrum(), js.DiscDifference(js.ARCMIN, 0.02)
SIDE = 384 if FULL else 192


def panels(rows, columns):
    return plt.subplots(rows, columns, figsize=(4.2 * columns, 3.4 * rows), layout="constrained")[1]


def save(name):
    plt.savefig(f"paper-{name}.png")
    plt.close()


def skies(seed, count, grid, spectrum=CMB):
    """Batches of 100 maps."""
    for keys in jax.random.split(jax.random.key(seed), (count // 100, 100)):
        yield np.asarray(js.simulate(keys, grid, spectrum))


def dl(ell):
    return ell * (ell + 1) / (2 * np.pi)


def tapers():
    left, middle, right = panels(1, 3)
    for nw in (3, 6):
        left.plot(js.dpss(50, nw, 16)[1], "o-", label=f"NW = {nw}")
        print(f"NW = {nw}: {np.sum(js.dpss(50, nw, 16)[1] > 0.9)} of the tapers have eigenvalues above 0.9")
    left.set(xlabel="order", ylabel="eigenvalue")
    left.legend()
    js.plot.tapers(50, 6, 5, ax=middle)
    js.plot.tapers(50, 6, 9, spectral=True, ax=right)
    save("tapers-1d")
    rows = np.asarray(js.dpss(50, 5, 2)[0])
    for (a, b), (top, bottom) in zip(np.ndindex(2, 2), panels(2, 4).T, strict=True):
        top.imshow(np.outer(rows[a], rows[b]), cmap="RdBu_r", vmin=-0.1, vmax=0.1)
        top.set_title(f"taper ({a}, {b})")
        window = np.abs(np.fft.fftshift(np.fft.fft2(np.outer(rows[a], rows[b]), (400, 400)))) ** 2
        bottom.imshow(np.log10(window / window.max() + 1e-30), extent=(-25, 25, -25, 25))
        bottom.set_title("log window, 30 decades")
    save("tapers-2d")


def against_chi2(ax, samples, dof, label, color):
    scaled, x = samples / samples.mean(), np.linspace(0.02, 3, 300)
    ax.hist(scaled, 30, density=True, histtype="step", color=color)
    ax.plot(x, scipy.stats.chi2.pdf(x, dof, scale=1 / dof), color=color, label=f"{label}: {dof:.1f} dof")
    ax.set(xlim=(max(1 - 4 * np.sqrt(2 / dof), 0), 3 if dof < 40 else 1 + 4 * np.sqrt(2 / dof)), xlabel="power / mean")
    ax.legend(fontsize="small")
    return f"{label} {dof:.1f} ({2 / scaled.var():.1f})"


def small_patch(nw, count, width, detailed):
    """The 4 degree patch. Returns the covariance of the adaptive bandpowers."""
    grid, edges = js.Grid((96, 96), 2.5 * js.ARCMIN), np.arange(width / 2, 4320, width)
    modes, binned, dof = {}, {}, []
    for maps in skies(0, 5000 if FULL else 200, grid):
        adaptive = js.multitaper(maps, grid, nw=nw, count=count, tol=1e-4)
        spectra = {"AMTM": np.asarray(adaptive.power)}
        if detailed:
            spectra["MTM"] = np.asarray(js.multitaper(maps, grid, nw=nw, count=count, weighting="eigenvalue").power)
            spectra["PM"] = np.abs(np.fft.rfft2(maps)) ** 2 * grid.pixel_volume / grid.size
        dof.append(np.mean(adaptive.dof, 0))
        for name, power in spectra.items():
            modes.setdefault(name, []).extend(power[:, 7, [7, 22, 32]])
            binned.setdefault(name, []).extend(js.bin_average(power, grid, edges))
    ell, truth, dof = js.bin_average(grid.k, grid, edges), js.bin_average(CMB, grid, edges), np.mean(dof, 0)
    eigenvalues = np.outer(*[js.dpss(96, nw, count)[1]] * 2)
    fixed = {"AMTM": dof, "MTM": 0 * dof + 2 * eigenvalues.sum() ** 2 / np.sum(eigenvalues**2), "PM": 0 * dof + 2}
    axes, label = panels(2, 3), f"NW = {nw}, {count} x {count} tapers"
    for column, row in enumerate((7, 22, 32)):
        b = np.searchsorted(edges, grid.k[7, row]) - 1
        single = [
            against_chi2(axes[0, column], np.array(modes[name])[:, column], fixed[name][7, row], name, f"C{n}")
            for n, name in enumerate(modes)
        ]
        bin_dof = js.binned_dof(dof, grid, edges, nw=nw)[b]
        in_bin = against_chi2(axes[1, column], np.array(binned["AMTM"])[:, b], bin_dof, "AMTM", "C0")
        axes[0, column].set_title(f"one mode at $\\ell$ = {grid.k[7, row]:.0f}")
        axes[1, column].set_title(f"its bin, {width} wide")
        print(f"{label}, ell = {grid.k[7, row]:.0f}; formula (scatter) dof: {', '.join(single)}; binned {in_bin}")
    save(f"distributions-nw{nw}")
    if detailed:
        first, *others = panels(1, 4)
        js.plot.patch(maps[0], grid, ax=first)
        for ax, name in zip(others, ("PM", "MTM", "AMTM"), strict=True):
            mean = np.mean(binned[name], 0)
            ax.semilogy(np.arange(90, 4300), dl(np.arange(90, 4300)) * CMB(np.arange(90, 4300)), "k", linewidth=1)
            ax.errorbar(ell, dl(ell) * mean, 2 * dl(ell) * np.std(binned[name], 0), fmt="o", markersize=3)
            ax.set(title=name, xlabel=r"$\ell$", ylabel=r"$D_\ell$", ylim=(0.5, 2e4))
            print(
                f"{name} over the truth at ell = 3000 and 4000: {np.interp([3000, 4000], ell, mean / truth).round(2)}"
            )
        save("methods")
    return np.cov(np.transpose(binned["AMTM"]))


def correlations():
    covariances = {
        (nw, count, width): small_patch(nw, count, width, nw == 2)
        for nw, count, width in ((2, 3, 180), (3, 5, 180), (4, 4, 360))
    }
    for ax, ((nw, count, width), covariance) in zip(panels(1, 3), covariances.items(), strict=True):
        js.plot.correlation(covariance, ax=ax).set_title(f"NW = {nw}, {count} x {count}, bins of {width}")
        correlation = covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))
        print(
            f"NW = {nw}: correlation of bins 1, 2, 3 and 4 apart "
            f"{[round(float(np.diag(correlation, n).mean()), 2) for n in (1, 2, 3, 4)]}"
        )
    save("correlations")


def prewhitening():
    window, effect, *examples = panels(2, 2).flat
    x, ell = np.geomspace(0.05, 20, 500), np.arange(50.0, 8000)
    window.loglog(x, js.DiscDifference(1.0, 0.0).transfer(x), x[:250], x[:250] ** 4, "--")
    window.set(xlabel=r"$x = \ell R$", title="the disc-difference window, and $x^4$", ylim=(1e-6, 3))
    bare = js.DiscDifference(js.ARCMIN, 0.0).transfer(ell)
    for factor, label in ((1, "sky"), (bare, "discs"), (0.02**2, r"$\alpha^2$ sky"), (DISCS.transfer(ell), "both")):
        effect.semilogy(ell, factor * CMB(ell), label=label)
    effect.set(xlabel=r"$\ell$", ylabel=r"$C_\ell$", title="prewhitening", ylim=(1e-9, 10))
    effect.legend()
    grid, edges = js.Grid((SIDE, SIDE), 0.625 * js.ARCMIN), np.arange(600, 7900, 600 if FULL else 1200)
    mask, beam, noise = (
        js.source_mask(jax.random.key(0), grid),
        js.GaussianBeam(5 * js.ARCMIN),
        (3 * 5 * js.ARCMIN) ** 2,
    )
    cases = {
        "no noise": (CMB, js.DiscDifference(js.ARCMIN, 0.02, support=7)),
        "beam and noise": (
            lambda k: CMB(k) * beam(k) ** 2 + noise,
            js.DiscDifference(js.ARCMIN, 0.02, smoothing=2.5 * js.ARCMIN, support=7),
        ),
    }
    for ax, (name, (spectrum, prewhitener)) in zip(examples, cases.items(), strict=True):
        maps, truth = next(skies(1, 100, grid, spectrum)), js.bin_average(spectrum, grid, edges)
        estimator = js.Estimator(
            grid, edges, mask=mask, tapers=js.Slepian(3.0, 3), prewhitener=prewhitener, fiducial=spectrum
        )
        direct = js.bin_average(js.multitaper(maps[:10], grid, count=3, mask=mask, tol=1e-4).power, grid, edges).mean(0)
        ax.semilogy(ell, spectrum(ell), "k", linewidth=1)
        ax.plot(estimator.k, direct, "^", label="AMTM of the masked map")
        ax.plot(estimator.k, estimator.coupled(maps).mean(0), "D", label="prewhitened")
        ax.plot(estimator.k, recovered := estimator(maps).mean(0), "o", fillstyle="none", label="recovered")
        ax.set(xlabel=r"$\ell$", ylabel=r"$C_\ell$", title=name)
        ax.legend(fontsize="small")
        print(
            f"{name}: masked AMTM is up to {np.max(direct / truth):.1f} times the truth; prewhitened, within "
            f"{np.max(np.abs(recovered / truth - 1)):.1%}"
        )
    save("prewhitening")


def decoupling():
    grid, edges = (
        js.Grid((SIDE, SIDE), 1.25 * js.ARCMIN),
        np.arange(150, 4651, 300) if FULL else np.arange(300, 4801, 500),
    )
    mask, truth = js.source_mask(jax.random.key(0), grid), js.bin_average(CMB, grid, edges)
    cases = {"": {}, ", masked": {"mask": mask}, ", masked, prewhitened": {"mask": mask, "prewhitener": DISCS}}
    # The paper's periodogram weights the modes of a bin by a power of ell alone.
    methods = {"PM": {"tapers": js.Boxcar(), "slope": 2}, "AMTM": {"tapers": js.Slepian(3.0, 5)}}
    estimators = {
        method + case: js.Estimator(grid, edges, fiducial=CMB, **choices, **options)
        for method, choices in methods.items()
        for case, options in cases.items()
    }
    estimators["PM, weighted"] = js.Estimator(grid, edges, tapers=js.Boxcar(), fiducial=CMB)
    powers, coupled = {name: [] for name in estimators}, {"PM": [], "AMTM": []}
    for maps in skies(2, 800 if FULL else 100, grid):
        for name, estimator in estimators.items():
            powers[name].extend(np.asarray(estimator(maps)))
        for name in coupled:
            coupled[name].extend(np.asarray(estimators[name].coupled(maps)))
    ell, errors = estimators["PM"].k, {name: np.std(values, 0) / truth for name, values in powers.items()}
    axes = panels(2, 2)
    for ax, name in zip(axes[0], coupled, strict=True):
        ax.semilogy(ell, dl(ell) * truth, "k_", markersize=14, label="truth")
        ax.plot(ell, dl(ell) * np.mean(coupled[name], 0), "s", markersize=3, label="coupled")
        ax.errorbar(
            ell,
            dl(ell) * np.mean(powers[name], 0),
            dl(ell) * truth * errors[name],
            fmt="o",
            markersize=3,
            label="decoupled",
        )
        ax.set(title=name, xlabel=r"$\ell$", ylabel=r"$D_\ell$")
        ax.legend()
    for name, values in errors.items():
        axes[1, int("masked" in name)].semilogy(ell, values, "o-", markersize=3, label=name)
    for ax in axes[1]:
        ax.set(xlabel=r"$\ell$", ylabel="fractional error")
        ax.legend(fontsize="small")
    save("decoupling")
    biases = [(np.mean(powers[name], 0) - estimators[name].predict(CMB)) / truth / errors[name] for name in powers]
    print(f"Largest difference between mean and prediction: {np.max(np.abs(biases)):.2f} sigma")
    best = "AMTM, masked, prewhitened"
    rivals = ("AMTM, masked", "PM, masked", "PM, masked, prewhitened")
    for worse, better in [("PM", "AMTM"), ("PM, weighted", "AMTM"), *((rival, best) for rival in rivals)]:
        gains = np.exp(np.interp([2000, 3000, 3500], ell, np.log(errors[worse] / errors[better])))
        print(f"Errors of [{worse}] over [{better}] at ell = 2000, 3000 and 3500: {gains.round(2)}")


for experiment in (tapers, correlations, prewhitening, decoupling):
    experiment()
