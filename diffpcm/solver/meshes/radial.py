"""This module places nodes across a slab, cylinder or sphere, with one on each face of the
material.

Each node holds the volume under its linear shape function.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffpcm.problem.functions import Profile
from diffpcm.problem.geometry.layer import Layer as MaterialLayer
from diffpcm.problem.geometry.layer import as_wall
from diffpcm.problem.geometry.shape import Wall
from diffpcm.problem.problem import Problem, line_of
from diffpcm.problem.surfaces.conditions import Insulated
from diffpcm.solver.meshes.grading import THIN, Layer, graded
from diffpcm.solver.meshes.scales import Scales, sharpest_place

Nodes = Float[Array, " nodes"]

# Cells are thinner by these shares where a front starts and where it ends.
AT_FACE = 0.2
AT_CENTRE = 0.53
# A wall's layer draws cells sooner than the material's does, because a wall has fewer.
THIN_IN_WALL = 0.5
# Two materials in perfect contact are parted by this share of the resistance of a cell.
CONTACT = {"float64": 1e-4, "float32": 1e-2}


class Line(NamedTuple):
    """These are the nodes across the material.

    Volumes and areas are per unit area at `shape.size`. Link i joins nodes i and i + 1.

    `inner_share` is the part of each node's volume that lies towards the centre.
    """

    position: Nodes
    volume: Nodes
    inner_share: Nodes
    link: Float[Array, " nodes-1"]


class WallNodes(NamedTuple):
    """These are the walls and layers on one side, outwards from the material, up to a node on the
    bare face.

    `conductance[i]` and `link[i]` join node i to the one before it: for i = 0, the material's face.
    `volume`, `link` and `inner_share` are as in `Line`, and 0 outside the layers. The last three
    are 0 within them: the volume of a wall's cell, and the resistances from its node to its faces.
    """

    position: Nodes
    capacity: Nodes
    conductance: Nodes
    temperature: Nodes
    volume: Nodes
    link: Nodes
    inner_share: Nodes
    solid_volume: Nodes
    near: Nodes
    far: Nodes


def _is_flat(problem: Problem) -> bool:
    has_inside = problem.inner_surface is not None or bool(problem.inner_walls)
    return has_inside and line_of(problem).inner_size is None


def area_at(problem: Problem, position: Array) -> Array:
    if _is_flat(problem):
        return jnp.ones_like(position)
    return (position / line_of(problem).size) ** (1 / line_of(problem).phi - 1)


def volume_within(problem: Problem, position: Array) -> Array:
    shape = line_of(problem)
    if _is_flat(problem):
        return position
    inside = position > 0
    scaled = jnp.where(inside, position / shape.size, 1)
    return jnp.where(inside, shape.phi * shape.size * scaled ** (1 / shape.phi), 0)


def position_enclosing(problem: Problem, volume: Array) -> Array:
    """This is the inverse of `volume_within`."""
    shape = line_of(problem)
    if _is_flat(problem):
        return volume
    share = volume / (shape.phi * shape.size)
    inside = share > 0
    return jnp.where(inside, shape.size * jnp.where(inside, share, 1) ** shape.phi, 0)


def resistance(problem: Problem, start: Array, width: Array) -> Array:
    """Integrate dr/area from `start` to `start + width`, exactly. The width may be negative."""
    if _is_flat(problem):
        return jnp.abs(width)
    log_ratio = jnp.log1p(width / start)
    power = (2 - 1 / line_of(problem).phi) * log_ratio
    small = jnp.abs(power) < 1e-3
    growth = jnp.where(
        small, 1 + power / 2 + power**2 / 6, jnp.expm1(power) / jnp.where(small, 1, power)
    )
    return start / area_at(problem, start) * jnp.abs(log_ratio) * growth


def _positions(problem: Problem, cells: int, scales: Scales | None) -> Nodes:
    shape, first = line_of(problem), problem.inner_position
    thickness, profile = shape.size - first, problem.initial_temperature
    inner, outer = (not isinstance(face, Insulated) for face in problem.faces)
    layers = []
    if scales is not None:
        width = scales.layer / thickness
        acts = (inner or bool(problem.inner_walls), outer or bool(problem.walls))
        layers = [Layer(float(end), width) for end in (0, 1) if acts[end]]
        if isinstance(profile, Profile):
            place = (sharpest_place(problem, profile) - first) / thickness
            layers.append(Layer(jnp.clip(place, 0, 1), width))
            # A profile that slopes at an insulated face flattens there, in a milder layer.
            layers += [Layer(float(end), width + THIN / 3) for end in (0, 1) if not acts[end]]
    if shape.inner_size is not None:
        # Near a thin tube the flux is concentrated.
        layers.append(Layer(0.0, 0.1 * shape.inner_size / thickness))
    share = jnp.asarray(np.linspace(0, 1, cells), jnp.result_type(shape.size))
    share = graded(share, layers, 1.0 if scales is None else scales.reach / thickness)
    if not (inner and outer or isinstance(profile, Profile)):
        at_start, at_end = (AT_FACE, AT_CENTRE) if inner else (AT_CENTRE, AT_FACE)
        share += share * (1 - share) * (at_end * share - at_start * (1 - share))
    return first + thickness * share


def build_line(problem: Problem, cells: int, scales: Scales | None) -> Line:
    position = _positions(problem, cells, scales)
    width, solid = jnp.diff(position), line_of(problem).inner_size is None and not _is_flat(problem)
    # The centre is left out of the powers, whose derivatives are not finite there.
    ends = area_at(problem, position[1:] if solid else position)
    high, middle = ends[-len(width) :], area_at(problem, position[:-1] + width / 2)
    low = jnp.append(ends[:1], ends[:-1]) if solid else ends[:-1]
    # Simpson's rule, since a difference of volumes loses a thin cell in float32.
    outer, inner = width * (low + 2 * middle) / 6, width * (high + 2 * middle) / 6
    if solid:
        phi, central = line_of(problem).phi, jnp.arange(len(width)) == 0
        inner = jnp.where(central, width * high * phi / (1 + phi), inner)
        outer = jnp.where(central, phi * inner, outer)
        # Of the means of the area, this one gave the least error in the time of closing.
        link = (
            jnp.where(central, 1.5 * phi * high - middle / 2, (low + 2 * middle + high) / 4) / width
        )
    else:
        link = 1 / resistance(problem, position[:-1], width)
    volume = jnp.pad(outer, (0, 1)) + jnp.pad(inner, (1, 0))
    whole = jnp.diff(volume_within(problem, position[:: cells - 1]))
    return Line(position, volume * whole / volume.sum(), jnp.pad(inner, (1, 0)) / volume, link)


def _wall_bounds(
    problem: Problem, wall: Wall, face: Array, outwards: int, count: int, scales: Scales | None
) -> Array:
    """Find the depths of the cells' bounds within one wall."""
    layers = []
    if scales is not None:
        layer = scales.in_wall(problem, wall)
        layers = [Layer(end, layer / wall.thickness) for end in (0.0, 1.0)]
    if not _is_flat(problem):
        tightest = face if outwards > 0 else face - wall.thickness
        layers.append(Layer(float(outwards < 0), tightest / wall.thickness))
    even = jnp.linspace(0, 1, count + 1, dtype=face.dtype)
    return wall.thickness * graded(even, layers, 0.5, THIN_IN_WALL)


