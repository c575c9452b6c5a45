"""These are the preconditioners of a grid in two or three dimensions.

On a CPU it is an incomplete LU factorisation that keeps the column sums (Gustafsson, 1978). It
therefore moves a piece of metal as a whole, which is what other simple methods are slowest to do.

A result has a margin of zeros, one layer of the grid thick, at each end. A node's neighbours are
then plain slices of it. XLA vectorises those, where it would test every index of a shifted array.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffpcm.backend.passes import in_one_pass
from diffpcm.backend.sharding import varying
from diffpcm.solver.linear.stencil import Stencil
from diffpcm.solver.nodes import Cells, added, strides

WithMargins = Float[Array, " nodes_and_margins *batch"]
Preconditioner = Callable[[Cells], WithMargins]


def within(values: WithMargins, shape: tuple[int, ...], by: int = 0) -> Cells:
    """Give values[i + by] for each node i."""
    margin = strides(shape)[0]
    return values[margin + by : len(values) - margin + by]


def _entry(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, 0, False, allow_negative_indices=False)


def _sweep(
    right: Cells | WithMargins,
    links: Sequence[Cells],
    matrix: Stencil,
    *,
    backwards: bool = False,
    rule: Callable[[Array, Array], Array] = lambda gathered, _: gathered,
) -> WithMargins:
    """Visit the nodes in order, in one flat loop.

    Each node adds to its entry of `right` the results of the neighbours before it, times their
    `links`. From that sum and the node's index, `rule` gives its own result.
    """
    steps, count = strides(matrix.shape), len(links[0])
    visits = count if matrix.extent is None else matrix.extent.max().astype(jnp.int32)
    margin, way = steps[0], 1 if backwards else -1
    first = (len(right) - count) // 2

    def visit(turn: Array, carry: tuple[WithMargins, Array]) -> tuple[WithMargins, Array]:
        (results, last), node = carry, visits - 1 - turn if backwards else turn
        gathered = _entry(right, node + first)
        for link, step in zip(links[:-1], steps, strict=False):
            gathered += _entry(link, node) * _entry(results, node + (margin + way * step))
        # The nearest neighbour is added last, since nothing else has to wait for it.
        last = rule(gathered + _entry(links[-1], node) * last, node)
        write = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
        return write(results, last, node + margin), last

    empty = jnp.zeros((count + 2 * margin, *right.shape[1:]), right.dtype)
    start = varying(((empty, empty[0]), right, links))[0]
    # Unrolled, the loop would copy its results in every turn.
    return lax.fori_loop(0, visits, visit, start)[0]


def _inverse_pivots(matrix: Stencil) -> Cells:
    """Find the inverse pivots of the incomplete LU factorisation.

    No subtraction is needed, so float32 keeps the small heat capacities of a long step.
    """
    steps, leaving = strides(matrix.shape), added(matrix.outward)
    arriving = matrix.arriving(matrix.inward)

    def kept_share(kept: Array, node: Array) -> Array:
        return kept / (kept + _entry(leaving, node))

    shares = _sweep(matrix.column_sum, arriving, matrix, rule=kept_share)
    pairs = zip(arriving, steps, strict=True)
    handed = (link * within(shares, matrix.shape, -step) for link, step in pairs)
    return 1 / added([matrix.column_sum, leaving, *handed])


def incomplete_lu(matrix: Stencil, transposed: bool) -> Preconditioner:
    inverse = _inverse_pivots(matrix)
    down, up = (matrix.inward, matrix.outward) if transposed else (matrix.outward, matrix.inward)
    scaled = ([link * inverse for link in links] for links in (matrix.arriving(down), up))
    lower, upper = in_one_pass(tuple(scaled))

    def apply(right: Cells) -> WithMargins:
        half = _sweep(right * inverse, lower, matrix)
        return _sweep(half, upper, matrix, backwards=True)

    return apply


def jacobi(matrix: Stencil, transposed: bool) -> Preconditioner:
    """Precondition by the diagonal.

    This is for a GPU, where a sweep would launch a kernel for every node.
    """
    diagonal = added([matrix.column_sum, *matrix.outward, *matrix.arriving(matrix.inward)])
    margins = [(strides(matrix.shape)[0],) * 2] + [(0, 0)] * (diagonal.ndim - 1)
    return lambda right: jnp.pad(right / diagonal, margins)
