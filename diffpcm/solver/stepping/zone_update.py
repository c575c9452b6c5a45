"""This module sizes each node's `FrontZone` from the heat flows of the step before."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from diffpcm.backend.passes import in_one_pass
from diffpcm.solver.curves.front_zone import FrontZone
from diffpcm.solver.curves.material_model import Memory
from diffpcm.solver.nodes import Cells, PerProblem, added, safe_ratio, shifted
from diffpcm.solver.system.grid import Side
from diffpcm.solver.system.laws import Face
from diffpcm.solver.system.system import Snapshot, System, ZoneGeometry

# A wider zone lowers the flow that sizes it, by the ratio of two links, so short steps would make
# it oscillate. So the old zone is kept with that weight behind the front, and this share ahead.
AHEAD = 0.3
# In a body, no zone is narrower than this share of the range of temperatures. Where all rests on
# the melting point, the error of a linear solve would otherwise throw nodes on and off the plateau.
LEAST = 1e-5
# A zone within this many of the material's rounding margins has no derivative.
ROUNDING = 8


class _Drops(NamedTuple):
    """This is the fall in potential across the cell on each side of a front that is passing a node.

    `ratio` is the resistance of the cell on the liquid's side over that on the solid's.
    """

    solid: Cells
    liquid: Cells
    split: Cells
    ratio: Cells


def _one_cell_deep(
    geometry: ZoneGeometry, loss: Cells, conductance: Cells, link: Cells, warmth: Cells
) -> Cells:
    """Find the drop across the first cell, with the front below it.

    `loss` is at the melting point. The real loss would not do: under a large h it depends on the
    zone so strongly as to oscillate. `warmth` is that of the next node, above the melting point.
    """
    conductance = jnp.maximum(conductance, 0)
    # A front can only go on to a neighbour that it has not passed from the other side.
    loss = jnp.clip(loss + conductance * warmth, jnp.minimum(loss, 0), jnp.maximum(loss, 0))
    conductivity = geometry.edges.potential_slope / geometry.edges.temperature_slope
    conductivity = jnp.where(loss > 0, conductivity[0], conductivity[1])
    return safe_ratio(loss, link + conductance / conductivity)


def _fall_towards(
    system: System, geometry: ZoneGeometry, faces: tuple[Face, ...], now: Snapshot, side: Side
) -> Cells:
    """Find the fall in potential from each node to its neighbour on one side.

    Where the material ends, it is what the heat that leaves there would need to cross a cell.
    """
    grid, (axis, end) = system.grid, side
    stride, link = grid.strides[axis], system.link[axis]
    way = -stride if end else stride
    towards, away = (link, shifted(link, stride)) if end else (shifted(link, stride), link)
    point = (geometry.edges.temperature[0] + geometry.edges.temperature[1]) / 2
    warmth = shifted(now.temperature, -way) - point
    face = next((face for face in faces if face.side == side), None)
    if face is not None:
        through_face = face.loss_and_slope(jnp.broadcast_to(point, face.area.shape))
    beyond: Cells | float = 0.0
    if system.solid_link is not None:
        conductance = shifted(system.solid_link[axis], 0 if end else stride)
        loss = conductance * (point - shifted(now.temperature, way))
        if face is not None:
            loss += grid.from_side(side, through_face[0])
            conductance += grid.from_side(side, through_face[1])
        beyond = _one_cell_deep(geometry, loss, conductance, away, warmth)
    elif face is not None:
        inside = grid.on_side(side, away), grid.on_side(side, warmth)
        beyond = grid.from_side(side, _one_cell_deep(geometry, *through_face, *inside))
    return jnp.where(towards > 0, now.potential - shifted(now.potential, way), beyond)


def _drops_along(
    system: System, geometry: ZoneGeometry, faces: tuple[Face, ...], now: Snapshot, axis: int
) -> _Drops:
    low, high = in_one_pass(
        [_fall_towards(system, geometry, faces, now, (axis, end)) for end in (0, 1)]
    )
    taper, share = geometry.taper[axis], geometry.inner_share[axis]
    if geometry.off_planes is not None:
        # On the whole grid, the flows to either side of a plane of symmetry would cancel.
        is_off = geometry.off_planes[axis]
        high, share = high * is_off, jnp.where(is_off > 0, share, 0.5)
        low *= is_off
    inverse = 1 / taper
    # The flows up the axis, in units that give the next cell a resistance of 1.
    entering, leaving = -low * inverse, high
    # Net flows, so that the zone closes where two fronts meet. Each is positive outwards.
    away = jnp.maximum(leaving, 0) - jnp.maximum(-entering, 0)
    towards = jnp.maximum(entering, 0) - jnp.maximum(-leaving, 0)
    outwards = away + towards >= 0
    return _Drops(
        away * jnp.where(away > 0, taper, -1),
        towards * jnp.where(towards > 0, 1, -taper),
        jnp.where(outwards, share, 1 - share),
        jnp.where(outwards, taper, inverse),
    )


def _over_the_axes(system: System, each: list[_Drops]) -> _Drops:
    """Combine the drops along the axes.

    A slanting front spreads over a node as the root of the sum of squares over the axes.
    """
    if len(each) == 1:
        return each[0]
    least = system.material.margin + LEAST * system.temperature_scale / system.steepest.temperature
    least = (least * system.steepest.potential) ** 2 + 1e-30
    solid = [alone.solid**2 + least for alone in each]
    liquid = [alone.liquid**2 + least for alone in each]
    weights = [a + b for a, b in zip(solid, liquid, strict=True)]

    def mean(values: list[Cells]) -> Cells:
        return added(map(jnp.multiply, weights, values)) / added(weights)

    split, ratio = mean([alone.split for alone in each]), mean([alone.ratio for alone in each])
    return _Drops(jnp.sqrt(added(solid)), jnp.sqrt(added(liquid)), split, ratio)


def updated_zone(
    system: System, memory: Memory, faces: tuple[Face, ...], now: Snapshot
) -> FrontZone | None:
    if (geometry := system.zone) is None:
        return None
    if memory.stirring is not None:
        slopes = geometry.edges.potential_slope
        slopes = jnp.stack([slopes[0], slopes[1] * memory.factor])
        geometry = geometry._replace(edges=geometry.edges._replace(potential_slope=slopes))
    axes = range(len(system.grid.shape))
    drops = _over_the_axes(system, [_drops_along(system, geometry, faces, now, a) for a in axes])
    edges, split = geometry.edges, drops.split

    def width(drop: Cells, slope: PerProblem) -> Cells:
        if system.material.has_range:
            # A real range that is wider than the drop across a cell needs no help.
            drop *= drop**2 / (drop**2 + (edges.potential[1] - edges.potential[0]) ** 2 + 1e-12)
        if memory.supercooled is not None:
            drop *= 1 - memory.supercooled
        # Where nodes rest on the melting point, rounding picks the branches above. The derivative
        # of such a mixture of branches can grow from step to step.
        found = drop * (1 / slope)
        return jnp.where(found > ROUNDING * system.material.margin, found, lax.stop_gradient(found))

    solid = width(drops.solid, edges.potential_slope[0])
    liquid = width(drops.liquid, edges.potential_slope[1])
    if (old := memory.zone) is not None:
        # By weight, so that the split changes gradually where the flow turns round.
        kept = old.solid + old.liquid + system.material.margin
        split += (old.split - split) * kept / (kept + solid + liquid)
        on_solid = drops.ratio * jnp.where(geometry.freezing > 0, 1, AHEAD)
        on_liquid = jnp.where(geometry.freezing > 0, AHEAD, 1)
        solid += (old.solid - solid) * on_solid / (1 + on_solid)
        liquid += (old.liquid - liquid) * on_liquid / (drops.ratio + on_liquid)
    if geometry.kept is not None:
        split = jnp.where(geometry.kept == 0, split, 1e6 * geometry.kept)
    return FrontZone(solid, liquid, split)
