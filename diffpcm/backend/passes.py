"""These operations let XLA pass over an array once, and in vector instructions, on a CPU.

`cpu/passes.py` says how. Without JAX's internals they are the plain operations that they stand for.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from diffpcm.backend.optional import has_internals
from diffpcm.core.tracing import Tree

# Up to so many rows are compared one after the other, in code that is written out.
MOST_COMPARED = 28


def in_one_pass(tree: Tree) -> Tree:
    """Return the same floating-point arrays, which must have one shape, computed together."""
    if not has_internals():
        return tree
    from diffpcm.backend.cpu import passes

    return passes.in_one_pass(tree)


def total(values: Float[Array, " rows *lanes"]) -> Float[Array, "*lanes"]:
    """Sum over the first axis."""
    if not has_internals():
        return jnp.sum(values, axis=0)
    from diffpcm.backend.cpu import passes

    return passes.total.bind(values)


def with_quick_sums(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Make a function sum by `total` where JAX has written the sums, as in a transpose.

    Before JAX 0.12 that gains nothing, and takes longer to compile.
    """
    if not has_internals() or jax.__version_info__ < (0, 12):
        return function
    from diffpcm.backend.cpu import sums

    return sums.with_quick_sums(function)


@jax.custom_jvp
def greatest(values: Float[Array, " rows *lanes"]) -> Float[Array, "*lanes"]:
    """Take the maximum over the first axis. Of equal entries, the first gives the derivative."""
    if not has_internals():
        return jnp.max(values, axis=0)
    from diffpcm.backend.cpu import passes

    return passes.greatest.bind(values)


@greatest.defjvp
def _greatest_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (values,), (changes,) = primals, tangents
    index = _first_greatest(lax.stop_gradient(values))
    chosen = lax.broadcasted_iota(jnp.int32, values.shape, 0) == index[None]
    return greatest(values), total(jnp.where(chosen, changes, 0))


def _first_greatest(values: Float[Array, " rows *lanes"]) -> Int[Array, "*lanes"]:
    if values.ndim == 1 or len(values) > MOST_COMPARED:
        return lax.argmax(values, 0, jnp.int32)
    # XLA would search each lane by itself.
    best, index = values[0], jnp.zeros(values.shape[1:], jnp.int32)
    for at in range(1, len(values)):
        is_better = values[at] > best
        best, index = jnp.where(is_better, values[at], best), jnp.where(is_better, at, index)
    return index
