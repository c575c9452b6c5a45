"""This module prepares a march to a goal: its mesh, its event, its controller and its
first step.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpcm.core.tracing import Flag, Numeric
from diffpcm.problem import start
from diffpcm.problem.material_regions import is_compound, melting
from diffpcm.problem.problem import Problem, resumption_of
from diffpcm.problem.result import Result, Status
from diffpcm.solver.goals import Goal
from diffpcm.solver.marches.aims import (
    Aim,
    all_passed,
    as_it_is_heading,
    heat_to,
    lead_of,
    levels_of,
)
from diffpcm.solver.meshes.discretise import Discretisation, Resolution, discretise
from diffpcm.solver.meshes.scales import RefinementTarget, has_thin_layers
from diffpcm.solver.stepping.derivatives import Capacity, solved
from diffpcm.solver.stepping.event_controller import (
    AGE_STRIDE,
    EventController,
    EventState,
    closing_of,
)
from diffpcm.solver.stepping.events import (
    AllPassed,
    Earliest,
    Either,
    Event,
    FractionBelow,
    Grown,
    Risen,
    Witness,
    witness_of,
)
from diffpcm.solver.stepping.march import first_state
from diffpcm.solver.stepping.task import RUNNING, Ending, Task
from diffpcm.solver.system.system import System

# The first step moves this share of a usual step's heat, since it is only of first order.
FIRST_SHARE = 0.24
# The share of `steps` for each e-fold fall of temperature; more where sensible heat dominates.
DECAY_SHARE = 0.27
SENSIBLE_DECAY_SHARE = 0.68
COMPOUND_PHI, COMPOUND_SOFTNESS = 0.5, 0.05


def needs_grading(problem: Problem, goal: Goal) -> bool:
    return goal.is_shallow or has_thin_layers(problem)


def time_to(
    problem: Problem,
    goal: Goal,
    valid: Flag,
    resolution: Resolution,
    max_steps: int,
    capacity: Capacity,
) -> Result:
    discrete = discretise_for(problem, goal, resolution)
    task = task_for(problem, discrete, goal, valid, resolution.steps, max_steps)
    found, ending = solved(task, capacity)
    return result_at(problem, discrete, goal, found.time, ending)


def result_at(
    problem: Problem, discrete: Discretisation, goal: Goal, time: Array, ending: Ending
) -> Result:
    """Make the result of a march that has ended at a `time`."""
    result = Result(time, ending.status, jnp.asarray(True))
    if ending.witness is None:
        return result
    witness = Witness(*lax.stop_gradient(ending.witness))
    result = dataclasses.replace(result, time=jnp.where(time < witness.instant, 0, time))
    if not goal.has_place:
        return result
    place = lax.stop_gradient(goal.place(problem, discrete, witness)).astype(time.dtype)
    return dataclasses.replace(result, goal=witness.goal.astype(jnp.int32), position=place)


def discretise_for(problem: Problem, goal: Goal, resolution: Resolution) -> Discretisation:
    refinement = None
    if needs_grading(problem, goal) and resumption_of(problem) is None:
        refinement = RefinementTarget(goal.goal_depth(problem, resolution.cells))
    discrete = discretise(problem, resolution, refinement)
    return as_it_is_heading(problem, discrete, discrete.system, discrete.first)


def task_for(
    problem: Problem, discrete: Discretisation, goal: Goal, valid: Flag, steps: int, max_steps: int
) -> Task:
    aim, layered = goal.aim_of_all(problem, discrete), needs_grading(problem, goal)
    system, first = _with_last_node_kept(discrete, aim.event), discrete.first
    zero, lead = jnp.zeros_like(discrete.origin), lead_of(discrete, aim)
    event_value = aim.event.evaluate(system, first, zero)
    controller = _controller(problem, discrete, aim, lead, event_value, goal.is_end, steps)
    controller = dataclasses.replace(
        controller, initial_time_scale=discrete.initial_time_scale if layered else zero
    )
    longest = AGE_STRIDE * discrete.initial_time_scale if layered else discrete.diffusion_time
    heat = controller.heat
    step = FIRST_SHARE * controller.share(system, heat) / _first_rate(discrete, heat)
    step = jnp.minimum(step, longest / steps)
    control = EventState(heat, zero, controller.excess(system, first), zero, zero)
    # On a body's coarser grid the last of a phase ripples, which would make the slopes rough.
    if isinstance(aim.event, Risen | Earliest) and melting(problem) and system.grid.is_line:
        control = control._replace(closing=closing_of(system, first))
    state = first_state(
        system, first, discrete.memory, discrete.freezing, step, controller, control, event_value
    )
    state = state._replace(witness=witness_of(aim.event, system, first, zero))

    status = jnp.where((lead <= 0) & (not start.has_flux(problem)), Status.NEVER_FINISHES, RUNNING)
    status = jnp.where(event_value <= 0, Status.OK, status)
    status = jnp.where(valid & discrete.valid, status, Status.INVALID_INPUT)
    event = _as_usual_event(discrete, aim.event) if discrete.is_padded else aim.event
    return Task(system, controller, event, None, state, status, zero + max_steps)


def _controller(
    problem: Problem,
    discrete: Discretisation,
    aim: Aim,
    lead: Array,
    event_value: Array,
    is_end: bool,
    steps: int,
) -> EventController:
    """Make the controller. `lead` is how far the surroundings lie beyond the aim's temperature."""
    system, zero = discrete.system, jnp.zeros_like(discrete.origin)
    drive = system.temperature_scale if start.has_flux(problem) else jnp.abs(lead)
    drive += 1e-6 * system.temperature_scale
    is_whole, levels, heat = aim.is_whole, levels_of(system, aim), heat_to(discrete, aim)
    phi: Numeric
    if is_compound(problem):
        # Nothing is known of how its last front closes.
        phi, softness, last_cell_time, latent = COMPOUND_PHI, zero + COMPOUND_SOFTNESS, zero, zero
    else:
        phi, last_mass = discrete.mesh.closing(problem, discrete.mass)
        last_cell_time, softness, latent = _front_scales(discrete, aim.sign > 0, drive, last_mass)
    sensible_share = jnp.maximum(1 - latent / heat, 0) if is_end else 1.0
    return EventController(
        steps=zero + steps,
        sign=aim.sign,
        is_whole=zero + is_whole,
        level=levels,
        heat=heat,
        first_event_value=jnp.where(event_value > 0, event_value, 1),
        temperature=aim.temperature,
        lead=drive,
        decay_steps=zero + steps * (DECAY_SHARE + SENSIBLE_DECAY_SHARE * sensible_share**3),
        last_cell_time=last_cell_time if is_whole else zero,
        softness=softness if is_end else zero + 1,
        settled=lax.stop_gradient(_settling_time(discrete, heat / _first_rate(discrete, heat))),
        phi=zero + phi,
        initial_time_scale=zero,
        may_be_whole=aim.may_be_whole,
    )


