"""From images in files to maps: their pixel size, Stokes parameters, sign conventions and noise."""
