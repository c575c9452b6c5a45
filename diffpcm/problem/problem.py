"""A problem is the one description that every model takes."""

from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, PyTree

from diffpcm.core.component import Component, components, expect, holds, number
from diffpcm.core.errors import InputError
from diffpcm.core.quantities import (
    FRACTION,
    HEAT_SOURCE,
    INITIAL_TEMPERATURE,
    START_TIME,
    Quantity,
    percent,
)
from diffpcm.core.rules import NON_NEGATIVE, Rule
from diffpcm.core.tracing import Numeric, Scalar
from diffpcm.problem.domains import domain_of
from diffpcm.problem.functions import Profile
from diffpcm.problem.geometry.bodies import Body
from diffpcm.problem.geometry.layer import HeatSource, Layer, check_source
from diffpcm.problem.geometry.shape import Shape, Wall
from diffpcm.problem.materials.material import Material, can_flow
from diffpcm.problem.materials.melt_convection import MeltConvection
from diffpcm.problem.materials.supercooling import Nucleation, Supercooling
from diffpcm.problem.surfaces.combined import Faces
from diffpcm.problem.surfaces.streams import Stream
from diffpcm.problem.surfaces.surface import Surface

EXTRA_HEAT_CAPACITY = Quantity("J/(kg K)", NON_NEGATIVE, percent(10), scale=1000.0)


def _layers(walls: Wall | Layer | Sequence[Wall | Layer]) -> tuple[Wall | Layer, ...]:
    return tuple(walls) if isinstance(walls, Sequence) else (walls,)


class Problem(Component):
    """A body, its surroundings and its starting state, in SI units and kelvin.

    A body that starts exactly at its melting point is liquid if the surroundings cool it and
    solid if they heat it.

    Attributes:
        shape: a `Shape` in one dimension, or a body such as a `Can`, `Brick` or `Block`.
        surface: the condition outside the last of `walls`. A body may have `Faces` instead.
        initial_temperature: a number or a `Profile`. It holds in walls that have none of their own.
        supercooling: `Supercooling` (Patiño's Eq. 17) or `Nucleation` (physical).
        initial_time: when the surroundings start to act, in seconds on the user's clock.
        initial_liquid_fraction: settles the phase at the melting point; with `Nucleation`,
            1 makes a start below it a supercooled liquid and 0 a solid.
        walls: each a `Wall` or a `Layer`, outside the body, from the inside out.
        inner_surface: the condition at position 0 of a slab, or inside a hollow shape.
        inner_walls: layers between the body and `inner_surface`, the one touching it first.
        extra_heat_capacity: J/K per kilogram of material, of fins, glass or anything else that
            follows the material's temperature.
        volume_change: let a slab swell or shrink as it changes phase. Positions then name the
            material that started there.
        melt_convection: a `MeltConvection`. Without it, the melt only conducts.
        heat_source: W/m³ given off in the material: a number, a `TimeSeries` or a
            `TemperatureTable` of the local temperature. It may be negative.

    Example:
        >>> ball = pcm.Problem(
        ...     pcm.material("water"), pcm.Shape.sphere(0.02), pcm.Convection(150, 253.15), 275.15
        ... )
    """

    usual_path: ClassVar[str] = "problem"
    material: Material
    shape: Shape | Body
    surface: Surface | Faces
    initial_temperature: Scalar | Profile = number(INITIAL_TEMPERATURE)
    supercooling: Supercooling | Nucleation | None = None
    initial_time: Scalar = number(START_TIME, default=0.0, kw_only=True)
    initial_liquid_fraction: Scalar | None = number(FRACTION, default=None, kw_only=True)
    walls: tuple[Wall | Layer, ...] = eqx.field(default=(), converter=_layers, kw_only=True)
    inner_surface: Surface | None = eqx.field(default=None, kw_only=True)
    inner_walls: tuple[Wall | Layer, ...] = eqx.field(default=(), converter=_layers, kw_only=True)
    extra_heat_capacity: Scalar | None = number(EXTRA_HEAT_CAPACITY, default=None, kw_only=True)
    volume_change: bool = eqx.field(default=False, static=True, kw_only=True)
    melt_convection: MeltConvection | None = eqx.field(default=None, kw_only=True)
    heat_source: HeatSource | None = number(HEAT_SOURCE, default=None, kw_only=True)

    def rules(self) -> Iterator[Rule]:
        self._check_kinds()
        check_source(self.heat_source)
        yield from domain_of(self).rules()
        if holds((self.surface, self.inner_surface), Stream):
            yield from _stream_rules(self)
        if self.melt_convection is not None:
            yield from self._convection_rules(self.melt_convection)
        if self.supercooling is not None:
            physical = isinstance(self.supercooling, Nucleation)
            name = "temperature" if physical else "nucleation_temperature"
            value = getattr(self.supercooling, name)
            if value is not None:
                below = value <= self.material.transition.midpoint
                yield Rule(f"supercooling.{name}", value, below, "not lie above the melting point")

    def _convection_rules(self, convection: MeltConvection) -> Iterator[Rule]:
        if not can_flow(self.material.liquid):
            raise InputError(
                "melt_convection needs material.liquid.viscosity and material.liquid.expansion."
            )
        if self.material.convection_factor is not None:
            raise InputError("Give melt_convection or material.convection_factor, not both.")
        domain = domain_of(self)
        yield from domain.convection_rules(convection)
        if not convection.sinking:
            return
        if not domain.lets_the_solid_sink(convection):
            raise InputError(
                "A solid can sink only in a sphere, a lying cylinder or an upright container, with "
                "one surface all around it and nothing inside."
            )
        solid, liquid = self.material.phases
        need = "differ from the liquid's, for the solid to sink or float"
        yield Rule("material.solid.density", solid.density, solid.density != liquid.density, need)

    def _check_kinds(self) -> None:
        parts: list[tuple[str, object, tuple[type, ...]]] = [
            ("material", self.material, (Material,)),
            ("shape", self.shape, (Shape, Body)),
            ("surface", self.surface, (Surface, Faces)),
            ("inner_surface", self.inner_surface, (Surface, type(None))),
            ("melt_convection", self.melt_convection, (MeltConvection, type(None))),
            ("supercooling", self.supercooling, (Supercooling, Nucleation, type(None))),
        ]
        parts += [("a wall", wall, (Wall, Layer)) for wall in self.walls + self.inner_walls]
        for name, value, kinds in parts:
            expect(name, value, *kinds, number_allowed=False)
        expect("initial_temperature", self.initial_temperature, Profile)
        if self.supercooling is not None and not self.material.melts:
            raise InputError("supercooling needs a material that melts, not a plain solid.")

    @property
    def faces(self) -> tuple[Surface, ...]:
        """The inner and the outer condition; or those of a body's faces that exchange heat."""
        return tuple(domain_of(self).faces.values())

    @property
    def conditions(self) -> list[Surface]:
        """Every plain condition, of every face and stage."""
        return [stage for face in self.faces for stage in face.stages]

    @property
    def inner_position(self) -> Scalar:
        return domain_of(self).box[0][0]

    @property
    def extent(self) -> tuple[Scalar, Scalar]:
        """The positions of the innermost and outermost faces, walls included."""
        return domain_of(self).outer_box[0]


