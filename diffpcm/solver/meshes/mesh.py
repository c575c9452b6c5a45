"""This module defines what every mesh offers, whether it has one axis or three."""

import abc
import itertools
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffpcm.core.tracing import Scalar
from diffpcm.problem.problem import Problem
from diffpcm.solver.nodes import added, strides
from diffpcm.solver.system.grid import Grid, OnFace, Side
from diffpcm.solver.system.melt import Ring
from diffpcm.solver.system.readings import Points

OnNodes = Float[Array, " nodes"]
Series = Float[Array, " times"]


class Opening(NamedTuple):
    """An opening is a face that exchanges heat: its side of the grid, and its index in
    `Problem.faces`.
    """

    side: Side
    source: int


class Located(NamedTuple):
    """This holds along each axis the node above each point, and the point's share of
    the way to it.
    """

    rights: list[Int[Array, " points"]]
    shares: list[Float[Array, " points"]]
    in_material: Bool[Array, " points"]


class Fluxes(NamedTuple):
    """These are the fluxes in W/m², as `Solution` reports them."""

    surface: Series
    inner: Series
    by_name: dict[str, Series] | None


class Other(NamedTuple):
    """These are a further material's own `volume` and `link`."""

    volume: OnNodes
    link: tuple[OnNodes, ...]


class PartCells(NamedTuple):
    """This tells where the parts lie, in the order of `part_names`. A line's cells are its nodes.

    Attributes:
        on_nodes: each part's volume at each node.
        shares: its share of each cell.
        widths: of the cells along each axis, in m, shaped to broadcast over the others.
        position: of each cell of a line. A body has none that a profile could read, and has 0.
        to_faces: as in `Parts`.
    """

    on_nodes: Float[Array, "parts nodes"]
    shares: Float[Array, " parts *cells"]
    widths: list[Array]
    position: Array
    to_faces: tuple[OnNodes, OnNodes] | None


class Mesh(eqx.Module):
    """A mesh is the nodes of a problem, and the links between them.

    Nodes lie in one flat array. Volumes, links and areas are per unit of one reference area.

    Attributes:
        volume: of the material at each node.
        capacity, solid_start: of the solids at each node; their temperature is absolute.
        link, solid_link: along each axis, from each node to the next. The first carries the
            material's potential, and the second temperature. It is None without solids.
        link_area: the cross-section of the material in each link.
        inner_share, taper: as in `ZoneGeometry`.
        areas: for each of `openings`, the area of each of its nodes.
        shape: the nodes along each axis.
        others: the further materials, of layers and inserts.
        heated: for each layer and insert that has a heat source, its volume at each node.
        patches: for each patch, its share of each node of its face.
    """

    # Whether a node can hold both material and solid.
    shares_nodes: ClassVar[bool]
    # The least that a front counts as soft, in sizing the last steps.
    least_softness: ClassVar[float]
    volume: OnNodes
    capacity: OnNodes
    solid_start: OnNodes
    link: tuple[OnNodes, ...]
    solid_link: tuple[OnNodes, ...] | None
    link_area: tuple[OnNodes, ...]
    inner_share: tuple[OnNodes, ...]
    taper: tuple[OnNodes, ...]
    areas: tuple[OnFace, ...]
    others: tuple[Other, ...]
    heated: tuple[OnNodes, ...]
    patches: tuple[OnFace, ...]
    shape: tuple[int, ...] = eqx.field(static=True)
    openings: tuple[Opening, ...] = eqx.field(static=True)

    @property
    def all_links(self) -> tuple[OnNodes, ...]:
        """These are the links of every material."""
        return tuple(
            map(added, zip(self.link, *(other.link for other in self.others), strict=True))
        )

    @property
    @abc.abstractmethod
    def lines(self) -> tuple[Array, ...]:
        """These are the positions of the nodes along each axis."""

    @property
    def halved(self) -> tuple[int, ...]:
        """These are the axes of which a plane of symmetry has left the upper half."""
        return ()

    @abc.abstractmethod
    def face_conductances(self, conductivity: Array) -> list[Array]:
        """Find the conductance of the cells behind each opening, in W/(m² K)."""

    @abc.abstractmethod
    def locate(self, problem: Problem, positions: Array) -> Located: ...

    @abc.abstractmethod
    def part_cells(self, problem: Problem) -> PartCells: ...

    @abc.abstractmethod
    def places(self, problem: Problem) -> Array:
        """Find the position that each node stands for, as `simulate` takes one."""

    @abc.abstractmethod
    def shell_volume(self, problem: Problem, depth: Scalar) -> Array:
        """Find the volume of the material that a front has passed, once it is this deep."""

    @abc.abstractmethod
    def front_position(self, problem: Problem, grown: Array) -> Array:
        """Find where a sharp front would lie, once the new phase has filled the volume `grown`."""

    @abc.abstractmethod
    def closing(self, problem: Problem, mass: OnNodes) -> tuple[Scalar, Array]:
        """Tell how a front ends: the power of the volume left that gives its distance from the end,
        and the mass of the last node over its links.
        """

    @abc.abstractmethod
    def fluxes(self, problem: Problem, losses: Float[Array, "times openings"]) -> Fluxes: ...

    @abc.abstractmethod
    def by_face(self, heats: Float[Array, "times openings"]) -> dict[str, Series]:
        """Share the heats of the openings among the faces of the whole body, by name."""

    @abc.abstractmethod
    def heat_area(self, problem: Problem) -> Array:
        """Find the area that `Solution.stored_heat` is divided by, over the reference area."""

    @abc.abstractmethod
    def reference_area(self, problem: Problem) -> Array:
        """Find the reference area in m²: an endless shape's per metre, and a slab's per m²."""

    @abc.abstractmethod
    def unfolded(self, problem: Problem, values: list[Array]) -> tuple[Array, list[Array]]:
        """Give the coordinates of the whole body's nodes, and these [time, node] values on them."""

    @abc.abstractmethod
    def rising(self, problem: Problem) -> tuple[float, ...]:
        """Give the directions of rising, as `Melt` takes them."""

    @abc.abstractmethod
    def height(self, problem: Problem) -> Scalar:
        """Find the height of the melt, in m, where the user gives none."""

    @abc.abstractmethod
    def ring(self, problem: Problem) -> Ring | None:
        """Describe the curved gap that the melt may fill, or give None."""

    @property
    def whole_area(self) -> Array | None:
        """This is the reference area in m², where the body is finite."""
        return None

    def hidden_rise(self, grown: Array, fluxes: tuple[Array, Array], conductivity: Array) -> Array:
        """Estimate the rise in temperature across a new phase that is too thin to show any.

        `fluxes` are those through the inner and the outer face, at the times of `grown`.
        """
        return jnp.zeros_like(grown)

    @property
    def off_planes(self) -> tuple[OnNodes, ...] | None:
        """This is as in `ZoneGeometry`."""
        return None

    @property
    def centre(self) -> np.ndarray | None:
        """This is 1 at the nodes that heat reaches last, where they are known."""
        return None

    @property
    def last_node(self) -> int | None:
        """This is the node that changes phase last, if the start is uniform and that is known."""
        return None

    @property
    def has_two_fronts(self) -> bool:
        """Tell whether `front_position` follows only one of two."""
        return False


