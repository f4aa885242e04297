"""Functions that are written once, and run either on the host or in JAX.

Planning is done once for each mask, so compiling it would cost more than running it. With concrete input a `portable`
function therefore runs in NumPy and SciPy, where it can also skip the parts of a transform that are known to be zero.
With traced input the same code is jitted, and can be differentiated.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from jaxspec.runtime.arrays import namespace
from jaxspec.runtime.execution.precision import is_traced
from jaxspec.runtime.execution.threads import cores_for_ffts, in_threads
from jaxspec.runtime.pytree import Tree
from jaxspec.runtime.types import Array

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_host(tree: Tree) -> Tree:
    """With NumPy arrays in place of JAX's."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def _is_offloaded(arguments: object) -> bool:
    nodes = jax.tree.leaves(arguments, lambda node: hasattr(node, "is_offloaded"))
    return any(getattr(node, "is_offloaded", False) for node in nodes)


def portable(*static: str, heavy: bool = False) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Like `jax.jit` with these `static` arguments, except that concrete input is worked on by NumPy.

    A `heavy` function is compiled even so if a geometry among its arguments `is_offloaded`. It still returns
    NumPy's arrays.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        compiled = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            if is_traced(args, kwargs):
                return compiled(*args, **kwargs)
            if heavy and _is_offloaded((args, kwargs)):
                with jax.enable_x64(True):  # each thread has its own mode
                    return jax.tree.map(np.array, compiled(*args, **kwargs))
            args, kwargs = on_host((args, kwargs))
            with cores_for_ffts(), np.errstate(all="ignore"):  # JAX does not warn of overflow either
                return function(*args, **kwargs)

        return run

    return decorate


def quickly_compiled(function: Callable[Arguments, Result], *static: int) -> Callable[Arguments, Result]:
    """For short work on concrete arrays, where the compiler's last optimisations cost more time than they save."""
    return jax.jit(function, static_argnums=static, compiler_options={"xla_backend_optimization_level": 1})


def fft_for(*arrays: Array) -> ModuleType:
    """`scipy.fft` for NumPy arrays, and else `jax.numpy.fft`. Pass their arguments by position."""
    return scipy.fft if namespace(*arrays) is np else jnp.fft


def as_complex(real: Array, imag: Array) -> Array:
    if namespace(real, imag) is not np:
        return jax.lax.complex(real, imag)
    values = np.array(real, np.result_type(real, 1j))
    values.imag = imag
    return values


def total_of(function: Callable[[Array | int], Array], count: int, like: Array) -> Array:
    """The sum of `function` over 0 .. count - 1: a loop on the host, and a scan if `like` is one of JAX's arrays.

    Under `shard_map`, that array must differ between the devices if the result does.
    """
    if count == 1 or namespace(like) is np:
        return functools.reduce(lambda total, number: total + function(number), range(1, count), function(0))

    @jax.checkpoint
    def add(total: Array, number: Array) -> tuple[Array, None]:
        return total + function(number), None

    numbers = jnp.arange(count)
    result = jax.eval_shape(function, numbers[0])
    return jax.lax.scan(add, jnp.zeros_like(like, result.dtype, result.shape), numbers)[0]


def stack_of(function: Callable[[Any], Array], count: int, like: Array, pixels: int = 0) -> Array:
    """As `total_of`, but stacked. On the host, work on enough `pixels` is shared among threads."""
    if namespace(like) is np:
        return np.stack(in_threads(function, range(count), pixels))
    return jax.lax.map(jax.checkpoint(function), jnp.arange(count))


def only_if(flag: Array, function: Callable[[], Array], zeros: Array) -> Array:
    """The function's value if the flag is set, and else `zeros`, without the work."""
    if is_traced(flag):
        return jax.lax.cond(flag, function, lambda: zeros)
    return function() if flag else zeros
