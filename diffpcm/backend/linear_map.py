"""This module makes a linear function whose transpose is given, since JAX cannot transpose a
`while_loop`.

`jax.custom_derivatives.linear_call` does the same, but cannot be batched.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from diffpcm.backend.optional import has_internals
from diffpcm.core.tracing import Tree

Pair = tuple[PyTree[Array], PyTree[Array]]


def linear_map(
    apply: Callable[[PyTree[Array], PyTree[Array]], Tree],
    transpose: Callable[[PyTree[Array], Tree], PyTree[Array]],
    plain: Callable[[PyTree[Array], PyTree[Array]], Tree],
    fixed: PyTree[Array],
    vector: PyTree[Array],
    like: Tree,
) -> Tree:
    """Return `apply(fixed, vector)`, which has the shapes of `like`.

    `plain` is the same function in a form that JAX can differentiate in any way by itself.
    `transpose` may be given None for a cotangent that is known to be zero.
    """
    if has_internals():
        from diffpcm.backend.linear_primitive import bound

        return bound(apply, transpose, plain, fixed, vector, like)

    # The public way is a linear solve: x = vector and y − A x = 0. It takes far longer to trace.
    def multiply(pair: Pair) -> Pair:
        return pair[0], jax.tree.map(jnp.subtract, pair[1], plain(fixed, pair[0]))

    def solve(_: object, right: Pair) -> Pair:
        return right[0], jax.tree.map(jnp.add, right[1], apply(fixed, right[0]))

    def solve_transposed(_: object, right: Pair) -> Pair:
        return jax.tree.map(jnp.add, right[0], transpose(fixed, right[1])), right[1]

    # JAX transposes a solve only if all of its right side depends on the vector, so zeros must too.
    zero = sum(leaf.ravel()[:0].sum() for leaf in jax.tree.leaves(vector))
    right = jax.tree.map(lambda leaf: leaf + zero, (vector, jax.tree.map(jnp.zeros_like, like)))
    return lax.custom_linear_solve(multiply, right, solve, solve_transposed)[1]