class Padding(NamedTuple):
    """Padding adds idle nodes to a mesh, so that meshes of several sizes share a
    program.

    `shape` is None where there are none.
    """

    mesh_shape: tuple[int, ...]
    shape: tuple[int, ...] | None

    def grid(self, dtype: np.dtype) -> Grid:
        if self.shape is None:
            return Grid(self.mesh_shape)
        sizes = zip(self.mesh_shape, self.shape, strict=True)
        ends = (jnp.asarray(np.arange(whole) == size - 1, dtype) for size, whole in sizes)
        is_padding = self.pad(jnp.zeros(math.prod(self.mesh_shape), dtype), 1.0)
        return Grid(self.shape, tuple(ends), is_padding)

    def pad(self, values: OnNodes, fill: float = 0.0) -> OnNodes:
        if self.shape is None:
            return values
        return jnp.pad(values.reshape(self.mesh_shape), self._widths, constant_values=fill).ravel()

    def unpadded(self, node: Int[Array, ""]) -> Int[Array, ""]:
        """Turn the index of a padded node into that on the mesh."""
        if self.shape is None:
            return node
        axes = zip(strides(self.shape), self.shape, strides(self.mesh_shape), strict=True)
        return added(node // padded % size * stride for padded, size, stride in axes)

    def pad_face(self, side: Side, values: OnFace) -> OnFace:
        if self.shape is None or not values.ndim:
            return values
        return jnp.pad(
            values, [width for axis, width in enumerate(self._widths) if axis != side[0]]
        )

    def points(self, located: Located) -> Points:
        steps = strides(self.shape or self.mesh_shape)
        corners = [
            sum(
                (right - back) * step
                for right, back, step in zip(located.rights, backs, steps, strict=True)
            )
            for backs in itertools.product((1, 0), repeat=len(steps))
        ]
        dtype = located.shares[0].dtype
        return Points(*(jnp.array(values, dtype) for values in (corners, *located[1:])))

    @property
    def _widths(self) -> list[tuple[int, int]]:
        return [
            (0, whole - size)
            for size, whole in zip(self.mesh_shape, self.shape or self.mesh_shape, strict=True)
        ]
