"""Every spectrum between several maps, by the pseudo method with one window for each map.

Each map has a `Plan` of its own, for its own spectra. `crosses` plans those between two maps, `plan` holds them all,
and `meter` measures maps. `covariance` takes the closed form of `formula`, and `draws` where that fails.
"""
