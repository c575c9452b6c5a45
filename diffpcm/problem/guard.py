"""Keeps a failed row of a batch from passing as a number, or from touching the other rows."""

from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from diffpcm.problem.component import Flag, is_number, is_traced
from diffpcm.problem.pytrees import is_integer_array, with_array_leaves

Tree = TypeVar("Tree")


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
        if is_integer_array(leaf):
            return leaf
        return jnp.asarray(leaf, dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)

    return jax.tree.map(cast, tree)


def numpy_for(*values: object) -> ModuleType:
    """NumPy for plain numbers, since JAX would compile each small operation by itself."""
    return jnp if is_traced(values) else np


def concrete(tree: Tree) -> Tree:
    """Without derivatives, and as NumPy arrays where nothing is traced."""
    return lax.stop_gradient(tree) if is_traced(tree) else jax.tree.map(np.asarray, tree)


def without_derivatives(tree: Tree) -> Tree:
    """Unlike `stop_gradient`, this leaves concrete numbers concrete under `jit`."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def block_gradients(tree: Tree, keep: Flag) -> Tree:
    """Cut derivatives unless `keep`: a NaN times a zero cotangent would reach shared inputs."""
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, lax.stop_gradient(leaf)), tree)


def nan_if(failed: Flag, value: Array, inputs: PyTree[Array]) -> Array:
    """NaN for a failed solve, with NaN derivatives towards its `inputs` if it is used.

    A failure that the caller masks out leaves the gradient of a shared parameter alone.
    """
    witness = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(inputs))
    return jnp.where(failed, jnp.nan, value) + _nan_slope(failed, witness)


@jax.custom_jvp
def _nan_slope(failed: Flag, witness: Array) -> Array:
    return jnp.zeros_like(witness)


@_nan_slope.defjvp
def _nan_slope_rule(
    primals: tuple[Flag, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    failed, witness = primals

    def spoil(_: object, change: Array) -> Array:
        return jnp.where(failed & (change != 0), jnp.nan, jnp.zeros_like(change))

    # This is the one public way to run the same non-linear rule in forward and reverse mode.
    slope = lax.custom_linear_solve(lambda x: x, tangents[1], spoil, symmetric=True)
    return jnp.zeros_like(witness), slope
