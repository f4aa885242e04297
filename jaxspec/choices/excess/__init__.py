"""Errors from the map itself.

A real field is louder in some places than in others, so its bandpowers rise and fall together, and by more than a
Gaussian field's. `local_power` measures that variation, `evidence` turns it into a covariance, and `sources` says if
one bright source is the cause. `errors` adds the outcome to a result.
"""
