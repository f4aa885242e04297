"""The released path of a name that lives in `pseudo/isotropic.py`."""

from jaxspec.estimators.pseudo.isotropic import isotropic_coupling

__all__ = ["isotropic_coupling"]
