"""Which plane of which file is each Stokes map of each split."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxspec.intake.wcs import Box
from jaxspec.io.formats.image import Image, Part
from jaxspec.io.formats.opening import note_other_images, open_image
from jaxspec.io.formats.roles import Role, role_of_file, stokes_in_file_names
from jaxspec.io.formats.text.cells import Decimal
from jaxspec.runtime.notes import note, option


class Layer(NamedTuple):
    """One component of one split."""

    image: Image
    plane: int | None = None
    stokes: str = ""

    def read(self, plane: int | None, box: Box | None) -> np.ndarray:
        return self.image.read(self.plane if plane is None else plane, box)


class Opener:
    """Opens images, and keeps them open as long as the `stack`."""

    def __init__(self, stack: contextlib.ExitStack, decimal: Decimal | None) -> None:
        self.stack = stack
        self.decimal = decimal

    def __call__(self, path: Path, part: Part, roles: Sequence[Role] = ("data",)) -> Image:
        return self.stack.enter_context(open_image(path, part, roles=roles, decimal=self.decimal))


def _letters(images: Sequence[Image]) -> list[str]:
    """The Stokes parameters in each file, by its header or else by its name."""
    stated = [image.stokes for image in images]
    named = stokes_in_file_names([image.path for image in images])
    # A STOKES axis of length 1 is often left at I in every file.
    return list(named) if named and (not all(stated) or set(stated) == {"T"}) else stated


def find_components(images: Sequence[Image]) -> str:
    """Which Stokes maps the files hold, if the user did not say."""
    letters = set("".join(_letters(images))) - {"V"}
    if {"Q", "U"} <= letters:
        components = "TQU" if "T" in letters else "QU"
        source = "headers" if all(image.stokes for image in images) else "names"
        note(
            f"the maps are taken as {', '.join(components)}, as their {source} say; "
            f"{option('components=', '--components')} changes that."
        )
        return components
    if len({image.stokes for image in images} - {""}) > 1:
        raise ValueError(
            "the maps hold different Stokes parameters, so they are not splits of one field. Give Q and U together, "
            "or one map alone."
        )
    return "T"


def _check_are_data(images: Sequence[Image]) -> None:
    """An error or a weight must not be crossed with its map, as happens when a pattern such as *.fits is given."""
    others = [image for image in images if image.extension.role != "data"]
    if others and len(others) < len(images):
        raise ValueError(
            f"{others[0].path} holds {others[0].extension.name or 'weights'}, which is not a split of the map; "
            f"give it with {option('noise= or mask=', '--noise or --mask')}, or leave it out."
        )
    by_name = [image for image in images if role_of_file(image.path) != "data"]
    if by_name and len(by_name) < len(images):
        raise ValueError(
            f"by its name, {by_name[0].path} is not a split of the map; give it with "
            f"{option('noise= or mask=', '--noise or --mask')}, or rename it if it is one."
        )


def _layers_of_file(image: Image, letters: str, components: str, opener: Opener | None) -> list[Layer]:
    """Every plane or extension of a file that might be a Stokes map."""
    count = math.prod(image.shape[:-2])
    if count > 1:
        letters = letters or {2: "QU", 3: "TQU"}.get(count, "")
        if len(letters) != count:
            raise ValueError(f"{image.path} holds {count} planes, and no STOKES axis says which are {components}.")
        return [Layer(image, plane, letter) for plane, letter in enumerate(letters)]
    data = [entry for entry in image.extensions if entry.role == "data"]
    if opener is None or len(data) < 2:
        return [Layer(image, None, letters)]
    named = [entry.stokes for entry in data]
    if not {"Q", "U"} <= set(named):
        data = data[:3]
        named = list("TQU"[-len(data) :])
        note(f"the first images of {image.path.name} are taken as {', '.join(named)}, since their names do not say.")
    elif "T" not in named and named[0] == "":  # the intensity is in the primary image
        named[0] = "T"
    parts = [(opener(image.path, entry.part), letter) for entry, letter in zip(data, named, strict=True) if letter]
    geometry = next((part.geometry for part, _ in parts if part.geometry), None)
    layers = []
    for part, letter in parts:
        declared = part.declared._replace(geometry=part.geometry or geometry)
        layers.append(Layer(dataclasses.replace(part, declared=declared), None, letter))
    return layers


def find_layers(images: Sequence[Image], components: str, opener: Opener | None) -> list[list[Layer]]:
    """[split][component]. Other extensions of the files are looked into only if there is an `opener`."""
    _check_are_data(images)
    if components == "T":
        if opener is not None:
            note_other_images(images[0])
        return [
            [Layer(image, image.stokes.index("T") if image.stokes[1:] and "T" in image.stokes else None)]
            for image in images
        ]
    pairs = zip(images, _letters(images), strict=True)
    layers = [layer for image, letters in pairs for layer in _layers_of_file(image, letters, components, opener)]
    if all(layer.stokes in ("", "T") for layer in layers) or not all(layer.stokes for layer in layers):
        if len(layers) % len(components):
            raise ValueError(
                f"the components {components} need {len(components)} maps for each split, not {len(layers)} in all."
            )
        return [layers[start : start + len(components)] for start in range(0, len(layers), len(components))]
    found = [[layer for layer in layers if layer.stokes == letter] for letter in components]
    if len(set(map(len, found))) > 1 or not found[0]:
        held = ", ".join(layer.stokes for layer in layers)
        raise ValueError(f"the files hold the Stokes maps {held}, which do not make whole sets of {components}.")
    return [list(split) for split in zip(*found, strict=True)]
