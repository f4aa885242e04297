"""Pixels, their modes, and the transforms between them. `base.Geometry` is all that the engine knows of these."""
