"""From images in files to maps: their pixel size, Stokes parameters, sign conventions and noise."""

from jaxspec.fields.maps import Map
from jaxspec.io.maps.read import read_map

__all__ = ["Map", "read_map"]
