"""These classes choose what a march can keep of each step."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffpcm.backend.passes import total
from diffpcm.solver.nodes import Cells, PerProblem, positive
from diffpcm.solver.stepping.task import Save
from diffpcm.solver.system.parts import Parts, PartTemperatures
from diffpcm.solver.system.readings import Growth, Points
from diffpcm.solver.system.stream import PerSlice
from diffpcm.solver.system.system import Snapshot, System


class Along(NamedTuple):
    """This is what differs from one slice of a store to the next."""

    fluid: PerSlice
    fraction: PerSlice
    temperature: Float[Array, "points slices *batch"]


class Reading(NamedTuple):
    """A reading is what is saved of one step.

    `on_faces` has the mean temperature of each face, and `fields` any of every node.
    """

    temperature: Float[Array, " points *batch"]
    grown: PerProblem
    fraction: PerProblem
    stored: PerProblem
    on_faces: Float[Array, " faces *batch"]
    fields: tuple[Cells, Cells] | None
    fractions: tuple[PerProblem, ...]
    along: Along | None = None
    parts: PartTemperatures | None = None


class SaveHistory(Save):
    """This saves the histories of a `Solution`.

    `first_solids` are the starting temperatures of solids that share the material's nodes.
    """

    points: Points
    growth: Growth
    first_enthalpy: Cells
    first_solids: Cells | None
    parts: Parts | None
    fields: bool = eqx.field(static=True)

    def read(self, system: System, now: Snapshot) -> Reading:
        gain = system.mass * (now.enthalpy - self.first_enthalpy)
        if system.embedded is not None and self.first_solids is not None:
            gain += system.embedded * (now.temperature - self.first_solids)
        return Reading(
            temperature=self.points.temperature(system, now),
            grown=self.growth.grown(system, now),
            fraction=system.liquid_fraction(now),
            stored=total(gain),
            on_faces=lax.stop_gradient(system.on_faces(now.temperature)),
            fields=(now.temperature, now.fraction) if self.fields else None,
            fractions=tuple(total(phases.mass_share * now.fraction) for phases in system.several),
            parts=self.parts and self.parts.read(now.temperature),
        )


class SaveSlices(Save):
    """This saves the means of a capsule's history over a store, and its state along the flow."""

    each: SaveHistory

    def read(self, system: System, now: Snapshot) -> Reading:
        each = self.each.read(system, now)
        along = Along(now.fluid, each.fraction, each.temperature)
        means = jax.tree.map(system.pooled, each)._replace(along=along)
        if each.parts is None:
            return means
        hottest = jax.vmap(system.most_of_slices)(each.parts.hottest)
        coldest = -jax.vmap(system.most_of_slices)(-each.parts.coldest)
        return means._replace(parts=PartTemperatures(hottest, coldest, means.parts.mean))


class SaveNothing(Save):
    """This saves only the times and the losses, which every sample has."""

    def read(self, system: System, now: Snapshot) -> None:
        return None


class SaveFront(Save):
    """This saves the volume of the new phase, and the sensible heat that is left in the old."""

    growth: Growth

    def read(self, system: System, now: Snapshot) -> tuple[PerProblem, PerProblem]:
        superheat = now.enthalpy - system.material.liquidus
        subcooling = system.material.solidus - now.enthalpy
        sensible = positive(jnp.where(self.growth.freezing > 0, superheat, subcooling))
        return self.growth.grown(system, now), total(system.with_walls(system.mass * sensible, 0.0))
