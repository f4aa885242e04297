"""From the files and options of `estimate` and `tune` to arrays."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxspec.cli import arguments
from jaxspec.cli.session import say
from jaxspec.estimators.planning import check_size
from jaxspec.fields.fill import filled_pixels
from jaxspec.fields.grid import ARCMIN, Grid
from jaxspec.fields.masks import check_mask
from jaxspec.fields.stokes import Stokes
from jaxspec.inference.survey import LEAST_COVERAGE, Patch, Tile
from jaxspec.io.geometry import Box
from jaxspec.io.image import Image
from jaxspec.io.images import kind_of, note_other_images
from jaxspec.io.layers import Layer, Opener, find_components, find_layers
from jaxspec.io.maps import check_aligned, check_flatness, grid_of
from jaxspec.io.noise_maps import POWERS, NoiseMap, describe_noise
from jaxspec.io.polarization import Frame, choose_convention, stated_convention
from jaxspec.io.units import conversion

_LARGE_MAP = 2**23


def input_files(options: dict[str, Any]) -> list[Path]:
    tables = [Path(options[name]) for name in ("beam", "noise") if arguments.names_file(options[name])]
    return [*options["maps"], *options["masks"], *tables, *filter(None, [options["theory"]])]


class Inputs:
    """Open files, and the options that say how to read them."""

    def __init__(self, options: dict[str, Any], opener: Opener) -> None:
        self.options, self.opener = options, opener
        self.edges, self.fill = arguments.parse_bins(options["bins"]), arguments.parse_fill(options["fill"])
        images = [opener(path, options["hdu"]) for path in options["maps"]]
        if len({path.resolve() for path in options["maps"]}) < len(images):
            raise ValueError("a map is given twice, but splits must have independent noise; give each once.")
        self.components = options["components"] or ("T" if options["plane"] is not None else find_components(images))
        self.layers = find_layers(images, self.components, opener if options["hdu"] is None else None)
        self.first = self.layers[0][0].image
        self.unit = next((layer.image.unit for split in self.layers for layer in split if layer.image.unit), "")
        self.grid, self.spacing_unit = grid_of(self.first, options["pixel"])
        self.masks = [self._open_mask(path) for path in options["masks"]]
        self.noise_maps = self._open_noise()
        for what, others in (
            ("the map", [layer.image for split in self.layers for layer in split]),
            ("the mask", self.masks),
            ("the noise", [noise.image for noise in self.noise_maps]),
        ):
            for image in others:
                check_aligned(self.first, image, self.grid.ndim, what)
        reach = 0 if self.edges is None else self.edges[-1]
        self.beam = arguments.parse_beam(
            options["beam"], self.spacing_unit, reach, options["beam_column"], options["decimal"]
        )
        if self.beam is None and self.first.beam is not None:
            width = f"{self.first.beam / ARCMIN:.4g}arcmin"
            say(f"the header gives a beam (BMAJ), which is still in the result; --beam {width} divides it out.")
        names = Stokes(self.components).names
        self.theory = arguments.parse_theory(
            options["theory"], options["theory_form"], options["theory_unit"], self.unit, names, options["decimal"]
        )
        self.conventions: list[str] = []

    def _open_mask(self, path: Path) -> Image:
        image = self.opener(path, self.options["mask_hdu"], ("mask", "ivar", "data"))
        if self.options["mask_hdu"] is None:
            note_other_images(image, "--mask-hdu")
        return image

    def _open_noise(self) -> list[NoiseMap]:
        """No map, one for all the components, or one for each."""
        text, part = self.options["noise"], self.options["noise_hdu"]
        if not (arguments.names_file(text) and Path(text).is_file()):
            return []
        try:
            image = self.opener(Path(text), part, (*POWERS, "data"))
        except ValueError as error:
            if kind_of(Path(text)) == "text" or "only tables" in str(error):
                return []  # a table of N_ell
            raise
        if kind_of(Path(text)) == "text" and image.shape != self.grid.shape:
            return []
        alike = {entry.stokes: entry for entry in image.extensions if entry.role == image.extension.role}
        images = [image]
        if part is None and len(self.components) > 1 and set(self.components) <= set(alike):
            images = [self.opener(image.path, alike[letter].part) for letter in self.components]
        return [describe_noise(image, self.unit, self.options["noise_kind"]) for image in images]

    def planes(self) -> list[int | None]:
        """The planes of a cube that are to be measured, each on its own."""
        plane, count = self.options["plane"], math.prod(self.first.shape[: -self.grid.ndim])
        is_scalar = len(self.components) == 1
        if plane is None:
            if count > 1 and self.layers[0][0].plane is None:
                raise ValueError(
                    f"{self.first.path} holds {count} planes; give --plane N or --plane all, --components if they "
                    "are Stokes maps, or three sizes in --pixel for a 3-D spectrum."
                )
            return [None]
        if not is_scalar or self.grid.ndim == 3 or not re.fullmatch(r"\d+|all", plane):
            raise ValueError("--plane must be a number or all, and applies to scalar 2-D planes.")
        return list(range(count)) if plane == "all" else [int(plane)]

    def _mask(self, shape: tuple[int, ...], box: Box | None) -> np.ndarray:
        mask = np.ones(shape)
        for image in self.masks:
            weights = np.nan_to_num(image.read(box=box), posinf=np.inf)
            mask *= check_mask(weights, shape, f"the mask {image.path}") if box is None or weights.any() else 0
        return mask

    def _pixels(self, layer: Layer, plane: int | None, box: Box | None, mask: np.ndarray) -> np.ndarray:
        """In the unit of the first map, with NaN for the fill value."""
        image = layer.image
        pixels = layer.read(plane, box).reshape(mask.shape)
        pixels[filled_pixels(pixels, mask > 0, self.fill, image.label if box is None else "a patch")] = np.nan
        factor = conversion(image.unit, self.unit) if image.unit not in ("", self.unit) else 1.0
        if factor is None:
            raise ValueError(
                f"{image.label} is in {image.unit}, which cannot be converted to the {self.unit} of "
                f"{self.first.label}; convert the maps to one unit."
            )
        return pixels if factor == 1 else pixels.astype(float) * factor

    def _variances(self, box: Box | None, grid: Grid) -> np.ndarray | None:
        """[component, ...] from maps of the noise."""
        if not self.noise_maps:
            return None
        variances = np.concatenate([noise.variance(box).reshape(-1, *grid.shape) for noise in self.noise_maps])
        if len(variances) == 1:
            return self._shared_noise().reshape(-1, *(1,) * grid.ndim) * variances
        if len(variances) == 3:
            return variances[["TQU".index(letter) for letter in self.components]]
        if len(variances) != len(self.components):
            raise ValueError(f"the noise has {len(variances)} planes; give one, or one for each Stokes map.")
        return variances

    def _shared_noise(self) -> np.ndarray:
        """Each component's variance over the one that was given."""
        if self.components == "TQU":
            say("--noise is that of T, and Q and U get twice its variance.")
            return np.array([1.0, 2.0, 2.0])
        return np.ones(len(self.components))

    def _noise(self, grid: Grid, variances: np.ndarray | None) -> Any:
        text = self.options["noise"]
        if text is None:
            return None
        if variances is None and arguments.names_file(text):
            if len(self.components) > 1:
                raise ValueError("for polarisation, --noise is a level or a map; or pass splits, which need none.")
            return arguments.noise_spectrum(text, self.unit, self.options["decimal"])
        if variances is None:
            variances = self._shared_noise() * arguments.white_noise(text, self.unit, self.spacing_unit, grid.spacing)
        return variances[0] if len(variances) == 1 else dict(zip(self.components, variances, strict=True))

    def _frames(self, maps: np.ndarray, usable: np.ndarray, grid: Grid, box: Box | None) -> list[Frame]:
        """How each split lies on the sky. Its convention is settled once, on the first part that is read."""
        if not self.conventions:
            stated = [stated_convention([layer.image for layer in split]) for split in self.layers]
            given, any_stated = self.options["convention"], next(filter(None, stated), None)
            for own in dict.fromkeys(stated):
                mean = maps.mean(0)
                chosen = choose_convention(self.first, given, own or any_stated, mean, usable, grid, box)
                stated = [chosen.upper() if entry == own else entry for entry in stated]
            self.conventions = [str(entry).lower() for entry in stated]
        pairs = zip(self.layers, self.conventions, strict=True)
        return [Frame(split[-1].image, convention, box) for split, convention in pairs]

    def read(self, plane: int | None, box: Box | None, mask: np.ndarray) -> Patch:
        """The whole map, or a box of it, as the estimator wants it."""
        grid = self.grid if box is None else grid_of(self.first, self.options["pixel"], box)[0]
        maps = np.array([[self._pixels(layer, plane, box, mask) for layer in split] for split in self.layers])
        variances = self._variances(box, grid)
        if variances is not None and not (known := np.isfinite(variances).all(0)).all():
            if not known.any() and box is None:
                raise ValueError(
                    "the map of the noise is nowhere positive and finite; check the file and --noise-kind."
                )
            mask, variances = mask * known, np.where(known, variances, 0)
        if len(self.components) > 1:
            frames = self._frames(maps, (mask > 0) & np.isfinite(maps).all((0, 1)), grid, box)
            maps = np.array([frame.stokes(split) for frame, split in zip(frames, maps, strict=True)])
            mask, variances = frames[0].flipped(mask), None if variances is None else frames[0].variances(variances)
        options = {
            "beam": self.beam,
            "noise": self._noise(grid, variances),
            "pixel_window": self.options["pixel_window"],
        }
        return Patch(maps.reshape(*(size for size in maps.shape[:2] if size > 1), *grid.shape), grid, mask, options)

    def read_whole(self, plane: int | None) -> Patch:
        check_size(self.grid.shape, components=len(self.components))
        if self.grid.size > _LARGE_MAP and self.grid.ndim == 2:
            say("a map this large takes long in one piece; --patch 512 would be lighter, and can resume.")
        patch = self.read(plane, None, self._mask(self.grid.shape, None))
        if len(self.layers) > 1:
            hint = " For Stokes maps, give --components." if len(self.components) == 1 else ""
            say(f"the {len(self.layers)} maps are crossed as splits of one sky.{hint}")
        check_flatness(self.first)
        return patch

    def patch(self, tile: Tile) -> Patch | None:
        """One tile of a survey, unless it is nearly empty. The map is read only where the mask has pixels."""
        mask = self._mask(tuple(part.stop - part.start for part in tile.box), tile.box)
        mask[: tile.shared[0]] = mask[:, : tile.shared[1]] = 0
        if np.mean(mask > 0) < LEAST_COVERAGE:
            return None
        patch = self.read(self.planes()[0], tile.box, mask)
        mask = patch.mask * np.isfinite(patch.data)
        if np.mean(mask > 0) < LEAST_COVERAGE or np.ptp(patch.data[mask > 0]) == 0:
            return None
        return patch._replace(mask=mask)


@contextlib.contextmanager
def open_inputs(options: dict[str, Any]) -> Iterator[Inputs]:
    with contextlib.ExitStack() as stack:
        yield Inputs(options, Opener(stack, options["decimal"]))
