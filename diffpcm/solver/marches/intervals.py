"""This module marches across an interval of time, and returns only the state at its end.

The surroundings may have jumped at the start. Even where they have not, a derivative by them is the
response to a jump. So the steps always start short, and grow in proportion to the time so far.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpcm.core.tracing import Flag
from diffpcm.solver.curves.material_model import Memory
from diffpcm.solver.marches.stores import store_controller
from diffpcm.solver.marches.through_time import Start, controller_for, first_losses, task_from
from diffpcm.solver.meshes.discretise import Discretisation
from diffpcm.solver.meshes.slices import Slices
from diffpcm.solver.stepping.derivatives import Capacity, solved
from diffpcm.solver.stepping.events import Landed, Paused
from diffpcm.solver.stepping.history_controller import AGE_WEIGHT as HISTORY_AGE_WEIGHT
from diffpcm.solver.stepping.history_controller import HistoryController
from diffpcm.solver.stepping.tallies import Watch, first_tally
from diffpcm.solver.stepping.task import Ending, Reached
from diffpcm.solver.system.system import Snapshot, System

# Every e-fold of time takes one step, and this share of `steps`. That is less than in a history,
# since nothing is read before the end.
AGE_WEIGHT = 0.003
# A jump shows first at a face. This share goes to the whole range of the temperature there.
FACE_WEIGHT = 0.06
# Steps grow from this share of the interval, or from the time that heat takes to cross the body.
INITIAL_SHARE = 0.2


class Interval(NamedTuple):
    """An interval is all that a march across it takes, but for the state that it starts from."""

    system: System
    controller: HistoryController
    event: Paused
    freezing: Flag
    valid: Flag


def interval_of(
    discrete: Discretisation, slices: Slices | None, event: Paused, steps: int, valid: Flag
) -> Interval:
    if slices is None:
        controller = controller_for(discrete, steps)
    else:
        controller = store_controller(discrete, slices, event, steps)
    controller = dataclasses.replace(
        controller,
        initial_time_scale=jnp.minimum(INITIAL_SHARE * event.end, discrete.diffusion_time),
        age_weight=AGE_WEIGHT + 1 / steps,
        face_weight=FACE_WEIGHT,
    )
    system, controller = (slices or discrete).system, lax.stop_gradient(controller)
    return Interval(system, controller, event, discrete.freezing, valid & discrete.valid)


def watched_interval(
    discrete: Discretisation, slices: Slices | None, duration: Array, steps: int, valid: Flag
) -> Interval:
    """Make an interval that is read all along, and so has the early steps of a history."""
    interval = interval_of(discrete, slices, Landed(duration), steps, valid)
    controller = dataclasses.replace(
        interval.controller,
        initial_time_scale=lax.stop_gradient(discrete.initial_time_scale),
        age_weight=HISTORY_AGE_WEIGHT,
    )
    return interval._replace(controller=controller)


def across(
    interval: Interval,
    first: Snapshot,
    memory: Memory,
    max_steps: int,
    capacity: Capacity,
    with_gaps: bool = False,
    watches: tuple[Watch, ...] | None = None,
) -> tuple[Reached, Ending]:
    system, controller, event, freezing, valid = interval
    start = Start(system, first, memory)
    heat_rate: Array = jnp.abs(first_losses(start)).sum()
    task = task_from(start, controller, event, None, freezing, heat_rate, valid, max_steps)
    if with_gaps:
        task = task._replace(state=task.state._replace(gaps=system.gaps(first, memory)))
    if watches is not None and task.state.lost is not None:
        tally = first_tally(watches, system, first, task.state.lost[0])
        task = task._replace(state=task.state._replace(tally=tally), watches=watches)
    found, ending = solved(task, capacity)
    assert found.reached is not None
    return found.reached, ending
