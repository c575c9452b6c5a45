"""This is the domain of a `Body`: a box with two or three axes, with its walls and inserts."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike

from diffpcm.core.component import as_number, components, holds
from diffpcm.core.errors import InputError
from diffpcm.core.extremes import min_of
from diffpcm.core.rules import Rule
from diffpcm.core.tracing import Numeric, Vector, is_traced
from diffpcm.problem.domains.domain import Domain
from diffpcm.problem.functions import Profile
from diffpcm.problem.geometry.bodies import Body
from diffpcm.problem.geometry.inserts import Insert
from diffpcm.problem.geometry.layer import Layer, as_wall
from diffpcm.problem.geometry.regions import FACE_NAMES, Box, Coordinates, Geometry, Region, side_of
from diffpcm.problem.materials.melt_convection import MeltConvection
from diffpcm.problem.surfaces.combined import Faces, Patch
from diffpcm.problem.surfaces.conditions import Insulated
from diffpcm.problem.surfaces.streams import Stream, Wetted
from diffpcm.problem.surfaces.surface import Surface


class BodyDomain(Domain):
    point_rank = 1
    point_form = "a list of coordinates"

    @property
    def shape(self) -> Body:
        assert isinstance(self.problem.shape, Body)
        return self.problem.shape

    def rules(self) -> Iterator[Rule]:
        problem, body = self.problem, self.shape
        kind = type(body).__name__
        lacks = {
            "inner_surface: give each face its surface with Faces": problem.inner_surface
            is not None,
            "inner_walls: make them inserts of a Block": bool(problem.inner_walls),
            "walls: make them inserts of a Block": bool(problem.walls) and not body.takes_walls,
            "Layer: make it an insert of a Block": holds(problem.walls, Layer),
            "Patch outside Faces": isinstance(problem.surface, Surface)
            and holds(problem.surface, Patch),
            "volume_change: only a slab does": problem.volume_change,
            "Profile: it starts at one temperature": isinstance(
                problem.initial_temperature, Profile
            ),
        }
        for reason in (reason for reason, given in lacks.items() if given):
            raise InputError(f"A {kind} takes no {reason}.")
        for name in set(self.faces) - set(body.face_names):
            raise InputError(
                f"A {kind} has no surface.{name}. Its faces are {', '.join(body.face_names)}."
            )
        yield from self._patch_rules()
        geometry, named = body.geometry, isinstance(problem.surface, Faces)
        if named and "inner" in self.faces and geometry.coordinates == "axisymmetric":
            bore = geometry.box[0][0]
            yield Rule("shape.inner_radius", bore, bore > 0, "be above 0 for a surface.inner")

    def _patch_rules(self) -> Iterator[Rule]:
        for name, patch in self.patches:
            along = [ends for axis, ends in enumerate(self.outer_box) if axis != side_of(name)[0]]
            if len(patch.box) != len(along):
                raise InputError(
                    f"The patch on surface.{name} has {len(patch.box)} axes, but its face "
                    f"{len(along)}."
                )
            for axis, ((low, high), (first, last)) in enumerate(zip(patch.box, along, strict=True)):
                slack, path = 1e-6 * (last - first), f"surface.{name}.box.{axis}"
                yield Rule(f"{path}.0", low, low >= first - slack, "lie on its face")
                yield Rule(f"{path}.1", high, high <= last + slack, "lie on its face")

    def convection_rules(self, convection: MeltConvection) -> Iterator[Rule]:
        if convection.facing != "side":
            raise InputError("melt_convection.facing is for a slab. A body's faces have names.")
        yield from ()

    def lets_the_solid_sink(self, convection: MeltConvection) -> bool:
        is_plain = not self.shape.geometry.regions and not isinstance(self.problem.surface, Faces)
        return is_plain and {"bottom", "top"} <= set(self.faces)

    @property
    def geometry(self) -> Geometry:
        """This is the shape's geometry with its walls, and last of all a mark for each patch."""
        geometry, marks = self._with_walls(), []
        for name, patch in self.patches:
            axis = side_of(name)[0]
            box = (*patch.box[:axis], geometry.box[axis], *patch.box[axis:])
            marks.append(Region(box, is_mark=True))  # type: ignore[arg-type]
        return geometry._replace(regions=(*geometry.regions, *marks))

    def _with_walls(self) -> Geometry:
        """Add each wall as a box, which the next wall inwards covers."""
        geometry = self.shape.geometry
        if not self.problem.walls:
            return geometry
        regions, box = [Region(geometry.box, part="material")], geometry.box
        for index, wall in enumerate(map(as_wall, self.problem.walls)):
            grown = [(low - wall.thickness, high + wall.thickness) for low, high in box]
            if geometry.coordinates == "axisymmetric":
                grown[0] = (0.0, grown[0][1])
            box = tuple(grown)
            region = Region(
                box,
                wall.conductivity,
                wall.specific_heat,
                wall.density,
                contact_resistance=wall.contact_resistance,
                initial_temperature=wall.initial_temperature,
                part=f"walls.{index}",
            )
            regions.insert(0, region)
        return geometry._replace(box=box, regions=tuple(regions))

    @property
    def box(self) -> Box:
        return self.shape.geometry.box

    @property
    def outer_box(self) -> Box:
        return self._with_walls().box

    @property
    def coordinates(self) -> Coordinates:
        return self.shape.geometry.coordinates

    @property
    def thickness(self) -> Numeric:
        geometry, names = self.shape.geometry, set(self.faces)
        sides: list[Numeric] = [len(names & set(pair)) for pair in FACE_NAMES[: len(geometry.box)]]
        if geometry.coordinates == "axisymmetric" and "inner" in names:
            sides[0] -= geometry.box[0][0] == 0
        ways = [
            length / jnp.maximum(count, 1)
            for length, count, pair in zip(geometry.lengths, sides, FACE_NAMES, strict=False)
            if names & set(pair) or not names
        ]
        return min_of(jnp.stack(ways))

    @property
    def size(self) -> Numeric:
        return self.thickness

    @property
    def volume_per_area(self) -> Numeric:
        return self.thickness / 2

    @property
    def melt_depth(self) -> Numeric:
        return min(self.shape.geometry.lengths) / 2

    @property
    def height(self) -> Numeric:
        geometry = self.shape.geometry
        if geometry.coordinates == "polar":
            return geometry.box[0][0] + geometry.box[0][1]
        return geometry.lengths[1] * geometry.copies

    @property
    def faces(self) -> dict[str, Surface]:
        """Only the faces that exchange heat are listed."""
        surface = self.problem.surface
        if isinstance(surface, Faces):
            given = vars(surface)
        else:
            given = dict.fromkeys(self.shape.covered, surface)
        named = ((name, given.get(name)) for name in sum(FACE_NAMES, ()))
        return {name: face for name, face in named if not isinstance(face, Insulated | None)}

    @property
    def diameters(self) -> list[Numeric]:
        low, high = self.outer_box[0]
        if self.coordinates == "planar":
            return [high - low] * len(self.faces)
        bore = jnp.where(low == 0, high, low)
        return [2 * bore if name == "inner" else 2 * high for name in self.faces]

    @property
    def wetted_face(self) -> Wetted:
        if not isinstance(self.faces.get("inner"), Stream):
            raise InputError("In a body, a Channel acts on the inner face.")
        return Wetted(self.outer_box[0][0], 1.0 if self.coordinates == "planar" else 0.5, True)

    @property
    def patches(self) -> list[tuple[str, Patch]]:
        if not isinstance(self.problem.surface, Faces):
            return []
        return [
            (name, part)
            for name, face in self.faces.items()
            for _, part in components(face)
            if isinstance(part, Patch)
        ]

    @property
    def inserts(self) -> tuple[Insert, ...]:
        return getattr(self.shape, "inserts", ())

    @property
    def centre(self) -> list[Numeric]:
        geometry = self.shape.geometry
        middle: list[Numeric] = [(low + high) / 2 for low, high in geometry.box]
        if geometry.coordinates == "axisymmetric":
            middle[0] = geometry.box[0][0]
        return middle

    @property
    def thermal_centre(self) -> list[Numeric] | None:
        faces = list(self.faces.values())
        is_even = self.shape.takes_walls or not self.shape.geometry.regions
        is_even &= set(self.faces) == set(self.shape.face_names) and self.coordinates != "polar"
        # A ring has its centre somewhere between its two faces.
        is_even &= "inner" not in self.faces or self.coordinates == "planar"
        return self.centre if is_even and all(face is faces[0] for face in faces) else None

    def holders(self, points: Array) -> Iterator[tuple[str, Array]]:
        regions = self._with_walls().regions
        return ((region.part, region.contains(points)) for region in regions if region.part)

    def _listed(self, positions: ArrayLike) -> Vector:
        points = as_number(positions)
        if jnp.ndim(points) not in (1, 2):
            raise InputError("positions must be a point, such as (0.0, 0.02), or a list of points.")
        return points if points.ndim == 2 else points[None]

    def contains(self, field: str, positions: Numeric) -> Rule:
        geometry = self._with_walls()
        if (count := jnp.shape(positions)[-1]) != len(geometry.box):
            kind, axes = type(self.shape).__name__, len(geometry.box)
            raise InputError(f"{field} gives {count} coordinates, but this {kind} has {axes} axes.")
        need = "lie within the body"
        if not is_traced(geometry.box):
            spans = " and from ".join(f"{low:g} to {high:g}" for low, high in geometry.box)
            need += f", whose axes run from {spans}"
        return Rule(field, positions, geometry.holds(positions), need)
