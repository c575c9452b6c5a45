"""This module finds the fixed point of a contraction by Anderson acceleration.

Each iterate is the combination of the last few whose residual would be least if the map were
linear. On a linear map that is as good as GMRES, and it needs no derivative on any other.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from diffpcm.backend.sharding import varying
from diffpcm.core.tracing import Flag, Tree

Vector = Float[Array, " size"]
Rows = Float[Array, "depth size"]

# A difference is left out if newer ones explain all but this share of it.
LEAST_NEW_SHARE = 1e-3


class Search(NamedTuple, Generic[Tree]):
    """This is an iterate, with what the last evaluation has `found` beside its residual.

    Attributes:
        last_move, last_residual: the move that led to `x`, and the residual before it.
        moves, changes: the earlier moves and the changes of the residual, the newest first.
        error: an estimate of that of the iterate before `x`.
    """

    x: Vector
    found: Tree
    last_move: Vector
    last_residual: Vector
    moves: Rows
    changes: Rows
    error: Float[Array, ""]
    taken: Int[Array, ""]


def fixed_point(
    residual_of: Callable[[Vector, Tree], tuple[Vector, Tree]],
    start: tuple[Vector, Tree],
    is_done: Callable[[Search[Tree]], Flag],
    depth: int,
    limited: Callable[[Search[Tree], Vector, Vector], Vector] = lambda _, move, __: move,
) -> Search[Tree]:
    """Iterate from the `start`, where the plain iteration would add each residual to its vector.

    `residual_of` also passes on whatever else it finds. `limited` may replace a move, given the
    residual too. The search stops once it `is_done`, or its error is NaN.
    """

    def iterate(search: Search[Tree]) -> Search[Tree]:
        residual, found = residual_of(search.x, search.found)
        change = jnp.where(search.taken > 0, residual - search.last_residual, 0)
        moves = jnp.vstack([search.last_move, search.moves[:-1]])
        changes = jnp.vstack([change, search.changes[:-1]])
        move = limited(search, _best_move(residual, moves, changes), residual)
        error = jnp.maximum(jnp.linalg.norm(move), jnp.linalg.norm(residual))
        return Search(
            search.x + move, found, move, residual, moves, changes, error, search.taken + 1
        )

    def goes_on(search: Search[Tree]) -> Flag:
        return (search.taken == 0) | ~(is_done(search) | jnp.isnan(search.error))

    x, found = start
    zero, rows = jnp.zeros_like(x), jnp.zeros((depth, len(x)), x.dtype)
    first = Search(x, found, zero, zero, rows, rows, zero[0], jnp.int32(0))
    return lax.while_loop(goes_on, iterate, varying(first))


def _best_move(residual: Vector, moves: Rows, changes: Rows) -> Vector:
    """Solve the least squares by modified Gram-Schmidt."""
    sizes, index = jnp.sum(changes**2, axis=1), jnp.arange(len(changes))

    def project(row: Array, carry: tuple[Rows, Rows, Vector, Vector]) -> tuple[Array, ...]:
        moves, changes, left, move = carry
        size = jnp.sum(changes[row] ** 2)
        is_new = size > LEAST_NEW_SHARE**2 * sizes[row]
        dual = jnp.where(is_new, changes[row] / jnp.where(is_new, size, 1), 0)
        shares = jnp.where(index > row, jnp.sum(changes * dual, axis=1), 0)[:, None]
        share = jnp.sum(left * dual)
        older = moves - shares * moves[row], changes - shares * changes[row]
        return *older, left - share * changes[row], move - share * moves[row]

    *_, left, move = lax.fori_loop(
        0, len(changes), project, (moves, changes, residual, 0 * residual)
    )
    return move + left
