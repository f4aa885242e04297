"""An axis whose labels name the Stokes parameters."""

import dataclasses

import numpy as np

from jaxspec.intake.labelled import Coordinate, Labelled
from jaxspec.intake.lazy import rearranged

_LETTERS = {"I": "T", "T": "T", "Q": "Q", "U": "U", "V": "V"}


def stokes_letters(coordinate: Coordinate | None) -> str:
    """T, Q, U or V for each row, if the labels are those of Stokes parameters with Q and U among them; else empty."""
    if coordinate is None or coordinate.values.dtype.kind not in "OSU" or len(coordinate.values) > len(_LETTERS):
        return ""
    letters = "".join(_LETTERS.get(name.strip().upper(), "?") for name in coordinate.values.astype(str))
    return letters if {"Q", "U"} <= set(letters) and "?" not in letters else ""


def in_stokes_order(source: Labelled, components: str, position: int) -> Labelled:
    """If an axis is labelled with Stokes parameters, it is moved to `position` and holds these `components` alone."""
    letters_of_axes = [stokes_letters(coordinate) for coordinate in source.coordinates]
    axis = next((axis for axis, letters in enumerate(letters_of_axes) if letters), None)
    if axis is None:
        return source
    letters = letters_of_axes[axis]
    if components == "T" or not set(components) <= set(letters):
        fitting = "TQU" if "T" in letters else "QU"
        raise ValueError(
            f"the axis {source.dims[axis]} holds the Stokes maps {', '.join(letters)}; give components={fitting!r}, "
            "or select one of them."
        )
    order = [other for other in range(len(source.dims)) if other != axis]
    order.insert(position, axis)
    moved = source.transposed(order)
    rows = [np.arange(size) for size in moved.values.shape]
    rows[position] = np.array([letters.index(letter) for letter in components])
    coordinates = list(moved.coordinates)
    coordinates[position] = None
    return dataclasses.replace(moved, values=rearranged(moved.values, rows), coordinates=tuple(coordinates))
