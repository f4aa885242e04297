"""Differentiable power spectra of finite, masked patches.

Names are imported on first use, so that `jaxspec --help` answers without starting JAX.
"""

__version__ = "1.0.0"
