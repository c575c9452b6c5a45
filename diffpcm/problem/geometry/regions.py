"""This module describes a body in two or three dimensions as the solver sees it: a box, with boxes
of solid in it.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffpcm.core.tracing import Condition, Numeric, Scalar, is_traced

Box = tuple[tuple[Scalar, Scalar], ...]
Coordinates = Literal["planar", "axisymmetric", "polar"]
# The low and the high face of each axis.
FACE_NAMES = (("inner", "outer"), ("bottom", "top"), ("front", "back"))
# The path of the plate or the tube of a finned cell, together with its fins.
METAL = "shape.metal"


def side_of(face: str) -> tuple[int, int]:
    """Find the axis that crosses a named face, and 0 for its low end or 1 for its high one."""
    return divmod(sum(FACE_NAMES, ()).index(face), 2)


class Region(NamedTuple):
    """A region is a box of one solid or, with no conductivity, of the problem's own material.

    Attributes:
        pattern: the solid's share of each of the equal cells into which the box is divided.
        contact_resistance: m² K/W, towards the regions that come after it.
        material_index: which of the problem's materials it holds, if it is no solid.
        outline: loops of corners, where the solid fills only that part of the box.
        depth: in place of those, how far any point of the plane lies within the solid.
        cells: as in `Smooth`.
        skin_resistance: m² K/W, across what is left of a box that the next region nearly covers.
        is_mark: it holds nothing, and only puts grid lines on its edges.
        part: the path of the part that it is. A skin and a mark have None.
    """

    box: Box
    conductivity: Scalar | None = None
    specific_heat: Scalar = 0.0
    density: Scalar = 0.0
    pattern: Float[Array, "x y"] | None = None
    contact_resistance: Scalar | None = None
    initial_temperature: Scalar | None = None
    material_index: int = 0
    is_heated: bool = False
    outline: tuple[Float[Array, "corners 2"] | Float[np.ndarray, "corners 2"], ...] | None = None
    depth: Callable[[Array], Array] | None = None
    cells: tuple[int, ...] | None = None
    skin_resistance: Numeric | None = None
    is_mark: bool = False
    part: str | None = None

    def contains(self, points: Float[Array, "points axes"]) -> Bool[Array, " points"]:
        """Tell whether each point lies within the box, and within its outline or its pattern."""
        low, high = jnp.asarray(self.box, points.dtype).T
        inside = jnp.all((points >= low) & (points <= high), axis=1)
        if self.pattern is not None:
            pixel = ((points - low) / (high - low) * np.array(self.pattern.shape)).astype(int)
            inside &= jnp.asarray(self.pattern).at[tuple(pixel.T)].get(mode="clip") >= 0.5
        if self.outline is not None:
            inside &= sum(_crossings(jnp.asarray(loop), points) for loop in self.outline) % 2 == 1
        return inside

    def holds(self, material_index: int) -> bool:
        return (
            self.conductivity is None
            and self.skin_resistance is None
            and self.material_index == material_index
        )


def _crossings(loop: Float[Array, "corners 2"], points: Float[Array, "points 2"]) -> Array:
    """Count the sides of a loop that a ray from each point crosses."""
    (x, y), (far_x, far_y) = loop.T[..., None], jnp.roll(loop, -1, axis=0).T[..., None]
    spans = (y > points[:, 1]) != (far_y > points[:, 1])
    across = x + (far_x - x) * (points[:, 1] - y) / jnp.where(spans, far_y - y, 1)
    return jnp.sum(spans & (across > points[:, 0]), axis=0)


class Geometry(NamedTuple):
    """A geometry is a box with regions in it.

    Later regions cover earlier ones. In polar coordinates the second axis is an angle.

    Attributes:
        copies: how many of this box make up the body.
        straight_fin: the angle up to which a polar box is a strip of even width, and that width.
    """

    box: Box
    coordinates: Coordinates
    regions: tuple[Region, ...] = ()
    copies: Scalar = 1.0
    straight_fin: tuple[Scalar, Scalar] | None = None

    @property
    def lengths(self) -> list[Numeric]:
        """These are the lengths of each axis, in m.

        That of an angle is taken at the mean radius.
        """
        return [self.length(axis, high - low) for axis, (low, high) in enumerate(self.box)]

    def length(self, axis: int, span: Numeric) -> Numeric:
        return span * sum(self.box[0]) / 2 if self.coordinates == "polar" and axis else span

    def holds(self, points: Numeric) -> Condition:
        """Tell whether each coordinate of points given as [..., axis] lies within the box."""
        xp = jnp if isinstance(points, Array) or is_traced(self.box) else np
        low, high = xp.asarray(self.box).T
        slack = 1e-6 * (abs(high) + abs(low))
        return (points >= low - slack) & (points <= high + slack)

    def arc(self, radius: Numeric, angle: Numeric) -> Array:
        """Find the distance around a polar box, from its first side to a value of its
        second axis.
        """
        if self.straight_fin is None:
            return jnp.multiply(radius, angle)
        (edge, width), whole = self.straight_fin, self.box[1][1]
        strip = radius * jnp.arcsin(width / radius)
        beyond = strip + (radius * whole - strip) * (angle - edge) / (whole - edge)
        return jnp.where(angle < edge, strip * angle / edge, beyond)

    def angle_at(self, radius: Array, angle: Array) -> Array:
        """Find the value of the second axis at a true angle."""
        if self.straight_fin is None:
            return angle
        (edge, width), whole = self.straight_fin, self.box[1][1]
        strip = jnp.arcsin(width / radius)
        beyond = edge + (whole - edge) * (angle - strip) / (whole - strip)
        return jnp.where(angle < strip, edge * angle / strip, beyond)
