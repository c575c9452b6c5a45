"""This module marches a whole store, and reads its outlet, its energy and its state
along the flow.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from diffpcm.core.tracing import Flag, Scalar
from diffpcm.problem import start
from diffpcm.problem.functions import TimeSeries
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import Result, Status
from diffpcm.problem.stores import store_of
from diffpcm.solver.goals import Goal
from diffpcm.solver.marches.aims import as_it_is_heading
from diffpcm.solver.marches.dense_output import DenseOutput, dense_output
from diffpcm.solver.marches.through_time import History, Start, controller_for, history_from
from diffpcm.solver.marches.to_goal import needs_grading, result_at
from diffpcm.solver.meshes.discretise import Discretisation, Resolution, discretise
from diffpcm.solver.meshes.scales import RefinementTarget
from diffpcm.solver.meshes.slices import Slices, in_slices
from diffpcm.solver.nodes import added
from diffpcm.solver.solution import StoreHistory
from diffpcm.solver.stepping.derivatives import Capacity
from diffpcm.solver.stepping.events import Elapsed, Event
from diffpcm.solver.stepping.saving import SaveHistory, SaveNothing, SaveSlices
from diffpcm.solver.stepping.store_controller import StoreController
from diffpcm.solver.stepping.task import Sample, Save

# Whatever the grid, the state along a store is given at so many even places.
PLACES = 129
NEVER = 1e30


def _history(
    discrete: Discretisation,
    slices: Slices,
    event: Event,
    save: Save,
    valid: Flag,
    steps: int,
    max_steps: int,
    capacity: Capacity,
    by_share: bool = False,
) -> History:
    controller = store_controller(discrete, slices, event, steps, by_share)
    first_read = save.read(slices.system, slices.first)
    if first_read is not None:
        first_read = first_read._replace(stored=jnp.zeros_like(first_read.stored))
    begin = Start(slices.system, slices.first, slices.memory, first_read)
    return history_from(discrete, begin, controller, event, save, valid, max_steps, capacity)


def store_controller(
    discrete: Discretisation, slices: Slices, event: Event, steps: int, by_share: bool = False
) -> StoreController:
    system, zero = slices.system, jnp.zeros_like(discrete.origin)
    one, has_goal = controller_for(discrete, steps), not isinstance(event, Elapsed)
    ends = sum(map(jnp.abs, system.schedule_ends))
    event_value = event.evaluate(system, slices.first, zero)
    return StoreController(
        **vars(dataclasses.replace(one, centre=slices.repeated(one.centre))),
        first_event_value=jnp.where(event_value > 0, event_value, 1),
        by_event=zero + (has_goal and not by_share),
        by_share=zero + by_share,
        settled=lax.stop_gradient(discrete.diffusion_time + ends) if has_goal else zero + NEVER,
    )


def time_of_store(
    problem: Problem,
    goal: Goal,
    valid: Flag,
    resolution: Resolution,
    max_steps: int,
    capacity: Capacity,
) -> Result:
    discrete = discretise(
        problem, resolution, RefinementTarget() if needs_grading(problem, goal) else None
    )
    slices = in_slices(problem, discrete, resolution)
    discrete = as_it_is_heading(problem, discrete, slices.system, slices.first)
    event, zero = goal.event_in_store(problem, discrete, slices), jnp.zeros_like(discrete.origin)
    limits = valid, resolution.steps, max_steps, capacity
    found = _history(discrete, slices, event, SaveNothing(), *limits, by_share=goal.is_end)
    is_there = event.evaluate(slices.system, slices.first, zero) <= 0
    carried = dense_output(found.samples.time, found.time[None], 0)(found.samples.lost[:, -2])[0]
    store = store_of(problem)
    return dataclasses.replace(
        result_at(problem, discrete, goal, found.time, found.ending),
        status=jnp.where(is_there & valid, Status.OK, found.ending.status),
        energy_delivered=slices.area * jnp.abs(carried),
        pressure_drop=store.pressure_drop(store.largest_flow),
    )


def history_of_store(
    discrete: Discretisation,
    slices: Slices,
    end: Elapsed,
    of_one: SaveHistory,
    valid: Flag,
    steps: int,
    max_steps: int,
    capacity: Capacity,
) -> History:
    save = for_slices(of_one, slices)
    return _history(discrete, slices, end, save, valid, steps, max_steps, capacity)


def for_slices(of_one: SaveHistory, slices: Slices) -> SaveSlices:
    solids = slices.memory.solids and slices.memory.solids[0]
    each = dataclasses.replace(
        slices.repeated(of_one), first_enthalpy=slices.first.enthalpy, first_solids=solids
    )
    return SaveSlices(each)


def read_store(
    problem: Problem,
    discrete: Discretisation,
    slices: Slices,
    samples: Sample,
    at_times: DenseOutput,
    times: Array,
    points: int,
) -> tuple[Array, StoreHistory]:
    """Read the outlet, and the rest. `points` is how many of the saved positions were asked for."""
    store, along, stream = store_of(problem), samples.read.along, slices.system.stream
    assert stream is not None
    flow, inlet = (
        _at(quantity, times) for quantity in (store.stream.mass_flow, store.stream.inlet)
    )
    fluid, lost = at_times(along.fluid), slices.area * at_times(samples.lost)
    held = stream.mean(stream.capacity * (fluid - slices.first.fluid))
    if not start.has_flux(problem):
        # Behind a sudden change, the parabolas between the slices overshoot a little.
        fluid = _clipped(fluid, discrete.span)
    fluid += discrete.origin
    outlet = jnp.where(flow >= 0, fluid[:, slices.last], fluid[:, 0])
    faces = [index for index in range(len(discrete.mesh.openings)) if index != stream.face]
    within = _at_places(at_times(along.temperature[:, :points]), slices.last)
    power = jnp.abs(flow) * store.fluid.specific_heat * (outlet - inlet)
    return outlet, StoreHistory(
        positions=store.passage.length * np.linspace(0, 1, PLACES, dtype=flow.dtype),
        fluid_temperature=_at_places(fluid, slices.last),
        liquid_fraction=_at_places(at_times(along.fraction), slices.last),
        temperature=within.swapaxes(1, 2) + discrete.origin,
        inlet=inlet,
        power=jnp.where(times >= problem.initial_time, power, 0),
        stored_energy=slices.area * (at_times(samples.read.stored) + held),
        heat_delivered=lost[:, -2],
        heat_lost=added(lost[:, index] for index in [*faces, -1]),
        pressure_drop=store.pressure_drop(flow),
    )


def _clipped(fluid: Array, span: Array) -> Array:
    """Clip temperatures to the `span`. One that merely rests on an end keeps its own derivative."""
    clipped = jnp.clip(fluid, *span)
    rounding = 1e3 * jnp.finfo(fluid.dtype).eps * jnp.abs(span).max()
    resting = lax.stop_gradient(clipped) + (fluid - lax.stop_gradient(fluid))
    return jnp.where(jnp.abs(clipped - fluid) <= rounding, resting, clipped)


def _at(value: Scalar | TimeSeries, times: Array) -> Array:
    return value(times) if isinstance(value, TimeSeries) else jnp.full_like(times, value)


def _at_places(values: Array, count: int) -> Array:
    """Interpolate from the slices, on the last axis."""
    places = np.linspace(0, count, PLACES)
    before = np.minimum(places.astype(int), count - 1)
    share = (places - before).astype(values.dtype)
    return (1 - share) * values[..., before] + share * values[..., before + 1]
