"""Linear maps that a library applies on the host, as operations that JAX can compile, batch and differentiate."""

import abc
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxspec.runtime.execution.threads import in_threads
from jaxspec.runtime.types import Array


class Linear(abc.ABC):
    """A map between real arrays, in their own precision. It must be hashable. Further leading axes are a batch."""

    @property
    @abc.abstractmethod
    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Those of what it takes, and of what it gives."""

    @property
    def serial_work(self) -> int:
        """The size of one item's work, if that runs on a single core, so that threads may share a batch."""
        return 0

    @abc.abstractmethod
    def forward(self, values: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def backward(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `forward`."""

    def __call__(self, values: Array, *, transposed: bool = False) -> Array:
        if isinstance(values, jax.Array):
            return _LINEAR.bind(values, linear=self, transposed=transposed)
        return _apply(values, linear=self, transposed=transposed)


def _result_shape(shape: tuple[int, ...], linear: Linear, transposed: bool) -> tuple[int, ...]:
    taken, given = linear.shapes[::-1] if transposed else linear.shapes
    return (*shape[: -len(taken)], *given)


def _apply(values: Array, *, linear: Linear, transposed: bool) -> np.ndarray:
    items = np.asarray(values).reshape(-1, *linear.shapes[transposed])
    results = in_threads(linear.backward if transposed else linear.forward, list(items), linear.serial_work)
    stack = results[0] if len(results) == 1 else np.array(results)
    return stack.astype(values.dtype, copy=False).reshape(_result_shape(values.shape, linear, transposed))


def _words_of_result(values: Array, **parameters: Any) -> tuple[np.ndarray]:
    """As 32-bit words. JAX would round float64 to the precision of the thread in which the callback runs."""
    return (np.ascontiguousarray(_apply(values, **parameters))[..., None].view(np.uint32),)


def _callback(context: mlir.LoweringRuleContext, values: object, **parameters: Any) -> Any:
    callback = functools.partial(_words_of_result, **parameters)
    types: Any = context.avals_in, context.avals_out
    return mlir.emit_python_callback(context, callback, None, [cast(Any, values)], *types, has_side_effect=False)[0]


def _type_of_words(given: jax.core.ShapedArray, **parameters: Any) -> jax.core.ShapedArray:
    shape = (*_result_shape(given.shape, **parameters), given.dtype.itemsize // 4)
    return given.update(shape=shape, dtype=np.dtype(np.uint32), weak_type=False)


def _through_words(values: jax.Array, **parameters: Any) -> Array:
    words = _WORDS.bind(values, **parameters)
    return jax.lax.bitcast_convert_type(words[..., 0] if words.shape[-1] == 1 else words, values.dtype)


def _batched(arguments: tuple[Array], axes: tuple[int], **parameters: object) -> tuple[Array, int]:
    return _LINEAR.bind(jnp.moveaxis(arguments[0], axes[0], 0), **parameters), 0


def _transposed(change: Array, _: object, *, linear: Linear, transposed: bool) -> list[Array]:
    return [_LINEAR.bind(ad.instantiate_zeros(change), linear=linear, transposed=not transposed)]


_WORDS = Primitive("jaxspec_linear_on_host")
_WORDS.def_abstract_eval(_type_of_words)
mlir.register_lowering(_WORDS, _callback, cacheable=False)

_LINEAR = Primitive("jaxspec_linear")
_LINEAR.def_impl(lambda values, **parameters: jnp.asarray(_apply(values, **parameters)))
_LINEAR.def_abstract_eval(lambda given, **parameters: given.update(shape=_result_shape(given.shape, **parameters)))
mlir.register_lowering(_LINEAR, mlir.lower_fun(_through_words, multiple_results=False), cacheable=False)
batching.primitive_batchers[_LINEAR] = _batched
ad.deflinear2(_LINEAR, _transposed)
