"""Multitaper spectra of maps and series, mode by mode: not binned, and not decoupled."""
