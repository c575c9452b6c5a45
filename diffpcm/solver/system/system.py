"""A system is the nodes, the links between them and the faces through which they exchange heat."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffpcm.backend.passes import greatest, total
from diffpcm.core.tracing import Tree
from diffpcm.solver.curves.curve import Local
from diffpcm.solver.curves.material_model import MaterialModel, Memory
from diffpcm.solver.linear.stencil import Stencil
from diffpcm.solver.nodes import Cells, Mask, PerProblem, added, positive, safe_ratio, shifted
from diffpcm.solver.system.grid import Grid
from diffpcm.solver.system.laws import Face, reads_clock, series_in
from diffpcm.solver.system.melt import Melt
from diffpcm.solver.system.stream import PerSlice, Stream
from diffpcm.solver.system.terms import Coupling, Term, TermState

# A solid node's "enthalpy" is its temperature times this, which keeps one scale over the grid.
WALL_HEAT = 1000.0
# A surface that reads the time or repeats may wake a body at rest, within this many seconds.
LONGEST_WAIT = 1e9


class Slopes(NamedTuple):
    temperature: PerProblem
    potential: PerProblem


class Snapshot(NamedTuple):
    """A snapshot is the state of every node and of every term, at one time.

    `potential` and `fraction` mean nothing at a node without material.
    """

    enthalpy: Cells
    temperature: Cells
    potential: Cells
    fraction: Cells
    states: tuple[TermState, ...] = ()

    @property
    def fluid(self) -> PerSlice:
        """In a store, this is the temperature of the stream."""
        return self.states[-1]


class NucleationTrigger(NamedTuple):
    """This tells when a supercooled liquid nucleates: at a temperature above the origin, or at a
    time.

    `restart_step` is the first step afterwards.
    """

    temperature: PerProblem | None
    time: PerProblem | None
    restart_step: PerProblem


class ZoneGeometry(NamedTuple):
    """This is what turns heat flows into a `FrontZone`.

    Attributes:
        inner_share: along each axis, the part of a node's material that lies on its low side.
        taper: along each axis, the resistance of the cell before a node over that of the next.
        edges: the material's state just outside its solidus and its liquidus.
        freezing: 1 if the solid grows at first, and otherwise 0.
        kept: 1 or −1 at a node that must not leave the melting point as it melts or freezes.
        off_planes: along each axis, 0 at a node on a plane that halves the grid, and otherwise 1.
    """

    inner_share: tuple[Cells, ...]
    taper: tuple[Cells, ...]
    edges: Local
    freezing: PerProblem
    kept: Cells | None = None
    off_planes: tuple[Cells, ...] | None = None


class Phases(NamedTuple):
    """This is one of several materials, with the fields of `System` that are its own."""

    mass_share: Cells
    link: tuple[Cells, ...]
    material: MaterialModel
    zone: ZoneGeometry | None
    melt: Melt | None


class System(eqx.Module):
    """The unknown of each node is the material's enthalpy, if it has any.

    Attributes:
        mass: of the material; at a node without any, the heat capacity over `WALL_HEAT`.
        mass_share: of all the material, and 0 at a node without any.
        embedded: the heat capacity of the solids at nodes that also hold material, if any do.
        link, solid_link: along each axis, to the next node. The first carries the material's
            potential, and the second temperature. It is None without solids.
        steepest: the largest slopes by enthalpy of any node, which scale the rounding.
        temperature_scale: the range of temperatures in play.
        temperature_reach: the largest enthalpy in play, as a temperature; it sets the rounding.
        tolerance: the error of temperature at which the iteration of a step stops.
        nodes, span: how many real nodes there are in all, and along the longest axis.
        has_solids: 1 if any of `solid_link` is real, and otherwise 0.
        several: each material, if there are more than one. No two share a node or a `link`. The
            system's own `material`, `zone` and `melt` are then those of the first.
        melting_share: with `several`, each node's share of the mass that can melt.
        terms: those with a state of their own. In a store, the stream is the last. All else but
            `span` then has the slices as a first axis of its batch.
    """

    grid: Grid
    mass: Cells
    mass_share: Cells
    total_mass: PerProblem
    embedded: Cells | None
    link: tuple[Cells, ...]
    solid_link: tuple[Cells, ...] | None
    steepest: Slopes
    material: MaterialModel
    zone: ZoneGeometry | None
    melt: Melt | None
    faces: tuple[Face, ...]
    trigger: NucleationTrigger | None
    temperature_scale: PerProblem
    temperature_reach: PerProblem
    tolerance: PerProblem
    nodes: PerProblem
    span: PerProblem
    has_solids: PerProblem
    several: tuple[Phases, ...] = ()
    melting_share: Cells | None = None
    terms: tuple[Term, ...] = ()

    @property
    def stream(self) -> Stream | None:
        return next((term for term in self.terms if isinstance(term, Stream)), None)

    def during(
        self, time: PerProblem, step: PerProblem, last_step: PerProblem
    ) -> tuple[tuple[Face, ...], tuple[Coupling, ...]]:
        """Give the faces and the terms of one step, with numbers for their functions of time."""
        faces = tuple(face.during(time, step, last_step) for face in self.faces)
        couplings = (term.during(faces[term.face], time, step, last_step) for term in self.terms)
        return faces, tuple(couplings)

    def pooled(self, values: Array) -> Array:
        """Take the mean over any slices."""
        return values if self.stream is None else self.stream.mean(values)

    def most_of_slices(self, values: Array) -> Array:
        """Take the greatest over any slices."""
        if self.stream is None:
            return values
        return greatest(jnp.where(self.stream.weights > 0, values, -jnp.inf))

    def in_every_slice(self, holds: Mask) -> Mask:
        return holds if self.stream is None else jnp.all(holds, axis=0)

    @property
    def each(self) -> list["System"]:
        """This lists for each material the system in which all the others count as solids."""
        if not self.several:
            return [self]
        alone = dataclasses.replace(self, several=(), melting_share=None)
        return [dataclasses.replace(alone, **phases._asdict()) for phases in self.several]

    @property
    def varies_in_time(self) -> bool:
        """Tell whether the surroundings follow a schedule, and so may go through cycles."""
        return bool(series_in((self.faces, self.terms))) or reads_clock(self.faces)

    @property
    def schedule_ends(self) -> list[Array | float]:
        """These are the times after which each part of the surroundings is known to
        stay as it is.
        """
        ends: list[Array | float] = [
            LONGEST_WAIT if series.repeats else series.times[-1]
            for series in series_in((self.faces, self.terms))
        ]
        return ends + [LONGEST_WAIT] * reads_clock(self.faces)

    @property
    def has_fronts(self) -> bool:
        return any(alone.zone is not None for alone in self.each)

    def by_material(self, memory: Memory, value: Callable[[MaterialModel, Memory], Tree]) -> Tree:
        """Find at each node the `value` of its own material."""
        found = value(self.material, memory)
        for phases, remembered in zip(self.several[1:], memory.others, strict=True):
            chosen = partial(jnp.where, phases.mass_share > 0)
            found = jax.tree.map(chosen, value(phases.material, remembered), found)
        return found

    def gaps(self, now: Snapshot, memory: Memory) -> tuple[Cells, Cells]:
        """Find by how many kelvin each node is short of its melting curve, and of its freezing one.

        Both are 0 without hysteresis.
        """

        def of_one(material: MaterialModel, remembered: Memory) -> tuple[Cells, Cells]:
            zero = jnp.zeros_like(now.enthalpy)
            if material.hysteresis is None:
                return zero, zero
            hot, cold = (c.at(now.enthalpy, material.margin).temperature for c in material.curves)
            counts = 1.0 if remembered.supercooled is None else 1 - remembered.supercooled
            return counts * positive(hot - now.temperature), counts * positive(
                now.temperature - cold
            )

        return self.by_material(memory, of_one)

    def liquid_fraction(self, now: Snapshot) -> PerProblem:
        share = self.mass_share if self.melting_share is None else self.melting_share
        return total(share * now.fraction)

    @property
    def is_all_material(self) -> bool:
        return self.solid_link is None and self.grid.ends is None

    def with_walls(self, material: Cells, others: Cells | float) -> Cells:
        """Take the first at the nodes that hold material, and the second at the others."""
        if self.is_all_material:
            return material
        return jnp.where(self.mass_share > 0, material, others)

    def body_mean(self, values: Cells) -> PerProblem:
        return total(self.mass_share * values)

    def on_faces(self, values: Cells) -> Float[Array, " faces *batch"]:
        """Take the mean over each face."""
        means = [
            safe_ratio(
                face.summed(face.area * self.grid.on_side(face.side, values)),
                face.summed(face.area),
            )
            for face in self.faces
        ]
        return jnp.array(means, values.dtype).reshape(len(means), *values.shape[1:])

    def body_max(self, values: Cells) -> PerProblem:
        return greatest(self.with_walls(values, -jnp.inf))

    def body_min(self, values: Cells) -> PerProblem:
        return -self.body_max(-values)

    def local(self, enthalpy: Cells, memory: Memory) -> Local:
        """Find the state of every node. In a solid, the potential is the temperature."""
        temperature, slope = enthalpy / WALL_HEAT, 1 / WALL_HEAT
        solids: list[Cells | float] = [temperature, temperature, slope, slope]
        melts = self.by_material(
            memory, lambda material, remembered: material.at(enthalpy, remembered)
        )
        return Local(*map(self.with_walls, melts, solids))

    def snapshot(self, enthalpy: Cells, memory: Memory, local: Local | None = None) -> Snapshot:
        local = self.local(enthalpy, memory) if local is None else local
        temperature = local.temperature
        fraction = self.by_material(
            memory,
            lambda material, remembered: material.fraction_at(enthalpy, temperature, remembered),
        )
        return Snapshot(enthalpy, temperature, local.potential, fraction)

    def losses(
        self, faces: tuple[Face, ...], now: Snapshot, couplings: tuple[Coupling, ...] = ()
    ) -> Float[Array, " faces *batch"]:
        """Find the rate at which heat leaves through each face, and then those of any terms."""
        temperature = now.temperature
        rates = [
            face.summed(face.loss(self.grid.on_side(face.side, temperature))) for face in faces
        ]
        for coupling, state in zip(couplings, now.states, strict=False):
            rates += coupling.losses(state)
        shape = len(rates), *temperature.shape[1:]
        return self.pooled(jnp.array(rates, temperature.dtype).reshape(shape))

    def conduction(self, local: Local, column_sum: Cells) -> tuple[Cells, Stencil]:
        """Find the heat that each node conducts away, and the Jacobian that has these
        column sums.
        """
        if self.grid.is_padding is not None:
            column_sum += self.grid.is_padding
        net, outward, inward = [], [], []
        for axis, stride in enumerate(self.grid.strides):
            ways = [(self.link[axis], local.potential, local.potential_slope)]
            if self.solid_link is not None:
                ways.append((self.solid_link[axis], local.temperature, local.temperature_slope))
            flow = added(link * (value - shifted(value, -stride)) for link, value, _ in ways)
            net.append(flow - shifted(flow, stride))
            outward.append(added(link * slope for link, _, slope in ways))
            inward.append(added(link * shifted(slope, -stride) for link, _, slope in ways))
        counts = jax.lax.stop_gradient((self.nodes, self.grid.extent))
        return added(net), Stencil(
            column_sum, tuple(outward), tuple(inward), self.grid.shape, *counts
        )
