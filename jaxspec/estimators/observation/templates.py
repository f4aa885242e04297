"""Maps of foregrounds or systematics, whose amplitudes are unknown and are projected out."""

import numpy as np

from jaxspec.fields.masks import is_missing
from jaxspec.runtime.arrays import concrete
from jaxspec.runtime.types import ArrayLike

# A template counts as a copy of earlier ones if it differs from them by less than this fraction of its amplitude.
# Copies in float32 differ by 1e-7.
_LEAST_NEW = 1e-6


def as_templates(templates: ArrayLike, shape: tuple[int, ...], components: int) -> np.ndarray:
    """[template, component or 1, *shape]. One map is one template."""
    maps = concrete(templates, "templates")
    leading = maps.shape[: -len(shape)]
    if maps.shape[len(leading) :] != shape or leading[1:] not in ((), (1,), (components,)):
        per_component = f" or (count, {components}, *grid.shape)" if components > 1 else ""
        raise ValueError(f"templates has shape {maps.shape}; it must be (count, *{shape}){per_component}.")
    return np.array(maps).reshape(leading[0] if leading else 1, leading[1] if leading[1:] else 1, *shape)


def _orthonormal_part(pixels: np.ndarray, basis: list[np.ndarray]) -> np.ndarray | None:
    """The part of a template that is orthogonal to the basis, with unit norm; None if there is none."""
    size = np.linalg.norm(pixels)
    for _ in range(2):  # the second pass removes what rounding left
        for vector in basis:
            pixels = pixels - (pixels @ vector) * vector
    return pixels / norm if (norm := np.linalg.norm(pixels)) > _LEAST_NEW * size else None


def template_basis(templates: np.ndarray, mask: np.ndarray, remove_mean: bool) -> np.ndarray | None:
    """Orthonormal maps [template, *shape] that span the planes of all the templates.

    Each plane of a polarised template is projected out of every component. That removes a few more modes than the
    template itself, but lets all the components share one projection.
    """
    seen = mask > 0
    basis = [np.full(seen.sum(), seen.sum() ** -0.5)] if remove_mean else []
    for number, planes in enumerate(templates):
        if is_missing(planes[:, seen]).any():
            raise ValueError(f"template {number} is NaN or infinite in unmasked pixels; mask them, or fill them in.")
        if not planes[:, seen].any():
            raise ValueError(f"template {number} is zero wherever the map is not masked; leave it out.")
        before = len(basis)
        for plane in planes[:, seen]:
            if (new := _orthonormal_part(plane - plane.mean() * remove_mean, basis)) is not None:
                basis.append(new)
        if len(basis) == before:
            raise ValueError(
                f"where the map is not masked, template {number} is a constant or a combination of the templates "
                "before it, so it adds nothing; leave it out."
            )
    if len(basis) > seen.sum() / 2:
        raise ValueError("the templates would remove more than half of the unmasked modes; use fewer.")
    maps = np.zeros((len(basis), *seen.shape))
    maps[:, seen] = np.reshape(basis, (-1, seen.sum())) * seen.sum() ** 0.5
    return maps[int(remove_mean) :] if len(templates) else None
