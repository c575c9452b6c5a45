"""This module repeats one discrete capsule along a store, with a slice on each end, and adds the
fluid.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpcm.core.tracing import Numeric, Scalar, Tree
from diffpcm.problem.functions import Profile
from diffpcm.problem.problem import Problem, resumption_of, stream_of
from diffpcm.problem.stores import Store, store_of
from diffpcm.problem.surfaces.streams import PackedBed
from diffpcm.solver.curves.material_model import Held, Memory
from diffpcm.solver.meshes.discretise import Discretisation, Resolution
from diffpcm.solver.meshes.faces import Clock, as_numbers
from diffpcm.solver.meshes.initial import on_curve
from diffpcm.solver.meshes.padding import with_padded_tables
from diffpcm.solver.meshes.restarts import onto_grid
from diffpcm.solver.system.laws import Table, Varying, varies
from diffpcm.solver.system.restart import restarted
from diffpcm.solver.system.stream import Stream
from diffpcm.solver.system.system import WALL_HEAT, Snapshot, System

# A correlation's h is tabulated at these shares of the largest flow.
FLOWS = np.linspace(0, 1, 128) ** 2


class Slices(NamedTuple):
    """This is the system of a whole store, its start, and the reference `area` of all its slices in
    m².

    `last` is the index of the last slice that is not padding.
    """

    system: System
    first: Snapshot
    memory: Memory
    area: Array
    last: int

    def repeated(self, tree: Tree) -> Tree:
        """Repeat what belongs to one capsule, for every slice."""
        return _repeated(tree, self.first.enthalpy.shape[-1])


def _repeated(tree: Tree, size: int) -> Tree:
    def repeat(leaf: Array) -> Array:
        return leaf if varies(leaf) else jnp.repeat(jnp.asarray(leaf)[..., None], size, -1)

    return jax.tree.map(repeat, tree, is_leaf=varies)


def _wetted(problem: Problem, discrete: Discretisation) -> int:
    faces = (problem.faces[opening.source] for opening in discrete.mesh.openings)
    return next(index for index, face in enumerate(faces) if face is stream_of(problem))


def whole_area(problem: Problem, discrete: Discretisation) -> Array:
    """Find the reference area of all the slices, in m²."""
    share = discrete.mesh.areas[_wetted(problem, discrete)].sum()
    return jnp.divide(store_of(problem).passage.wetted_area, share)


def in_slices(problem: Problem, discrete: Discretisation, resolution: Resolution) -> Slices:
    store, count, one = store_of(problem), resolution.slices, discrete.system
    size, area = 1 + (resolution.padded_slices or count), whole_area(problem, discrete)
    clock = Clock(problem.initial_time, one.temperature_scale)
    stream = _stream(store, _wetted(problem, discrete), area, count, size, clock)
    stream = jax.tree.map(lambda leaf: jnp.asarray(leaf, area.dtype), stream)
    if discrete.is_padded:
        stream = with_padded_tables(stream)
    system = dataclasses.replace(_repeated(one, size), terms=(*one.terms, stream), span=one.span)
    if resumption := resumption_of(problem):
        restart = onto_grid(resumption.restart, system, discrete.padding, count + 1)
        return Slices(system, *restarted(system, restart), area, count)
    enthalpy, memory = _repeated((discrete.first.enthalpy, discrete.memory), size)
    if (profile := store.stream.profile) is None:
        side = one.faces[stream.face].side
        wetted = one.grid.on_side(side, discrete.first.temperature).ravel()[0]
        given = problem.initial_temperature
        fluid = jnp.full(size, wetted if isinstance(given, Profile) else given - discrete.origin)
    else:
        places = store.passage.length * np.minimum(np.arange(size) / count, 1).astype(area.dtype)
        fluid, share = profile(places) - discrete.origin, problem.initial_liquid_fraction
        if profile.liquid_fractions is not None:
            share = jnp.interp(places, profile.positions, profile.liquid_fractions)
        enthalpy, memory = _at_temperatures(discrete, system, memory, fluid, share)
    states = (*_repeated(discrete.first.states, size), fluid)
    first = system.snapshot(enthalpy, memory)._replace(states=states)
    memory = memory._replace(states=tuple((state, state) for state in states))
    return Slices(system, first, memory, area, count)


def _at_temperatures(
    discrete: Discretisation, system: System, memory: Memory, kelvin: Array, share: Scalar | None
) -> tuple[Array, Memory]:
    """Start each slice at one temperature throughout."""
    temperature = jnp.broadcast_to(kelvin, system.mass.shape)
    enthalpy, memories = WALL_HEAT * temperature, []
    for one, alone, remembered in zip(discrete.system.each, system.each, memory.each, strict=True):
        level = on_curve(one.material, kelvin, discrete.freezing, share)
        level = jnp.broadcast_to(level, temperature.shape)
        enthalpy = jnp.where(alone.mass_share > 0, level, enthalpy)
        if remembered.held is not None:
            fraction = alone.material.fraction_at(level, temperature, Memory(None, None))
            remembered = remembered._replace(held=Held(level, temperature, fraction))
        memories.append(remembered)
    solids = memory.solids and (temperature, temperature)
    return enthalpy, memories[0]._replace(others=tuple(memories[1:]), solids=solids)


def _carrying(count: int) -> np.ndarray:
    """Find the bands of a unit flow.

    Between two slices the temperature is a parabola's, through them and the one upstream, which
    smears a thermocline far less than a straight line would.
    """
    # On the slice upstream, the one before and the one after, for the inlet and each later border.
    borders = [(0, 0, 0), (0, 1 / 2, 1 / 2), *[(-1 / 6, 5 / 6, 1 / 3)] * (count - 1), (0, 1, 0)]
    weights = np.transpose(borders)
    return np.pad(weights[:, 1:], ((1, 1), (0, 0))) - np.pad(weights[:, :-1], ((0, 2), (0, 0)))


def _stream(store: Store, face: int, area: Array, count: int, size: int, clock: Clock) -> Stream:
    stream, passage, fluid = store.stream, store.passage, store.fluid
    index = np.arange(count + 1)
    ends = np.array([index == 0, index == count], float)
    weights = (1 - ends.sum(axis=0) / 2) / count

    def padded(values: np.ndarray) -> Array:
        widths = [(0, 0)] * (values.ndim - 1) + [(0, size - count - 1)]
        return jnp.asarray(np.pad(values, widths), area.dtype)

    carrying, per_flow = _carrying(count) / weights, fluid.specific_heat / area
    neighbours = [0 * index, ends[0] - 1, 2 - ends.sum(axis=0), ends[1] - 1, 0 * index]
    between = padded(np.array(neighbours) * count / weights) / (passage.length * area)
    conductivity: Numeric
    mixing: Numeric = 0.0
    if stream.axial_conductivity is not None:
        conductivity = stream.axial_conductivity
    else:
        conductivity = passage.open_share * fluid.conductivity
        mixing = stream.mixing_length(passage) * fluid.specific_heat
    leak = padded(0 * weights)
    ambient: Varying = 0 * area
    if isinstance(stream, PackedBed) and stream.tank_h is not None and stream.ambient is not None:
        side = jnp.pi * stream.diameter * stream.height * padded(np.ones(count + 1))
        leak = stream.tank_h * (side + passage.section * padded(ends.sum(axis=0) / weights)) / area
        ambient = as_numbers(stream.ambient, "K", clock)
    flows = (store.largest_flow + 1e-12) * FLOWS.astype(area.dtype)
    capacity = passage.fluid_volume * fluid.density * fluid.specific_heat / area
    return Stream(
        face=face,
        weights=padded(weights),
        carrying=(per_flow * padded(carrying), per_flow * padded(carrying[::-1, ::-1])),
        entries=per_flow * padded(ends / weights),
        exits=padded(ends[::-1]),
        conducting=between * conductivity * passage.section,
        mixing=between * mixing,
        capacity=jnp.full(size, capacity),
        leak=leak,
        h_by_flow=Table(flows, store.correlated_h(flows) if stream.h is None else 1 + 0 * flows),
        flow=as_numbers(stream.mass_flow, "kg/s", clock),
        ambient=ambient,
    )
