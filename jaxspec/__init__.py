"""Differentiable power spectra of finite, masked patches.

`__init__.pyi` lists the public names. Each is imported on first use, so that `jaxspec --help` needs no JAX.
"""

import lazy_loader

from jaxspec import versions as _versions

__version__ = "1.4.0"

_versions.warn_of_faulty_jaxlib()

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "plot"]
