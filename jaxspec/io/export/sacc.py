"""Results as SACC files.

SACC gives each bandpower one window: a column of a matrix, which its tag `window_ind` picks. The response to
another spectrum, such as that of BB to EE, is one more column of the same matrix, picked by a tag such as
`window_ind_from_ee`.
"""

import dataclasses
import json
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxspec import __version__
from jaxspec.estimators.core.settings import Summary
from jaxspec.fields.field_sets import FieldSet
from jaxspec.fields.labels import Labels
from jaxspec.io.export.multipoles import highest_wavenumber, in_multipoles
from jaxspec.io.export.names import for_fits
from jaxspec.io.export.tracers import KINDS, Tracer, check_tracers, data_type
from jaxspec.io.files import PathLike, writing
from jaxspec.results.record import Bandpowers, beam_amplitude
from jaxspec.results.response import dense_response, whole_multipoles
from jaxspec.runtime.notes import option
from jaxspec.runtime.types import Array

if TYPE_CHECKING:
    import sacc

_FIELDS = {"T": "0", "E": "e", "B": "b"}
_SPINS = {"T": 0, "E": 2, "B": 2}
_QUANTITIES = {0: "cmb_temperature", 2: "cmb_polarization"}
_SO_LMAX = 9000  # as far as MFLike asks for a theory by default


def _unit(unit: str) -> str:
    return for_fits(re.sub("[\u00b5\u03bc]", "u", unit)) or "none"


def _add_spectrum(
    data: "sacc.Sacc",
    name: str,
    kind: str,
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
    for number, (centre, value) in enumerate(zip(centres, power, strict=True)):
        tags = {
            f"window_ind_from_{source.lower()}": block * len(centres) + number for block, source in enumerate(sources)
        }
        data.add_data_point(kind, tracers, float(value), ell=float(centre), window=window, window_ind=number, **tags)


def _tracer_name(labels: Labels, label: int, channels: list[str]) -> str:
    """A tracer has one spin, so a map of T, Q and U gives two."""
    owner = labels.owners[label]
    spin = _SPINS[labels.letters[label]]
    if channels:
        return f"{channels[owner]}_s{spin}"
    if isinstance(labels, FieldSet):
        return for_fits(labels.names[owner]) + f"_s{spin}" * (labels.maps[owner] == "TQU")
    return _QUANTITIES[spin].removeprefix("cmb_") + ("", "_2")[owner]


def write_sacc(
    record: Bandpowers,
    path: PathLike,
    overwrite: bool,
    tracer: str | tuple[str, str] | None,
    frequency: float | tuple[float, float] | None,
    of_fields: Mapping[str, Tracer],
) -> None:
    """With a `tracer` and its `frequency` the spectra are D_ell in uK^2. Otherwise they are as they were measured,
    except that those between two fields which have a `Tracer` are scaled so that their windows sum to 1.
    """
    import sacc

    labels = record.labels
    is_joint = isinstance(labels, FieldSet)
    given: list[Tracer | None] = [None] * len(labels.owners)
    if isinstance(labels, FieldSet):
        check_tracers(labels, of_fields)
        given = [of_fields.get(labels.names[owner]) for owner in labels.owners]
    channels = [for_fits(name) for name in np.atleast_1d(tracer or []).tolist()]
    frequencies = np.atleast_1d(frequency or []).tolist()
    if (channels or frequencies) and not len(channels) == len(frequencies) == len(labels.maps):
        flags = option("tracer= and frequency=", "--tracer and --frequency")
        raise ValueError(f"give {flags}, in GHz, for each of the {len(labels.maps)} maps.")
    if channels:
        content = in_multipoles(record, max(_SO_LMAX, int(record.edges[-1]) + 1), "SACC")
        record = dataclasses.replace(record, power=content.power, covariance=content.covariance)
        response = dense_response(content.ell, content.windows, content.power, np.ones(()), content.fiducial)
    else:
        ell = whole_multipoles(highest_wavenumber(record, "SACC"))
        # The windows of a joint result are those of its maps, so a declared beam that is still in one is its tracer's.
        of_maps = dataclasses.replace(record, beams=(None,) * len(labels.maps))
        if of_fields:  # theories of galaxies begin at l = 2, and their tracers have no beams
            if ell is None or record.spacing_unit not in ("", "rad"):
                raise ValueError("these tracers need multipoles; give the pixel size as an angle.")
            ell = ell[ell >= 2]
            if any(own and record.beams[owner] for own, owner in zip(given, labels.owners, strict=True)):
                raise ValueError(
                    f"a tracer's map still holds its beam; divide that out with {option('Field(beam=)', '--beam')}."
                )
        response = (of_maps if is_joint else record).response(ell)
    data = sacc.Sacc()
    ell = response.k
    tracers = [_tracer_name(labels, label, channels) for label in range(len(labels.owners))]
    for name, letter, owner, own in zip(tracers, labels.letters, labels.owners, given, strict=True):
        if name in data.tracers:
            continue
        beam = beam_amplitude(record.beams[owner] if is_joint else None, ell)
        common = {"spin": _SPINS[letter], "ell": ell, "beam": beam}
        common |= {} if is_joint else {"quantity": _QUANTITIES[_SPINS[letter]]}
        common |= {"quantity": own.quantity} if own else {}
        if own and own.z is not None:
            data.add_tracer("NZ", name, own.z, own.nz, quantity=own.quantity)
        elif channels:
            band = {"nu": np.array([frequencies[owner]], float), "bandpass": np.ones(1)}
            data.add_tracer("NuMap", name, map_unit="uK_CMB", **common, **band)
        else:
            data.add_tracer("Map", name, map_unit=_unit(record.units[owner]), **common)

    def ordered_pair(pair: tuple[int, int]) -> list[int]:
        """As the names of SACC's types have them."""
        if given[pair[0]] and given[pair[1]]:
            return sorted(pair, key=lambda label: KINDS.index(cast(Tracer, given[label]).kind))
        return sorted(pair, key=lambda label: labels.letters[label] != "T")

    ordered = list(map(ordered_pair, labels.key_pairs))
    names = ["".join(labels.letters[label] for label in pair) for pair in ordered]
    scales = np.ones(record.power.shape)
    for index, (windows, sources) in enumerate(zip(response.windows, response.sources, strict=True)):
        # The first of equal sources is the real one; the others pad the row.
        responses = {names[source]: windows[:, list(sources).index(source)] for source in sources}
        first, second = (given[label] for label in ordered[index])
        kind = "cl_" + "".join(_FIELDS[field] for field in names[index])
        if first and second:
            kind = data_type(first, second, names[index])
            scales[index] = 1 / responses[names[index]].sum(1)  # firecrown would divide the windows alone by their sums
        responses = {name: own * scales[index, :, None] for name, own in responses.items()}
        between = [tracers[label] for label in ordered[index]]
        _add_spectrum(data, names[index], kind, between, record.k, record.power[index] * scales[index], ell, responses)
    data.add_covariance(record.covariance * np.outer(scales, scales))
    units: Summary = {"unit": record.units[0]}
    if isinstance(labels, FieldSet):
        units = {"units": dict(zip(labels.names, record.units, strict=True))}
    data.metadata.update(jaxspec=__version__, settings=json.dumps(record.settings | units))
    with writing(path, overwrite) as draft:
        data.save_fits(str(draft))
