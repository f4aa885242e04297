"""From the files and options of `estimate` and `tune` to arrays."""

import contextlib
import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxspec.cli import arguments
from jaxspec.cli.options import MapOptions
from jaxspec.cli.session import say
from jaxspec.estimators.core.checks import check_size
from jaxspec.estimators.core.options import SharedOptions
from jaxspec.estimators.observation.noise import Noise
from jaxspec.fields.stokes import Stokes
from jaxspec.geometry.flat.grid import ARCMIN, Grid
from jaxspec.geometry.kinds import AnyGrid
from jaxspec.inference.survey.patches import Patch
from jaxspec.intake.conventions import Frame, note_mirrored
from jaxspec.intake.wcs import Box, whole
from jaxspec.io.formats.image import Image
from jaxspec.io.formats.kinds import kind_of
from jaxspec.io.formats.opening import note_other_images
from jaxspec.io.maps.noise import POWERS, NoiseMap, describe_noise
from jaxspec.io.maps.read import aligned
from jaxspec.io.maps.sky_files import Pixels, SkyFiles
from jaxspec.io.maps.stokes_planes import Opener
from jaxspec.io.surveys.loading import Loader
from jaxspec.runtime.notes import note

_QUIETEST = 100  # in variance; units of temperature differ by a million
_FEWEST_TO_JUDGE = 10  # pixels
_LARGE_MAP = 2**23  # pixels; a larger map gets the advice to use patches


def _check_noise_fits(variance: float, maps: np.ndarray, mask: np.ndarray) -> None:
    """A level is taken to be in the unit of a map that states none. The map cannot be quieter than its noise."""
    pixels = np.ma.masked_invalid(maps[..., mask > 0])
    if pixels.count() > _FEWEST_TO_JUDGE and pixels.var(-1).max() < variance / _QUIETEST:
        raise ValueError(
            f"the map's pixels vary by {pixels.std(-1).max():.3g}, far less than --noise says, so it is in another "
            "unit; name that with --unit, as in --unit K."
        )


