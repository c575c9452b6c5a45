"""This module solves the tridiagonal systems of a one-dimensional mesh.

The matrix is held as its column sums and the sizes of its off-diagonals. Elimination then needs
no subtraction, so float32 keeps the tiny heat capacities of a long step at a low Biot number.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpcm.backend.devices import by_platform
from diffpcm.backend.passes import in_one_pass
from diffpcm.solver.nodes import Cells, shifted

Pair = tuple[Array, Array]

# With this many problems side by side, a GPU is kept busy by the sequential sweep. It launches each
# turn of a loop from the host, so there the sweep is written out, up to this many cells.
WIDE_BATCH = 1024
MOST_UNROLLED = 64
# On a CPU, a sweep of up to so many rows is written out, with so many in each pass over the lanes.
# Before JAX 0.12, that is slower than a loop.
MOST_WRITTEN_OUT = 28 if jax.__version_info__ >= (0, 12) else 0
ROWS_AT_ONCE = 2


class Tridiagonal(NamedTuple):
    """This is a tridiagonal matrix.

    A[i+1, i] = −outward[i] and A[i, i+1] = −inward[i]; the last entry of each is 0.
    """

    column_sum: Cells
    outward: Cells
    inward: Cells


def multiply(matrix: Tridiagonal, x: Cells) -> Cells:
    flow = matrix.outward * x - matrix.inward * shifted(x, -1)
    return matrix.column_sum * x + flow - shifted(flow, 1)


def thomas(
    matrix: Tridiagonal, right: Cells, transposed: bool = False, unroll: bool = False
) -> Cells:
    """Solve by the Thomas algorithm, one sweep out and one back.

    It is the least work, for CPUs and wide batches.
    """

    def eliminate(carry: Pair, row: tuple[Array, ...]) -> tuple[Pair, Pair]:
        column_sum, outward, inward, value = row
        # Grouped so that one addition and one division are all that wait for the row before.
        pivot = carry[0] + (column_sum + outward)
        passed = inward * (column_sum + carry[0]) / pivot
        inverse = 1 / pivot
        down, up = (inward, outward) if transposed else (outward, inward)
        value = (value + carry[1]) * inverse
        return (passed, down * value), (value, up * inverse)

    def substitute(beyond: Array, row: Pair) -> tuple[Array, Array]:
        value = row[0] + row[1] * beyond
        return value, value

    zero = jnp.zeros_like(right[0])
    _, rows = lax.scan(eliminate, (zero, zero), (*matrix, right), unroll=unroll)
    return lax.scan(substitute, zero, rows, reverse=True, unroll=unroll)[1]


def thomas_in_lanes(matrix: Tridiagonal, right: Cells, transposed: bool = False) -> Cells:
    """Do the same for a batch on a CPU, where a loop is quickest if it writes one array
    in place.
    """
    column_sum, outward, inward = matrix
    down, up = (inward, outward) if transposed else (outward, inward)
    last = len(right) - 1

    def row(values: Cells, index: Array) -> Array:
        return lax.dynamic_index_in_dim(values, index, 0, False, allow_negative_indices=False)

    def sweep(rule: Callable[[Cells, Array], Array], values: Cells, downwards: bool) -> Cells:
        def write(count: Array, values: Cells) -> Cells:
            index = count + 1 if downwards else last - 1 - count
            new = rule(values, index)
            return lax.dynamic_update_index_in_dim(
                values, new, index, 0, allow_negative_indices=False
            )

        return lax.fori_loop(0, last, write, values)

    def keep(kept: Cells, index: Array) -> Array:
        above = row(kept, index - 1)
        return row(kept, index) + row(inward, index - 1) * above / (above + row(outward, index - 1))

    def eliminate(values: Cells, index: Array) -> Array:
        return row(values, index) + row(down, index - 1) * row(inverse, index - 1) * row(
            values, index - 1
        )

    def substitute(values: Cells, index: Array) -> Array:
        return row(values, index) + row(up, index) * row(inverse, index) * row(values, index + 1)

    inverse = 1 / (sweep(keep, column_sum, True) + outward)
    return sweep(substitute, sweep(eliminate, right, True) * inverse, False)


def thomas_written_out(matrix: Tridiagonal, right: Cells, transposed: bool = False) -> Cells:
    """Do the same for a batch of short lines on a CPU, with no loop over the rows.

    XLA copies a row one number at a time whenever a loop indexes it.
    """
    matrix, right = in_one_pass((matrix, right))
    rows = list(zip(*matrix, right, strict=True))
    passed = handed = beyond = jnp.zeros_like(right[0])
    groups = []
    for first in range(0, len(rows), ROWS_AT_ONCE):
        group = []
        for column_sum, outward, inward, value in rows[first : first + ROWS_AT_ONCE]:
            kept = column_sum + passed
            inverse = 1 / (kept + outward)
            down, up = (inward, outward) if transposed else (outward, inward)
            value = (value + handed) * inverse
            passed, handed = inward * inverse * kept, down * value
            group.append((value, up * inverse))
        passed, handed, group = in_one_pass((passed, handed, group))
        groups.append(group)
    solution = []
    for group in reversed(groups):
        found = []
        for value, weight in reversed(group):
            beyond = value + weight * beyond
            found.append(beyond)
        solution += in_one_pass(found)
        beyond = solution[-1]
    return jnp.stack(solution[::-1])


def cyclic_reduction(matrix: Tridiagonal, right: Cells, transposed: bool = False) -> Cells:
    """Solve in log2(cells) parallel rounds, for one large problem on a GPU."""
    column_sum, outward, inward = matrix
    reach = 1
    while reach < len(right):
        inverse = 1 / (column_sum + outward + shifted(inward, reach))
        down, up = (inward, outward) if transposed else (outward, inward)
        scaled, kept = right * inverse, column_sum * inverse
        right = right + shifted(down * scaled, reach) + up * shifted(scaled, -reach)
        column_sum = column_sum + shifted(inward * kept, reach) + outward * shifted(kept, -reach)
        outward = outward * shifted(outward * inverse, -reach)
        inward = inward * shifted(inward * inverse, -reach)
        reach *= 2
    return right / column_sum


def solve_on_platform(
    matrix: Tridiagonal, right: Cells, transposed: bool = False, is_frequent: bool = False
) -> Cells:
    """Solve in the way that suits the device. Only a frequent solve repays being written out."""
    sweep = partial(thomas, transposed=transposed)
    parallel = partial(cyclic_reduction, transposed=transposed)
    if right[0].size >= WIDE_BATCH and len(right) <= MOST_UNROLLED:
        parallel = partial(sweep, unroll=True)
    if right.ndim > 1:
        is_written_out = is_frequent and len(right) <= MOST_WRITTEN_OUT
        sweep = partial(
            thomas_written_out if is_written_out else thomas_in_lanes, transposed=transposed
        )
    return by_platform(sweep, parallel, matrix, right)


def solve(matrix: Tridiagonal, right: Cells) -> Cells:
    """Make a solve that reverse mode transposes by one more sweep, with nothing stored."""

    def solver(transposed: bool) -> Callable[[object, Cells], Cells]:
        return lambda _, right: solve_on_platform(matrix, right, transposed)

    return lax.custom_linear_solve(partial(multiply, matrix), right, solver(False), solver(True))
