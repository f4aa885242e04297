"""Results as SACC files.

SACC gives each bandpower one window: a column of a matrix, which its tag `window_ind` picks. The response to
another spectrum, such as that of BB to EE, is one more column of the same matrix, picked by a tag such as
`window_ind_from_ee`.
"""

import json

import numpy as np

from jaxspec import __version__
from jaxspec.inference.response import response_of
from jaxspec.inference.result import Result, by_name
from jaxspec.io.export.multipoles import Multipoles, highest_wavenumber, in_multipoles
from jaxspec.io.files import PathLike, writing
from jaxspec.runtime.notes import option

_FIELDS = {"T": "0", "E": "e", "B": "b"}
_QUANTITIES = {0: "cmb_temperature", 2: "cmb_polarization"}
_SO_LMAX = 9000  # as far as MFLike asks for a theory by default
_NODES = 20_000  # of the windows, if whole multipoles would be too few or too many


def _as_measured(result: Result) -> Multipoles:
    """C_ell, in the map's own unit."""
    top = highest_wavenumber(result, "SACC")
    spectra = by_name(result.power)
    ell = np.arange(top) if 100 < top < 1e5 else np.linspace(0, top, _NODES)
    names = [name or "TT" for name in spectra]
    power = np.array(list(spectra.values()))
    response = response_of(result, ell)
    covariance = np.asarray(result.covariance)
    return Multipoles(names, np.asarray(result.k), power, covariance, ell, response.windows, response.fiducial)


def write_sacc(
    result: Result,
    path: PathLike,
    overwrite: bool,
    tracer: str | tuple[str, str] | None,
    frequency: float | tuple[float, float] | None,
) -> None:
    import sacc

    maps = 2 if result.autos else 1
    channels = np.atleast_1d(tracer or []).tolist()
    frequencies = np.atleast_1d(frequency or []).tolist()
    if (channels or frequencies) and not len(channels) == len(frequencies) == maps:
        raise ValueError(
            f"give {option('tracer= and frequency=', '--tracer and --frequency')}, in GHz, for each of the {maps} maps."
        )
    content = (
        in_multipoles(result, max(_SO_LMAX, int(result.edges[-1]) + 1), "SACC") if channels else _as_measured(result)
    )
    data = sacc.Sacc()

    def tracer_of(field: str, side: int) -> str:
        spin = 0 if field == "T" else 2
        which = side % maps
        ell = content.ell
        common = {"quantity": _QUANTITIES[spin], "spin": spin}
        name = f"{channels[which]}_s{spin}" if channels else _QUANTITIES[spin].removeprefix("cmb_") + ("", "_2")[which]
        if name not in data.tracers and channels:
            band = {"nu": np.array([frequencies[which]], float), "bandpass": np.ones(1)}
            data.add_tracer("NuMap", name, ell=ell, beam=np.ones(len(ell)), map_unit="uK_CMB", **common, **band)
        elif name not in data.tracers:
            data.add_tracer("Map", name, ell=ell, beam=np.ones(len(ell)), **common)
        return name

    for position, name in enumerate(content.names):
        tracers = [tracer_of(field, side) for side, field in enumerate(name)]
        bins = len(content.centres)
        sources = [
            position,
            *(n for n in range(len(content.names)) if n != position and content.windows[position, :, n].any()),
        ]
        window = sacc.BandpowerWindow(content.ell, np.concatenate(content.windows[position].swapaxes(0, 1)[sources]).T)
        for number, (ell, value) in enumerate(zip(content.centres, content.power[position], strict=True)):
            tags = {
                f"window_ind_from_{content.names[n].lower()}": block * bins + number for block, n in enumerate(sources)
            }
            kind = "cl_" + "".join(_FIELDS[field] for field in name)
            data.add_data_point(kind, tracers, float(value), ell=float(ell), window=window, window_ind=number, **tags)
    data.add_covariance(content.covariance)
    data.metadata.update(jaxspec=__version__, settings=json.dumps({**result.settings, "unit": result.unit}))
    with writing(path, overwrite) as draft:
        data.save_fits(str(draft))
