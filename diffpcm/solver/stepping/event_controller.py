"""This module sizes the steps of a march to an event, and tapers them towards it.

The rule is our own. It follows the heat that moves, and uses no estimate of the local error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffpcm.backend.passes import in_one_pass, total
from diffpcm.solver.nodes import Cells, Mask, PerProblem, positive
from diffpcm.solver.stepping.bdf2 import State
from diffpcm.solver.stepping.task import Controller
from diffpcm.solver.system.system import Snapshot, System

# The constants are tuned on random problems, for the least errors in time and slope at one cost.
# A step advances the front by STRIDE/steps of the radius, times √(SLOW_START − what is left).
STRIDE = 2.45
# That costs the slopes accuracy where the surroundings vary, and on a line with many steps.
# Those take this one, and so does a body, which has fewer steps to begin with.
SHORT_STRIDE = 2.05
MANY_STEPS = 256
SLOW_START = 1.08
# But by no more than this share of what is left.
MOST_OF_REST = 0.56
# All the heat that moves counts, up to this multiple of what brings the goal nearer. A sphere's
# shell cools quickly around its last liquid, and would take more steps than all that went before.
MOST_BESIDE = 2.5
# The shortest step, as shares of the time to cross the last cell, of the time so far, and, where
# the front is soft, of the time in which the heat that is left falls e-fold.
LAST_CELL_SHARE = 0.53
ELAPSED_SHARE = 2e-5
SOFT_SHARE = 0.12
# Where layers are thin, a step is at most AGE_STRIDE/steps of the time so far, and longer than the
# one before by no more than that share.
AGE_STRIDE = 16.0
# What is left of a step's weight in the running means after one more step.
MEMORY = 0.75
# A temperature that a phase change has held leaps when that ends. So this share of `steps` goes to
# every e-fold fall of the last of a phase, between these two shares of its material.
CLOSING_WEIGHT, CLOSING = 0.08, (0.1, 3e-3)
# So many times after all should have settled, a change within the tolerance counts as none.
LONG_AFTER = 1e6


class EventState(NamedTuple):
    """This is what the controller remembers.

    `left` is the heat still to move, and `change` that moved in the last step.

    `excess` is the mean temperature short of the goal. The next two are running means per step.
    `closing` is as `closing_of` gives it, where steps taper as a phase ends, and otherwise None.
    """

    left: PerProblem
    change: PerProblem
    excess: PerProblem
    usual_step: PerProblem
    usual_progress: PerProblem
    closing: Array | None = None


def closing_of(system: System, now: Snapshot) -> Float[Array, " phases *batch"]:
    """Follow the logarithm of each material's liquid share and solid share, while that is small."""
    liquid = jnp.stack([alone.body_mean(now.fraction) for alone in system.each])
    shares = jnp.abs(jnp.concatenate([liquid, 1 - liquid]))
    return jnp.log((shares + CLOSING[1]) / (shares + CLOSING[0]))


