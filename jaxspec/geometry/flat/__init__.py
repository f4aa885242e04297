"""A regular grid with one to three axes, and its Fourier modes. `plane.Plane` is its `Geometry`."""