class Inputs:
    """Open files, and the options that say how to read them."""

    def __init__(self, options: MapOptions, opener: Opener, like: Image | None = None) -> None:
        self.options = options
        self.opener = opener
        self.edges = arguments.parse_bins(options.bins)
        self.cut = arguments.parse_cut(options.cut)
        self.holes = [arguments.parse_hole(text) for text in options.holes]
        self.sky = sky = SkyFiles(
            opener,
            options.maps,
            hdu=options.hdu,
            components=options.components or (None if options.plane is None else "T"),
            convention=options.convention,
            spacing=options.pixel,
            fill=arguments.parse_fill(options.fill),
            unit=options.unit,
            like=like,
        )
        self.components = sky.components
        self.is_split = sky.is_split
        self.masks = [self._aligned(self._open_mask(path), "the mask") for path in options.masks]
        self.noise_maps = [
            noise._replace(image=self._aligned(noise.image, "the noise")) for noise in self._open_noise()
        ]
        self.templates = [self._aligned(opener(path, None), "the template") for path in options.templates]
        readers = {f"the mask {image.path}": functools.partial(self._read_mask, image) for image in self.masks}
        self.loader = Loader(sky, dict(readers), self._complete)
        reach = 0 if self.edges is None else self.edges[-1]
        self.beam = arguments.parse_beam(options.beam, sky.spacing_unit, reach, options.beam_column, options.decimal)
        self.declared_beam = sky.located.beam if self.beam is None else None
        if self.declared_beam:
            width = math.sqrt(math.prod(self.declared_beam))
            text = f"{width / ARCMIN:.4g}arcmin" if sky.spacing_unit == "rad" else f"{width:.4g}{sky.spacing_unit}"
            say(f"{sky.first.label} has a beam (BMAJ), which is still in the result; --beam {text} divides it out.")
        names = Stokes(self.components).keys
        self.theory = arguments.parse_theory(
            options.theory, options.theory_form, options.theory_unit, sky.unit, names, options.decimal
        )

    @property
    def grid(self) -> AnyGrid:
        return self.sky.grid

    @contextlib.contextmanager
    def on(self, grid: AnyGrid | None) -> Iterator[None]:
        """Take the pixels to be those of another grid of their shape."""
        stated = self.sky.grid
        self.sky.grid = grid or stated
        try:
            yield
        finally:
            self.sky.grid = stated

    def usable(self, plane: int | None) -> np.ndarray:
        """Roughly, the pixels that hold data."""
        pixels = self.sky.layers[0][0].read(plane, None)
        return np.isfinite(pixels) & (pixels != 0) & (self.loader.mask(self.grid.shape, plane, None) > 0)

    def _aligned(self, image: Image, what: str) -> Image:
        return aligned(self.sky.first, image, self.grid.ndim, what)

    def _plane_of(self, image: Image, plane: int | None) -> int | None:
        """A mask or a map of the noise serves all the planes of a cube, or has one for each."""
        if plane is None or len(image.shape) == 2:
            return None
        if image.shape != self.sky.first.shape:
            raise ValueError(
                f"{image.label} has shape {image.shape}, and the map {self.sky.first.shape}; give one plane for all "
                "those of the map, or one for each."
            )
        return plane

    def _read_mask(self, image: Image, plane: int | None, box: Box | None) -> np.ndarray:
        return image.read(self._plane_of(image, plane), box)

    def _open_mask(self, path: Path) -> Image:
        image = self.opener(path, self.options.mask_hdu, ("mask", "ivar", "data"))
        if self.options.mask_hdu is None:
            note_other_images(image, "--mask-hdu")
        return image

    def _open_noise(self) -> list[NoiseMap]:
        """No map, one for all the components, or one for each."""
        text = self.options.noise
        part = self.options.noise_hdu
        if text is None or not (arguments.names_file(text) and Path(text).is_file()):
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
        return [describe_noise(image, self.sky.unit, self.options.noise_kind) for image in images]

    def planes(self) -> list[int | None]:
        """The planes of a cube that are to be measured, each on its own."""
        plane = self.options.plane
        if plane is None:
            if self.sky.planes > 1:
                raise ValueError(
                    f"{self.sky.first.path} holds {self.sky.planes} planes; give --plane N or --plane all, "
                    "--components if they are Stokes maps, or three sizes in --pixel for a 3-D spectrum."
                )
            return [None]
        if len(self.components) > 1 or self.grid.ndim == 3 or not re.fullmatch(r"\d+|all", plane):
            raise ValueError("--plane must be a number or all, and applies to scalar 2-D planes.")
        return list(range(int(np.prod(self.sky.first.shape[:-2])))) if plane == "all" else [int(plane)]

    def _with_holes(self, mask: np.ndarray, box: Box | None) -> np.ndarray:
        for x, y, radius in self.holes:
            if self.grid.ndim != 2 or not (0 <= y < self.grid.shape[0] and 0 <= x < self.grid.shape[1]):
                raise ValueError(f"--hole {x:g},{y:g} must lie in a 2-D map, but the map's shape is {self.grid.shape}.")
            rows, columns = np.ogrid[box or whole(mask.shape)]
            mask = mask * (np.hypot(rows - y, columns - x) > radius)
        return mask

    def _variances(self, plane: int | None, box: Box | None, grid: AnyGrid) -> np.ndarray | None:
        """[component, ...] from maps of the noise."""
        if not self.noise_maps:
            return None
        maps = [noise.variance(self._plane_of(noise.image, plane), box) for noise in self.noise_maps]
        variances = np.concatenate([entry.reshape(-1, *grid.shape) for entry in maps])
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
            note("--noise is that of T, and Q and U get twice its variance.")
            return np.array([1.0, 2.0, 2.0])
        return np.ones(len(self.components))

    def _noise(self, pixels: Pixels, mask: np.ndarray, variances: np.ndarray | None) -> Noise | None:
        text = self.options.noise
        sky = self.sky
        if text is None:
            return None
        if variances is None and arguments.names_file(text):
            if len(self.components) > 1:
                raise ValueError("for polarisation, --noise is a level or a map; or pass splits, which need none.")
            return arguments.noise_spectrum(text, sky.unit, self.options.decimal)
        if variances is None:
            variance = arguments.white_noise(text, sky.unit, sky.spacing_unit, pixels.grid)
            if not sky.unit:
                _check_noise_fits(float(np.median(variance)), pixels.maps, mask)
            variances = np.multiply.outer(self._shared_noise(), variance)
        return variances[0] if len(variances) == 1 else dict(zip(self.components, variances, strict=True))

    def _removes_a_plane(self, grid: AnyGrid) -> bool:
        """On the sphere that is the dipole, which is always removed."""
        return self.options.detrend == "linear" and isinstance(grid, Grid)

    def _templates(self, box: Box | None, grid: AnyGrid, frame: Frame) -> np.ndarray:
        """Each plane is a template. For polarisation, a file of as many planes as components is one."""
        templates = []
        for image in self.templates:
            planes = image.read(box=box).astype(float).reshape(-1, *grid.shape)
            if len(planes) == len(self.components):
                templates.append(frame.turned(planes))
            else:
                templates.extend(np.repeat(frame.flipped(planes)[:, None], len(self.components), 1))
        if self._removes_a_plane(grid):
            ramps = np.meshgrid(*(np.linspace(-1, 1, size) for size in grid.shape), indexing="ij")
            templates.extend(np.multiply.outer(one, ramp) for one in np.eye(len(self.components)) for ramp in ramps)
        return np.array(templates)

    def _complete(self, pixels: Pixels, mask: np.ndarray, plane: int | None, box: Box | None) -> Patch:
        """The pixels of the whole map or of a box, with their holes, noise and templates."""
        maps, grid, frame = pixels
        variances = self._variances(plane, box, grid)
        mask = self._with_holes(mask, box)
        if variances is not None:
            known = np.isfinite(variances).all(0)
            if not known.any() and box is None:
                raise ValueError("the noise is nowhere positive and finite; check its file and --noise-kind.")
            mask = mask * frame.flipped(known)
            turned = frame.noise(dict(zip(self.components, np.where(known, variances, 0), strict=True)))
            variances = np.array(list(turned.values()))
        options = SharedOptions(
            beam=self.beam, noise=self._noise(pixels, mask, variances), pixel_window=self.options.pixel_window
        )
        if self.cut is not None:
            options["cut"] = self.cut
        if self.templates or self._removes_a_plane(grid):
            options["templates"] = self._templates(box, grid, frame)
        if frame.mirrored:
            note_mirrored()
        return Patch(maps, grid, mask, options)

    def read_whole(self, plane: int | None) -> Patch:
        check_size(self.grid, components=len(self.components))
        if self.grid.size > _LARGE_MAP and isinstance(self.grid, Grid) and self.grid.ndim == 2:
            say("a map this large takes long in one piece; --patch 512 would be lighter, and can resume.")
        patch = self.loader.read(plane, None, self.loader.mask(self.grid.shape, plane, None))
        if self.is_split:
            hint = " For Stokes maps, give --components." if len(self.components) == 1 else ""
            say(f"the {len(self.sky.layers)} maps are crossed as splits of one sky.{hint}")
        return patch


@contextlib.contextmanager
def open_inputs(options: MapOptions, like: Image | None = None) -> Iterator[Inputs]:
    with contextlib.ExitStack() as stack:
        yield Inputs(options, Opener(stack, options.decimal), like)
