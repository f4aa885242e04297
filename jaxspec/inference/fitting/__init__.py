"""`fit`: a model of the spectrum, fitted to a result."""
