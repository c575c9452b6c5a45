"""This module places the grid lines of a body along one axis.

A line lies on every edge of every solid, so that sizes have derivatives. The edges cut the axis
into stretches. How many cells a stretch gets depends on what kind it is and not on its length, so
that results change smoothly with the dimensions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffpcm.core.extremes import min_of
from diffpcm.core.tracing import Numeric
from diffpcm.problem.domains.body import BodyDomain
from diffpcm.problem.geometry.regions import Geometry, Region
from diffpcm.problem.problem import Problem
from diffpcm.solver.meshes.layout import THIN, MeshLayout, drawn_cells, pixel_cells, thin_cells

# A stretch shorter than this share of the thinnest solid gets one cell. Where two edges coincide,
# that cell keeps this least share of it, which gives each edge a derivative of its own.
SLIVER = 0.02
LEAST_WIDTH = {"float64": 1e-6, "float32": 1e-3}
# It resists as this share would, or the error of a solve would swamp the fall of temperature in it.
LEAST_PATH = {"float64": 1e-3, "float32": 1e-2}
# Cells grow in proportion to their distance from an end, plus a length. That is these multiples: of
# a solid's thickness at its corner, of the body's shortest side where fins may start, and of the
# stretch at a closed face.
AT_CORNER = 0.6
AT_ROOT = 0.35
AT_CENTRE = 1.0


class Axis(NamedTuple):
    """This is one axis of a body's mesh.

    `inside` tells which cells each region spans, and `pixel` where they lie in its pattern.

    `path` is the length that resists the heat across each cell.
    """

    position: Float[Array, " nodes"]
    width: Float[Array, " cells"]
    path: Float[Array, " cells"]
    inside: Bool[Array, "regions cells"]
    pixel: list[Int[Array, " cells"] | None]

    def upper_half(self) -> "Axis":
        middle = len(self.width) // 2
        return jax.tree.map(lambda values: values[..., middle:], self)


class Layers(NamedTuple):
    """These are the lengths, in m, over which cells crowd towards a face that passes heat.

    `walls` has those at the inner and the outer face of each, or is empty if they are as thick.
    `inserts` has the index and the length of each region that starts at its own temperature.
    """

    material: Array
    walls: tuple[tuple[Array, Array], ...] = ()
    inserts: tuple[tuple[int, Array], ...] = ()


def _sides(geometry: Geometry, region: Region) -> tuple[Array, Array]:
    """Find a region's length along each axis in m, and whether it spans the body there."""
    spans = [high - low for low, high in region.box]
    lengths = jnp.stack([geometry.length(axis, span) for axis, span in enumerate(spans)])
    return lengths, lengths >= (1 - 1e-6) * jnp.stack(geometry.lengths)


class _Edges(NamedTuple):
    """These are the edges of the regions along an axis, in order.

    `corner` is the length over which cells crowd towards each, in m.
    """

    value: Array
    corner: Array
    inside: Array
    pixel: list[Array | None]


def _edges(geometry: Geometry, axis: int, low: Array, high: Array) -> _Edges:
    slack = 1e-9 * (high - low) + 4 * jnp.finfo(low.dtype).eps * (jnp.abs(low) + jnp.abs(high))
    values, ties, places = [jnp.stack([low, high])], [-1e9, 1e9], []
    corners: list[Numeric] = [jnp.inf] * 2
    for order, region in enumerate(geometry.regions):
        pixels = 1 if region.pattern is None else region.pattern.shape[axis]
        lengths, spans = _sides(geometry, region)
        is_layer = jnp.all(spans | (jnp.arange(len(spans)) == axis))
        is_smooth = is_layer | (
            region.contact_resistance is not None or region.conductivity is None
        )
        places.append(slice(len(ties), len(ties) + pixels + 1))
        values.append(jnp.linspace(*region.box[axis], pixels + 1, dtype=low.dtype))
        # Solids that touch overlap, and a later one reaches further. The cell between two edges
        # that coincide then only continues a neighbour: it is never a gap, or a covered solid.
        reach = 1 + order / len(geometry.regions)
        ties += [-reach] + [0.0] * (pixels - 1) + [reach]
        corners += [jnp.where(is_smooth | (pixels > 1), jnp.inf, min_of(lengths))] * (pixels + 1)
    value = jnp.concatenate(values)
    value = jnp.where(value <= low + slack, low, jnp.where(value >= high - slack, high, value))
    # Sorted by counting, because a fused kernel cannot hold a sort.
    key, index = value + slack * jnp.asarray(ties, low.dtype), jnp.arange(len(ties))
    rank = jnp.sum((key[:, None] < key) | ((key[:, None] == key) & (index[:, None] < index)), 0)
    passed = [rank[place, None] <= index[:-1] for place in places]
    inside = jnp.array([passes[0] & ~passes[-1] for passes in passed], bool).reshape(
        -1, len(ties) - 1
    )
    pixel = [
        None if region.pattern is None else passes[1:-1].sum(axis=0)
        for region, passes in zip(geometry.regions, passed, strict=True)
    ]
    in_order = [pick(values, rank, index) for values in (value, jnp.array(corners, low.dtype))]
    return _Edges(in_order[0], in_order[1], inside, pixel)


