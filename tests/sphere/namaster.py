"""Writes namaster.txt, which test_coupling.py compares with. It needs pymaster, and runs without jaxspec."""

from pathlib import Path

import ducc0
import numpy as np

NSIDE, EDGES = 16, np.array([0, 6, 12, 20, 30, 48])


def inputs():
    """Smooth masks for two fields, and T, Q and U of each."""
    x, y, z = ducc0.healpix.Healpix_Base(NSIDE, "RING").pix2vec(np.arange(12 * NSIDE**2)).T
    masks = np.clip(1.5 * np.array([z + 0.3 * x**2 + 0.5, x * y + z + 0.4]), 0, 1) ** 2
    return masks, np.sin(np.arange(6.0 * len(z)) ** 2 / 7).reshape(2, 3, -1) + 2 * np.sin(5 * x + 3 * y * z)


if __name__ == "__main__":
    import pymaster as nmt

    ell = np.arange(3 * NSIDE)
    bins = nmt.NmtBin(bpws=np.digitize(ell, EDGES) - 1, ells=ell, weights=2 * ell + 1.0, lmax=ell[-1])
    masks, maps = inputs()
    first, second = (
        [nmt.NmtField(mask, own[part], n_iter=0, n_iter_mask=0) for part in (slice(1), slice(1, 3))]
        for mask, own in zip(masks, maps, strict=True)
    )
    rows = np.concatenate([nmt.compute_full_master(a, b, bins) for a in first for b in second])
    header = f"NaMaster {nmt.__version__}: TT; TE, TB; ET, BT; EE, EB, BE, BB between the two fields of namaster.py"
    np.savetxt(Path(__file__).with_suffix(".txt"), rows, "%.9e", header=header)
