"""This is the mesh of a `Shape`: one line through the inner walls, the material and the outer
walls.
"""

import itertools
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from diffpcm.core.tracing import Scalar
from diffpcm.problem.buoyancy import height_of
from diffpcm.problem.geometry.layer import Layer
from diffpcm.problem.geometry.regions import FACE_NAMES
from diffpcm.problem.geometry.shape import Wall
from diffpcm.problem.problem import Problem, line_of
from diffpcm.problem.surfaces.conditions import Insulated
from diffpcm.solver.meshes.mesh import Fluxes, Located, Mesh, OnNodes, Opening, Other, PartCells
from diffpcm.solver.meshes.radial import (
    Line,
    WallNodes,
    area_at,
    build_line,
    build_walls,
    position_enclosing,
    volume_within,
)
from diffpcm.solver.meshes.scales import Scales
from diffpcm.solver.nodes import added, safe_ratio, shifted
from diffpcm.solver.system.melt import Ring
from diffpcm.solver.system.readings import bracket


class LineMesh(Mesh):
    """The reference area is that at `shape.size`.

    Attributes:
        line: the material's own nodes.
        position: of every node, walls included.
        wall_nodes: how many lie in the inner walls, and in the outer.
        solid_volume, half_cells: of a wall's cells: the volume, and the resistances from the node
            to the low and to the high face.
        part_of: each node's index in `part_names`.
    """

    shares_nodes: ClassVar[bool] = False
    least_softness: ClassVar[float] = 0.0
    line: Line
    position: OnNodes
    solid_volume: OnNodes
    half_cells: tuple[OnNodes, OnNodes]
    wall_nodes: tuple[int, int] = eqx.field(static=True)
    part_of: tuple[int, ...] = eqx.field(static=True)

    @property
    def lines(self) -> tuple[Array, ...]:
        return (self.position,)

    @property
    def _is_open(self) -> list[bool]:
        return [any(opening.source == end for opening in self.openings) for end in (0, 1)]

    @property
    def _grows_outwards(self) -> bool:
        return self._is_open == [True, False]

    @property
    def _ends(self) -> tuple[int, int]:
        """Find the first and the last node of the material."""
        return self.wall_nodes[0], self.shape[0] - 1 - self.wall_nodes[1]

    @property
    def centre(self) -> np.ndarray:
        # Beside a face that exchanges heat, temperature ripples most. Steps must not follow that.
        closed = [
            node for node, is_open in zip(self._ends, self._is_open, strict=True) if not is_open
        ]
        return np.isin(np.arange(self.shape[0]), closed)

    @property
    def last_node(self) -> int | None:
        for end in (0, 1):
            if not (self._is_open[end] or self.wall_nodes[end]):
                return self._ends[end]
        return None

    @property
    def has_two_fronts(self) -> bool:
        return all(self._is_open)

    def face_conductances(self, conductivity: Array) -> list[Array]:
        conductances = []
        for (_, end), area in zip(self.openings, self.areas, strict=True):
            cell = self.line.link[-end] * conductivity
            if self.solid_link is not None and self.wall_nodes[end]:
                outermost = self.solid_link[0] + self.all_links[0] * conductivity
                cell = jnp.minimum(cell, outermost[-2 * end])
            conductances.append(cell / area)
        return conductances

    def locate(self, problem: Problem, positions: Array) -> Located:
        right, share = bracket(self.position, positions)
        return Located([right], [share], (right > self._ends[0]) & (right <= self._ends[1]))

    def part_cells(self, problem: Problem) -> PartCells:
        shares = jnp.asarray(np.eye(max(self.part_of) + 1)[:, self.part_of], self.volume.dtype)
        # A bare face has no volume, but belongs to its wall.
        volume = added([self.volume, self.solid_volume, *(o.volume for o in self.others)]) + 1e-25
        link = 0 * volume if self.solid_link is None else self.solid_link[0]
        to_faces = self.half_cells[0] * shifted(link, 1), self.half_cells[1] * link
        # A material's node on a face has half a cell.
        width = safe_ratio(2 * volume - self.solid_volume, area_at(problem, self.position))
        return PartCells(shares * volume, shares, [width], self.position, to_faces)

    def places(self, problem: Problem) -> Array:
        # The first and the last cell of a wall are at their extremes on its faces.
        places, part_of = self.position, np.array(self.part_of)
        sides = (
            (problem.inner_walls, problem.inner_position, -1),
            (problem.walls, line_of(problem).size, 1),
        )
        index = 0
        for walls, face, way in sides:
            for wall in walls:
                index += 1
                first, last = np.flatnonzero(part_of == index)[::way][[0, -1]]
                places = places.at[first].set(face)
                face = face + way * wall.thickness
                places = places.at[last].set(face)
        return places

    def shell_volume(self, problem: Problem, depth: Scalar) -> Array:
        if self._grows_outwards:
            ends = problem.inner_position, problem.inner_position + depth
        else:
            ends = line_of(problem).size - depth, line_of(problem).size
        return jnp.diff(volume_within(problem, jnp.stack(ends)))[0]

    def front_position(self, problem: Problem, grown: Array) -> Array:
        core = grown if self._grows_outwards else self.volume.sum() - grown
        return position_enclosing(problem, volume_within(problem, self.line.position[0]) + core)

    def hidden_rise(self, grown: Array, fluxes: tuple[Array, Array], conductivity: Array) -> Array:
        # A wall that conducts well holds the face on the melting point, until its node has changed.
        rise = jnp.zeros_like(grown)
        for end, node in enumerate(self._ends):
            if self.solid_link is not None and self.wall_nodes[end]:
                wall, cell = self.solid_link[0][node + end - 1], self.line.link[-end] * conductivity
                width = jnp.diff(self.line.position)[-end]
                share = grown / self.volume[node]
                depth = jnp.where(share < 1, share, 0) * width / 2
                rise += jnp.abs(fluxes[end]) * depth / conductivity * wall / (wall + cell)
        return rise

    def closing(self, problem: Problem, mass: OnNodes) -> tuple[Scalar, Array]:
        end = int(self._grows_outwards)
        power = 1.0 if self._is_open[0] else line_of(problem).phi
        return power, mass[self._ends[end]] / self.line.link[-end]

    def heat_area(self, problem: Problem) -> Array:
        return area_at(problem, self.position[-1])

    def reference_area(self, problem: Problem) -> Array:
        shape = line_of(problem)
        if shape.inner_size is None and (problem.inner_surface is not None or problem.inner_walls):
            return jnp.ones_like(self.position[0])
        # A ball in 1/phi dimensions is a sphere, a metre of cylinder, or both sides of a slab.
        half = 0.5 / jnp.asarray(shape.phi)
        return 2 * jnp.pi**half / jnp.exp(gammaln(half)) * shape.size ** (2 * half - 1)

    def fluxes(self, problem: Problem, losses: Float[Array, "times openings"]) -> Fluxes:
        by_end = [jnp.zeros(len(losses), losses.dtype)] * 2
        for (_, end), loss, area in zip(self.openings, losses.T, self.areas, strict=True):
            by_end[end] = loss / area
        return Fluxes(by_end[1], by_end[0], None)

    def by_face(self, heats: Float[Array, "times openings"]) -> dict[str, Array]:
        names, zero = FACE_NAMES[0], jnp.zeros(len(heats), heats.dtype)
        pairs = zip(self.openings, heats.T, strict=True)
        return dict.fromkeys(names, zero) | {names[end]: heat for (_, end), heat in pairs}

    def unfolded(self, problem: Problem, values: list[Array]) -> tuple[Array, list[Array]]:
        return self.position[:, None], values

    def rising(self, problem: Problem) -> tuple[float, ...]:
        assert problem.melt_convection is not None
        return ({"side": 0.0, "down": -1.0, "up": 1.0}[problem.melt_convection.facing],)

    def height(self, problem: Problem) -> Scalar:
        return jnp.asarray(height_of(problem))

    def ring(self, problem: Problem) -> Ring | None:
        convection, shape = problem.melt_convection, line_of(problem)
        if convection is None or convection.facing != "side" or convection.height is not None:
            return None
        # At the middle of what each node holds.
        within = jnp.cumsum(self.volume) - self.volume / 2
        size, phi = jnp.asarray(shape.size), jnp.asarray(shape.phi)
        enclosed = (volume_within(problem, self.line.position[0]) + within) / (phi * size)
        return Ring(enclosed, size, phi, phi * size)


