"""This module marches a discrete problem through a stretch of time, and returns a sample of every
step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from diffpcm.core.tracing import Flag
from diffpcm.problem.result import Status
from diffpcm.solver.curves.material_model import Memory
from diffpcm.solver.meshes.discretise import Discretisation
from diffpcm.solver.stepping.derivatives import Capacity, solved
from diffpcm.solver.stepping.events import Event, witness_of
from diffpcm.solver.stepping.history_controller import HistoryController, HistoryState
from diffpcm.solver.stepping.march import first_faces, first_state
from diffpcm.solver.stepping.task import RUNNING, Ending, Reached, Sample, Save, Task
from diffpcm.solver.system.system import Snapshot, System


class History(NamedTuple):
    """A history is a sample of every step.

    The samples start with the first state, and the last one is repeated to fill the buffer.

    `time` is that of the event, and `reached` the state then, if the event keeps it.
    """

    samples: Sample
    ending: Ending
    time: Array
    reached: Reached | None = None


class Start(NamedTuple):
    """This is the start of a march. `read` is what is saved of the `first` state."""

    system: System
    first: Snapshot
    memory: Memory
    read: PyTree[Array] = None


def history_of(
    discrete: Discretisation,
    event: Event,
    save: Save,
    first_read: PyTree[Array],
    valid: Flag,
    steps: int,
    max_steps: int,
    capacity: Capacity,
) -> History:
    start = Start(discrete.system, discrete.first, discrete.memory, first_read)
    controller = controller_for(discrete, steps)
    return history_from(discrete, start, controller, event, save, valid, max_steps, capacity)


def history_from(
    discrete: Discretisation,
    start: Start,
    controller: HistoryController,
    event: Event,
    save: Save,
    valid: Flag,
    max_steps: int,
    capacity: Capacity,
) -> History:
    pace = discrete.freezing, discrete.heat_rate
    task = task_from(start, controller, event, save, *pace, valid & discrete.valid, max_steps)
    found, ending = solved(task, capacity)

    assert ending.is_kept is not None
    kept = jnp.cumsum(ending.is_kept[:max_steps], dtype=jnp.int32)
    wanted = jnp.minimum(jnp.arange(1, len(kept) + 1, dtype=jnp.int32), kept[-1])
    order = jnp.searchsorted(kept, wanted)
    losses, zero = first_losses(start), jnp.zeros_like(discrete.origin)
    samples = jax.tree.map(
        lambda head, rest: jnp.concatenate([head[None], rest[order]]),
        Sample(zero, start.read, losses, jnp.zeros_like(losses)),
        found.samples,
    )
    return History(samples, ending, found.time, found.reached)


def first_losses(start: Start) -> Array:
    zero = jnp.zeros((), start.first.enthalpy.dtype)
    faces, couplings = first_faces(start.system, start.first, zero)
    return start.system.losses(faces, start.first, couplings)


def task_from(
    start: Start,
    controller: HistoryController,
    event: Event,
    save: Save | None,
    freezing: Flag,
    heat_rate: Array,
    valid: Flag,
    max_steps: int,
) -> Task:
    """Make the task of a march that sums the heat through each face."""
    (system, first, memory, _), zero = start, jnp.zeros_like(heat_rate)
    pace = controller.age_weight / controller.initial_time_scale + heat_rate / controller.heat
    step = 0.25 / controller.steps / pace
    control = HistoryState(controller.measure(system, first), zero, zero)
    if event.on_fixed_steps:
        controller, step, control = jax.lax.stop_gradient((controller, step, control))
    event_value = event.evaluate(system, first, zero)
    state = first_state(system, first, memory, freezing, step, controller, control, event_value)
    like = jax.eval_shape(first_losses, start)
    lost = (jnp.zeros(like.shape, like.dtype),) * 2
    state = state._replace(lost=lost, witness=witness_of(event, system, first, zero))
    status = jnp.where(valid, RUNNING, Status.INVALID_INPUT)
    return Task(system, controller, event, save, state, status, zero + max_steps)


def controller_for(discrete: Discretisation, steps: int) -> HistoryController:
    system, curve, centre = discrete.system, discrete.system.material.melting, discrete.mesh.centre
    (coldest, hottest), heat = discrete.span, jnp.zeros_like(discrete.origin)
    for mass, alone in zip(discrete.masses, system.each, strict=True):
        enthalpy_of = alone.material.melting.enthalpy_of
        heat += mass.sum() * (enthalpy_of(hottest, True) - enthalpy_of(coldest, False))
    capacity = system.mass.sum() / curve.temperature_slope[0]
    one = jnp.ones_like(discrete.origin)
    return HistoryController(
        steps=one * steps,
        heat=heat + 0.1 * capacity * system.temperature_scale,
        initial_time_scale=discrete.initial_time_scale,
        first_temperature=system.body_mean(discrete.first.temperature),
        centre=None if centre is None else discrete.padding.pad(one * centre),
        sign=jnp.where(discrete.freezing, one, -one),
    )
