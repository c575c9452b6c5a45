"""This module finds the cycle that repeats by shooting, and differentiates it implicitly.

Anderson acceleration deals with what `shooting` leaves slow, which is mostly latent heat.
Derivatives solve the linearised equation in the same way, with one period for each iteration.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpcm.backend.sharding import with_usual_rules
from diffpcm.core.tracing import Flag
from diffpcm.problem.result import Status
from diffpcm.solver.linear.anderson import Search, Vector, fixed_point
from diffpcm.solver.marches.intervals import Interval
from diffpcm.solver.marches.shooting import Limits, Repetition, Shooting, normalised
from diffpcm.solver.nodes import safe_ratio
from diffpcm.solver.stepping.derivatives import Capacity
from diffpcm.solver.stepping.newton import split_perturbed
from diffpcm.solver.stepping.task import Ending, Reached
from diffpcm.solver.system.restart import Restart

MOST_CYCLES = 200
# The error of the cycle, as a share of the range of temperatures, and that of its derivatives.
TOLERANCE = {"float64": 1e-4, "float32": 1e-3}
# The numbers of earlier cycles that are combined, for values and for derivatives.
DEPTH, LINEAR_DEPTH = 8, 24
# A search that has gone this many times the range of temperatures has run away.
FARTHEST = 1e3
# A move is at most these multiples of the one before it, or of the residual.
GROWTH, LEAST_REACH = 4.0, 4.0


class Cycle(NamedTuple):
    """This is the last period that was marched, and how many there were."""

    reached: Reached
    ending: Ending
    periods: Array


_Last = tuple[Reached, Ending]


def cycle_from(
    interval: Interval, first: Restart, guess: Restart, max_steps: int, capacity: Capacity
) -> Cycle:
    """Find the state that one interval leads back to. Without one, it `NEVER_FINISHES`.

    `first` is the state from which repetition would start.
    """
    guess = lax.stop_gradient(normalised(interval.system, guess))
    repetition = Repetition(interval, first.held and first.held.fraction)
    return _cycle(repetition, guess, limits=Limits(max_steps, capacity))


@eqx.filter_custom_jvp
def _cycle(repetition: Repetition, guess: Restart, *, limits: Limits) -> Cycle:
    shooting = Shooting(repetition, guess, limits)
    tolerance, start = TOLERANCE[guess.enthalpy.dtype.name], shooting.vector(guess)
    farthest = FARTHEST * (1 + jnp.linalg.norm(start))

    def residual_of(vector: Vector, last: _Last) -> tuple[Vector, _Last]:
        return shooting.residual(repetition, vector, last[0].restart)

    def is_done(search: Search[_Last]) -> Flag:
        has_failed = search.found[1].status != Status.OK
        # The first residual alone does not show how slowly it falls.
        is_near = (search.error <= tolerance) & (search.taken > 1)
        has_failed |= jnp.linalg.norm(search.x) > farthest
        return has_failed | is_near | (search.taken >= MOST_CYCLES)

    shapes = jax.eval_shape(lambda: shooting.residual(repetition, start, guess)[1])
    reached, ending = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    first = start, (reached._replace(restart=guess), ending)
    search = fixed_point(residual_of, first, is_done, DEPTH, _limited)
    reached, ending = search.found
    # Only the first period starts from a state that is known to be sound.
    is_at_fault = (ending.status != Status.OK) & (search.taken == 1)
    is_found = (ending.status == Status.OK) & (search.error <= tolerance)
    status = jnp.where(is_at_fault | is_found, ending.status, Status.NEVER_FINISHES)
    return Cycle(reached, ending._replace(status=status), search.taken)


def _limited(search: Search, move: Vector, residual: Vector) -> Vector:
    """Keep a move to what the cycles so far can vouch for.

    While a front drifts, the residual hardly changes, and the secant may point anywhere. The drift
    itself points the right way, so the moves then double along it.
    """
    size, least = jnp.linalg.norm(move), jnp.linalg.norm(residual)
    longest = jnp.maximum(GROWTH * jnp.linalg.norm(search.last_move), LEAST_REACH * least)
    is_onwards = jnp.sum(move * residual) > 0
    goes_on = jnp.sum(search.last_move * residual) > 0
    doubled = jnp.where(goes_on, jnp.maximum(2 * jnp.linalg.norm(search.last_move), least), least)
    return jnp.where(
        is_onwards, move * jnp.minimum(longest / size, 1), residual * safe_ratio(doubled, least)
    )


@_cycle.def_jvp
@with_usual_rules
def _cycle_rule(
    primals: tuple[Repetition, Restart], tangents: tuple[Repetition, Restart], *, limits: Limits
) -> tuple[Cycle, Cycle]:
    cycle = _cycle(*primals, limits=limits)
    restart, (moving, fixed) = cycle.reached.restart, split_perturbed(primals[0], tangents[0])
    shooting = Shooting(primals[0], restart, limits)
    vector = shooting.vector(restart)

    def by_problem(moving: Repetition) -> Vector:
        return shooting.residual(eqx.combine(moving, fixed), vector, restart)[0]

    right = jax.jvp(by_problem, (moving,), (tangents[0],))[1]
    _, linear = jax.linearize(lambda at: shooting.residual(primals[0], at, restart)[0], vector)
    change = lax.custom_linear_solve(lambda x: -linear(x), right, _solve_linear, _solve_linear)
    none = jax.tree.map(lambda _: None, cycle)
    moved = eqx.combine(shooting.unravel(change * shooting.scales), none.reached.restart)
    return cycle, none._replace(reached=none.reached._replace(restart=moved))


def _solve_linear(product: Callable[[Vector], Vector], right: Vector) -> Vector:
    """Solve a linear system, or give NaN rather than an unconverged derivative."""

    def is_near(search: Search[None]) -> Flag:
        return search.error <= TOLERANCE[right.dtype.name] * jnp.linalg.norm(search.x)

    search = fixed_point(
        lambda x, _: (right - product(x), None),
        (right, None),
        lambda search: is_near(search) | (search.taken >= MOST_CYCLES),
        LINEAR_DEPTH,
    )
    return jnp.where(is_near(search), search.x, jnp.nan)