def _counts(walls: Sequence[Wall | Layer], cells: int, is_graded: bool) -> list[int]:
    in_wall = max(2, cells // (2 if is_graded else 3))
    return [in_wall if isinstance(wall, Wall) else cells for wall in walls]


def line_shape(problem: Problem, cells: int, is_graded: bool) -> tuple[int]:
    sides = [walls for walls in (problem.inner_walls, problem.walls) if walls]
    bare_faces = sum(isinstance(walls[-1], Wall) for walls in sides)
    return (cells + bare_faces + sum(sum(_counts(side, cells, is_graded)) for side in sides),)


def build_line_mesh(problem: Problem, cells: int, scales: Scales | None) -> LineMesh:
    line, sides = build_line(problem, cells, scales), (problem.inner_walls, problem.walls)
    counts = [_counts(walls, cells, scales is not None) for walls in sides]
    none = WallNodes(*[line.position[:0]] * len(WallNodes._fields))
    inner, outer = (
        build_walls(problem, walls, line.position[-end], 2 * end - 1, counts[end], scales)
        if walls
        else none
        for end, walls in enumerate(sides)
    )
    before, after = len(inner.position), len(outer.position)

    def through_walls(name: str, material: Array) -> Array:
        return jnp.concatenate([getattr(inner, name)[::-1], material, getattr(outer, name)])

    position = through_walls("position", line.position)
    conductance = jnp.pad(through_walls("conductance", jnp.zeros_like(line.link)), (0, 1))
    ends = [end for end, face in enumerate(problem.faces) if not isinstance(face, Insulated)]
    links = jnp.pad(through_walls("link", line.link), (0, 1))
    taper = jnp.where(links > 0, safe_ratio(links, shifted(links, 1)), 0)
    part_of, indices = np.zeros(len(position), int), itertools.count(1)
    volumes, others, heated = through_walls("volume", line.volume), [], []
    # How far each node lies beyond the material's face on either side.
    for beyond, walls, of_layers in zip(
        (before - 1 - np.arange(len(position)), np.arange(len(position)) - before - cells),
        sides,
        counts,
        strict=True,
    ):
        for wall, count, end in zip(walls, of_layers, np.cumsum(of_layers), strict=True):
            part_of[beyond >= end - count] = next(indices)
            if isinstance(wall, Layer):
                inside = (beyond >= end - count) & (beyond < end)
                others.append(Other(volumes * inside, (links * inside,)))
                if wall.heat_source is not None:
                    heated.append(others[-1].volume)
    return LineMesh(
        volume=jnp.pad(line.volume, (before, after)),
        capacity=through_walls("capacity", jnp.zeros_like(line.volume)),
        solid_start=through_walls("temperature", jnp.zeros_like(line.volume)),
        link=(jnp.pad(line.link, (before, after + 1)),),
        solid_link=(conductance,) if before or after else None,
        link_area=(jnp.pad(line.link * jnp.diff(line.position), (before, after + 1)),),
        inner_share=(through_walls("inner_share", line.inner_share),),
        taper=(jnp.where(taper > 0, taper, 1),),
        others=tuple(others),
        heated=tuple(heated),
        patches=(),
        areas=tuple(area_at(problem, position[-end]) for end in ends),
        shape=position.shape,
        openings=tuple(Opening((0, end), end) for end in ends),
        line=line,
        position=position,
        solid_volume=through_walls("solid_volume", jnp.zeros_like(line.volume)),
        half_cells=(
            jnp.concatenate([inner.far[::-1], 0 * line.volume, outer.near]),
            jnp.concatenate([inner.near[::-1], 0 * line.volume, outer.far]),
        ),
        wall_nodes=(before, after),
        part_of=tuple(part_of.tolist()),
    )
