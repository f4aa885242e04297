"""Multitaper spectra of maps and series, mode by mode: not binned, and not decoupled."""

from jaxspec.estimators.multitaper.maps import Multitaper, binned_dof, eigenspectra, multitaper

__all__ = ["Multitaper", "binned_dof", "eigenspectra", "multitaper"]
