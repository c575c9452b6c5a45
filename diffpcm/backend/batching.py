"""This module makes a plain `jax.vmap` fast.

Kernels have nodes on the first axis, and may have a batch on the last. A GPU takes the whole batch
side by side in that layout. A CPU takes it in blocks that fill its vector lanes and fit its cache,
or, where a batch is narrow or a problem large, one problem at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from diffpcm.backend.devices import on_cpu
from diffpcm.backend.fusion import as_one_kernel, compiled_apart
from diffpcm.backend.sharding import on_each_device, with_usual_rules
from diffpcm.backend.transformations import with_derivatives_of
from diffpcm.core.tracing import Tree

Outputs = tuple[PyTree[Array], PyTree[Array]]
Kernel = Callable[[list[Array]], Outputs]

# Enough to fill a few vectors, and few enough for a block to stay in the cache. With a power of
# two, all arrays would compete for the same lines of it, at half the speed.
LANES = 56
# A narrower batch is quicker one by one than in a block that is mostly idle.
LEAST_IN_LANES = 32


class _Batch(NamedTuple):
    """This tells which leaves have how many rows.

    Those from `first_column` on are tangents or cotangents.
    """

    has_rows: list[bool]
    rows: int
    first_column: int
    fits_lanes: bool


def per_problem(function: Callable[..., Tree], like: Array) -> Callable[..., Tree]:
    """Map `function` over the batch, if `like`, one number per problem, has any."""
    for _ in range(jnp.ndim(like)):
        function = jax.vmap(function, in_axes=-1, out_axes=-1)
    return function


def batched(kernel: Callable[..., Outputs], fits_lanes: bool) -> Callable[..., Outputs]:
    """Wrap a kernel, so that any nesting of `vmap` becomes its batch.

    It takes two pytrees and returns two. The second of each is linear, like a column of a Jacobian,
    and the first output must not depend on it. A batch of columns alone shares the other work.
    The wrapper takes an `effort` first. A block lasts as long as its slowest problem, so those
    of a like effort go together.
    """

    def call(effort: Array, given: PyTree[Array], column: PyTree[Array]) -> Outputs:
        leaves, structure = jax.tree.flatten((effort, given, column))

        @with_usual_rules
        def flat_kernel(leaves: list[Array]) -> Outputs:
            return kernel(*jax.tree.unflatten(structure, leaves)[1:])

        single = _Batch([False] * len(leaves), 0, 1 + len(jax.tree.leaves(given)), fits_lanes)
        # The kernels give derivatives themselves, so only a second one takes the plain way.
        return with_derivatives_of(flat_kernel, _over_rows(flat_kernel, single))(leaves)

    return call


def _over_rows(kernel: Kernel, batch: _Batch) -> Kernel:
    @custom_vmap
    def run(leaves: list[Array]) -> Outputs:
        def work(leaves: list[Array]) -> Outputs:
            return (
                _solve_rows(kernel, leaves, batch) if batch.rows else as_one_kernel(kernel)(leaves)
            )

        return compiled_apart(lambda leaves: on_each_device(work, leaves, batch.has_rows))(leaves)

    @run.def_vmap
    def _(size: int, mapped: list[list[bool]], leaves: list[Array]) -> tuple[Outputs, PyTree[bool]]:
        only_columns = size > 0 and not any(mapped[0][: batch.first_column])
        if only_columns:
            outputs = _over_columns(kernel, batch, leaves, mapped[0])
        elif size:
            outputs = _over_more_rows(kernel, batch, leaves, mapped[0], size)
        else:
            shapes = jax.eval_shape(run, list(map(_row_of, leaves, mapped[0])))
            outputs = jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape), leaf.dtype), shapes)
        first = jax.tree.map(lambda _: not only_columns, outputs[0])
        return outputs, (first, jax.tree.map(lambda _: True, outputs[1]))

    return run


def _row_of(leaf: Array, is_mapped: bool) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[is_mapped:], leaf.dtype)


def _over_columns(
    kernel: Kernel, batch: _Batch, leaves: list[Array], mapped: list[bool]
) -> Outputs:
    wider = jax.vmap(kernel, ([0 if is_mapped else None for is_mapped in mapped],), (None, 0))
    flags = zip(leaves, mapped, batch.has_rows, strict=True)
    leaves = [leaf.swapaxes(0, 1) if outer and inner else leaf for leaf, outer, inner in flags]
    common, columns = _over_rows(wider, batch._replace(fits_lanes=False))(leaves)
    return common, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1) if batch.rows else leaf, columns)


def _over_more_rows(
    kernel: Kernel, batch: _Batch, leaves: list[Array], mapped: list[bool], size: int
) -> Outputs:
    grid, rows = ((size, batch.rows), size * batch.rows) if batch.rows else ((size,), size)

    def merge(leaf: Array, outer: bool, inner: bool) -> Array:
        if not (outer or inner):
            return leaf
        leaf = leaf if outer else leaf[None]
        leaf = leaf if inner or not batch.rows else leaf[:, None]
        tail = leaf.shape[len(grid) :]
        return jnp.broadcast_to(leaf, grid + tail).reshape(rows, *tail)

    has_rows = [outer or inner for outer, inner in zip(mapped, batch.has_rows, strict=True)]
    run = _over_rows(kernel, batch._replace(has_rows=has_rows, rows=rows))
    outputs = run(list(map(merge, leaves, mapped, batch.has_rows)))
    return jax.tree.map(lambda leaf: leaf.reshape(grid + leaf.shape[1:]), outputs)


def _solve_rows(kernel: Kernel, leaves: list[Array], batch: _Batch) -> Outputs:
    # Of this device, which may have only a share of the batch.
    rows = len(leaves[batch.has_rows.index(True)])
    if not on_cpu():
        return _side_by_side(kernel, leaves, batch.has_rows, rows)
    if batch.fits_lanes and rows >= LEAST_IN_LANES:
        return _in_blocks(kernel, leaves, batch.has_rows, rows)
    return as_one_kernel(lambda leaves: _one_by_one(kernel, leaves, batch.has_rows))(leaves)


def _one_by_one(kernel: Kernel, leaves: list[Array], has_rows: list[bool]) -> Outputs:
    def solve_row(row: list[Array | None]) -> Outputs:
        pairs = zip(row, leaves, strict=True)
        return kernel([shared if batched is None else batched for batched, shared in pairs])

    pairs = zip(leaves, has_rows, strict=True)
    return lax.map(solve_row, [leaf if is_batched else None for leaf, is_batched in pairs])


def _side_by_side(kernel: Kernel, leaves: list[Array], has_rows: list[bool], rows: int) -> Outputs:
    inputs = [
        jnp.moveaxis(leaf, 0, -1)
        if is_batched
        else jnp.broadcast_to(leaf[..., None], (*leaf.shape, rows))
        for leaf, is_batched in zip(leaves, has_rows, strict=True)
    ]
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), kernel(inputs))


def _in_blocks(kernel: Kernel, leaves: list[Array], has_rows: list[bool], rows: int) -> Outputs:
    blocks = -(-rows // LANES)
    order = jnp.argsort(jnp.broadcast_to(leaves[0], rows))
    # Spare lanes repeat the easiest problem.
    places = jnp.pad(order, (blocks * LANES - rows, 0), "edge").reshape(blocks, LANES)

    def solve_block(chosen: Array) -> Outputs:
        pairs = zip(leaves, has_rows, strict=True)
        block = [leaf[chosen] if is_batched else leaf for leaf, is_batched in pairs]
        return _side_by_side(as_one_kernel(kernel), block, has_rows, LANES)

    back = jnp.argsort(order) + (blocks * LANES - rows)
    outputs = lax.map(solve_block, places)
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * LANES, *leaf.shape[2:])[back], outputs)
