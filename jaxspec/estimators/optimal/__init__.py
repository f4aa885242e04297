"""Inverse-covariance weights, from a prewhitening stencil that adapts to the mask (Vecchia 1988).

Each pixel is predicted from its nearest earlier `neighbours`, and the residual is divided by its standard
deviation. That is a sparse triangular matrix G (`whitening`), and W = G'G is close to the inverse of the
covariance C. The sums are the power of W d in each slot (`form`), and their expectation is a trace, which is taken
with random probes (`traces`).
"""
