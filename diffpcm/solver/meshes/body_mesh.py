"""This is the mesh of a body: its points, its fronts and its faces."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffpcm.core.extremes import least, max_of, min_of
from diffpcm.core.tracing import Scalar
from diffpcm.problem import start
from diffpcm.problem.domains import domain_of
from diffpcm.problem.domains.body import BodyDomain
from diffpcm.problem.geometry.layer import as_wall
from diffpcm.problem.geometry.regions import FACE_NAMES
from diffpcm.problem.problem import Problem
from diffpcm.solver.meshes.axes import Axis, Layers
from diffpcm.solver.meshes.body_cells import build_cells, build_part_cells, open_sides
from diffpcm.solver.meshes.cell_contents import Contents, OnCells, along
from diffpcm.solver.meshes.layout import MeshLayout, layout_of
from diffpcm.solver.meshes.mesh import Fluxes, Located, Mesh, OnNodes, Opening, PartCells
from diffpcm.solver.meshes.scales import Scales
from diffpcm.solver.nodes import added, safe_ratio, shifted, strides
from diffpcm.solver.system.melt import Ring
from diffpcm.solver.system.readings import bracket

# Cells crowd towards an open face over these multiples of the thickness and of the thinnest layer.
AT_FACE = 3.0
AT_LAYER = 8.0
IN_MOULD = 2.0
# The depth of a front is read from a table of this many shells.
SHELLS = 129
# A front is paced between a slab's and a cylinder's, since it is first one and then the other.
PHI = 0.7
# The last node is taken to change in this share of a typical node's time. The steps then end
# short, or the place of the finish within the last one would show in the slopes.
LAST_NODE_SHARE = 0.1


class BodyMesh(Mesh):
    """The reference `area` is that of all the faces that exchange heat, in the whole body."""

    shares_nodes: ClassVar[bool] = True
    # Or a slow pocket would take endless steps.
    least_softness: ClassVar[float] = 0.1
    axes: tuple[Axis, ...]
    contents: Contents
    cell_volume: OnCells
    area: Array
    layout: MeshLayout = eqx.field(static=True)

    @property
    def whole_area(self) -> Array:
        return self.area

    @property
    def lines(self) -> tuple[Array, ...]:
        return tuple(axis.position for axis in self.axes)

    @property
    def halved(self) -> tuple[int, ...]:
        return self.layout.halved

    @property
    def off_planes(self) -> tuple[OnNodes, ...] | None:
        if not self.layout.halved:
            return None
        places = np.indices(self.shape).reshape(len(self.shape), -1)
        is_off = (at + (axis not in self.layout.halved) > 0 for axis, at in enumerate(places))
        return tuple(jnp.asarray(flags, self.volume.dtype) for flags in is_off)

    def face_conductances(self, conductivity: Array) -> list[Array]:
        # A face that is held far more stiffly than a metal needs would cost the flux its digits.
        solid_share = 1e-3 if conductivity.dtype == jnp.float64 else 1.0
        conductances = []
        for ((axis, end), _), area in zip(self.openings, self.areas, strict=True):
            link = self.all_links[axis] * conductivity
            if self.solid_link is not None:
                link += solid_share * self.solid_link[axis]
            cell = lax.index_in_dim(link.reshape(self.shape), -2 * end, axis, keepdims=False)
            conductances.append(max_of(safe_ratio(cell, area).ravel()))
        return conductances

    def locate(self, problem: Problem, positions: Array) -> Located:
        geometry, at = BodyDomain(problem).geometry, list(positions.T)
        if geometry.coordinates == "polar":
            at[1] = geometry.angle_at(at[0], at[1])
        rights, shares = [], []
        for axis, coordinate, is_mirrored in zip(self.axes, at, self.layout.mirrored, strict=True):
            if is_mirrored:
                coordinate = jnp.maximum(coordinate, 2 * axis.position[0] - coordinate)
            right, share = bracket(axis.position, coordinate)
            rights.append(right)
            shares.append(share)
        return Located(
            rights, shares, self.contents.fill[tuple(right - 1 for right in rights)] == 1
        )

    def part_cells(self, problem: Problem) -> PartCells:
        return build_part_cells(problem, list(self.axes), self.cell_volume)

    def places(self, problem: Problem) -> Array:
        return _points(problem, self.lines).reshape(-1, len(self.shape))

    def shell_volume(self, problem: Problem, depth: Scalar) -> Array:
        return self._shell_volumes(problem, jnp.atleast_1d(depth))[0]

    def front_position(self, problem: Problem, grown: Array) -> Array:
        """Find where an even shell of that volume would end, on the first axis that passes heat."""
        bounds, ends = self._material_bounds(), self._open_ends(problem)
        if not self.openings:
            return jnp.full_like(grown, bounds[0][1])
        ways = [
            jnp.where(a | b, (high - low) / jnp.maximum(1 * a + 1 * b, 1), jnp.inf)
            for (low, high), (a, b) in zip(bounds, ends, strict=True)
        ]
        depths = min_of(jnp.stack(ways)) * jnp.linspace(0, 1, SHELLS, dtype=grown.dtype)
        depth = jnp.interp(grown, self._shell_volumes(problem, depths), depths)
        axis = self.openings[0].side[0]
        return bounds[axis][1] - depth if ends[axis][1] else bounds[axis][0] + depth

    def closing(self, problem: Problem, mass: OnNodes) -> tuple[Scalar, Array]:
        pairs = zip(self.link, strides(self.shape), strict=True)
        links = sum(link + shifted(link, stride) for link, stride in pairs)
        # The last node is not known beforehand, so a typical one stands for it.
        typical = jnp.sum(mass * jnp.log(safe_ratio(mass, links) + 1e-30)) / mass.sum()
        return PHI, LAST_NODE_SHARE * jnp.exp(typical)

    def heat_area(self, problem: Problem) -> Array:
        return jnp.ones_like(self.area)

    def reference_area(self, problem: Problem) -> Array:
        return self.area

    def fluxes(self, problem: Problem, losses: Float[Array, "times openings"]) -> Fluxes:
        by_name = {}
        for ((axis, end), _), loss, area in zip(self.openings, losses.T, self.areas, strict=True):
            by_name[FACE_NAMES[axis][end]] = safe_ratio(loss, area.sum())
        for (low, high), is_mirrored in zip(FACE_NAMES, self.layout.mirrored, strict=False):
            if is_mirrored and high in by_name:
                by_name[low] = by_name[high]
        mean = losses.sum(axis=1)
        return Fluxes(mean, by_name.get("inner", 0 * mean), by_name)

    def by_face(self, heats: Float[Array, "times openings"]) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for ((axis, end), _), heat in zip(self.openings, heats.T, strict=True):
            names = FACE_NAMES[axis] if self.layout.mirrored[axis] else [FACE_NAMES[axis][end]]
            found |= dict.fromkeys(names, heat / len(names))
        return found

    def unfolded(self, problem: Problem, values: list[Array]) -> tuple[Array, list[Array]]:
        values, lines = [value.reshape(-1, *self.shape) for value in values], []
        for index, axis in enumerate(self.axes):
            line = axis.position
            if self.layout.mirrored[index]:
                count = len(axis.width)
                line = jnp.append(2 * line[0] - line[:0:-1], line)
                both = jnp.abs(jnp.arange(-count, count + 1))
                values = [jnp.take(value, both, axis=index + 1) for value in values]
            lines.append(line)
        return _points(problem, lines), values

    def rising(self, problem: Problem) -> tuple[float, ...]:
        geometry = BodyDomain(problem).shape.geometry
        is_pair = isinstance(geometry.copies, float) and geometry.copies == 2
        up = 0.5 if self.layout.mirrored[1] or is_pair else 1.0
        return (0.0, 0.0 if geometry.coordinates == "polar" else up, 0.0)[: len(self.shape)]

    def height(self, problem: Problem) -> Scalar:
        geometry, (low, high) = BodyDomain(problem).shape.geometry, self._material_bounds()[1]
        if geometry.coordinates == "polar":
            return sum(self._material_bounds()[0])
        return (high - low) * geometry.copies * (2 if self.layout.mirrored[1] else 1)

    def ring(self, problem: Problem) -> Ring | None:
        geometry, convection = BodyDomain(problem).shape.geometry, problem.melt_convection
        if geometry.coordinates != "polar" or convection is None or convection.height is not None:
            return None
        radius, size = self.axes[0].position, self.axes[0].position[-1]
        enclosed = jnp.broadcast_to((radius[:, None] / size) ** 2, self.shape).ravel()
        return Ring(enclosed, size, 0.5 + 0 * size, jnp.pi * size**2 / self.area)

    def _material_bounds(self) -> list[tuple[Array, Array]]:
        bounds, count = [], len(self.axes)
        for index, axis in enumerate(self.axes):
            filled = jnp.any(self.contents.fill > 0, axis=tuple(set(range(count)) - {index}))
            low = min_of(jnp.where(filled, axis.position[:-1], jnp.inf))
            bounds.append((low, max_of(jnp.where(filled, axis.position[1:], -jnp.inf))))
        return bounds

    def _open_ends(self, problem: Problem) -> list[tuple[Array | bool, bool]]:
        """Tell whether heat passes each end of each axis. None passes the axis of a round body."""
        ends: list[tuple[Array | bool, bool]] = list(self.layout.is_open)
        if BodyDomain(problem).geometry.coordinates == "axisymmetric":
            ends[0] = (ends[0][0] & (self.axes[0].position[0] > 0), ends[0][1])
        return ends

    def _shell_volumes(self, problem: Problem, depths: Float[Array, " depths"]) -> Array:
        """Find the volume of the material within each depth of the faces that exchange heat."""
        is_round, count = BodyDomain(problem).geometry.coordinates != "planar", len(self.axes)
        material = self.cell_volume * self.contents.fill
        core = material[..., None]
        parts = zip(self.axes, self._material_bounds(), self._open_ends(problem), strict=True)
        for index, (axis, (low, high), is_open) in enumerate(parts):
            cell = axis.position[:-1, None], axis.position[1:, None]
            first = jnp.clip(low + is_open[0] * depths, *cell)
            last = jnp.clip(high - is_open[1] * depths, first, cell[1])
            share = safe_ratio(last - first, cell[1] - cell[0])
            if is_round and index == 0:
                share *= (first + last) / (cell[0] + cell[1])
            core = jnp.sum(core * jnp.expand_dims(share, range(1, count - index)), axis=0)
        return material.sum() - core


def _points(problem: Problem, lines: Sequence[Array]) -> Float[Array, "*nodes axes"]:
    points, geometry = list(jnp.meshgrid(*lines, indexing="ij")), BodyDomain(problem).geometry
    if geometry.coordinates == "polar":
        points[1] = geometry.arc(*points) / points[0]
    return jnp.stack(points, axis=-1)


def body_shape(problem: Problem, cells: int) -> tuple[int, ...]:
    return tuple(count + 1 for count in layout_of(problem, cells).cells)


def _layers(problem: Problem, scales: Scales | None, first: Array) -> Layers:
    layer = AT_FACE * jnp.asarray(domain_of(problem).thickness, first.dtype)
    for _, patch in domain_of(problem).patches:
        layer = jnp.minimum(layer, least(high - low for low, high in patch.box))
    if scales is None:
        return Layers(layer)
    layer, walls = jnp.minimum(layer, AT_LAYER * scales.layer), []
    for wall in map(as_wall, problem.walls):
        if wall.initial_temperature is None:
            walls.append((jnp.minimum(layer, AT_LAYER * scales.in_wall(problem, wall)),) * 2)
        else:
            # What happens in a mould starts at its inner face.
            walls.append(
                (jnp.minimum(layer, scales.in_wall(problem, wall) / 2), 10 * wall.thickness + layer)
            )
    # Only around a melting material is an insert a mould, in which a thin layer does all the work.
    multiple = IN_MOULD if problem.material.melts else AT_LAYER
    inserts = (
        (index, multiple * scales.in_wall(problem, region, is_mould=problem.material.melts))
        for index, region in enumerate(BodyDomain(problem).shape.geometry.regions)
        if region.initial_temperature is not None and region.conductivity is not None
    )
    return Layers(layer, tuple(walls), tuple(inserts))


def build_body_mesh(problem: Problem, cells: int, scales: Scales | None) -> BodyMesh:
    first = start.initial_temperatures(problem)[0]
    built = build_cells(problem, cells, _layers(problem, scales, first))
    layout = layout_of(problem, cells)
    names, shape = list(domain_of(problem).faces), body_shape(problem, cells)
    openings = (
        Opening(side, names.index(FACE_NAMES[side[0]][side[1]])) for side in open_sides(layout)
    )
    links = tuple(map(added, zip(built.link, *(other.link for other in built.others), strict=True)))
    return BodyMesh(
        volume=built.volume,
        capacity=built.capacity,
        solid_start=built.solid_warmth + first,
        link=built.link,
        solid_link=built.solid_link if BodyDomain(problem).geometry.regions else None,
        link_area=built.link_area,
        inner_share=built.inner_share,
        taper=_tapers(built.axes, links, shape),
        others=built.others,
        heated=built.heated,
        patches=built.patches,
        areas=built.areas,
        shape=shape,
        openings=tuple(openings),
        axes=built.axes,
        contents=built.contents,
        cell_volume=built.cell_volume,
        area=built.area,
        layout=layout,
    )


def _tapers(
    axes: tuple[Axis, ...], links: tuple[OnNodes, ...], shape: tuple[int, ...]
) -> tuple[OnNodes, ...]:
    tapers = []
    for index, (axis, link, stride) in enumerate(zip(axes, links, strides(shape), strict=True)):
        ratio = jnp.pad(axis.path[:-1] / axis.path[1:], 1, constant_values=1)
        ratio = jnp.broadcast_to(along(ratio, index, len(shape)), shape).ravel()
        tapers.append(jnp.where((link > 0) & (shifted(link, stride) > 0), ratio, 1))
    return tuple(tapers)
