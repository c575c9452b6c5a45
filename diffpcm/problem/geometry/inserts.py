"""An insert is a part of a block that holds something else than the problem's material."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from diffpcm.core.component import Component, expect, holds, number
from diffpcm.core.errors import InputError
from diffpcm.core.quantities import (
    CONTACT_RESISTANCE,
    COORDINATE,
    FRACTION,
    HEAT_SOURCE,
    INITIAL_TEMPERATURE,
)
from diffpcm.core.rules import FINITE, Rule
from diffpcm.core.tracing import Condition, Scalar, numpy_for
from diffpcm.problem.functions import TemperatureTable
from diffpcm.problem.geometry.drawings import Branches, Drawing, Smooth
from diffpcm.problem.geometry.layer import HeatSource, check_source, typical
from diffpcm.problem.geometry.outlines import Circle, Polygon, pairs
from diffpcm.problem.geometry.regions import METAL, Box, Geometry, Region
from diffpcm.problem.materials.library import solid_of
from diffpcm.problem.materials.material import Material, Phase

MOST_INSERTS = 100
# A skin is this share of the block thick, and at the least resists as so much of its insert would.
SKIN = 1e-5


def _box(box: Iterable[Iterable[ArrayLike]] | Circle | Polygon) -> object:
    if isinstance(box, Circle | Polygon):
        return box
    try:
        return pairs(box)
    except InputError:
        raise InputError(f"box is {box!r}; give a low and a high number on each axis.") from None


class Pattern(Component):
    """A pattern is the solid's share of each cell of an insert."""

    rank: ClassVar[int] = 2
    share: Float[Array, "x y"] = number(FRACTION)

    def rules(self) -> Iterator[Rule]:
        if getattr(self.share, "ndim", 0) != 2 or not self.share.size:
            raise InputError("An insert's pattern must be a table of shares, as [x, y].")
        yield from ()


def _pattern(share: Pattern | Smooth | ArrayLike | None) -> Pattern | Smooth | None:
    return share if isinstance(share, Pattern | Smooth | None) else Pattern(share)  # type: ignore[arg-type]


def phase_of(solid: Phase | Material) -> Phase:
    return solid_of(solid) if isinstance(solid, Material) else solid


def check_solid(field: str, solid: Phase) -> None:
    expect(field, solid, Phase, number_allowed=False)
    if holds(solid, TemperatureTable):
        raise InputError(f"{field} needs a constant conductivity and specific heat.")


def region_of(box: Box, solid: Phase, pattern: Pattern | Smooth | None = None) -> Region:
    properties: list = [solid.conductivity, solid.specific_heat, solid.density]
    conductivity, specific_heat, density = properties
    region = Region(box, conductivity, specific_heat, density, part=METAL)
    if isinstance(pattern, Drawing):
        low, high = numpy_for(box, pattern).asarray(box).T
        loops = tuple(low + loop * (high - low) for loop in pattern.loops)
        return region._replace(outline=loops, cells=pattern.cells)
    if isinstance(pattern, Branches):
        return region._replace(depth=pattern.depth, cells=pattern.cells)
    return region._replace(pattern=pattern.share) if isinstance(pattern, Pattern) else region


