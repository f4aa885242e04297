"""Work on a batch that JAX transforms as a whole, so that it can choose last how to run.

`vmap` and `grad` rewrite a function after it has returned, and so undo a choice that it made inside: the devices among
which it dealt its items, or a stretch of float64 in a float32 program. Here `vmap` adds to the batch, a derivative is
the same kind of work with another function, and the choice is applied when the program is compiled. The price is that a
gradient repeats the function.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxspec.runtime.execution.precision import is_traced, x64_enabled
from jaxspec.runtime.types import Array

# Stacks function(shared, *item) over the first axis of the items.
Mapper: TypeAlias = Callable[[Callable[..., Any], Any, tuple[Array, ...]], Any]


class _Work(NamedTuple):
    function: Callable[..., Sequence[Array]]  # of the arguments of one item
    is_item: tuple[bool, ...]  # for each argument, whether its first axis is the batch, as that of every result is
    mapper: Mapper
    has_float64: bool


def _replaced(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(place, value) for place, value in enumerate(values)]


def _run(*arguments: Array, work: _Work) -> Sequence[Array]:
    places = [place for place, is_item in enumerate(work.is_item) if is_item]

    def of_item(shared: list[Array | None], *item: Array) -> Sequence[Array]:
        return work.function(*_replaced(shared, places, item))

    with jax.enable_x64(work.has_float64):
        return work.mapper(
            of_item, _replaced(arguments, places, [None] * len(places)), tuple(arguments[n] for n in places)
        )


def _lowered(context: mlir.LoweringRuleContext, *arguments: Any, work: _Work) -> Any:
    with jax.enable_x64(work.has_float64):
        return mlir.lower_fun(_run)(context, *arguments, work=work)


def _types(*given: jax.core.ShapedArray, work: _Work) -> list[jax.core.ShapedArray]:
    batch = given[work.is_item.index(True)]
    one = [
        jax.ShapeDtypeStruct(own.shape[is_item:], own.dtype) for own, is_item in zip(given, work.is_item, strict=True)
    ]
    with jax.enable_x64(work.has_float64):
        results = jax.eval_shape(work.function, *one)
    return [batch.update(shape=(batch.shape[0], *own.shape), dtype=own.dtype, weak_type=False) for own in results]


def _batched(arguments: Sequence[Array], axes: Sequence[int | None], *, work: _Work) -> tuple[list[Array], list[int]]:
    size = next(own.shape[axis] for own, axis in zip(arguments, axes, strict=True) if axis is not None)
    fronted = [
        own[None] if axis is None else jnp.moveaxis(own, axis, 0) for own, axis in zip(arguments, axes, strict=True)
    ]
    count = fronted[work.is_item.index(True)].shape[1]

    def merged(values: Array) -> Array:
        return jnp.broadcast_to(values, (size, count, *values.shape[2:])).reshape(size * count, *values.shape[2:])

    is_item = tuple(was or axis is not None for was, axis in zip(work.is_item, axes, strict=True))
    each = zip(fronted, work.is_item, is_item, strict=True)
    joined = [merged(own if was else own[:, None]) if now else own[0] for own, was, now in each]
    results = _DEFERRED.bind(*joined, work=work._replace(is_item=is_item))
    return [own.reshape(size, count, *own.shape[1:]) for own in results], [0] * len(results)


def _derivative(primals: Sequence[Array], tangents: Sequence[Any], *, work: _Work) -> tuple[list[Array], list[Any]]:
    results = _DEFERRED.bind(*primals, work=work)
    moving = [place for place, own in enumerate(tangents) if not isinstance(own, ad.Zero)]
    floats = [place for place, own in enumerate(results) if jnp.issubdtype(own.dtype, jnp.inexact)]

    def changes(*arguments: Array) -> list[Array]:
        at = arguments[: len(work.is_item)]

        def moved(*values: Array) -> list[Array]:
            found = work.function(*_replaced(at, moving, values))
            return [found[place] for place in floats]

        return jax.jvp(moved, tuple(at[place] for place in moving), arguments[len(at) :])[1]

    linear = work._replace(function=changes, is_item=(*work.is_item, *(work.is_item[place] for place in moving)))
    found = _DEFERRED.bind(*primals, *(tangents[place] for place in moving), work=linear)
    return results, _replaced([ad.Zero(jax.typeof(own).to_tangent_aval()) for own in results], floats, found)


def _transposed(changes: Sequence[Any], *arguments: Any, work: _Work) -> list[Array | None]:
    unknown = [place for place, own in enumerate(arguments) if ad.is_undefined_primal(own)]
    known = [place for place in range(len(arguments)) if place not in unknown]
    types = [(arguments[place].aval.shape[work.is_item[place] :], arguments[place].aval.dtype) for place in unknown]
    nothing = [None] * len(arguments)

    def pulled_back(*values: Array) -> list[Array]:
        at = _replaced(nothing, known, values[: len(known)])
        zeros = [jnp.zeros(*own) for own in types]
        pull = jax.vjp(lambda inputs: list(work.function(*_replaced(at, unknown, inputs))), zeros)[1]
        return pull(list(values[len(known) :]))[0]

    is_item = (*(work.is_item[place] for place in known), *[True] * len(changes))
    given = *(arguments[place] for place in known), *map(ad.instantiate_zeros, changes)
    found = _DEFERRED.bind(*given, work=work._replace(function=pulled_back, is_item=is_item))
    totals = [own if work.is_item[place] else own.sum(0) for place, own in zip(unknown, found, strict=True)]
    return _replaced(nothing, unknown, totals)


_DEFERRED = Primitive("jaxspec_deferred")
_DEFERRED.multiple_results = True
_DEFERRED.def_impl(_run)
_DEFERRED.def_abstract_eval(_types)
mlir.register_lowering(_DEFERRED, _lowered, cacheable=False)
batching.primitive_batchers[_DEFERRED] = _batched
ad.primitive_jvps[_DEFERRED] = _derivative
ad.primitive_transposes[_DEFERRED] = _transposed


def deferred(
    mapper: Mapper, function: Callable[..., Any], shared: Any, items: Sequence[Array], *, in_float64: bool = False
) -> Any:
    """`mapper(function, shared, items)`. The function must close over nothing that is traced."""
    leaves, structure = jax.tree.flatten(shared)
    count = len(leaves)
    structures = []

    def flat(*arguments: Array) -> list[Array]:
        results, found = jax.tree.flatten(
            function(jax.tree.unflatten(structure, arguments[:count]), *arguments[count:])
        )
        structures.append(found)
        return results

    work = _Work(flat, (False,) * count + (True,) * len(items), mapper, in_float64 or x64_enabled())
    results = _DEFERRED.bind(*leaves, *items, work=work)
    return jax.tree.unflatten(structures[0], results)


def vectorised(function: Callable[..., Any], shared: Any, items: tuple[Array, ...]) -> Any:
    return jax.vmap(functools.partial(function, shared))(*items)


def through_float64(evaluate: Callable[[], Array]) -> Array:
    """The float32 result of a function that works in float64. It must close over something that is traced."""
    with jax.enable_x64(True):
        program = jax.make_jaxpr(lambda: evaluate().astype(jnp.float32))()
    traced = [place for place, own in enumerate(program.consts) if is_traced(own)]
    constants = _replaced(program.consts, traced, [None] * len(traced))
    jaxpr = program.jaxpr

    def run(_: None, *values: Array) -> Array:
        return jax.core.eval_jaxpr(jaxpr, _replaced(constants, traced, values))[0]

    return deferred(vectorised, run, None, [program.consts[place][None] for place in traced], in_float64=True)[0]
