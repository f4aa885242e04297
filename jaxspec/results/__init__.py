"""Measured spectra as plain data. `record.Bandpowers` is what fits, likelihoods and exports read."""
