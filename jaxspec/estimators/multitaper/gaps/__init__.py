"""Multitaper spectra of series with gaps, at the frequencies of a whole series.

`conditional` fills the gaps, given a spectrum. `model` finds that spectrum by iteration, with `smoothing`, and
`coherency` does so for two series together. `spectra` turns the filled series into results that count what is missing.
All of it runs on the host, one series at a time.
"""