def _joined(resistance: Array, cell: Array) -> Array:
    """Find the conductance between two nodes that may lie in one place."""
    return 1 / (resistance + CONTACT[resistance.dtype.name] * cell)


def _of_layer(
    problem: Problem, layer: MaterialLayer, bounds: Array, width: Array, behind: Array
) -> WallNodes:
    """Make the nodes of a layer. `width` is negative for a layer that lies inside the body."""
    cell = resistance(problem, bounds[:-1], width)
    ends, middle = area_at(problem, bounds), area_at(problem, bounds[:-1] + width / 2)
    near, far = (jnp.abs(width) * (end + 2 * middle) / 6 for end in (ends[:-1], ends[1:]))
    near, far = jnp.pad(near, (0, 1)), jnp.pad(far, (1, 0))
    contact = _joined(behind, cell[0] / as_wall(layer).conductivity)
    zero = jnp.zeros_like(bounds)
    return WallNodes(
        position=bounds,
        capacity=zero,
        conductance=jnp.append(contact, zero[1:]),
        temperature=zero,
        volume=near + far,
        link=jnp.pad(1 / cell, (1, 0)),
        inner_share=jnp.where(width[0] > 0, far, near) / (near + far),
        solid_volume=zero,
        near=zero,
        far=zero,
    )


def _of_wall(
    problem: Problem, wall: Wall, bounds: Array, width: Array, behind: Array
) -> tuple[WallNodes, Array]:
    """Make the nodes of a wall, and find the resistance beyond its last node."""
    centres = (bounds[1:] + bounds[:-1]) / 2
    near, far = (
        resistance(problem, centres, way * width / 2) / wall.conductivity for way in (-1, 1)
    )
    ends, zero = area_at(problem, bounds), jnp.zeros_like(centres)
    area = (ends[1:] + 4 * area_at(problem, centres) + ends[:-1]) / 6
    given = wall.initial_temperature
    first = problem.initial_temperature if given is None else given
    nodes = WallNodes(
        centres,
        wall.density * wall.specific_heat * jnp.abs(width) * area,
        1 / (near + jnp.append(behind, far[:-1])),
        first(centres) if isinstance(first, Profile) else first + zero,
        zero,
        zero,
        zero,
        jnp.abs(width) * area,
        near,
        far,
    )
    return nodes, far[-1]


def build_walls(
    problem: Problem,
    walls: Sequence[Wall | MaterialLayer],
    face: Array,
    outwards: int,
    counts: Sequence[int],
    scales: Scales | None,
) -> WallNodes:
    """Build the walls with these `counts` of nodes.

    A wall that comes last has one more, on its bare face.
    """
    parts, behind = [], jnp.zeros_like(face)
    for wall, count in zip(walls, counts, strict=True):
        cells = count if isinstance(wall, Wall) else count - 1
        depths = _wall_bounds(problem, as_wall(wall), face, outwards, cells, scales)
        bounds, width = face + outwards * depths, outwards * jnp.diff(depths)
        behind += wall.contact_resistance / area_at(problem, face)
        if isinstance(wall, Wall):
            nodes, behind = _of_wall(problem, wall, bounds, width, behind)
        else:
            nodes, behind = _of_layer(problem, wall, bounds, width, behind), 0 * behind
        parts.append(nodes)
        face = bounds[-1]
    if isinstance(walls[-1], Wall):
        zero, last = jnp.zeros_like(face), parts[-1].temperature[-1]
        parts.append(WallNodes(face, zero, 1 / behind, last, *[zero] * 6))
    return WallNodes(*map(jnp.hstack, zip(*parts, strict=True)))
