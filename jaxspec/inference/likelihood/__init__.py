"""Likelihoods of a model spectrum, given bandpowers, Fourier modes or pixels."""
