"""An event ends a march. Its event function depends on the state, and passes through zero."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpcm.backend.passes import greatest, total
from diffpcm.core.extremes import min_of
from diffpcm.solver.nodes import Cells, Mask, PerProblem
from diffpcm.solver.system.readings import Growth
from diffpcm.solver.system.system import Snapshot, System
from diffpcm.solver.system.thermometers import Thermometer

# The share of the latent heat by which the body's mean may pass the goal, at most, unfinished.
OVERSHOOT = 0.005


class Witness(NamedTuple):
    """This tells which `goal` was met, and at which `node`. Both indices are floats.

    A time short of the `instant` is the grid's delay in finding a contact temperature, and is 0.
    """

    goal: PerProblem
    node: PerProblem
    instant: PerProblem


class Event(eqx.Module):
    """This is the base of every event.

    Attributes:
        keeps_state: the march returns the state at the event.
        on_fixed_steps: the controller's steps have no derivative, even in constant surroundings.
    """

    keeps_state: ClassVar[bool] = False
    on_fixed_steps: ClassVar[bool] = False

    @abc.abstractmethod
    def evaluate(self, system: System, now: Snapshot, time: PerProblem) -> PerProblem:
        """Evaluate the event function, which is positive until the goal is met."""

    def witness(self, system: System, now: Snapshot, time: PerProblem) -> Witness | None:
        """Tell what is nearest to the goal, where that can be one of several things."""
        return None

    def limited(self, time: PerProblem, step: PerProblem) -> PerProblem:
        """Shorten a step that must not pass the event."""
        return step


class Elapsed(Event):
    end: PerProblem

    def evaluate(self, system: System, now: Snapshot, time: PerProblem) -> PerProblem:
        return self.end - time


class Paused(Elapsed):
    """A time has passed, and the state at that time is kept."""

    keeps_state: ClassVar[bool] = True


class Landed(Paused):
    """The last step ends on the time itself.

    A march that lands may be one of thousands in a loop, whose surroundings then vary as a whole.
    """

    on_fixed_steps: ClassVar[bool] = True

    def evaluate(self, system: System, now: Snapshot, time: PerProblem) -> PerProblem:
        # The sum of the steps may fall short by its rounding.
        return self.end * (1 - 2 * jnp.finfo(time.dtype).eps) - time

    def limited(self, time: PerProblem, step: PerProblem) -> PerProblem:
        return jnp.where(time < self.end, jnp.minimum(step, self.end - time), step)


class Settled(Paused):
    """So long a time has passed that the body is at rest, or else it has run away.

    `limits` are the lowest and the highest temperature that are not yet a runaway.
    """

    on_fixed_steps: ClassVar[bool] = True
    limits: tuple[PerProblem, PerProblem]

    def has_run_away(self, system: System, now: Snapshot) -> Mask:
        coldest, hottest = system.body_min(now.temperature), system.body_max(now.temperature)
        return ~system.in_every_slice((coldest > self.limits[0]) & (hottest < self.limits[1]))

    def evaluate(self, system: System, now: Snapshot, time: PerProblem) -> PerProblem:
        return jnp.where(
            self.has_run_away(system, now), -jnp.finfo(time.dtype).eps, self.end - time
        )


class AllPassed(Event):
    """Every node of the material has passed an enthalpy or a temperature.

    Attributes:
        sign: 1 if it takes cooling to reach the `target`, and −1 if heating.
        by_temperature: 1 if the target is a temperature, and 0 if an enthalpy.
        last: 1 at the node that does so last; all 0 if that is not known beforehand.
        last_share: its share of the mass.
        watched: 1 at the material's nodes, but for that one and its neighbour.
    """

    sign: PerProblem
    target: PerProblem | Cells
    by_temperature: PerProblem
    last: Cells
    last_share: PerProblem
    watched: Cells

    def evaluate(self, system: System, now: Snapshot, time: PerProblem) -> PerProblem:
        values = jnp.where(self.by_temperature > 0, now.temperature, now.enthalpy)
        remaining = self.sign * (values - self.target)
        rest = greatest(jnp.where(self.watched > 0, remaining, -jnp.inf))
        is_known = self.last_share > 0
        # In a nearly uniform body, rounding lets the last node finish early. The heat left in the
        # whole body, as if that node held it all, then tells the time.
        mean = system.body_mean(remaining)
        event_value = jnp.maximum(
            total(self.last * remaining), mean / jnp.where(is_known, self.last_share, 1)
        )
        # Nor may any but its neighbour be unfinished; but it can hold them back, so within limits.
        latent = system.material.liquidus - system.material.solidus
        held_back = jnp.minimum(rest, mean + OVERSHOOT * latent)
        return jnp.where(
            is_known, jnp.where((event_value <= 0) & (held_back > 0), held_back, event_value), rest
        )


class FractionBelow(Event):
    """A sum of the liquid fractions, with weights of either sign, has fallen to the `target`."""

    weights: Cells
    target: PerProblem

    def evaluate(self, system: System, now: Snapshot, time: PerProblem) -> PerProblem:
        return total(self.weights * now.fraction) - self.target


class Grown(Event):
    """The new phase has filled the volume `target`."""

    growth: Growth
    target: PerProblem

    def evaluate(self, system: System, now: Snapshot, time: PerProblem) -> PerProblem:
        return self.target - self.growth.grown(system, now)


class Risen(Event):
    """The reading of a thermometer has risen to a target. `instant` is as in `Witness`."""

    reader: Thermometer
    target: PerProblem
    instant: PerProblem

    def evaluate(self, system: System, now: Snapshot, time: PerProblem) -> PerProblem:
        return self.target - self.reader.read(system, now, time)

    def witness(self, system: System, now: Snapshot, time: PerProblem) -> Witness:
        return Witness(jnp.zeros_like(self.target), self.reader.node(now), self.instant)


class Earliest(Event):
    """Any of several events has come. Each counts as a share of its `distance` at the start."""

    events: tuple[Event, ...]
    distances: tuple[PerProblem, ...]

    def _shares(self, system: System, now: Snapshot, time: PerProblem) -> Array:
        pairs = zip(self.events, self.distances, strict=True)
        return jnp.stack([event.evaluate(system, now, time) / far for event, far in pairs])

    def evaluate(self, system: System, now: Snapshot, time: PerProblem) -> PerProblem:
        return min_of(self._shares(system, now, time))

    def witness(self, system: System, now: Snapshot, time: PerProblem) -> Witness:
        zero = jnp.zeros_like(time)
        each = (
            event.witness(system, now, time) or Witness(zero, zero, zero) for event in self.events
        )
        numbered = [one._replace(goal=zero + index) for index, one in enumerate(each)]
        columns = jax.tree.map(lambda *column: jnp.stack(column), *numbered)
        return _at_least(self._shares(system, now, time), columns)


class Either(Event):
    """This event lets the usual goals share one program.

    `is_whole` is 1 for the first, and else 0.
    """

    whole: AllPassed
    part: FractionBelow
    is_whole: PerProblem

    def evaluate(self, system: System, now: Snapshot, time: PerProblem) -> PerProblem:
        whole, part = (event.evaluate(system, now, time) for event in (self.whole, self.part))
        return jnp.where(self.is_whole > 0, whole, part)


class AtOutlet(Event):
    """A store's outlet has passed a temperature.

    `sign` is 1 if the outlet must fall to the `target`, and −1 if it must rise.
    """

    sign: PerProblem
    target: PerProblem

    def evaluate(self, system: System, now: Snapshot, time: PerProblem) -> PerProblem:
        assert system.stream is not None
        return self.sign * (system.stream.outlet(now.fluid, time) - self.target)


class OverSlices(Event):
    """This is the event of one capsule, in every slice if it is `AllPassed`, and otherwise on
    average.
    """

    sign: PerProblem
    of_one: Event

    def evaluate(self, system: System, now: Snapshot, time: PerProblem) -> PerProblem:
        remaining = self.of_one.evaluate(system, now, time)
        if isinstance(self.of_one, AllPassed):
            return self.sign * system.most_of_slices(remaining)
        return self.sign * system.pooled(remaining)


class InAnySlice(Event):
    """This is the event of one capsule, in whichever slice of a store it comes first."""

    of_one: Event

    def evaluate(self, system: System, now: Snapshot, time: PerProblem) -> PerProblem:
        return -system.most_of_slices(-self.of_one.evaluate(system, now, time))

    def witness(self, system: System, now: Snapshot, time: PerProblem) -> Witness | None:
        assert system.stream is not None
        remaining = self.of_one.evaluate(system, now, time)
        remaining = jnp.where(system.stream.weights > 0, remaining, jnp.inf)
        each = self.of_one.witness(system, now, time)
        return each and _at_least(remaining, each)


def _at_least(values: Array, witnesses: Witness) -> Witness:
    """Choose the witness that goes with the least of the values, on their first axis."""
    index = lax.argmin(values, 0, jnp.int32)
    is_chosen = lax.broadcasted_iota(jnp.int32, values.shape, 0) == index[None]
    return Witness(*(total(jnp.where(is_chosen, column, 0)) for column in witnesses))


def witness_of(event: Event, system: System, now: Snapshot, time: PerProblem) -> Array | None:
    """Give an event's witness as one array, with no derivative."""
    event, system, now, time = lax.stop_gradient((event, system, now, time))
    found = event.witness(system, now, time)
    return found and jnp.stack(found)
