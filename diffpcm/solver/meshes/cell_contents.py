"""This module finds what fills each cell of a body, once every region has covered those
before it.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffpcm.core.component import numbers_of
from diffpcm.core.tracing import Numeric
from diffpcm.problem.geometry.layer import typical
from diffpcm.problem.geometry.regions import Geometry, Region
from diffpcm.problem.material_regions import parts
from diffpcm.problem.problem import Problem, images_of
from diffpcm.solver.meshes.axes import Axis
from diffpcm.solver.meshes.cut_cells import Cut, cut_by
from diffpcm.solver.nodes import added, positive, safe_ratio

OnCells = Float[Array, "*cells"]


class Contents(NamedTuple):
    """This holds for each cell the material's share, and the solids' properties times theirs.

    Attributes:
        heat: their capacity times their starting temperature above the material's.
        others, heated: the share of each further material, and of each insert that has a source.
    """

    fill: OnCells
    conductivity: OnCells
    capacity: OnCells
    density: OnCells
    heat: OnCells
    others: tuple[OnCells, ...]
    heated: tuple[OnCells, ...]


class Crossings(NamedTuple):
    """These are the links of a plane grid that outlines cut.

    Attributes:
        fill, conductivity: along each axis, what stands for those of `Contents` on a cell's edge
            on its low and on its high side.
        corners: as in `Cut`, for the cells that are cut; all 0 in the others.
        solid: the solids' share of each edge, arranged as `fill` is.
    """

    fill: list[list[OnCells]]
    conductivity: list[list[OnCells]]
    corners: list[list[OnCells]]
    solid: list[list[OnCells]]


def along(values: Array, axis: int, axes: int) -> Array:
    """Shape values along one axis, so that they broadcast over the others."""
    return values.reshape([-1 if other == axis else 1 for other in range(axes)])


def outer(vectors: list[Array]) -> Array:
    spread = (along(vector, axis, len(vectors)) for axis, vector in enumerate(vectors))
    return functools.reduce(operator.mul, spread)


def in_box(index: int, axes: list[Axis]) -> OnCells:
    return outer([axis.inside[index].astype(axis.width.dtype) for axis in axes])


def _covered(
    regions: list[Region], shares: list[OnCells], value: Callable[[Region], Numeric], first: OnCells
) -> OnCells:
    for region, share in zip(regions, shares, strict=True):
        first = (1 - share) * first + share * value(region)
    return first


def _shares(
    geometry: Geometry, axes: list[Axis]
) -> tuple[list[Region], list[Cut | None], list[OnCells]]:
    """List the regions that hold something, with the cut and each cell's share of each."""
    regions = [region for region in geometry.regions if not region.is_mark]
    cuts = [cut_by(region, axes, geometry.coordinates == "polar") for region in regions]
    shares = []
    for index, (region, cut) in enumerate(zip(regions, cuts, strict=True)):
        share = in_box(index, axes) * (1 if cut is None else cut.area)
        if region.pattern is not None:
            share *= jnp.asarray(region.pattern)[axes[0].pixel[index]][:, axes[1].pixel[index]]
        shares.append(share)
    return regions, cuts, shares


def part_shares(
    names: list[str], geometry: Geometry, axes: list[Axis]
) -> tuple[list[OnCells], list[Cut | None]]:
    """Find each part's share of each cell, and any cut by its outline. A skin is in no part."""
    regions, cuts, shares = _shares(geometry, axes)
    zero = jnp.zeros([len(axis.width) for axis in axes], axes[0].width.dtype)

    def share_of(name: str) -> OnCells:
        first = zero + (name == "material")
        return _covered(regions, shares, lambda region: float(region.part == name), first)

    by_name = {region.part: cut for region, cut in zip(regions, cuts, strict=True)}
    return list(map(share_of, names)), list(map(by_name.get, names))


def contents_of(
    problem: Problem, geometry: Geometry, axes: list[Axis], lengths: list[Array]
) -> tuple[Contents, Crossings | None]:
    regions, cuts, shares = _shares(geometry, axes)
    zero = jnp.zeros([len(axis.width) for axis in axes], axes[0].width.dtype)

    def total(value: Callable[[Region], Numeric], first: float = 0.0) -> OnCells:
        return _covered(regions, shares, value, zero + first)

    def fill(material_index: int) -> OnCells:
        return total(lambda region: float(region.holds(material_index)), float(material_index == 0))

    def heated(source: Region) -> OnCells:
        return total(lambda region: float(region is source))

    def conductivity(region: Region) -> Numeric:
        if region.skin_resistance is not None:
            return functools.reduce(jnp.minimum, lengths) / region.skin_resistance
        return 0.0 if region.conductivity is None else region.conductivity

    def heat(region: Region) -> Numeric:
        if (start := region.initial_temperature) is None:
            return 0.0
        return region.density * region.specific_heat * (start - problem.initial_temperature)  # type: ignore[operator]

    filled = (path for path, part in parts(problem).items() if part.material is not None)
    contents = Contents(
        fill(0),
        total(conductivity),
        total(lambda region: region.density * region.specific_heat),
        total(lambda region: region.density),
        total(heat),
        tuple(
            fill(index) for index, path in enumerate(filled, 1) if path not in images_of(problem)
        ),
        tuple(heated(region) for region in regions if region.is_heated),
    )
    if all(cut is None for cut in cuts):
        return contents, None
    return contents, _crossings(problem, regions, cuts, axes, contents)