class Insert(Component):
    """A part of a block that holds something else, such as a fin, a pipe or a second wax.

    An edge that lies on a face of the block moves with that face, so derivatives by the two are
    reported together, under the block's `size`.

    Attributes:
        box: `(low, high)` on each axis, in m. The paths are `shape.inserts.0.box.1.0` and so on.
            In a `Block` with two axes, a solid may have a `Circle` or a `Polygon` instead.
        solid: a `Phase` with constant properties, or a `Material`, whose solid is taken. A plain
            call warns if that can pass its melting point.
        material: in place of `solid`, a `Material` with all that it has, its latent heat too.
        pattern: in two dimensions, divides the box into equal cells, as [x, y], and gives the
            solid's share of each: 1 for solid, and 0 for whatever lies beneath. That of grown fins
            has smooth `loops` instead.
        initial_temperature: K. By default it starts as the problem does.
        heat_source: W/m³, as for `Problem`.
        contact_resistance: m² K/W, all around a box. By default the contact is perfect.
    """

    usual_path: ClassVar[str] = "insert"
    box: Box | Circle | Polygon = number(COORDINATE, checked=False, converter=_box)
    solid: Phase | None = eqx.field(default=None, converter=phase_of)
    _: KW_ONLY
    pattern: Pattern | Smooth | None = eqx.field(default=None, converter=_pattern)
    material: Material | None = None
    initial_temperature: Scalar | None = number(INITIAL_TEMPERATURE, default=None)
    heat_source: HeatSource | None = number(HEAT_SOURCE, default=None)
    contact_resistance: Scalar | None = number(CONTACT_RESISTANCE, default=None)

    def rules(self) -> Iterator[Rule]:
        if (self.solid is None) == (self.material is None):
            raise InputError("An insert needs either a solid or a material.")
        if self.solid is not None:
            check_solid("An insert's solid", self.solid)
        expect("An insert's material", self.material, Material, type(None), number_allowed=False)
        if len(self.bounds) not in (2, 3) or any(len(ends) != 2 for ends in self.bounds):
            raise InputError("An insert's box needs (low, high) on each of two or three axes.")
        if self.pattern is not None and not isinstance(self.box, tuple):
            raise InputError("An insert with a pattern needs a plain box.")
        if self.pattern is not None and len(self.bounds) != 2:
            raise InputError("An insert can have a pattern only in two dimensions.")
        if self.pattern is not None and self.has_skin:
            raise InputError("An insert with a pattern takes no material or contact_resistance.")
        for axis, (low, high) in enumerate(self.bounds):
            yield FINITE.rule(f"box.{axis}.0", low)
            yield Rule(f"box.{axis}.1", high, high > low, "lie above the low end of that axis")
        check_source(self.heat_source)

    @property
    def bounds(self) -> Box:
        """The least box that holds it."""
        return self.box if isinstance(self.box, tuple) else self.box.bounds

    @property
    def has_skin(self) -> bool:
        """Tell whether the mesh parts it from its neighbours, so that they share no node."""
        return self.material is not None or self.contact_resistance is not None


def regions_of(inserts: tuple[Insert, ...], whole: Geometry) -> tuple[Region, ...]:
    regions, indices = [], itertools.count(1)
    for index, insert in enumerate(inserts):
        if insert.material is not None:
            region, solid = (
                Region(insert.bounds, material_index=next(indices)),
                insert.material.solid,
            )
        else:
            assert insert.solid is not None
            region, solid = region_of(insert.bounds, insert.solid, insert.pattern), insert.solid
        if insert.has_skin:
            margins = (SKIN * (high - low) for low, high in whole.box)
            grown = ((a - by, b + by) for (a, b), by in zip(insert.bounds, margins, strict=True))
            least = SKIN * whole.lengths[0] / typical(solid.conductivity)
            contact = 0.0 if insert.contact_resistance is None else insert.contact_resistance
            regions.append(Region(tuple(grown), skin_resistance=contact + least))
        regions.append(
            region._replace(
                initial_temperature=insert.initial_temperature,
                part=f"shape.inserts.{index}",
                is_heated=insert.heat_source is not None,
                outline=region.outline if isinstance(insert.box, tuple) else (insert.box.corners,),
            )
        )
    return tuple(regions)


def as_inserts(inserts: Insert | Sequence[Insert]) -> tuple[Insert, ...]:
    return tuple(inserts) if isinstance(inserts, Sequence) else (inserts,)


def insert_rules(inserts: tuple[Insert, ...], box: Box) -> Iterator[Rule]:
    if len(inserts) > MOST_INSERTS:
        raise InputError(
            f"shape.inserts has {len(inserts)} entries, past the limit of {MOST_INSERTS}. Describe "
            "one repeating cell, or give one insert a pattern."
        )
    for index, insert in enumerate(inserts):
        expect(f"shape.inserts.{index}", insert, Insert, number_allowed=False)
        if (axes := len(insert.bounds)) != len(box):
            raise InputError(
                f"shape.inserts.{index}.box has {axes} axes, but the block {len(box)}."
            )
        is_plain = not (insert.has_skin or isinstance(insert.pattern, Pattern))
        if not is_plain and holds(inserts, Circle, Polygon, Smooth):
            raise InputError(
                "A block with a Circle, a Polygon or grown fins takes only solid inserts, with no "
                "pixels and no contact_resistance."
            )
        fills: Condition = insert.pattern is None and isinstance(insert.box, tuple)
        for axis, ((low, high), (first, last)) in enumerate(zip(insert.bounds, box, strict=True)):
            slack, path = 1e-6 * last, f"inserts.{index}.box.{axis}"
            yield Rule(f"{path}.0", low, low >= first - slack, "lie within the block")
            yield Rule(f"{path}.1", high, high <= last + slack, "lie within the block")
            fills = fills & (low <= first + slack) & (high >= last - slack)
        yield Rule(
            f"inserts.{index}.box.0.1", insert.bounds[0][1], fills == 0, "leave some material"
        )
