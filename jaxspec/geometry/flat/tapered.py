"""Products of Fourier modes, summed over many tapers."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec.geometry.base import Product
from jaxspec.geometry.bins import Binning
from jaxspec.geometry.flat.aperture import Aperture
from jaxspec.runtime.numerics import lookup, mean_product, real_product
from jaxspec.runtime.types import Array


class Term(NamedTuple):
    """One plane of products. Components are numbered through all the maps."""

    pairs: list[tuple[int, int]]  # of components; the plane is the mean of their products
    weights: Array  # [taper, slot]


def tapered_products(
    sides: Sequence[tuple[Aperture, Array]],
    terms: Sequence[Term],
    binning: Binning,
    reach: int,
    product: Product = real_product,
    stores: bool = False,
) -> Array:
    """[term, *native modes], for maps that each come with their aperture. The templates are left in.

    Each map is transformed once for each taper. `reach` is as in `Form`. A single derivative is quicker if it
    transforms again, and many at the same maps are if it `stores` the modes.
    """
    index = binning.index
    first, example = sides[0]

    def under_first_taper() -> list[Array]:
        axes = tuple(range(1, example.ndim))
        modes = [own for aperture, maps in sides for own in jnp.fft.rfftn(maps * aperture.taper(0), axes=axes)]
        return [mean_product(product, modes, term.pairs) for term in terms]

    if first.count == 1:  # the weight is then the same in every slot
        return jnp.stack([plane * term.weights[0, 0] for plane, term in zip(under_first_taper(), terms, strict=True)])

    near = jnp.moveaxis(index[..., :reach], -1, 0)
    tables = jnp.stack([term.weights for term in terms]).reshape(len(terms), -1, first.counts[-1], binning.slots)

    def add_group(total: jax.Array, last: jax.Array) -> tuple[jax.Array, None]:
        by_side = [aperture.transform_group(maps * aperture.window, last, reach) for aperture, maps in sides]
        for taper, of_taper in enumerate(zip(*by_side, strict=True)):
            modes = [own for side in of_taper for own in side]
            planes = (mean_product(product, modes, term.pairs) for term in terms)
            total += jnp.stack([lookup(tables[n, taper, last], near) * plane for n, plane in enumerate(planes)])
        return total, None

    start = jnp.zeros_like(example, shape=(len(terms), *near.shape))  # under shard_map, it varies as the maps do
    planes = jnp.moveaxis(
        jax.lax.scan(add_group if stores else jax.checkpoint(add_group), start, jnp.arange(first.counts[-1]))[0], 1, -1
    )
    if reach == index.shape[-1]:
        return planes
    far = [
        plane[..., reach:] * lookup(term.weights[0], index[..., reach:])
        for plane, term in zip(under_first_taper(), terms, strict=True)
    ]
    return jnp.concatenate([planes, jnp.stack(far)], -1)
