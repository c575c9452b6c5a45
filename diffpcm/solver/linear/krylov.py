"""This module does linear solves on a grid in two or three dimensions, by BiCGStab."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpcm.backend.devices import by_platform, on_cpu
from diffpcm.backend.fusion import as_one_kernel
from diffpcm.backend.passes import total
from diffpcm.backend.sharding import varying
from diffpcm.backend.transformations import row_by_row
from diffpcm.solver.linear.preconditioners import (
    Preconditioner,
    WithMargins,
    incomplete_lu,
    jacobi,
    within,
)
from diffpcm.solver.linear.stencil import Stencil
from diffpcm.solver.nodes import Cells, strides

# Derivatives are solved to this share of their size, or as far as the precision allows.
DERIVATIVE_TOLERANCE = 1e-7


class _Search(NamedTuple):
    x: WithMargins
    residual: WithMargins
    direction: WithMargins
    shadow: WithMargins
    rho: Array
    error: Array
    taken: Array


def _ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom != 0, top / jnp.where(bottom != 0, bottom, 1), 0)


def _product(matrix: Stencil, transposed: bool) -> Callable[[WithMargins], Cells]:
    """Make the same product as `Stencil.multiply`, for a vector with margins."""
    outward, inward = matrix.arriving(matrix.outward), matrix.arriving(matrix.inward)
    links = list(zip(matrix.outward, matrix.inward, outward, inward, strict=True))

    def multiply(vector: WithMargins) -> Cells:
        x = within(vector, matrix.shape)
        product = matrix.column_sum * x
        for (out, back, out_below, back_below), step in zip(
            links, strides(matrix.shape), strict=True
        ):
            below, above = (within(vector, matrix.shape, by) for by in (-step, step))
            if transposed:
                product += out * (x - above) - back_below * (below - x)
            else:
                product += (out * x - back * above) - (out_below * below - back_below * x)
        return product

    return multiply


def _bicgstab(
    matrix: Stencil,
    right: Cells,
    relative: Array,
    absolute: Array,
    *,
    prepare: Callable[[Stencil, bool], Preconditioner],
    transposed: bool,
) -> tuple[Cells, Array]:
    """Find the solution, and the rms of its preconditioned residual (van der Vorst, 1992)."""
    precondition, multiply = prepare(matrix, transposed), _product(matrix, transposed)
    nodes = len(right) if matrix.nodes is None else matrix.nodes
    first = precondition(right)
    # Scaled, or the squares could leave the range of float32.
    scale = total(jnp.abs(first)) / nodes
    first *= _ratio(jnp.ones_like(scale), scale)
    square = total(first**2)
    goal = jnp.maximum(relative**2 * square, nodes * jnp.minimum(_ratio(absolute, scale), 1e3) ** 2)
    limit = 50 * sum(matrix.shape)

    def iterate(now: _Search) -> _Search:
        pushed = precondition(multiply(now.direction))
        searching = (now.error > goal) | (now.taken == 0)
        alpha = _ratio(now.rho, total(now.shadow * pushed)) * searching
        half = now.residual - alpha * pushed
        image = precondition(multiply(half))
        omega = _ratio(total(image * half), total(image**2)) * searching
        residual = half - omega * image
        rho, error = total(now.shadow * residual), total(residual**2)
        # The method breaks down if the residual turns square to the shadow; so it starts afresh.
        afresh = (jnp.abs(rho) <= 1e-5 * error) | (omega == 0) | (alpha == 0)
        beta = jnp.where(afresh, 0, _ratio(rho, now.rho) * _ratio(alpha, omega))
        return _Search(
            now.x + alpha * now.direction + omega * half,
            residual,
            residual + beta * (now.direction - omega * pushed),
            jnp.where(afresh, residual, now.shadow),
            jnp.where(afresh, error, rho),
            error,
            now.taken + 1,
        )

    def unfinished(now: _Search) -> Array:
        return (jnp.any(now.error > goal) & (now.taken < limit)) | (now.taken == 0)

    start = _Search(0 * first, first, first, first, square, square, jnp.int32(0))
    end = lax.while_loop(unfinished, iterate, varying(start))

    # Adding the residual to x looks free, but makes a solve with branching fins three times slower.
    return scale * within(end.x, matrix.shape), scale * jnp.sqrt(end.error / nodes)


def solve_within(
    matrix: Stencil,
    right: Cells,
    relative: Array | float,
    absolute: Array,
    transposed: bool = False,
) -> tuple[Cells, Array]:
    """Find the solution and an estimate of its error, within one of the two tolerances if it can
    be.
    """
    ways = [partial(_bicgstab, prepare=p, transposed=transposed) for p in (incomplete_lu, jacobi)]
    plain = partial(by_platform, *ways)
    run = row_by_row(as_one_kernel(plain)) if on_cpu() else plain
    return run(matrix, right, jnp.asarray(relative, right.dtype), absolute)


def solve(matrix: Stencil, right: Cells) -> Cells:
    """Make a solve that reverse mode transposes.

    It gives NaN rather than an unconverged derivative.
    """
    tolerance = max(DERIVATIVE_TOLERANCE, 10 * float(jnp.finfo(right.dtype).eps))

    def solver(transposed: bool) -> Callable[[object, Cells], Cells]:
        def run(_: object, right: Cells) -> Cells:
            x, error = solve_within(matrix, right, tolerance, jnp.zeros_like(right[0]), transposed)
            return jnp.where(error <= 1e3 * tolerance * total(jnp.abs(x)), x, jnp.nan)

        return run

    return lax.custom_linear_solve(matrix.multiply, right, solver(False), solver(True))
