"""Every spectrum between several maps, by the pseudo method with one window for each map.

Each map has a `Plan` of its own, for its own spectra. `crosses` plans those between two maps, `plan` holds them all, and
`meter` measures maps. `covariance` joins the closed form of `formula` with the `draws` that replace it where it fails.
"""
