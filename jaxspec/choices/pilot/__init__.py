"""The pilot: a smooth spectrum fitted to the data, which serves as the fiducial."""
