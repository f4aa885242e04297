"""Tables of theory spectra and of beams."""

from jaxspec.io.theory.beams import read_beam
from jaxspec.io.theory.spectra import read_spectrum

__all__ = ["read_beam", "read_spectrum"]
