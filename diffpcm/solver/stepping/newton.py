"""This module solves one implicit step by Newton's method, with limits at the latent plateau.

The solution is differentiated by the implicit function theorem, so no derivative passes through the
iterations. The limits are our own.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from diffpcm.backend.passes import in_one_pass, total
from diffpcm.backend.sharding import varying, with_usual_rules
from diffpcm.core.tracing import Tree
from diffpcm.solver.curves.curve import Local
from diffpcm.solver.linear import krylov, tridiagonal
from diffpcm.solver.linear.stencil import Stencil
from diffpcm.solver.nodes import Cells, Mask, PerProblem, added, count_of, safe_ratio
from diffpcm.solver.stepping.residual import Balance, linearise
from diffpcm.solver.system.system import System

# On a grid, each linear solve cuts its error by the first factor, until it is within the tolerance.
# A step that needs more iterations than usual gets the second, since rough solves can make it
# cycle.
FORCING = (0.05, 1e-4)
USUAL_ITERATIONS = 5
ACCURATE = USUAL_ITERATIONS + 1
# There the heat of the whole body balances to this share of the range of temperatures.
CLOSURE = 1e-10


class Search(NamedTuple):
    """This is an iterate, its state, the iterations of each problem so far, and which are not
    solved.
    """

    enthalpy: Cells
    local: Local
    taken: Int[Array, "*batch"]
    unsolved: Mask


class _Expected(NamedTuple):
    """This is where Newton's linear model puts each node.

    Temperature matters only beside a solid.
    """

    enthalpy: Cells
    potential: Cells
    temperature: Cells | None


def has_failed(system: System, search: Search) -> Mask:
    """Tell whether a problem has used up its iterations.

    A cell on the plateau passes no information on, so a front advances one cell in two iterations,
    and the limit grows with the cells. For a short enough step the iteration is a contraction, so a
    step that fails is retried shorter.
    """
    return search.unsolved & (search.taken >= 3 * system.span + 30)


def limited(balance: Balance, now: Cells, proposed: Cells) -> Cells:
    system = balance.system
    of_material = system.with_walls(proposed, now)
    held = system.by_material(
        balance.memory,
        lambda material, memory: material.limit(now, of_material, memory, system.grid.is_line),
    )
    return system.with_walls(held, proposed)


def newton(
    balance: Balance, guess: Cells, count: Int[Array, "*batch"], active: Mask, stragglers: Array
) -> Search:
    """Iterate until no more than `stragglers` problems of a batch still search.

    Those can go on later from where they are, with the same result as if they had not paused.
    """
    system = balance.system

    def searching(search: Search) -> Mask:
        return search.unsolved & ~has_failed(system, search)

    def iterate(search: Search) -> Search:
        enthalpy, local, count, unsolved = search
        goes_on = searching(search)
        residual, jacobian = linearise(balance, enthalpy, local)
        change, is_exact = _correction(system, jacobian, residual, count)
        change = balance.with_terms(
            change, local, lambda right: _correction(system, jacobian, right, count + ACCURATE)[0]
        )
        # A curve with several bends can trap full steps in a cycle.
        share = jnp.where((count > 6) & (count % 3 == 0), 0.5, 1.0).astype(change.dtype)
        tolerance = _tolerance(system) + 4 * system.material.margin
        share, tolerance = in_one_pass(jnp.broadcast_arrays(share * goes_on, tolerance))
        expected = _Expected(
            enthalpy - change,
            local.potential - local.potential_slope * change,
            None
            if system.solid_link is None
            else local.temperature - local.temperature_slope * change,
        )
        moved, expected = in_one_pass(
            (limited(balance, enthalpy, enthalpy - share * change), expected)
        )
        reached = balance.local(moved)
        gain = _gain_if_as_expected(balance, moved, reached, expected, tolerance)
        reached, gain = in_one_pass((reached, gain))
        is_late = count > 3 * USUAL_ITERATIONS
        solved = _is_balanced(balance, total(gain), moved, reached, is_late)
        solved &= _has_its_digits(balance, residual, jacobian, _leeway(tolerance, enthalpy))
        solved = system.in_every_slice(solved & is_exact)
        return Search(moved, reached, count + goes_on, unsolved & ~(goes_on & solved))

    start = Search(guess, in_one_pass(balance.local(guess)), count, active)
    start = varying((start, balance))[0]
    return lax.while_loop(lambda search: count_of(searching(search)) > stragglers, iterate, start)


def _tolerance(system: System) -> PerProblem:
    """Give the tolerance as an enthalpy."""
    return system.tolerance / system.steepest.temperature


def _correction(
    system: System, jacobian: Stencil, residual: Cells, count: Array
) -> tuple[Cells, Mask | bool]:
    """Find the Newton step, and whether it is within the tolerance of the exact one."""
    if system.grid.is_line:
        return tridiagonal.solve_on_platform(jacobian.tridiagonal, residual, is_frequent=True), True
    goal = _tolerance(system) + system.material.margin
    forcing = jnp.where(count < ACCURATE, *FORCING)
    change, error = krylov.solve_within(jacobian, residual, forcing, goal)
    # Whatever error is left must not create or destroy heat.
    weight = jnp.abs(change)
    missing = total(residual - jacobian.column_sum * change)
    effect = total(jnp.abs(jacobian.column_sum) * weight)
    return change + weight * jnp.clip(safe_ratio(missing, effect), -0.1, 0.1), error <= goal


def _gain_if_as_expected(
    balance: Balance, enthalpy: Cells, local: Local, expected: _Expected, tolerance: PerProblem
) -> Cells:
    """Find the heat that each node has taken up, or `inf` where it is not within the tolerance.

    A Newton step zeroes the linear model, so what remains is each node's departure from that model.
    That is cheaper to find than the residual and, in a stiff step, more telling.
    """
    system = balance.system
    loose = _leeway(tolerance, enthalpy)
    holds = jnp.abs(enthalpy - expected.enthalpy) <= loose
    allowed = loose * (system.steepest.potential * balance.memory.factor)
    holds &= jnp.abs(local.potential - expected.potential) <= allowed
    if expected.temperature is not None:
        is_near = (
            jnp.abs(local.temperature - expected.temperature) <= loose * system.steepest.temperature
        )
        holds &= is_near | (system.has_solids == 0)
    return jnp.where(holds, balance.gain(enthalpy, local.temperature), jnp.inf)


def _leeway(tolerance: PerProblem, enthalpy: Cells) -> Cells:
    return tolerance + 16 * jnp.finfo(enthalpy.dtype).eps * jnp.abs(enthalpy)


def _has_its_digits(
    balance: Balance, residual: Cells, jacobian: Stencil, leeway: Cells
) -> Mask | bool:
    """Tell whether a correction is free of the rounding of the residual that it came from.

    In a metal, a poor iterate has flows whose rounding in float32 can exceed all the heat that
    passes its insulation. One more iteration removes that, as in iterative refinement.
    """
    if residual.dtype != jnp.float32:
        return True
    system = balance.system
    harmless = balance.rate * system.total_mass * 8 * system.material.margin
    unavoidable = leeway * added([jacobian.column_sum, *jacobian.outward, *jacobian.inward])
    return total(jnp.abs(residual) - jnp.abs(unavoidable)) * jnp.finfo(jnp.float32).eps <= harmless


def _is_balanced(
    balance: Balance, gain: PerProblem, enthalpy: Cells, local: Local, is_late: Mask
) -> Mask:
    """Tell whether the whole body's heat balances.

    That catches curvature at the faces, and digits lost in large flows.
    """
    system, rounding = balance.system, 16 * jnp.finfo(gain.dtype).eps
    closure = 0 if system.grid.is_line else CLOSURE * system.temperature_scale
    each = 8 * system.material.margin + 2 * rounding * jnp.abs(enthalpy[0])
    each += closure / system.steepest.temperature
    imbalance, allowed = balance.rate * gain, balance.rate * system.total_mass * each
    # In a very long step, the error of the linear solve is all that passes the faces.
    uncertain = rounding * system.temperature_reach + closure * is_late
    coupled = balance.coupled(local.temperature)
    for face in coupled.faces:
        loss, slope = face.loss_and_slope(system.grid.on_side(face.side, local.temperature))
        imbalance += face.summed(loss)
        allowed += face.summed(16 * rounding * jnp.abs(loss) + jnp.abs(slope) * uncertain)
    return (jnp.abs(imbalance) <= allowed) & coupled.is_solved


@eqx.filter_custom_jvp
def attach(balance: Balance, solution: Cells, local: Local) -> tuple[Cells, Local]:
    """Give a solution and its state the derivatives that follow from its balance being zero."""
    return solution, local


@attach.def_jvp
@with_usual_rules
def _attach_rule(
    primals: tuple[Balance, Cells, Local], tangents: tuple[Balance, Cells, Local]
) -> tuple[tuple[Cells, Local], tuple[Cells, Local]]:
    solution = attach(*primals)[0]
    moving, fixed = split_perturbed(primals[0], tangents[0])

    def at_solution(moving: Balance) -> tuple[tuple[Cells, Local], Stencil]:
        balance = eqx.combine(moving, fixed)
        local = in_one_pass(balance.local(solution))
        residual, jacobian = linearise(balance, solution, local)
        return (residual, local), jacobian

    (_, local), (imbalance, shift), jacobian = jax.jvp(
        at_solution, (moving,), (tangents[0],), has_aux=True
    )
    solve = partial(krylov.solve, jacobian)
    if len(jacobian.shape) == 1:
        solve = partial(tridiagonal.solve, jacobian.tridiagonal)
    change = -primals[0].with_terms(solve(imbalance), local, solve)
    # No later step reads the slopes.
    shift = Local(
        shift.temperature + local.temperature_slope * change,
        shift.potential + local.potential_slope * change,
        jnp.zeros_like(change),
        jnp.zeros_like(change),
    )
    return (solution, local), (change, shift)


def split_perturbed(tree: Tree, tangent: Tree) -> tuple[Tree, Tree]:
    """Split a tree into the leaves that have a tangent, and the others."""

    def moves(leaf: Array | None, change: Array | None) -> bool | None:
        return None if leaf is None else change is not None

    return eqx.partition(tree, jax.tree.map(moves, tree, tangent, is_leaf=lambda x: x is None))
