"""This module chooses the floating type of a problem, and gives it to every number."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from diffpcm.core.component import is_number
from diffpcm.core.pytrees import is_integer_array, with_array_leaves
from diffpcm.core.tracing import Tree


def common_precision(tree: Tree) -> Tree:
    """Give every number one floating type, so that new values never cause a recompilation."""
    if not all(map(is_number, jax.tree.leaves(tree))):
        # `equinox.tree_at` can put a network into a surface without constructing it again.
        tree = with_array_leaves(tree)  # type: ignore[assignment]
    return in_precision(tree, precision_of(tree))


def precision_of(tree: object) -> np.dtype:
    """Find the floating type that the numbers of a tree are computed in."""
    kinds = [
        jax.dtypes.canonicalize_dtype(leaf.dtype)
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    return jnp.result_type(jnp.float32, *kinds) if kinds else jnp.result_type(float)


def in_precision(tree: Tree, dtype: DTypeLike) -> Tree:
    """Give every number this floating type. An array of indices or flags stays as it is."""

    def cast(leaf: Array) -> Array | np.ndarray:
        if type(leaf) is float:
            return np.asarray(leaf, dtype)
        if is_integer_array(leaf):
            return leaf
        return jnp.asarray(leaf, dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)

    return jax.tree.map(cast, tree)
