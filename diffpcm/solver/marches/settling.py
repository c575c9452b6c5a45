"""This module finds the steady state by pseudo-transient continuation.

It marches with ever longer steps, until one step lasts far longer than anything in the body. That
step is Newton's method on the steady equations, and its derivative is their implicit one. The way
there still decides what those equations leave open, such as the heat of an insulated body.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpcm.backend.passes import total
from diffpcm.core.tracing import Flag
from diffpcm.problem.result import Status
from diffpcm.solver.marches.intervals import across, interval_of
from diffpcm.solver.marches.through_time import controller_for
from diffpcm.solver.meshes.discretise import Discretisation
from diffpcm.solver.meshes.slices import Slices
from diffpcm.solver.nodes import safe_ratio
from diffpcm.solver.stepping.derivatives import Capacity
from diffpcm.solver.stepping.events import Settled
from diffpcm.solver.stepping.march import HOTTEST
from diffpcm.solver.stepping.task import Ending, Reached
from diffpcm.solver.system.laws import during
from diffpcm.solver.system.restart import restarted
from diffpcm.solver.system.system import Snapshot, System
from diffpcm.solver.system.terms import in_states

# The march lasts these multiples of the time that the heat in play takes to cross the body, and to
# pass its faces. The first is less, since an insulated body's matrix is singular in the limit.
CROSSINGS, PASSAGES = 1e5, 1e8
# The way there takes this share of the grid's steps, and at least so many.
STEP_SHARE, LEAST_STEPS = 1 / 8, 16
# At rest, the last step brings in less than this share of the heat in play.
AT_REST = 1e-3


def settled(
    discrete: Discretisation,
    slices: Slices | None,
    steps: int,
    valid: Flag,
    max_steps: int,
    capacity: Capacity,
) -> tuple[Reached, Ending]:
    """Find the steady state. The status is `NEVER_FINISHES` where there is none."""
    system, first, memory = (slices or discrete)[:3]
    heat = controller_for(discrete, 1).heat
    limits = -discrete.origin, HOTTEST - discrete.origin
    event = lax.stop_gradient(Settled(_long_time(discrete, system, first, heat), limits))
    steps = max(round(STEP_SHARE * steps), LEAST_STEPS)
    interval = interval_of(discrete, slices, event, steps, valid)
    reached, ending = across(interval, first, memory, max_steps, capacity)
    # On the melting point itself, latent heat may still spread between the nodes, to no effect.
    moved = jnp.abs(system.pooled(total(system.mass * reached.gain)))
    has_none = event.has_run_away(system, restarted(system, reached.restart)[0])
    has_none = (has_none | (moved > AT_REST * heat)) & (ending.status == Status.OK)
    status = jnp.where(has_none | (ending.status == Status.RUNAWAY), Status.NEVER_FINISHES, 0)
    return reached, ending._replace(status=jnp.where(status > 0, status, ending.status))


def _long_time(discrete: Discretisation, system: System, first: Snapshot, heat: Array) -> Array:
    heat_capacity = heat / discrete.system.temperature_scale
    sensible = discrete.system.total_mass / discrete.system.steepest.temperature
    conductance = system.pooled(total(face_conductances(system, first, 0 * heat, 0 * heat)))
    crossing = discrete.diffusion_time * heat_capacity / sensible
    return CROSSINGS * crossing + PASSAGES * safe_ratio(heat_capacity, conductance)


def face_conductances(system: System, now: Snapshot, time: Array, step: Array) -> Array:
    """Find at each node how much more heat leaves through its faces for each kelvin, in a step."""
    faces, couplings = system.during(time, step, 0 * step)
    found = jnp.zeros_like(now.temperature)
    for face in in_states(faces, couplings, now.states):
        slope = face.loss_and_slope(system.grid.on_side(face.side, now.temperature))[1]
        found += system.grid.from_side(face.side, jnp.maximum(slope, 0))
    return found


def in_mean_surroundings(system: System, period: Array) -> System:
    """Hold each function of time at its mean over a period."""
    zero = jnp.zeros_like(period)
    faces = tuple(face.during(zero, period, zero) for face in system.faces)
    return dataclasses.replace(system, faces=faces, terms=during(system.terms, zero, period, zero))
