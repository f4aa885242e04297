"""Results as SACC files.

SACC gives each bandpower one window: a column of a matrix, which its tag `window_ind` picks. The response to
another spectrum, such as that of BB to EE, is one more column of the same matrix, picked by a tag such as
`window_ind_from_ee`.
"""

import json
import re
from typing import TYPE_CHECKING

import numpy as np

from jaxspec import __version__
from jaxspec.fields.stokes import Stokes
from jaxspec.inference.joint.estimator import joint_plan_of, sparse_windows
from jaxspec.inference.joint.result import JointResult, one_spectrum
from jaxspec.inference.response import response_of
from jaxspec.inference.result import Result, by_name
from jaxspec.io.export.multipoles import Multipoles, check_is_map, highest_wavenumber, in_multipoles
from jaxspec.io.export.names import for_fits
from jaxspec.io.files import PathLike, writing
from jaxspec.runtime.notes import option
from jaxspec.runtime.types import Array

if TYPE_CHECKING:
    import sacc

_FIELDS = {"T": "0", "E": "e", "B": "b"}
_QUANTITIES = {0: "cmb_temperature", 2: "cmb_polarization"}
_SO_LMAX = 9000  # as far as MFLike asks for a theory by default
_FEWEST_MULTIPOLES = 30
_NODES = 20_000  # of the windows, if whole multipoles would be too few or too many


def _nodes(top: float) -> np.ndarray:
    """Every multipole, or evenly spaced ones if they are too many. Only wavenumbers far below them are not whole."""
    if top < _FEWEST_MULTIPOLES:
        return np.linspace(0, top, _NODES)
    step = 1 if top < 5 * _NODES else int(top) // _NODES
    return np.arange(0, int(top) + step - 1, step)


def _unit(unit: str) -> str:
    return for_fits(re.sub("[\u00b5\u03bc]", "u", unit)) or "none"


def _add_spectrum(
    data: "sacc.Sacc",
    name: str,
    tracers: list[str],
    centres: Array,
    power: Array,
    ell: Array,
    windows: dict[str, Array],
) -> None:
    """`name` is one such as TE, and `windows` [bin, ell] are its responses to the spectra of those names."""
    import sacc

    sources = [name, *(other for other, weights in windows.items() if other != name and weights.any())]
    window = sacc.BandpowerWindow(ell, np.concatenate([windows[source] for source in sources]).T)
    kind = "cl_" + "".join(_FIELDS[field] for field in name)
    for number, (centre, value) in enumerate(zip(centres, power, strict=True)):
        tags = {
            f"window_ind_from_{source.lower()}": block * len(centres) + number for block, source in enumerate(sources)
        }
        data.add_data_point(kind, tracers, float(value), ell=float(centre), window=window, window_ind=number, **tags)


def _as_measured(result: Result) -> Multipoles:
    """C_ell, in the map's own unit."""
    top = highest_wavenumber(result, "SACC")
    spectra = by_name(result.power)
    ell = _nodes(top)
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
    channels = [for_fits(name) for name in np.atleast_1d(tracer or []).tolist()]
    frequencies = np.atleast_1d(frequency or []).tolist()
    if (channels or frequencies) and not len(channels) == len(frequencies) == maps:
        raise ValueError(
            f"give {option('tracer= and frequency=', '--tracer and --frequency')}, in GHz, for each of the {maps} maps."
        )
    content = (
        in_multipoles(result, max(_SO_LMAX, int(result.edges[-1]) + 1), "SACC") if channels else _as_measured(result)
    )
    units = [own.unit for own in result.autos or [result]]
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
            data.add_tracer("Map", name, ell=ell, beam=np.ones(len(ell)), map_unit=_unit(units[which]), **common)
        return name

    for position, name in enumerate(content.names):
        tracers = [tracer_of(field, side) for side, field in enumerate(name)]
        windows = dict(zip(content.names, content.windows[position].swapaxes(0, 1), strict=True))
        _add_spectrum(data, name, tracers, content.centres, content.power[position], content.ell, windows)
    data.add_covariance(content.covariance)
    data.metadata.update(jaxspec=__version__, settings=json.dumps({**result.settings, "unit": result.unit}))
    with writing(path, overwrite) as draft:
        data.save_fits(str(draft))


def write_joint_sacc(result: JointResult, path: PathLike, overwrite: bool) -> None:
    """Each field is one tracer, in its map's unit. A tracer has one spin, so TQU gives two: `p_s0` and `p_s2`."""
    import sacc

    grid = result.estimator.grid
    check_is_map(grid.ndim, "SACC")
    fields = joint_plan_of(result.estimator).fields
    ell = _nodes(np.ceil(grid.k.max()) + 1)
    (_, windows), sources = sparse_windows(result.estimator, ell)
    letters = "".join(Stokes(components).fields for components in fields.components)
    data = sacc.Sacc()
    units = list(result.units.values())
    # The windows are those of the stored maps, so a declared beam that is still in one is its tracer's.
    own_labels = [fields.labels[fields.span(number).start] for number in range(len(units))]
    beams = [np.sqrt(one_spectrum(result, (label, label)).beam_power(ell)) for label in own_labels]
    tracers = []
    for letter, owner in zip(letters, fields.owners, strict=True):
        spin = 0 if letter == "T" else 2
        tracers.append(for_fits(fields.names[owner]) + f"_s{spin}" * (fields.components[owner] == "TQU"))
        if tracers[-1] not in data.tracers:
            data.add_tracer("Map", tracers[-1], spin=spin, ell=ell, beam=beams[owner], map_unit=_unit(units[owner]))

    def ordered(position: int) -> list[int]:
        """SACC's types put the scalar first."""
        return sorted(fields.pairs[position], key=lambda label: letters[label] != "T")

    for position, power in enumerate(result.power.values()):
        names = ["".join(letters[label] for label in ordered(source)) for source in (position, *sources[position])]
        # The first of equal sources is the real one; the others pad the row.
        responses = dict(reversed(list(zip(names[1:], windows[position].swapaxes(0, 1), strict=True))))
        _add_spectrum(data, names[0], [tracers[label] for label in ordered(position)], result.k, power, ell, responses)
    data.add_covariance(np.asarray(result.covariance))
    data.metadata.update(jaxspec=__version__, settings=json.dumps({**result.settings, "units": result.units}))
    with writing(path, overwrite) as draft:
        data.save_fits(str(draft))
