"""This module defines what every domain offers: its extent, its faces, its parts and its points."""

import abc
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike

from diffpcm.core.component import as_number
from diffpcm.core.rules import Rule
from diffpcm.core.tracing import Numeric, Vector
from diffpcm.problem.geometry.inserts import Insert
from diffpcm.problem.geometry.layer import Layer
from diffpcm.problem.geometry.regions import Box, Coordinates, side_of
from diffpcm.problem.geometry.shape import Wall
from diffpcm.problem.materials.melt_convection import MeltConvection
from diffpcm.problem.surfaces.combined import Patch
from diffpcm.problem.surfaces.streams import Wetted
from diffpcm.problem.surfaces.surface import Surface

if TYPE_CHECKING:
    from diffpcm.problem.problem import Problem


class Domain(abc.ABC):
    """A domain answers the geometric questions about one problem. Lengths are in m.

    Attributes:
        point_rank: 0 where a position is one number, and 1 where it is a list of coordinates.
        point_form: the same in words, for messages.
    """

    point_rank: ClassVar[int]
    point_form: ClassVar[str]

    def __init__(self, problem: "Problem") -> None:
        self.problem = problem

    @abc.abstractmethod
    def rules(self) -> Iterator[Rule]:
        """List what the problem's other parts must meet, to go with this shape."""

    @abc.abstractmethod
    def convection_rules(self, convection: MeltConvection) -> Iterator[Rule]:
        """List what must hold for the melt to circulate in this shape."""

    @abc.abstractmethod
    def lets_the_solid_sink(self, convection: MeltConvection) -> bool:
        """Tell whether the solid is loose, with one surface all around it."""

    @property
    @abc.abstractmethod
    def box(self) -> Box:
        """The box is the low and the high end of each axis, without any walls."""

    @property
    @abc.abstractmethod
    def outer_box(self) -> Box:
        """The outer box takes in the walls."""

    @property
    def axes(self) -> int:
        return len(self.box)

    @property
    def coordinates(self) -> Coordinates:
        return "planar"

    @property
    @abc.abstractmethod
    def thickness(self) -> Numeric:
        """The thickness is the shortest way by which heat leaves the material's furthest point."""

    @property
    @abc.abstractmethod
    def size(self) -> Numeric:
        """The size is the length against which an error of position is judged."""

    @property
    @abc.abstractmethod
    def volume_per_area(self) -> Numeric:
        """This is the material's volume over its surface. A body gives an estimate."""

    @property
    @abc.abstractmethod
    def melt_depth(self) -> Numeric:
        """This is about the thickest layer that the melt can form."""

    @property
    @abc.abstractmethod
    def height(self) -> Numeric:
        """This is the height of the melt, where the user gives none."""

    @property
    @abc.abstractmethod
    def faces(self) -> dict[str, Surface]:
        """This maps the names of faces to their surfaces, in the order of `Problem.faces`."""

    @property
    @abc.abstractmethod
    def diameters(self) -> list[Numeric]:
        """These are the diameters of the faces.

        A correlation takes these for a length that was left out, one for each of `faces`.
        """

    @property
    @abc.abstractmethod
    def wetted_face(self) -> Wetted:
        """This is the face that the problem's stream touches."""

    @property
    def patches(self) -> list[tuple[str, Patch]]:
        """This lists each patch with the name of its face."""
        return []

    @property
    def inserts(self) -> tuple[Insert, ...]:
        return ()

    @property
    def parts(self) -> dict[str, Wall | Layer | Insert]:
        """The parts are the walls and the inserts, by path, in the order in which meshes count."""
        groups = {
            "inner_walls": self.problem.inner_walls,
            "walls": self.problem.walls,
            "shape.inserts": self.inserts,
        }
        return {
            f"{name}.{index}": part
            for name, group in groups.items()
            for index, part in enumerate(group)
        }

    @property
    @abc.abstractmethod
    def centre(self) -> Numeric | list[Numeric]:
        """The centre is the position that is read where the user names none."""

    @property
    @abc.abstractmethod
    def thermal_centre(self) -> Numeric | list[Numeric] | None:
        """This is the material's point furthest from the faces, where symmetry tells it."""

    @abc.abstractmethod
    def holders(self, points: Array) -> Iterator[tuple[str, Array]]:
        """List parts by path, and which of the [point, axis] each holds. Later ones prevail."""

    @abc.abstractmethod
    def _listed(self, positions: ArrayLike) -> Vector: ...

    def positions(self, given: ArrayLike) -> Vector:
        """Turn a user's positions into an array with an entry for each. A plain 0 is the centre."""
        is_default = isinstance(given, int | float) and given == 0
        return as_number([self.centre]) if is_default else self._listed(given)

    @abc.abstractmethod
    def contains(self, field: str, positions: Numeric) -> Rule:
        """Make the rule that these positions lie within the body or its walls."""

    def distances_to_faces(self, position: Array) -> list[Array]:
        """Measure from one position to each of `faces`, along the axis that crosses it."""
        point, box = jnp.atleast_1d(position), self.box
        return [jnp.abs(point[axis] - box[axis][end]) for axis, end in map(side_of, self.faces)]