def pick(values: Array, labels: Array, wanted: Array) -> Array:
    """Pick the value that has each wanted label.

    Unlike indexing, its derivative needs no scatter.
    """
    return jnp.sum(jnp.where(labels == wanted[:, None], values, 0), axis=1)


def _weights(
    problem: Problem, axis: int, edges: _Edges, is_sliver: Array, cells: int
) -> tuple[Array, Array]:
    """Find each stretch's claim to cells beyond its first, and whether they are evenly spaced."""
    geometry = BodyDomain(problem).geometry
    is_thin = is_pixel = is_even = jnp.zeros_like(is_sliver)
    drawn = jnp.zeros_like(edges.value[1:])
    for region, inside in zip(geometry.regions, edges.inside, strict=True):
        lengths, spans = _sides(geometry, region)
        is_layer = jnp.all(spans | (jnp.arange(len(spans)) == axis))
        longest = jnp.where(is_layer, geometry.lengths[axis], lengths.max())
        if region.is_mark or region.skin_resistance is not None or region.material_index:
            continue
        if region.cells is not None:
            share = lax.stop_gradient(geometry.length(axis, jnp.diff(edges.value)) / lengths[axis])
            drawn = jnp.where(inside, share * drawn_cells(region, axis, cells), drawn)
        elif region.outline is not None:
            is_even |= inside
        elif region.conductivity is None:
            is_thin = ~inside
        elif region.pattern is not None:
            is_pixel |= inside
        else:
            is_thin |= inside & (lengths[axis] < THIN * longest)
    weight = jnp.where(is_thin, thin_cells(problem, cells) - 1, cells - 1)
    weight = jnp.where(is_even, cells - 1, weight)
    weight = jnp.where(is_pixel, pixel_cells(cells) - 1, weight)
    weight = jnp.where(drawn > 0, drawn, weight)
    return jnp.where(is_sliver, 0, weight + 1e-3), is_pixel | is_even | (drawn > 0)


def _graded(share: Array, low: Array, high: Array) -> Array:
    """Space points from 0 to 1 in proportion to (1 + low x)(1 + high (1 − x))."""
    grown = jnp.expm1(share * (jnp.log1p(low) + jnp.log1p(high)))
    return grown * (1 + high) / (low + high + low * high + grown * high)


def _crowding(
    geometry: Geometry, axis: int, side: int, is_open: bool, edges: _Edges, layer: Array
) -> Array:
    """Find for one end of each stretch its length over that in which cells grow away
    from the end.
    """
    span, stretches = jnp.diff(edges.value), slice(1, None) if side else slice(None, -1)
    at, length = edges.value[stretches], geometry.length(axis, jnp.maximum(span, 0))
    on_face = at == edges.value[-side]
    is_corner = ~on_face & (edges.corner[stretches] < jnp.inf)
    # Fins meet a plate or a face in corners too, and freeze the gaps between them from there.
    root = jnp.any(edges.corner < jnp.inf) / (AT_ROOT * min_of(jnp.stack(geometry.lengths)))
    corner = 1 / (AT_CORNER * jnp.where(is_corner, edges.corner[stretches], 1))
    crowding = length * (1 / layer + jnp.where(is_corner, corner, root))
    is_shut = on_face & (not is_open)
    if side == 0 and axis == 0 and geometry.coordinates != "planar":
        # Near a thin tube the flux is concentrated.
        crowding += span / jnp.where(at > 0, 2 * at, 1)
        is_shut |= at == 0
    return jnp.where(is_shut, 1 / AT_CENTRE, crowding)