def _first_rate(discrete: Discretisation, heat: Array) -> Array:
    """Give the rate at which heat moves at the start, but never quite zero."""
    return discrete.heat_rate + 1e-12 * heat / discrete.diffusion_time


def _with_last_node_kept(discrete: Discretisation, event: Event) -> System:
    """Keep the node that finishes last on the melting point, where it is known beforehand.

    Its enthalpy then passes the goal with no corner, so the time can be interpolated smoothly.
    """
    system = discrete.system
    if system.zone is None or system.several or not system.grid.is_line:
        return system
    kept = -event.sign * event.last if isinstance(event, AllPassed) else 0 * system.mass
    return dataclasses.replace(system, zone=system.zone._replace(kept=kept))


def _as_usual_event(discrete: Discretisation, event: Event) -> Event:
    """Restate the usual goals as one event, with other numbers."""
    zero = jnp.zeros_like(discrete.origin)
    if isinstance(event, AllPassed):
        return Either(event, FractionBelow(0 * event.last, zero), zero + 1)
    if isinstance(event, Grown) and event.growth.two_fronts is None:
        volume, freezing, _ = event.growth
        sign = 2 * freezing - 1
        event = FractionBelow(sign * volume, freezing * volume.sum() - event.target)
    if isinstance(event, FractionBelow):
        return Either(all_passed(discrete, zero + 1, zero), event, zero)
    return event


def _front_scales(
    discrete: Discretisation, cooling: Flag, drive: Array, last_mass: Array
) -> tuple[Array, Array, Array]:
    """Find the time to cross the last cell, the softness of the front, and the body's
    latent heat.
    """
    material = discrete.system.material
    curve, latent = material.melting, material.liquidus - material.solidus
    warming = jnp.where(cooling, curve.temperature_slope[0], curve.temperature_slope[-1])
    conductivity = jnp.where(cooling, curve.potential_slope[0], curve.potential_slope[-1]) / warming
    crossing = last_mass * latent / (conductivity * drive)
    ends = curve.at(jnp.stack([material.solidus, material.liquidus]), 0.0).temperature
    # From a large Stefan number, or a melting range that is wide beside the drive.
    stefan = drive / warming / (latent + 1e-4 * drive / warming)
    blur = 0.1 * stefan + 10 * (ends[1] - ends[0]) / drive
    softness = 1 - 1 / (1 + jnp.minimum(blur, 1e3) ** 4)
    return (
        crossing,
        jnp.maximum(softness, discrete.mesh.least_softness),
        latent * discrete.mass.sum(),
    )


def _settling_time(discrete: Discretisation, cooling_time: Array) -> Array:
    system = discrete.system
    ends = system.schedule_ends
    if system.trigger is not None and system.trigger.time is not None:
        ends.append(system.trigger.time)
    slowest = discrete.diffusion_time + jnp.where(discrete.heat_rate > 0, cooling_time, 0)
    return 100 * slowest + 2 * sum(jnp.abs(end) for end in ends)