def _crossings(
    problem: Problem,
    regions: list[Region],
    cuts: list[Cut | None],
    axes: list[Axis],
    contents: Contents,
) -> Crossings:
    """Find the links of the cells that outlines cut.

    Along an edge, the material and the solids lie in series. Side by side, as their areas are, the
    solid would short the material, and seem half a cell larger.
    """

    def shares(part: Callable[[Cut], OnCells]) -> list[OnCells]:
        return [in_box(i, axes) * (1 if cut is None else part(cut)) for i, cut in enumerate(cuts)]

    fill = contents.fill
    usual = jnp.asarray(sum(typical(phase.conductivity) for phase in problem.material.phases) / 2)

    def in_series(axis: int, side: int) -> tuple[OnCells, OnCells, OnCells]:
        on_edge = shares(lambda cut: cut.lines[axis][side])
        material = _covered(regions, on_edge, lambda _: 0.0, (fill > 0).astype(fill.dtype))
        solids = _covered(regions, on_edge, _resistivity, 0 * fill)
        # Each kind of link carries the share of the heat that it has of the resistance.
        inverse = safe_ratio(1, material / usual + solids) ** 2
        return material * inverse / usual**2, solids * inverse, 1 - material

    def inside(x: int, y: int) -> OnCells:
        at_corner = _covered(
            regions, shares(lambda cut: cut.corners[x][y]), lambda _: 1.0, 0 * fill
        )
        return jnp.where((fill > 0) & (fill < 1), at_corner, 0)

    links = [[in_series(axis, side) for side in (0, 1)] for axis in (0, 1)]
    fills, conductivities, solid = (
        [[on_edge[kind] for on_edge in pair] for pair in links] for kind in range(3)
    )
    corners = [[inside(x, y) for y in (0, 1)] for x in (0, 1)]
    contrast = positive(1 - safe_ratio(usual * (1 - fill), contents.conductivity)) ** 2
    turned = [[row[y] for row in corners] for y in (0, 1)]
    for axis, by_end in enumerate([corners, turned]):
        carried = added(usual * link[0] + link[1] for link in links[axis]) / 2
        missing = contrast * positive(contents.conductivity + usual * fill - carried)
        more = _on_whole_edges(
            missing, [fill_of_edge == 0 for fill_of_edge in fills[axis]], by_end, axis
        )
        conductivities[axis] = list(map(jnp.add, conductivities[axis], more))
    return Crossings(fills, conductivities, corners, solid)


def _on_whole_edges(
    missing: OnCells, is_whole: list[Array], corners: Sequence[Sequence[OnCells]], axis: int
) -> list[OnCells]:
    """Hand the conduction along a cut to the edges that lie wholly in metal.

    Edges in series lose what a metal conducts along its own face, and a fin would seem thinner.

    So each cut cell hands that to the nearest edges that lie wholly in the solid: its own, or else
    the ones that go on from its `corners`, which are given as [end along the axis][side].
    """
    whole_edges = is_whole[0].astype(missing.dtype) + is_whole[1]
    handed = jnp.where(
        whole_edges > 0, 0, safe_ratio(missing, added(added(pair) for pair in corners))
    )

    def from_neighbour(values: OnCells, end: int) -> OnCells:
        widths = [(2 * end - 1, 1 - 2 * end, 0) if at == axis else (0, 0, 0) for at in (0, 1)]
        return lax.pad(values, jnp.zeros((), values.dtype), widths)

    more = []
    for side in (0, 1):
        given = added(from_neighbour(handed * corners[end][side], end) for end in (0, 1))
        # Each edge stands for half of its cell.
        more.append(jnp.where(is_whole[side], 2 * (safe_ratio(missing, whole_edges) + given), 0))
    return more


def _resistivity(region: Region) -> Array:
    return safe_ratio(1, numbers_of(region.conductivity))
