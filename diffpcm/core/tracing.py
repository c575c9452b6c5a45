"""This module has the types of numbers, and the helpers for numbers that JAX may be tracing."""

from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

Scalar = float | Float[Array, ""]
Vector = Float[Array, " points"] | Float[np.ndarray, " points"]
Flag = Bool[Array, ""]
# One number or many, concrete or traced; and the result of comparing them.
Numeric = float | Float[Array, "..."] | Float[np.ndarray, "..."]
Condition = bool | Bool[Array, "..."] | Bool[np.ndarray, "..."]
Tree = TypeVar("Tree")


def is_traced(tree: object) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def numpy_for(*values: object) -> ModuleType:
    """Choose NumPy for plain numbers, since JAX would compile each small operation by itself."""
    return jnp if is_traced(values) else np


def concrete(tree: Tree) -> Tree:
    """Drop a tree's derivatives, and make NumPy arrays of it where nothing is traced."""
    return lax.stop_gradient(tree) if is_traced(tree) else jax.tree.map(np.asarray, tree)


def without_derivatives(tree: Tree) -> Tree:
    """Stop the derivatives of a tree.

    Unlike `stop_gradient`, this leaves concrete numbers concrete under `jit`.
    """
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
