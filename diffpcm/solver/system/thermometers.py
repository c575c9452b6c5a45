"""A thermometer is the one temperature that a goal or a metric watches."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from diffpcm.backend.passes import greatest
from diffpcm.solver.nodes import PerProblem
from diffpcm.solver.system.parts import Contact, Parts
from diffpcm.solver.system.readings import Points
from diffpcm.solver.system.system import Snapshot, System


class Thermometer(eqx.Module):
    """This is the base of every thermometer.

    `sign` is 1 to watch for heat, and −1 for cold. Readings are multiplied by it, so that they
    always rise towards what is watched for.
    """

    sign: PerProblem
    contact: Contact | None

    @abc.abstractmethod
    def _temperature(self, system: System, now: Snapshot) -> PerProblem: ...

    def node(self, now: Snapshot) -> PerProblem:
        """Find the node that gives the reading."""
        return jnp.zeros_like(self.sign)

    def read(self, system: System, now: Snapshot, time: PerProblem) -> PerProblem:
        temperature = self._temperature(system, now)
        if self.contact is not None:
            temperature = self.contact.corrected(temperature, time)
        return self.sign * temperature


class InPart(Thermometer):
    """This reads the hottest or the coldest point of the one `part`."""

    part: Parts

    def _temperature(self, system: System, now: Snapshot) -> PerProblem:
        return self.sign * greatest(self.part.extreme_at_nodes(self.sign * now.temperature)[:, 0])

    def node(self, now: Snapshot) -> PerProblem:
        at_nodes = self.part.extreme_at_nodes(self.sign * now.temperature)[:, 0]
        return lax.argmax(lax.stop_gradient(at_nodes), 0, jnp.int32).astype(self.sign.dtype)


class AtPosition(Thermometer):
    point: Points

    def _temperature(self, system: System, now: Snapshot) -> PerProblem:
        return self.point.temperature(system, now)[0]
