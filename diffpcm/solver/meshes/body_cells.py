"""This module builds the nodes of a body, with one at each corner of every cell.

A cell holds the material or a solid. As in one dimension, a node holds what lies under its linear
shape function, so one on the face of a solid holds some of each.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpcm.problem.domains import domain_of
from diffpcm.problem.domains.body import BodyDomain
from diffpcm.problem.geometry.regions import Geometry, side_of
from diffpcm.problem.parts import part_names
from diffpcm.problem.problem import Problem
from diffpcm.solver.meshes.axes import Axis, Layers, build_axis
from diffpcm.solver.meshes.cell_contents import (
    Contents,
    Crossings,
    OnCells,
    along,
    contents_of,
    in_box,
    outer,
    part_shares,
)
from diffpcm.solver.meshes.layout import MeshLayout, layout_of, whole_layout
from diffpcm.solver.meshes.mesh import OnNodes, Other, PartCells
from diffpcm.solver.nodes import added, safe_ratio


class BodyCells(NamedTuple):
    """These are the cells and the nodes of a body.

    Volumes, links and areas are per unit of `area`. The arrays on nodes are those of `Mesh`.

    Attributes:
        area: of all the faces that exchange heat, in the whole body; without any, of the outer.
        solid_warmth: how far the solids start above the material.
    """

    axes: tuple[Axis, ...]
    contents: Contents
    cell_volume: OnCells
    area: Array
    volume: OnNodes
    capacity: OnNodes
    solid_warmth: OnNodes
    link: tuple[OnNodes, ...]
    solid_link: tuple[OnNodes, ...]
    link_area: tuple[OnNodes, ...]
    inner_share: tuple[OnNodes, ...]
    areas: tuple[Array, ...]
    others: tuple[Other, ...]
    heated: tuple[OnNodes, ...]
    patches: tuple[Array, ...]


def open_sides(layout: MeshLayout) -> tuple[tuple[int, int], ...]:
    pairs = enumerate(layout.is_open)
    return tuple((axis, side) for axis, pair in pairs for side in (0, 1) if pair[side])


def _padded(values: Array, axis: int, before: int, after: int) -> Array:
    return jnp.pad(
        values, [(before, after) if other == axis else (0, 0) for other in range(values.ndim)]
    )


def _contacts(geometry: Geometry, axes: list[Axis]) -> tuple[list[Array], list[Array]]:
    """Find along each axis the low node's share of each cell, and what scales the solids' links.

    A contact resistance joins the first cell of its wall. The shape function of the node behind it
    has then fallen by that resistance's part of the whole before it enters the cell.
    """
    shares, factors = [], []
    for index, axis in enumerate(axes):
        low, high = axis.position[:-1], axis.position[1:]
        is_radius = index == 0 and geometry.coordinates != "planar"
        share = (2 * low + high) / (3 * (low + high)) if is_radius else jnp.full_like(low, 0.5)
        factor = jnp.ones((), low.dtype)
        for order, wall in enumerate(geometry.regions):
            if wall.contact_resistance is not None and wall.conductivity is not None:
                within = [axis.inside[order + 1] for axis in axes]
                nodes = [jnp.pad(inside, (0, 1)) | jnp.pad(inside, (1, 0)) for inside in within]
                above, below = (
                    ends & ~within[index] for ends in (nodes[index][:-1], nodes[index][1:])
                )
                kept = axis.path / (axis.path + wall.conductivity * wall.contact_resistance)
                share = jnp.where(
                    above, share * kept, jnp.where(below, 1 - (1 - share) * kept, share)
                )
                nodes[index] = above | below
                factor = jnp.where(outer(nodes), along(kept, index, len(axes)), factor)
        shares.append(share)
        factors.append(factor)
    return shares, factors


def _metric(geometry: Geometry, axes: list[Axis]) -> tuple[list[Array], Array]:
    """Find each cell's length along each axis; and for each row of the first, the girth at its
    nodes.
    """
    lengths = [along(axis.width, index, len(axes)) for index, axis in enumerate(axes)]
    radius = along(axes[0].position, 0, len(axes))
    if geometry.coordinates == "polar":
        angles = axes[1].position
        middle = (angles[1:] + angles[:-1]) / 2
        girth = jax.jvp(lambda at: geometry.arc(radius, at), (middle,), (jnp.ones_like(middle),))[1]
        lengths[1] = lengths[1] * (girth[1:] + girth[:-1]) / 2
        return lengths, girth
    if geometry.coordinates == "planar":
        return lengths, jnp.ones_like(radius)
    return lengths, 2 * math.pi * radius


def _to_nodes(shares: list[Array], values: OnCells, but: int | None = None) -> Array:
    """Share what the cells hold among their corners. `shares` are those of `_contacts`."""
    for axis in (axis for axis in range(values.ndim) if axis != but):
        low = values * along(shares[axis], axis, values.ndim)
        values = _padded(low, axis, 0, 1) + _padded(values - low, axis, 1, 0)
    return values


def _to_corners(shares: list[Array], values: OnCells, corners: list[list[OnCells]]) -> Array:
    """Do as `_to_nodes` does, but a cell with any of these `corners` gives all to them."""
    inside = added(corner for row in corners for corner in row)
    whole, each = jnp.where(inside > 0, 0, values), safe_ratio(values, inside)
    cut = (jnp.pad(each * corners[x][y], ((x, 1 - x), (y, 1 - y))) for x in (0, 1) for y in (0, 1))
    return _to_nodes(shares, whole) + added(cut)


def _to_the_solid(
    share: Array, section: OnCells, crossings: Crossings, axis: int, side: int
) -> Array:
    """Move the area of a solid that ends within a cell's face to the node inside that solid.

    Otherwise the root of a fin would grow by whole cells. `share` is that of the low node.
    """
    other, corners = 1 - axis, crossings.corners
    low, high = (corners[end][side] if axis else corners[side][end] for end in (0, 1))
    share = along(share, other, 2)
    down = (
        section
        * crossings.solid[other][side]
        * (low * (1 - high) * (1 - share) - high * (1 - low) * share)
    )
    return _padded(down, other, 0, 1) - _padded(down, other, 1, 0)


def build_part_cells(problem: Problem, axes: list[Axis], volume: OnCells) -> PartCells:
    geometry = BodyDomain(problem).geometry
    in_cells, cuts = part_shares(part_names(problem), geometry, axes)
    shares, on_nodes = _contacts(geometry, axes)[0], []
    for share, cut in zip(in_cells, cuts, strict=True):
        held = _to_nodes(shares, volume * share)
        if cut is not None:
            # A node beyond the outline has the temperature of the material.
            has_corner = added(corner for row in cut.corners for corner in row) > 0
            inside = _to_corners(shares, volume * share * has_corner, cut.corners)
            held = jnp.where(has_corner.any(), inside * safe_ratio(held.sum(), inside.sum()), held)
        on_nodes.append(held.ravel())
    widths = _metric(geometry, axes)[0]
    nowhere = jnp.zeros((1,) * len(axes), volume.dtype)
    return PartCells(jnp.stack(on_nodes), jnp.stack(in_cells), widths, nowhere, None)


def build_cells(problem: Problem, cells: int, layers: Layers) -> BodyCells:
    geometry, layout = BodyDomain(problem).geometry, layout_of(problem, cells)
    count = len(layout.cells)
    whole = whole_layout(problem, cells)
    axes = [build_axis(problem, whole, axis, cells, layers) for axis in range(count)]
    axes = [
        axis.upper_half() if index in layout.halved else axis for index, axis in enumerate(axes)
    ]
    shares, factors = _contacts(geometry, axes)
    lengths, girth = _metric(geometry, axes)
    paths = [
        length * along(axes[i].path / axes[i].width, i, count) for i, length in enumerate(lengths)
    ]
    contents, crossings = contents_of(problem, geometry, axes, paths)
    mean_girth = (girth[1:] + girth[:-1]) / 2
    volume = mean_girth * outer([axis.width for axis in axes])

    to_nodes = partial(_to_nodes, shares)

    def face(axis: int, side: int, part: OnCells | float = 1.0) -> Array:
        section = part * volume / lengths[axis]
        if axis == 0:
            section *= (girth[1:] if side else girth[:-1]) / mean_girth
        on_nodes = to_nodes(section, axis)
        if crossings is not None:
            on_nodes += _to_the_solid(shares[1 - axis], section, crossings, axis, side)
        return lax.index_in_dim(on_nodes, -side, axis, keepdims=False)

    def patch_share(index: int, name: str) -> Array:
        side = side_of(name)
        return safe_ratio(face(*side, in_box(index, axes)), face(*side))

    faces = [face(*side) for side in open_sides(layout)]
    area = sum(on_face.sum() for on_face in faces or [face(0, 1)])
    marks = (index for index, region in enumerate(geometry.regions) if region.is_mark)
    patched = tuple(map(patch_share, marks, (name for name, _ in domain_of(problem).patches)))
    volume /= area

    def in_solids(values: OnCells) -> OnNodes:
        """Share what the solids hold among the nodes.

        A cell that is cut keeps what its solid holds at the corners within that solid.
        """
        if crossings is None:
            return to_nodes(volume * values).ravel()
        return _to_corners(shares, volume * values, crossings.corners).ravel()

    def linked(axis: int, values: OnCells, on_edges: list[OnCells] | None = None) -> Array:
        weight = volume / (lengths[axis] * paths[axis])
        if on_edges is None:
            return to_nodes(weight * values, axis)
        other = 1 - axis
        low = along(shares[other], other, count)
        first, second = weight * low * on_edges[0], weight * (1 - low) * on_edges[1]
        return _padded(first, other, 0, 1) + _padded(second, other, 1, 0)

    def flat(axis: int, links: Array) -> OnNodes:
        return _padded(links, axis, 0, 1).ravel()

    filled = volume * added([contents.fill, *contents.others])
    links, solid_links, areas, inner_shares = [], [], [], []
    for axis in range(count):
        link = linked(axis, contents.fill, crossings and crossings.fill[axis])
        solid_link = linked(axis, contents.conductivity, crossings and crossings.conductivity[axis])
        inner = to_nodes(filled, axis) * (1 - along(shares[axis], axis, count))
        links.append(flat(axis, link))
        solid_links.append(flat(axis, solid_link * factors[axis]))
        areas.append(flat(axis, to_nodes(volume * contents.fill / lengths[axis], axis)))
        inner_shares.append(safe_ratio(_padded(inner, axis, 1, 0), to_nodes(filled)).ravel())
    others = (
        Other(
            to_nodes(volume * fill).ravel(),
            tuple(flat(axis, linked(axis, fill)) for axis in range(count)),
        )
        for fill in contents.others
    )
    capacity = in_solids(contents.capacity)
    return BodyCells(
        axes=tuple(axes),
        contents=contents,
        cell_volume=volume,
        area=area * geometry.copies * 2 ** sum(layout.mirrored),
        volume=to_nodes(volume * contents.fill).ravel(),
        capacity=capacity,
        solid_warmth=safe_ratio(in_solids(contents.heat), capacity),
        link=tuple(links),
        solid_link=tuple(solid_links),
        link_area=tuple(areas),
        inner_share=tuple(inner_shares),
        areas=tuple(face / area for face in faces),
        others=tuple(others),
        heated=tuple(map(in_solids, contents.heated)),
        patches=patched,
    )
