"""This module sizes the steps of a march through a stretch of time.

The rule is our own. It gives each step an equal share of a weighted sum of changes.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from diffpcm.backend.passes import total
from diffpcm.solver.nodes import Cells, PerProblem, positive
from diffpcm.solver.stepping.bdf2 import State
from diffpcm.solver.stepping.task import Controller
from diffpcm.solver.system.system import Snapshot, System

# The share of `steps` given to each of: the whole heat, the whole range of the mean temperature
# and of that at the centre, the whole phase change, and every e-fold of time.
HEAT_WEIGHT = 0.2
TEMPERATURE_WEIGHT = 0.25
CENTRE_WEIGHT = 0.15
FRACTION_WEIGHT = 0.2
AGE_WEIGHT = 0.04
# And to every e-fold fall of the last of a phase, between these two shares of the body. When a
# front closes, the temperature there falls off a cliff, and steps must be short before it does.
CLOSING_WEIGHT = 0.015
CLOSING = (0.03, 3e-6)
# What is left of a step's weight in the running means after one more step.
MEMORY = 0.95


class Marks(NamedTuple):
    """These are the measures of a state by which steps are sized.

    `progress` follows the liquid fraction, stretched where a front starts or closes.

    The next two follow the logarithm of each phase's share, while it is small. `travelled` is
    the furthest that the mean temperature has been from its start. `log_left` is the logarithm of
    the share of a whole store that has yet to change. `on_faces` are their mean temperatures.
    """

    mean_temperature: Array
    centre_temperature: Array
    progress: Array
    log_liquid: Array
    log_solid: Array
    travelled: Array
    log_left: Array | None = None
    on_faces: Array | None = None


class HistoryState(NamedTuple):
    """The last two are fading sums over recent steps."""

    marks: Marks
    usual_load: Array
    usual_step: Array


class HistoryController(Controller):
    """This controller looks only at the past, so the result at one time does not depend on the
    others asked for.

    Attributes:
        heat: what it takes to cross the range of temperatures.
        initial_time_scale: the shortest time that matters.
        centre: 1 at the nodes that heat reaches last, or None where they are not known.
        sign: 1 if the body is being cooled, and otherwise −1.
        age_weight: the share of `steps` for every e-fold of time.
        face_weight: that for the whole range of a face's temperature. That ripples as a front
            changes cell, so only steps without a derivative may follow it.
    """

    heat: PerProblem
    initial_time_scale: PerProblem
    first_temperature: PerProblem
    centre: Cells | None
    sign: PerProblem
    age_weight: float = eqx.field(static=True, default=AGE_WEIGHT, kw_only=True)
    face_weight: float = eqx.field(static=True, default=0.0, kw_only=True)

    def next_step_size(
        self, system: System, state: State, now: Snapshot, event_value: PerProblem
    ) -> tuple[PerProblem, HistoryState]:
        last, step = state.control, state.next_step
        marks = self.measure(system, now)
        marks = marks._replace(travelled=jnp.maximum(marks.travelled, last.marks.travelled))
        steady, rippling = self.loads(system, state, now, event_value, marks)
        # Some loads ripple as a front changes cell. Steps that followed the ripples would feed back
        # on them and make the derivatives chaotic, so only a lasting or a large change counts.
        control = HistoryState(
            marks, MEMORY * last.usual_load + rippling, MEMORY * last.usual_step + step
        )
        load = jnp.maximum(
            steady + step * control.usual_load / control.usual_step, 0.25 * (steady + rippling)
        )
        # After a sudden change, steps grow no faster than they did from the start.
        growth = jnp.minimum(1 / (self.steps * load), 1 + 1 / (self.age_weight * self.steps))
        return step * growth, control

    def loads(
        self, system: System, state: State, now: Snapshot, event_value: PerProblem, marks: Marks
    ) -> tuple[PerProblem, PerProblem]:
        """Find the shares of `steps` that the last step used: by what changes smoothly, and the
        rest.
        """
        last, step = state.control, state.next_step
        # An imposed flux can carry the body beyond the range that was foreseen.
        scale = jnp.maximum(system.temperature_scale, marks.travelled / 2)
        heat = self.heat * scale / system.temperature_scale
        falls = [old - new for new, old in zip(marks[:5], last.marks[:5], strict=True)]
        mean, centre, progress = map(jnp.abs, falls[:3])
        closing = positive(falls[3]) + positive(falls[4])
        steady = (
            HEAT_WEIGHT * total(system.mass * jnp.abs(now.enthalpy - state.enthalpy)) / heat
            + CENTRE_WEIGHT * centre / scale
            + (CLOSING_WEIGHT if system.has_fronts else 0.0) * closing
            + self.age_weight * step / (state.time + step + self.initial_time_scale)
        )
        if marks.on_faces is not None:
            change = jnp.abs(marks.on_faces - last.marks.on_faces)
            steady += self.face_weight * change.sum(axis=0) / scale
        return steady, TEMPERATURE_WEIGHT * mean / scale + FRACTION_WEIGHT * progress

    def measure(self, system: System, now: Snapshot) -> Marks:
        liquid = system.liquid_fraction(now)
        floor = 100 * max(1e-8, float(jnp.finfo(liquid.dtype).eps))
        shares = jnp.abs(liquid), jnp.abs(1 - liquid)
        progress = jnp.cbrt(shares[0] + floor) - jnp.cbrt(shares[1] + floor)
        log_liquid, log_solid = (
            jnp.log((share + CLOSING[1] + floor) / (share + CLOSING[0])) for share in shares
        )
        if self.centre is None:
            centre = self.sign * system.body_max(self.sign * now.temperature)
        else:
            centre = total(self.centre * now.temperature)
        mean = system.body_mean(now.temperature)
        travelled = jnp.abs(mean - self.first_temperature)
        on_faces = system.on_faces(now.temperature) if self.face_weight else None
        return Marks(mean, centre, progress, log_liquid, log_solid, travelled, on_faces=on_faces)
