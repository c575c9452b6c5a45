"""This is the discrete adjoint: it marches to the end, and sweeps back over the same steps.

The march goes in stretches, and leaves a checkpoint at the start of each. Only one stretch is
recorded at a time, so the earlier ones are marched again, and memory grows with the root of the
number of steps.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpcm.backend.passes import with_quick_sums
from diffpcm.backend.sharding import varying
from diffpcm.core.tracing import Tree
from diffpcm.problem.result import Status
from diffpcm.solver.stepping.bdf2 import State
from diffpcm.solver.stepping.march import (
    advance,
    attempt_step,
    begin,
    buffer,
    ending_of,
    entry_at,
    event_time,
    is_running,
    record_of,
    written,
)
from diffpcm.solver.stepping.task import Found, Kept, Outcome, Progress, Record, Task

# A stretch holds this many attempts, unless its nodes × attempts × problems exceed the second.
USUAL_STRETCH = 128
STORED_VALUES = 2**21
# Each pause adds an attempt to sweep back over, so a batch leaves fewer behind than in a march.
STRAGGLERS = 0.06


class _Sweep(NamedTuple):
    """This is the state of the backward sweep.

    `adjoint` has the derivatives by the state after the `stretch`, and so far by the task.
    """

    stretch: Array
    is_returning: Array
    checkpoints: Progress
    records: Record
    end: Progress
    adjoint: tuple[State, Task]


def pull_back(moving: Task, fixed: Task, seed: Found, buffer_length: int) -> tuple[Outcome, Task]:
    """Find the gradient of `seed` · `Found` by the leaves of `moving`; `fixed` has the others.

    `seed` has None for a zero. `buffer_length` is at least `max_steps`. No samples are returned.
    """
    task = eqx.combine(moving, fixed)
    start = begin(task)
    # Problems side by side may pause in the first `buffer_length` attempts, and not later.
    may_pause = task.save is None and start.status.ndim > 0
    attempts = 2 * buffer_length if may_pause else buffer_length
    length = max(
        math.isqrt(attempts) + 1, min(USUAL_STRETCH, STORED_VALUES // task.system.mass.size)
    )
    inputs, constants = moving._replace(state=None), fixed._replace(state=None)  # type: ignore[arg-type]

    def recorded(first: Progress, records: Record) -> tuple[Progress, Record]:
        def goes_on(carry: tuple[Progress, Record]) -> Array:
            return is_running(carry[0]) & (carry[0].attempts < first.attempts + length)

        def forward(carry: tuple[Progress, Record]) -> tuple[Progress, Record]:
            pauses = may_pause & (carry[0].attempts < buffer_length)
            progress, record, _ = attempt_step(task, carry[0], jnp.where(pauses, STRAGGLERS, 0))
            return progress, written(carry[1], record, carry[0].attempts - first.attempts)

        return lax.while_loop(goes_on, forward, (first, records))

    def one_stretch(sweep: _Sweep) -> _Sweep:
        first = entry_at(sweep.checkpoints, sweep.stretch)
        reached, records = recorded(first, sweep.records)
        is_returning = sweep.is_returning | ~is_running(reached)
        count = jnp.where(is_returning, reached.attempts - first.attempts, 0)

        def backward(back: Array, adjoint: tuple[State, Task]) -> tuple[State, Task]:
            index = count - 1 - back
            record = entry_at(records, index)

            def replay(state: State, inputs: Task) -> tuple[State, object]:
                state, kept = advance(eqx.combine(inputs, constants), record._replace(state=state))
                return state, _where_given(Kept(seed.samples, seed.reached), kept)

            _, pull = jax.vjp(replay, record.state, inputs)
            if start.guess.ndim > 1:
                pull = with_quick_sums(pull)
            by_kept = Kept(entry_at(seed.samples, first.attempts + index), seed.reached)
            by_state, by_inputs = pull((adjoint[0], by_kept))
            return by_state, jax.tree.map(jnp.add, adjoint[1], by_inputs)

        return _Sweep(
            sweep.stretch + jnp.where(is_returning, -1, 1).astype(jnp.int32),
            is_returning,
            written(sweep.checkpoints, reached, sweep.stretch + 1),
            records,
            jax.tree.map(lambda a, b: jnp.where(sweep.is_returning, a, b), sweep.end, reached),
            lax.fori_loop(jnp.zeros_like(count), count, backward, sweep.adjoint),
        )

    by_state, by_inputs = jax.tree.map(jnp.zeros_like, (task.state, inputs))
    flags = start.status == 0
    sweep = _Sweep(
        jnp.int32(0),
        jnp.asarray(False),
        written(buffer(start, attempts // length + 2, start), start, jnp.int32(0)),
        buffer(record_of(task, start, start.guess, flags, flags), length, start),
        start,
        (by_state if seed.time is None else by_state._replace(crossing=seed.time), by_inputs),
    )
    sweep = lax.while_loop(lambda sweep: sweep.stretch >= 0, one_stretch, varying(sweep))

    end, (by_state, by_inputs) = sweep.end, sweep.adjoint
    gradient = by_inputs._replace(state=_where_given(moving.state, by_state))
    gradient = jax.tree.map(lambda slope: jnp.where(end.status == Status.OK, slope, 0), gradient)
    return (Found(event_time(end), None), ending_of(end, None)), gradient


def _where_given(given: Tree, values: Tree) -> Tree:
    """Keep those of the `values` that are not None in `given`."""
    return jax.tree.map(
        lambda leaf, value: None if leaf is None else value,
        given,
        values,
        is_leaf=lambda leaf: leaf is None,
    )