class EventController(Controller):
    """This controller sizes each step by the heat that the whole body moves, which changes
    smoothly.

    Attributes:
        sign: 1 if it takes cooling to reach the goal, and −1 if heating.
        is_whole: 1 if the whole body must get there, and 0 if a part will do.
        level: each node's enthalpy at the goal.
        heat: what must leave or enter to bring every node to its level.
        lead: how far the surroundings lie beyond the goal's temperature.
        decay_steps: steps for each e-fold fall of the temperature towards the surroundings.
        last_cell_time: how long a sharp front takes to cross the last cell.
        softness: 0 for a sharp front, 1 for a goal that the centre glides through.
        settled: after this time, a state that stops changing will never change again.
        initial_time_scale: the shortest time that matters, where layers are thin; otherwise 0.
        may_be_whole: of several goals, 1 if that of the `level` is one of the whole body.
    """

    sign: PerProblem
    is_whole: PerProblem
    level: Cells
    heat: PerProblem
    first_event_value: PerProblem
    temperature: PerProblem
    lead: PerProblem
    decay_steps: PerProblem
    last_cell_time: PerProblem
    softness: PerProblem
    settled: PerProblem
    phi: PerProblem
    initial_time_scale: PerProblem
    may_be_whole: PerProblem | None = None

    def heat_left(self, system: System, enthalpy: Cells) -> PerProblem:
        return total(system.mass * positive(self.sign * (enthalpy - self.level)))

    def excess(self, system: System, now: Snapshot) -> PerProblem:
        short = self.sign * (now.temperature - self.temperature)
        return system.body_mean(positive(short))

    def share(self, system: System, left: PerProblem) -> PerProblem:
        """Find the heat for one step: an even advance of the front in any shape, but a
        slow start.
        """
        volume = jnp.minimum(left / self.heat, 1) + 1e-12
        volume, log_volume = in_one_pass((volume, jnp.log(volume)))
        radius = jnp.exp(self.phi * log_volume)
        is_long = (system.grid.is_line and not system.varies_in_time) & (self.steps <= MANY_STEPS)
        stride = jnp.where(is_long, STRIDE, SHORT_STRIDE).astype(radius.dtype)
        advance = stride / self.steps * jnp.sqrt(SLOW_START - radius) / radius
        return self.heat * volume * jnp.minimum(advance, MOST_OF_REST) / self.phi

    def effort(self, system: System, state: State) -> PerProblem:
        # Steps go into the decay of sensible heat, and into the end of a round body that has much.
        material = system.material
        sensible = self.lead / material.melting.temperature_slope[0]
        stefan = sensible / (material.liquidus - material.solidus + 0.1 * sensible)
        decay = self.decay_steps / self.steps * jnp.log1p(state.control.excess / self.lead)
        return stefan * (1 / self.phi - 1) + decay / 2

    def has_stalled(self, system: System, state: State) -> Mask:
        # A body's iterations stop at a tolerance, within which it goes on trembling for ever.
        trembling = 4 * system.tolerance / system.steepest.temperature
        noise = 16 * system.material.margin + jnp.where(
            state.time > LONG_AFTER * self.settled, trembling, 0
        )
        at_rest = state.control.change <= noise * system.total_mass
        return at_rest & (state.time > self.settled) & (4 * state.step > state.time)

    def next_step_size(
        self, system: System, state: State, now: Snapshot, event_value: PerProblem
    ) -> tuple[PerProblem, EventState]:
        last, step = state.control, state.next_step
        excess, is_whole = self.excess(system, now), self.is_whole > 0
        change = total(system.mass * jnp.abs(now.enthalpy - state.enthalpy))
        by_event = self.heat * jnp.abs(event_value) / self.first_event_value
        left = jnp.where(is_whole, self.heat_left(system, now.enthalpy), by_event)
        if self.may_be_whole is not None:
            # A centre waits on the melting point, so only the heat tells that its goal is near.
            of_whole = self.heat_left(system, now.enthalpy)
            left = jnp.where((self.may_be_whole > 0) & (of_whole < left), of_whole, left)
        nearer = jnp.abs(left - last.left)
        moved = jnp.where(
            is_whole, jnp.minimum(change, MOST_BESIDE * nearer), (change + nearer) / 2
        )
        least = 1e-9 * self.heat
        usual_step = MEMORY * last.usual_step + step
        progress = nearer / (last.left + least)
        usual_progress = MEMORY * last.usual_progress + progress

        e_fold = jnp.minimum(usual_step / (usual_progress + 1e-6), 0.1 * state.time)
        shortest = LAST_CELL_SHARE * self.last_cell_time + ELAPSED_SHARE * state.time
        shortest += SOFT_SHARE * self.softness * e_fold
        floor = moved / step * shortest * jnp.minimum(1.0, 64 / self.steps) + least
        by_heat = moved / (self.share(system, left) + floor)
        by_decay = self.decay_steps * (excess - last.excess) / (excess + self.lead)
        load, closing = by_heat**2 + by_decay**2 + 1e-4, None
        if last.closing is not None:
            closing = closing_of(system, now)
            load += (CLOSING_WEIGHT * self.steps * total(positive(last.closing - closing))) ** 2
        next_step = step * lax.rsqrt(load)
        # Once all has settled, steps must be free to grow, which shows that nothing moves.
        stride = AGE_STRIDE / self.steps * (1 + state.time / self.settled)
        by_age = jnp.minimum(
            stride * (state.time + step + self.initial_time_scale), step * (1 + stride)
        )
        next_step = jnp.where(
            self.initial_time_scale > 0, jnp.minimum(next_step, by_age), next_step
        )
        return next_step, EventState(left, change, excess, usual_step, usual_progress, closing)
