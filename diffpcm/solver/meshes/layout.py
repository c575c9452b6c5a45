"""The layout of a body's mesh is how many cells each axis gets, and which axes are mirrored.

It depends on the problem's structure alone, so it stays fixed while the dimensions vary.
"""

import math
from typing import NamedTuple

from diffpcm.problem.domains import domain_of
from diffpcm.problem.domains.body import BodyDomain
from diffpcm.problem.geometry.regions import FACE_NAMES, Geometry, Region
from diffpcm.problem.problem import Problem, planes_of
from diffpcm.problem.surfaces.combined import Faces
from diffpcm.problem.symmetry import may_be_symmetric

MOST_NODES = 500_000
# A solid is thin along an axis if it is shorter there than this share of its longest side.
THIN = 0.37
# A smooth pattern states its cells for a grid of this many.
DRAWN_ON = 16
# An insert with a material or an outline of its own adds this share of the cells.
WIDE = 0.75


class MeshLayout(NamedTuple):
    """This is what is known of a body's grid before its numbers are.

    Attributes:
        mirrored: for each axis, whether only its upper half is solved.
        halved: the mirrored axes whose grid is the upper half of the one for the whole.
        is_open: for each axis, whether its low and its high face exchange heat.
    """

    mirrored: tuple[bool, ...]
    is_open: tuple[tuple[bool, bool], ...]
    cells: tuple[int, ...]
    halved: tuple[int, ...] = ()

    @property
    def nodes(self) -> int:
        return math.prod(count + 1 for count in self.cells)


def thin_cells(problem: Problem, cells: int) -> int:
    is_mould = any(wall.initial_temperature is not None for wall in problem.walls)
    return cells if is_mould else math.ceil(cells / 4)


def pixel_cells(cells: int) -> int:
    return math.ceil(cells / 8)


def drawn_cells(region: Region, axis: int, cells: int) -> int:
    return 0 if region.cells is None else math.ceil(region.cells[axis] * cells / DRAWN_ON)


def _cells_for_inserts(geometry: Geometry, axis: int, cells: int) -> int:
    """Count the cells that inserts add to an axis.

    A plate and its fin need most along x, where fins usually point. Further ones lie beside.
    """
    skins = sum(region.skin_resistance is not None for region in geometry.regions)
    count = sum(region.pattern is None for region in geometry.regions) - skins
    # A second material has a front of its own, and an outline needs cells on both axes.
    wide = sum(
        region.material_index > 0 or region.outline is not None for region in geometry.regions
    )
    axes = len(geometry.box)
    first, further = ((0.8, 0.3) if axis == 0 else (0.25, 0.7)) if axes == 2 else (0.35, 0.35)
    each = [max(2, math.ceil(share * cells)) for share in (first, further)]
    usual = min(count, 2) * each[0] + max(count - 2, 0) * each[1]
    return usual + 2 * skins + wide * math.ceil(cells / (axes - 1) * WIDE)


def layout_of(problem: Problem, cells: int) -> MeshLayout:
    """Lay out what is solved. A plane of symmetry halves the grid, and moves none of its lines."""
    whole, planes = whole_layout(problem, cells), planes_of(problem)
    return MeshLayout(
        tuple(is_mirrored or axis in planes for axis, is_mirrored in enumerate(whole.mirrored)),
        tuple((low and axis not in planes, high) for axis, (low, high) in enumerate(whole.is_open)),
        tuple(count // 2 if axis in planes else count for axis, count in enumerate(whole.cells)),
        planes,
    )


def whole_layout(problem: Problem, cells: int) -> MeshLayout:
    """Lay out a body, with only the symmetry that its structure assures."""
    body, names = BodyDomain(problem).shape, domain_of(problem).faces
    geometry, marked = body.geometry, [name for name, _ in domain_of(problem).patches]
    is_even = not isinstance(problem.surface, Faces) and not geometry.regions
    mirrored, is_open, counts = [], [], []
    for axis, pair in enumerate(FACE_NAMES[: len(geometry.box)]):
        is_radius = axis == 0 and geometry.coordinates != "planar"
        mirrored.append(is_even and not is_radius and set(pair) <= set(names))
        is_open.append((pair[0] in names and not mirrored[-1], pair[1] in names))
        count = cells + cells // 2 * all(is_open[-1])
        marks = sum(name not in pair for name in marked)
        if not (any(is_open[-1]) or geometry.regions or problem.walls or marks):
            count = 1
        count += marks * max(cells, 2)
        patterns = [region.pattern for region in geometry.regions if region.pattern is not None]
        if patterns:
            count = sum(pattern.shape[axis] * pixel_cells(cells) + 2 for pattern in patterns)
        count += _cells_for_inserts(geometry, axis, cells)
        if drawn := sum(drawn_cells(region, axis, cells) for region in geometry.regions):
            count = drawn + (len(geometry.regions) - 1) * (thin_cells(problem, cells) + 1)
        sides = 1 if is_radius or mirrored[-1] else 2
        count += len(problem.walls) * sides * thin_cells(problem, cells)
        # An even count puts a grid line on any plane of symmetry.
        counts.append(count + bool(count % 2 and may_be_symmetric(problem, axis)))

    return MeshLayout(tuple(mirrored), tuple(is_open), tuple(counts))
