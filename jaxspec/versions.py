"""Releases of jaxlib whose compiler is faulty. pyproject.toml excludes the same ones, and gives the reports."""

import warnings

import jaxlib.version

FAULTY_JAXLIB = {
    "0.10.2": "can give wrong results in silence, or crash",
    "0.11.0": "can crash or hang",
}


def warn_of_faulty_jaxlib() -> None:
    """Another package's requirements, or `pip install --no-deps`, can install one in spite of the exclusion."""
    version = jaxlib.version.__version__
    if version in FAULTY_JAXLIB:
        excluded = ",".join(f"!={faulty}" for faulty in FAULTY_JAXLIB)
        warnings.warn(
            f"jaxlib {version} miscompiles sums of products on a CPU, so jaxspec {FAULTY_JAXLIB[version]}. "
            f"Install another version: pip install 'jax>=0.10,{excluded}'",
            RuntimeWarning,
            stacklevel=3,
        )
