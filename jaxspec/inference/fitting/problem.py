"""What a fit compares a model with."""

import numpy as np

from jaxspec.inference.fitting.rescaling import Rescaling
from jaxspec.inference.fitting.solver import Problem
from jaxspec.results.record import Bandpowers

# With a floor of this many errors, several spectra are not rescaled one by one. `Rescaling` moves them together.
_FIXED = 1e4


def _with_level_apart(covariance: np.ndarray, excess: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Without the part of the `excess` that ties a common factor on the `level` to the shape of the spectrum.

    One map shows that part only roughly. A fit that believed it would read the amplitude from small misses in shape.
    """
    weights = level / np.diag(covariance)
    common = np.outer(level, weights) / (weights @ level)
    ties = common @ excess @ (np.eye(len(level)) - common).T
    return np.asarray(covariance - ties - ties.T)


def problem_of(record: Bandpowers, chosen: list[int], modelled: list[int], used: np.ndarray) -> Problem:
    """For the `chosen` spectra in the `used` bins. The response's sources are counted among the `modelled` spectra.

    Those that are not modelled are taken as the fiducial. So are all outside the fitted bins, since the model need not
    hold there.
    """
    response = record.response()
    size = record.power.shape[1]
    bins = np.flatnonzero(np.repeat(used, size // len(used)))
    rows = np.ix_(chosen, bins)
    has_fiducial = np.isfinite(response.fiducial).all()
    fiducial = np.nan_to_num(response.fiducial)
    references = np.asarray(response.expected(fiducial)) if has_fiducial else record.power
    whole = record.covariance - record.of_shape
    rescaling = None
    if len(chosen) > 1:
        of_bins = whole.reshape(record.power.shape * 2)[:, bins][..., bins]
        rescaling = Rescaling(record.labels, of_bins, references[:, bins], np.asarray(response.noise)[:, bins], chosen)
    places = np.ix_(*[(np.array(chosen)[:, None] * size + bins).ravel()] * 2)
    response = response._replace(windows=response.windows[rows], sources=response.sources[chosen])
    data = record.power[rows].ravel()
    noise = np.ravel(response.noise[rows])
    first, last = np.flatnonzero(used)[[0, -1]]
    inside = ((response.k >= record.edges[first]) & (response.k <= record.edges[last + 1])) | ~has_fiducial
    reference = references[rows].ravel()
    fiducial[np.ix_(modelled, inside)] = 0
    offset = np.ravel(response.expected(fiducial))

    covariance = whole[places]
    floor = np.sqrt(np.diag(covariance)) / 10
    a, b = record.labels.key_pairs[chosen[0]]
    if len(chosen) > 1 or a != b:
        # The variance of a cross-spectrum goes as C_aa C_bb + C_ab^2, and only the last term is modelled.
        autos = np.sqrt(np.abs(record.autos[[a, b]][:, bins])).prod(0)
        floor = 10 * _FIXED * floor + _FIXED * np.abs(data) if len(chosen) > 1 else np.maximum(floor, autos)
        reference = data
        noise = np.zeros(len(data))
    elif record.excess[places].any():
        covariance = _with_level_apart(covariance, record.excess[places], reference + noise)

    is_modelled = np.isin(response.sources, modelled)
    part = response._replace(
        k=response.k[inside],
        windows=response.windows[..., inside] * is_modelled[:, None, :, None],
        sources=np.searchsorted(modelled, response.sources) * is_modelled,
        gain=np.maximum(response.gain[chosen[0], inside], 1e-100),
    )
    return Problem(part, offset, data, covariance, reference, noise, floor, rescaling)
