"""This module finds the state at the start of a history, and at its end.

A history is read from a spline through its steps, and its last state from a line through two of
them. The state is moved to hold the very heat that the history reports, so none is lost at a join.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpcm.backend.passes import total
from diffpcm.solver.marches.dense_output import dense_output
from diffpcm.solver.marches.through_time import History
from diffpcm.solver.meshes.discretise import Discretisation
from diffpcm.solver.meshes.slices import Slices
from diffpcm.solver.stepping.march import first_memory
from diffpcm.solver.system.restart import Restart, restart_of, stored_between


def first_restart(discrete: Discretisation, slices: Slices | None) -> Restart:
    system, first, memory = (slices or discrete)[:3]
    memory = first_memory(system, first, memory, discrete.freezing)
    return restart_of(system, first.enthalpy, memory)


def last_restart(
    discrete: Discretisation, slices: Slices | None, history: History, end: Array, smoothing: int
) -> Restart:
    """Find the state at the `end` of a history that is read with this `smoothing`."""
    system, first = (slices or discrete).system, first_restart(discrete, slices)
    reached, read = history.reached, history.samples.read
    assert reached is not None
    last = jax.tree.map(lambda a, b: jnp.where(end > 0, a, b), reached.restart, first)
    at_end = dense_output(history.samples.time, end[None], smoothing)
    if slices is not None:
        last = last._replace(states=(*last.states[:-1], at_end(read.along.fluid)[0]))
    missing = at_end(read.stored)[0] - stored_between(system, first, last)
    # It goes where the enthalpy is changing, as a small shift in time would.
    weight = lax.stop_gradient(jnp.abs(reached.gain) + system.material.margin)
    weight /= system.pooled(total(system.mass * weight))
    return last._replace(enthalpy=last.enthalpy + weight * missing)