class SymmetricProblem(Problem):
    """This is a problem whose planes of symmetry are known.

    Attributes:
        planes: the axes whose middle a plane of symmetry crosses.
        images: for each insert, the index of its image in the upper half of all those axes.
    """

    planes: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    images: tuple[int, ...] = eqx.field(static=True, kw_only=True)


class Outset(NamedTuple):
    """This is what the start of a run has settled, which later surroundings must not change.

    Attributes:
        freezing: for the path of each material, 1 if it started as a liquid, and otherwise 0. That
            fixes its mass.
        fluid_temperature: K, at which a store's fluid has its properties.
        scales: those for which the mesh was graded.
    """

    freezing: dict[str, Array]
    fluid_temperature: Array | None
    scales: tuple[Array, ...]


class Resumption(NamedTuple):
    """This tells where an earlier run stopped, on one grid.

    Attributes:
        age: s since the surroundings started to act.
        extremes, span: the lowest and the highest temperature in K: now, and in play so far.
        lines: the positions of the nodes along each axis.
        restart: the state of the nodes, which only the solver reads.
        is_valid: 1 if that state is one of this problem, and otherwise 0.
    """

    outset: Outset
    age: Numeric
    extremes: Array
    span: Array
    lines: tuple[Array, ...]
    restart: PyTree[Array]
    is_valid: Array


class ResumedProblem(Problem):
    """This is a problem that goes on from a state. Its `initial_time` is that of the state."""

    resumption: Resumption = eqx.field(kw_only=True)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        is_valid = self.resumption.is_valid
        yield Rule("start", is_valid, is_valid > 0, "be a state of this problem")


def resumption_of(problem: Problem) -> Resumption | None:
    return problem.resumption if isinstance(problem, ResumedProblem) else None


def planes_of(problem: Problem) -> tuple[int, ...]:
    return problem.planes if isinstance(problem, SymmetricProblem) else ()


def images_of(problem: Problem) -> dict[str, str]:
    """Map the path of each insert that is not solved to that of its mirror image, which is."""
    images = enumerate(problem.images if isinstance(problem, SymmetricProblem) else ())
    return {f"shape.inserts.{a}": f"shape.inserts.{b}" for a, b in images if a != b}


def stream_of(problem: Problem) -> Stream | None:
    return next((face for face in problem.faces if isinstance(face, Stream)), None)


def _stream_rules(problem: Problem) -> Iterator[Rule]:
    stream = stream_of(problem)
    parts = (part for _, part in components(problem.faces))
    if stream is None or sum(isinstance(part, Stream) for part in parts) > 1:
        raise InputError("A PackedBed or a Channel acts on one whole face, and for the whole run.")
    if isinstance(problem.supercooling, Nucleation):
        raise InputError("A store takes no Nucleation, since its slices share their steps.")
    name = "inner_surface" if problem.inner_surface is stream else "surface"
    name += ".inner" if isinstance(problem.surface, Faces) else ""
    for rule in stream.rules_at(domain_of(problem).wetted_face):
        yield rule._replace(field=f"{name}.{rule.field}")


def line_of(problem: Problem) -> Shape:
    """Give the shape of a problem in one dimension."""
    assert isinstance(problem.shape, Shape)
    return problem.shape
