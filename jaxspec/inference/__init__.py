"""Choices made from data: the pilot spectrum, tuning, likelihoods and `estimate`."""
