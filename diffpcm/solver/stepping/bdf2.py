"""This module states one step of the variable-step, two-step backward differentiation formula.

The first step is backward Euler. Li and Liao (2022) give the formula and its stability.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from diffpcm.solver.curves.material_model import Held, Memory
from diffpcm.solver.nodes import Cells, PerProblem
from diffpcm.solver.stepping.residual import Balance
from diffpcm.solver.stepping.stirring import updated_stirring
from diffpcm.solver.stepping.tallies import Tally
from diffpcm.solver.stepping.zone_update import updated_zone
from diffpcm.solver.system.system import Snapshot, System


class State(NamedTuple):
    """The state is all that one step hands to the next.

    Attributes:
        step, next_step: the last step, or 0 at a start, and the next.
        control: the controller's own.
        event_value, crossing: the event function, and the time at which it passed through zero.
        lost: the heat that has left through each face, now and a step ago; None unless it is kept.
        gaps: the least of `System.gaps` so far; None unless they are kept.
        witness: that of the event as it passed, if it has one.
        tally: the running peaks and sums; None unless they are kept.
    """

    enthalpy: Cells
    previous: Cells
    time: PerProblem
    step: PerProblem
    next_step: PerProblem
    memory: Memory
    control: PyTree[Array]
    event_value: PerProblem
    crossing: PerProblem
    lost: tuple[Array, Array] | None
    gaps: tuple[Cells, Cells] | None = None
    witness: Array | None = None
    tally: Tally | None = None


class Coefficients(NamedTuple):
    """These are the ratio of steps, the share of the last change that carries on, and the implicit
    weight.
    """

    ratio: PerProblem
    carried: PerProblem
    weight: PerProblem

    def past(self, now: Array, before: Array) -> Array:
        return now + self.carried * (now - before)


def coefficients(state: State) -> Coefficients:
    started = state.step > 0
    ratio = jnp.where(started, state.next_step / jnp.where(started, state.step, 1), 0)
    weight = state.next_step * (1 + ratio) / (1 + 2 * ratio)
    return Coefficients(ratio, ratio**2 / (1 + 2 * ratio), weight)


def balance_for(system: System, state: State) -> Balance:
    scheme, memory = coefficients(state), state.memory
    faces, couplings = system.during(state.time, state.next_step, state.step)
    return Balance(
        system,
        past=scheme.past(state.enthalpy, state.previous),
        rate=1 / scheme.weight,
        faces=faces,
        memory=memory,
        past_temperature=None if memory.solids is None else scheme.past(*memory.solids),
        couplings=couplings,
        past_states=tuple(scheme.past(*steps) for steps in memory.states),
    )


def predicted(state: State) -> Cells:
    return state.enthalpy + coefficients(state).ratio * (state.enthalpy - state.previous)


def remembered(balance: Balance, now: Snapshot, gain: Cells, ratio: PerProblem) -> Memory:
    """Find what the next step needs to know of the last. `ratio` is that of their lengths."""

    def of_one(system: System, memory: Memory) -> Memory:
        memory = memory._replace(zone=updated_zone(system, memory, balance.faces, now))
        if memory.stirring is not None:
            memory = memory._replace(stirring=updated_stirring(system, memory, now, gain, ratio))
        if memory.solids is not None:
            memory = memory._replace(solids=(now.temperature, memory.solids[0]))
        if memory.held is not None:
            memory = memory._replace(held=Held(now.enthalpy, now.temperature, now.fraction))
        return memory

    first, *others = map(of_one, balance.system.each, balance.memory.each)
    states = ((new, old) for new, (old, _) in zip(now.states, first.states, strict=True))
    return first._replace(others=tuple(others), states=tuple(states))
