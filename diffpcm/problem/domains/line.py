"""This is the domain of a `Shape`: one axis, from the centre or an inner face outwards."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike

from diffpcm.core.component import as_vector, holds
from diffpcm.core.errors import InputError
from diffpcm.core.rules import Rule
from diffpcm.core.tracing import Numeric, Scalar, Vector
from diffpcm.problem.correlations.melt import MOST_CURVED_PHI
from diffpcm.problem.domains.domain import Domain
from diffpcm.problem.functions import Profile
from diffpcm.problem.geometry.layer import Layer
from diffpcm.problem.geometry.regions import Box
from diffpcm.problem.geometry.shape import Shape
from diffpcm.problem.materials.melt_convection import MeltConvection
from diffpcm.problem.surfaces.combined import Faces, Patch
from diffpcm.problem.surfaces.conditions import Insulated
from diffpcm.problem.surfaces.streams import Stream, Wetted
from diffpcm.problem.surfaces.surface import Surface

# A slab of unknown height is taken to be upright, and this many times as high as it is thick.
USUAL_ASPECT = 4.0

_INSULATED = Insulated()


class LineDomain(Domain):
    point_rank = 0
    point_form = "one number"

    @property
    def shape(self) -> Shape:
        assert isinstance(self.problem.shape, Shape)
        return self.problem.shape

    def rules(self) -> Iterator[Rule]:
        problem, shape = self.problem, self.shape
        if isinstance(problem.surface, Faces):
            raise InputError(
                "Faces is for a Can, a Brick or a Block. A Shape has a surface and an "
                "inner_surface."
            )
        if holds((problem.surface, problem.inner_surface), Patch):
            raise InputError("A Patch needs a body in two or three dimensions, such as a Block.")
        layers = [wall for wall in problem.walls + problem.inner_walls if isinstance(wall, Layer)]
        if layers and problem.volume_change:
            raise InputError("A problem with a Layer takes no volume_change.")
        if isinstance(problem.initial_temperature, Profile) and any(
            layer.initial_temperature is None for layer in layers
        ):
            raise InputError("Beside a Profile, each Layer needs its own initial_temperature.")
        phi, core, flat = shape.phi, shape.inner_size, shape.is_flat
        if problem.volume_change:
            yield Rule("shape.phi", phi, flat, "be 1: only a slab can take a volume change")
        if core is None and (problem.inner_surface is not None or problem.inner_walls):
            need = "be 1, or the shape hollow: a solid cylinder or sphere has no inner surface"
            yield Rule("shape.phi", phi, flat, need)
        if core is not None and problem.inner_walls:
            fits = sum(wall.thickness for wall in problem.inner_walls) < core
            yield Rule("shape.inner_size", core, fits, "exceed the thickness of the inner walls")

    def convection_rules(self, convection: MeltConvection) -> Iterator[Rule]:
        phi = self.shape.phi
        if convection.facing != "side":
            yield Rule("shape.phi", phi, self.shape.is_flat, "be 1: only a slab can lie flat")
        elif convection.height is None:
            need = (
                "be that of a cylinder or a sphere, unless melt_convection has a height or a facing"
            )
            yield Rule("shape.phi", phi, phi <= MOST_CURVED_PHI, need)
        else:
            need = "be 1/2 or more, for a melt_convection.height"
            yield Rule("shape.phi", phi, phi >= 0.49, need)

    def lets_the_solid_sink(self, convection: MeltConvection) -> bool:
        is_full = self.shape.inner_size is None and self.problem.inner_surface is None
        return is_full and convection.facing == "side"

    @property
    def centre(self) -> Scalar:
        return 0.0 if self.shape.inner_size is None else self.shape.inner_size

    @property
    def thermal_centre(self) -> Scalar | None:
        problem, (inner, outer) = self.problem, self.faces.values()
        if isinstance(inner, Insulated) and not problem.inner_walls:
            return self.centre
        return self.shape.size if isinstance(outer, Insulated) and not problem.walls else None

    def holders(self, points: Array) -> Iterator[tuple[str, Array]]:
        at = points[:, 0]
        for name, beyond in (("inner_walls", self.centre - at), ("walls", at - self.shape.size)):
            for index, wall in enumerate(getattr(self.problem, name)):
                yield f"{name}.{index}", beyond > 0
                beyond -= wall.thickness

    @property
    def box(self) -> Box:
        return ((self.centre, self.shape.size),)

    @property
    def outer_box(self) -> Box:
        low = self.centre - sum(wall.thickness for wall in self.problem.inner_walls)
        high = self.shape.size + sum(wall.thickness for wall in self.problem.walls)
        return ((low, high),)

    @property
    def thickness(self) -> Numeric:
        return self.shape.size - self.centre

    @property
    def size(self) -> Numeric:
        return self.shape.size

    @property
    def volume_per_area(self) -> Numeric:
        return self.shape.volume_per_area

    @property
    def melt_depth(self) -> Numeric:
        return self.thickness

    @property
    def height(self) -> Numeric:
        return USUAL_ASPECT * self.thickness

    @property
    def faces(self) -> dict[str, Surface]:
        inner, outer = self.problem.inner_surface, self.problem.surface
        assert isinstance(outer, Surface)
        return {"inner": inner or _INSULATED, "outer": outer}

    @property
    def diameters(self) -> list[Numeric]:
        low, high = self.outer_box[0]
        return [2 * jnp.abs(low), 2 * high]

    @property
    def wetted_face(self) -> Wetted:
        low, high = self.outer_box[0]
        is_inner = isinstance(self.problem.inner_surface, Stream)
        return Wetted(low if is_inner else high, self.shape.phi, is_inner)

    def _listed(self, positions: ArrayLike) -> Vector:
        return as_vector("positions", positions)

    def contains(self, field: str, positions: Numeric) -> Rule:
        low, high = self.outer_box[0]
        inside = (positions >= low - 1e-6 * high) & (positions <= high * (1 + 1e-6))
        need = "lie within the body and its walls, in metres from the centre"
        return Rule(field, positions, inside, need)
