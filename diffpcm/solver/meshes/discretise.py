"""This module turns a problem into a discrete system and its starting state.

The description ends here.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpcm.core.extremes import max_of, min_of
from diffpcm.core.tracing import Flag
from diffpcm.problem import start
from diffpcm.problem.buoyancy import AssumedConvection
from diffpcm.problem.correlations.melt import liquid_of
from diffpcm.problem.domains import domain_of
from diffpcm.problem.geometry.regions import FACE_NAMES
from diffpcm.problem.material_regions import alone, melting, sources
from diffpcm.problem.materials.supercooling import Nucleation
from diffpcm.problem.problem import Problem, resumption_of, stream_of
from diffpcm.problem.surfaces.surface import Setting
from diffpcm.solver.curves.material_model import (
    Memory,
    is_increasing,
)
from diffpcm.solver.meshes.faces import Clock, generation_of, law_of, tables_of, terms_of
from diffpcm.solver.meshes.materials import OnMesh, materials_on, starting_density
from diffpcm.solver.meshes.mesh import Mesh, OnNodes, Padding
from diffpcm.solver.meshes.meshers import check_size, mesher_for
from diffpcm.solver.meshes.padding import with_padded_tables
from diffpcm.solver.meshes.restarts import has_the_nodes, onto_grid
from diffpcm.solver.meshes.scales import RefinementTarget, Scales, scales_of, temperature_span
from diffpcm.solver.nodes import added, safe_ratio, shifted
from diffpcm.solver.system.grid import THROUGHOUT
from diffpcm.solver.system.laws import Face, series_in
from diffpcm.solver.system.melt import Melt
from diffpcm.solver.system.readings import Growth, Points
from diffpcm.solver.system.restart import restarted
from diffpcm.solver.system.system import (
    WALL_HEAT,
    NucleationTrigger,
    Phases,
    Slopes,
    Snapshot,
    System,
)

# A fixed temperature is an h of this many times a cell's conductance: far stiffer than the cell,
# yet soft enough for the flux to keep its digits.
STIFFNESS = {"float64": 1e4, "float32": 1e2}
# Steps start from these shares of the time that heat takes to cross the body, and a thin layer.
INITIAL_SHARE = 1e-3
LAYER_SHARE = 0.1
COARSE_CELLS = 24
# A step is solved to this share of the superheat, or the slope by a small one would be wrong.
SUPERHEAT_SHARE = 1e-3


class Resolution(NamedTuple):
    """A resolution is the size of a grid, and that of any padded program which it shares."""

    cells: int
    steps: int
    padded_cells: int | None = None
    slices: int = 0
    padded_slices: int | None = None


class Discretisation(NamedTuple):
    """This is a system, its start, and the scales from which a march is planned.

    Attributes:
        masses: of each material at each node of the mesh.
        span: the lowest and highest temperature in play, above the `origin`.
        initial_time_scale: the shortest time that matters, from which steps grow.
        losses: the rates through the faces at the start.
        scales: those for which the mesh is graded, if it is.
    """

    system: System
    first: Snapshot
    memory: Memory
    mesh: Mesh
    padding: Padding
    masses: list[OnNodes]
    origin: Array
    span: Array
    freezing: Flag
    diffusion_time: Array
    initial_time_scale: Array
    losses: Array
    valid: Flag
    scales: Scales | None

    @property
    def mass(self) -> OnNodes:
        return added(self.masses)

    @property
    def heat_rate(self) -> Array:
        return jnp.abs(self.losses).sum()

    @property
    def is_padded(self) -> bool:
        return self.padding.shape is not None

    @property
    def growth(self) -> Growth:
        one = jnp.ones_like(self.origin)
        two_fronts = one if self.mesh.has_two_fronts else None
        return Growth(self.padding.pad(self.mesh.volume), one * self.freezing, two_fronts)

    def points(self, problem: Problem, positions: Array) -> Points:
        return self.padding.points(self.mesh.locate(problem, positions))


def discretise(
    problem: Problem, resolution: Resolution, refinement: RefinementTarget | None = None
) -> Discretisation:
    """Turn a problem into a system of arrays.

    Without a `refinement`, the mesh is the same for every problem of one shape. A resumed problem
    keeps the mesh of its state. Of a resumed store, only `in_slices` has that state.
    """
    origin, freezing = start.origin(problem), start.freezes(problem)
    density = starting_density(problem, freezing)
    depth = jnp.asarray(domain_of(problem).thickness, origin.dtype)
    span, clock, scales = _scales(problem, refinement, depth)
    mesh, padding = _mesh(problem, resolution, scales)
    materials = materials_on(problem, mesh, padding, span, resolution.cells)
    material, (enthalpy, memory, densities, zone) = materials[0].model, materials[0].start
    for other in materials[1:]:
        enthalpy = jnp.where(padding.pad(other.mass) > 0, other.start.enthalpy, enthalpy)
    others = tuple(other.start.memory._replace(solids=None) for other in materials[1:])
    masses, curves = [one.mass for one in materials], [one.model.melting for one in materials]
    warming = max_of(jnp.concatenate([curve.temperature_slope for curve in curves]))
    conducting = max_of(jnp.concatenate([curve.potential_slope for curve in curves]))
    slopes = material.melting.potential_slope
    diffusion_time = density * depth**2 / (slopes[0] + slopes[-1])
    initial_time_scale = INITIAL_SHARE * diffusion_time
    if scales is not None:
        initial_time_scale = jnp.minimum(initial_time_scale, LAYER_SHARE * scales.time)
    own_mass, link, melt = added(masses), mesh.all_links, _melt(problem, mesh, padding)
    if problem.volume_change:
        link = (link[0] * density * 2 / (densities + shifted(densities, -1)),)
    mass, embedded = _with_solids(mesh, own_mass)
    in_walls = (mesh.solid_link is not None) / WALL_HEAT
    system = System(
        grid=padding.grid(origin.dtype),
        mass=padding.pad(mass),
        mass_share=padding.pad(own_mass / own_mass.sum()),
        total_mass=mass.sum() + (0 if embedded is None else embedded.sum() / WALL_HEAT),
        embedded=None if embedded is None else padding.pad(embedded),
        link=tuple(map(padding.pad, link)),
        solid_link=_solid_links(mesh, padding),
        steepest=lax.stop_gradient(Slopes(warming + in_walls, conducting + in_walls)),
        material=material,
        zone=zone,
        melt=melt,
        faces=_faces(problem, mesh, padding, conducting / warming, clock),
        trigger=_trigger(problem, origin, initial_time_scale / resolution.steps),
        temperature_scale=clock.temperature_scale,
        temperature_reach=lax.stop_gradient(material.margin / jnp.finfo(span.dtype).eps * warming),
        tolerance=lax.stop_gradient(_tolerance(problem, resolution.cells, clock.temperature_scale)),
        nodes=jnp.full_like(origin, math.prod(mesh.shape)),
        span=jnp.full_like(origin, max(mesh.shape)),
        has_solids=jnp.full_like(origin, mesh.solid_link is not None),
        terms=terms_of([problem.faces[opening.source] for opening in mesh.openings]),
    )
    if len(materials) > 1:
        system = _with_several(system, materials, padding)
    if padding.shape is not None:
        system = with_padded_tables(system)
    zero, count = jnp.zeros_like(origin), len(system.terms)
    memory = memory._replace(others=others, states=((zero, zero),) * count)
    first = system.snapshot(enthalpy, memory)._replace(states=(zero,) * count)
    valid = jnp.stack([is_increasing(one.model) for one in materials]).all()
    if resumption := resumption_of(problem):
        valid &= has_the_nodes(mesh, resumption.lines)
        if stream_of(problem) is None:
            first, memory = restarted(system, onto_grid(resumption.restart, system, padding))
    at_start = tuple(face.during(zero, zero, zero) for face in system.faces)
    return Discretisation(
        system=system,
        first=first,
        memory=memory,
        mesh=mesh,
        padding=padding,
        masses=masses,
        origin=origin,
        span=span,
        freezing=freezing,
        diffusion_time=diffusion_time,
        initial_time_scale=initial_time_scale,
        losses=system.losses(at_start, first),
        valid=valid,
        scales=scales,
    )


def _scales(
    problem: Problem, refinement: RefinementTarget | None, depth: Array
) -> tuple[Array, Clock, Scales | None]:
    """Find the span of temperatures, the clock, and the scales of the mesh."""
    if resumption := resumption_of(problem):
        scales = Scales(*resumption.outset.scales)
        span = temperature_span(problem, scales.reach)
        return span, Clock(problem.initial_time, span[1] - span[0] + 1e-6, resumption.age), scales
    reach = depth if refinement is None else scales_of(problem, refinement, None).reach
    span = temperature_span(problem, reach)
    clock = Clock(problem.initial_time, span[1] - span[0] + 1e-6)
    if refinement is None:
        return span, clock, None
    return span, clock, scales_of(problem, refinement, _quickest(problem, clock))


def _with_several(system: System, materials: list[OnMesh], padding: Padding) -> System:
    """Give a system the curves and the links of each of its materials."""
    several = tuple(
        Phases(
            padding.pad(one.mass / one.mass.sum()),
            tuple(map(padding.pad, one.mesh.link)),
            one.model,
            one.start.zone,
            system.melt if one is materials[0] else None,
        )
        for one in materials
    )
    melts = added(one.mass * one.melts for one in materials)
    share = padding.pad(safe_ratio(melts, melts.sum()))
    return dataclasses.replace(system, several=several, melting_share=share)


def _mesh(problem: Problem, resolution: Resolution, scales: Scales | None) -> tuple[Mesh, Padding]:
    mesher, padded_size = mesher_for(problem), resolution.padded_cells
    check_size(problem, resolution.cells)
    mesh = mesher.build(problem, resolution.cells, scales)
    shape = (
        None
        if padded_size is None
        else mesher.padded_shape(problem, padded_size, scales is not None)
    )
    return mesh, Padding(mesh.shape, shape)


def _tolerance(problem: Problem, cells: int, scale: Array) -> Array:
    mesher = mesher_for(problem)
    least, most = mesher.tolerances
    # It falls faster than the grid's own error, so that it never limits the order.
    most = max(most * min(COARSE_CELLS / cells, 1) ** 3, least)
    if not (melts := melting(problem)):
        return min(most, mesher.plain_tolerance) * scale
    problem = alone(problem, melts[0])
    superheat = jnp.abs(start.initial_temperatures(problem) - start.origin(problem)).max()
    return jnp.clip(SUPERHEAT_SHARE * superheat, least * scale, most * scale)


def _with_solids(mesh: Mesh, own_mass: OnNodes) -> tuple[OnNodes, OnNodes | None]:
    """Find `System.mass` and `System.embedded`."""
    if mesh.solid_link is None:
        return own_mass, None
    mass = jnp.where(own_mass > 0, own_mass, mesh.capacity / WALL_HEAT)
    return mass, jnp.where(own_mass > 0, mesh.capacity, 0) if mesh.shares_nodes else None


def _solid_links(mesh: Mesh, padding: Padding) -> tuple[OnNodes, ...] | None:
    if mesh.solid_link is not None:
        return tuple(map(padding.pad, mesh.solid_link))
    # Lines share a program whether or not they have walls.
    is_padded_line = padding.shape is not None and len(padding.shape) == 1
    return (padding.pad(jnp.zeros_like(mesh.volume)),) if is_padded_line else None


def _faces(
    problem: Problem, mesh: Mesh, padding: Padding, conductivity: Array, clock: Clock
) -> tuple[Face, ...]:
    origin, lengths, faces = start.origin(problem), domain_of(problem).diameters, []
    cells, shares = mesh.face_conductances(conductivity), {}
    for (side, source), area, cell in zip(mesh.openings, mesh.areas, cells, strict=True):
        setting = Setting(origin, lengths[source], STIFFNESS[origin.dtype.name] * cell)
        surface = problem.faces[source]
        for (name, patch), share in zip(domain_of(problem).patches, mesh.patches, strict=True):
            if name == FACE_NAMES[side[0]][side[1]]:
                shares[id(patch)] = padding.pad_face(side, share)
        law = law_of(surface, setting, clock, shares)
        faces.append(Face(law, padding.pad_face(side, area), origin, tables_of(surface), side))
    heated = mesh.heated if problem.heat_source is None else (mesh.volume, *mesh.heated)
    for (power, _), volume in zip(sources(problem), heated, strict=True):
        law = generation_of(power, clock)
        faces.append(Face(law, padding.pad(volume), origin, tables_of(power), THROUGHOUT))
    return jax.tree.map(lambda x: jnp.asarray(x, origin.dtype), tuple(faces))


def _quickest(problem: Problem, clock: Clock) -> Array | None:
    laws = [law_of(face, Setting(0.0, 0.0, 0.0), clock, {}) for face in problem.faces]
    laws += [generation_of(source.power, clock) for source in sources(problem)]
    times = [series.quickest for series in series_in(laws)]
    return min_of(jnp.stack(times)) if times else None


def _melt(problem: Problem, mesh: Mesh, padding: Padding) -> Melt | None:
    if (convection := problem.melt_convection) is None:
        return None
    origin, ring = start.origin(problem), mesh.ring(problem)
    one = jnp.ones_like(origin)
    return Melt(
        liquid=liquid_of(problem.material.phases[1], origin),
        factor=one * convection.factor,
        height=one * (mesh.height(problem) if convection.height is None else convection.height),
        volume=padding.pad(mesh.volume),
        areas=tuple(map(padding.pad, mesh.link_area)),
        ring=ring and ring._replace(enclosed=padding.pad(ring.enclosed)),
        may_be_flat=isinstance(convection, AssumedConvection),
        steps=tuple(padding.grid(origin.dtype).strides),
        rising=mesh.rising(problem),
        film=mesher_for(problem).film(problem, mesh) if convection.sinking else None,
    )


def _trigger(problem: Problem, origin: Array, restart_step: Array) -> NucleationTrigger | None:
    nucleation = problem.supercooling
    if not isinstance(nucleation, Nucleation):
        return None
    if (limit := nucleation.temperature) is None:
        return NucleationTrigger(
            None, jnp.asarray(nucleation.time) - problem.initial_time, restart_step
        )
    # Surroundings at the nucleation temperature never bring the body there, however close.
    # Lowering it by 1 K then keeps the steps from arriving within their tolerance.
    falls_short = jnp.all(start.surrounding_temperatures(problem) >= limit)
    falls_short &= jnp.all(start.initial_temperatures(problem) > limit)
    falls_short &= not start.has_flux(problem)
    return NucleationTrigger(limit - jnp.where(falls_short, origin + 1, origin), None, restart_step)
