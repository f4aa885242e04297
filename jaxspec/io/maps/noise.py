"""Maps of noise, as an rms, a variance or an inverse variance."""

from typing import NamedTuple, cast

import numpy as np

from jaxspec.intake.units import conversion, parse_unit, power_of_unit
from jaxspec.intake.wcs import Box
from jaxspec.io.formats.image import Image
from jaxspec.io.formats.roles import Role, role_of_file
from jaxspec.runtime.notes import note

# The power of the map's unit in which each kind is given.
POWERS: dict[Role, int] = {"rms": 1, "variance": 2, "ivar": -2}
_ROUNDING = 1e-6  # of weights that are stored in single precision
_DESCRIPTIONS = {"rms": "an rms", "variance": "a variance", "ivar": "an inverse variance"}


def _diagonal_of_inverse(weights: np.ndarray) -> np.ndarray:
    """[component, y, x] from matrices [component, component, y, x]. It is infinite for a component that is not seen."""
    values, vectors = np.linalg.eigh(np.nan_to_num(weights, posinf=0, neginf=0).transpose(2, 3, 0, 1))
    is_seen = values > _ROUNDING * values[..., -1:]
    variances = np.sum(vectors**2 / np.where(is_seen, values, np.inf)[..., None, :], -1)
    return np.moveaxis(np.where(np.sum(vectors**2 * ~is_seen[..., None, :], -1) > _ROUNDING, np.inf, variances), -1, 0)


class NoiseMap(NamedTuple):
    image: Image
    power: int
    factor: float  # from the unit of its rms to the map's

    def variance(self, plane: int | None, box: Box | None) -> np.ndarray:
        """In the square of the map's unit. It is NaN or infinite where a pixel was not observed."""
        values = self.image.read(plane, box).astype(float)
        if values.ndim == 4 and values.shape[0] == values.shape[1]:  # a matrix over the Stokes maps, as in pixell
            if self.power < 0:
                return _diagonal_of_inverse(values) * self.factor**2
            values = np.einsum("iiyx->iyx", values)
        with np.errstate(divide="ignore"):
            return np.where(values < 0, np.nan, np.abs(values) ** (2 / self.power) * self.factor**2)


def _kind_by_unit(image: Image, map_unit: str) -> tuple[str | None, float]:
    """The kind that the unit shows, and the factor from the unit of its rms to the map's."""
    if not image.unit:
        return None, 1.0
    if not map_unit:
        return {power: kind for kind, power in POWERS.items()}.get(power_of_unit(image.unit)), 1.0
    for kind, power in POWERS.items():
        if (factor := conversion(image.unit, map_unit, power)) is not None:
            return kind, factor ** (1 / power)
    return None, np.nan if parse_unit(image.unit) is not None else 1.0


def describe_noise(image: Image, map_unit: str, kind: str | None) -> NoiseMap:
    """The given `kind` decides, then the unit, then the name of the extension or the file."""
    by_unit, factor = _kind_by_unit(image, map_unit)
    by_name = next((role for role in (image.extension.role, role_of_file(image.path)) if role in POWERS), None)
    options = "--noise-kind rms, variance or ivar"
    if kind is None and np.isnan(factor):
        raise ValueError(
            f"the unit of {image.label}, {image.unit}, is not that of an rms, a variance or an inverse variance of a "
            f"map in {map_unit}. Mend its BUNIT or, if it is in the map's own unit, give {options}."
        )
    # A map's header is often copied to its variance, unit and all.
    if kind is None and by_unit == "rms" and by_name not in (None, "rms"):
        raise ValueError(
            f"{image.label} is {_DESCRIPTIONS[str(by_name)]} by its name, but an rms by its unit {image.unit}; give "
            f"--noise-kind {by_name} or --noise-kind rms."
        )
    if kind is None:
        if not (kind := by_unit or by_name):
            raise ValueError(f"neither the unit nor the name of {image.label} says what it holds; give {options}.")
        reason = f"by its unit {image.unit}" if by_unit else "by its name"
        note(f"{image.label} is taken as {_DESCRIPTIONS[kind]}, {reason}; {options} changes that.")
    return NoiseMap(image, POWERS[cast(Role, kind)], 1.0 if np.isnan(factor) else factor)
