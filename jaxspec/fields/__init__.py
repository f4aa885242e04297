"""Fields and their Fourier modes: grids, bins, spectra, masks and simulation."""
