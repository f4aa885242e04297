"""What the differences of splits show of the noise, beyond its mean spectrum.

The noise is taken as a product: its spectrum, a matrix between T, Q and U that varies from place to place, and a
pattern over the modes. The trace of that matrix is the *depth*, which is a part of the model. The rest averages out of
any product of the noise with the sky, and so adds only to the variance of its products with itself.
"""