def _layers_at(problem: Problem, axis: int, side: int, edges: _Edges, layers: Layers) -> Array:
    """Find for one end of each stretch the length over which cells crowd towards it."""
    found = jnp.full_like(edges.value[1:], layers.material)
    for index, layer in layers.inserts:
        found = jnp.where(edges.inside[index], jnp.minimum(found, layer), found)
    if not layers.walls:
        return found
    is_above = edges.value[1:] + edges.value[:-1] > sum(
        BodyDomain(problem).shape.geometry.box[axis]
    )
    faces_material = is_above != bool(side)
    # The regions are the walls from the outside in, and then the material.
    for inside, (inner, outer) in zip(edges.inside, reversed(layers.walls), strict=False):
        found = jnp.where(inside, jnp.where(faces_material, inner, outer), found)
    return jnp.where(edges.inside[len(layers.walls)], layers.material, found)


def build_axis(problem: Problem, layout: MeshLayout, axis: int, cells: int, layers: Layers) -> Axis:
    geometry, count = BodyDomain(problem).geometry, layout.cells[axis]
    low, high = (jnp.asarray(end, layers.material.dtype) for end in geometry.box[axis])
    low = (low + high) / 2 if layout.mirrored[axis] else low
    edges = _edges(geometry, axis, low, high)
    span, thinnest = jnp.diff(edges.value), geometry.length(axis, high - low)
    for region in geometry.regions:
        pixels = 1 if region.pattern is None else jnp.array(region.pattern.shape)
        short = jnp.min(_sides(geometry, region)[0] / pixels)
        thinnest = jnp.minimum(thinnest, jnp.where(short > 0, short, jnp.inf))
    thinnest = least = lax.stop_gradient(thinnest / geometry.length(axis, 1.0))
    for wall in problem.walls:
        least = jnp.minimum(least, wall.thickness)
    is_closed = (edges.value[1:] <= low) | (edges.value[:-1] >= high)
    is_sliver = (span < SLIVER * thinnest) | is_closed
    weight, is_even = _weights(problem, axis, edges, is_sliver, cells)
    spare, claims = count - jnp.sum(~is_closed), jnp.cumsum(weight)
    claimed = spare * claims / claims[-1]
    # Rounded from the nearer end, so that a symmetric body gets a symmetric grid.
    rounded = jnp.floor(jnp.minimum(claimed, spare - claimed) + 0.49).astype(int)
    ends = jnp.cumsum(~is_closed) + jnp.where(2 * claimed <= spare, rounded, spare - rounded)
    starts = jnp.pad(ends[:-1], (1, 0))

    crowding = []
    for side, is_open in enumerate(layout.is_open[axis]):
        layer = _layers_at(problem, axis, side, edges, layers)
        lengths_here = _crowding(geometry, axis, side, is_open, edges, layer)
        crowding.append(jnp.where(is_even, 0, lengths_here) + 0.01)

    cell = jnp.arange(count)
    stretch = jnp.sum(ends <= cell[:, None], axis=1)
    first, last, begin, whole, *near = (
        pick(values, jnp.arange(len(span)), stretch)
        for values in (starts, ends, edges.value[:-1], span, *crowding)
    )
    lower, upper = (
        _graded(((cell + step - first) / (last - first)).astype(low.dtype), *near)
        for step in (0, 1)
    )
    width, path = (
        (upper - lower) * (whole + lax.stop_gradient(jnp.maximum(share * least - whole, 0)))
        for share in (LEAST_WIDTH[low.dtype.name], LEAST_PATH[low.dtype.name])
    )
    return Axis(
        jnp.append(begin + whole * lower, high),
        width,
        path,
        edges.inside[:, stretch],
        [None if pixels is None else pixels[stretch] for pixels in edges.pixel],
    )
