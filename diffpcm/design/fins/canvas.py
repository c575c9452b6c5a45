"""The part of a body in which fins are grown, and the problem that they make."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from diffpcm.core.component import holds
from diffpcm.core.errors import InputError
from diffpcm.problem import start
from diffpcm.problem.domains import domain_of
from diffpcm.problem.geometry.bodies import Block, Can, Sector, around_tube
from diffpcm.problem.geometry.drawings import Smooth, nearest
from diffpcm.problem.geometry.inserts import Insert, Pattern
from diffpcm.problem.geometry.outlines import Circle, Polygon, signed_area
from diffpcm.problem.geometry.regions import FACE_NAMES, side_of
from diffpcm.problem.geometry.shape import Shape
from diffpcm.problem.material_regions import is_compound
from diffpcm.problem.materials.material import Phase
from diffpcm.problem.problem import Problem, stream_of
from diffpcm.problem.surfaces.combined import Faces, Patch
from diffpcm.problem.surfaces.surface import Setting, loss_of

MOST_CELLS = 256
# Pixels across the smallest feature, where `cells` allows; and the least, by default.
PIXELS, LEAST_PIXELS = 1.6, 1.5
# Metal is measured at this many points along a pixel. With one, it can seem 4 % less than it is.
SAMPLES = 2
# Fins start from the faces that pass at least this share of the largest flux.
COOLED = 0.3
# Around a tube, the pattern repeats these shares of the number of straight fins that could be made.
REPEATS = (0.4, 0.5, 0.6, 0.7)


class Canvas(NamedTuple):
    """A canvas is the region in which fins may grow.

    Arrays are [x, y], over the box that the material fills.

    Attributes:
        box: (low, high) on each axis.
        centres: of the pixels, as points of the plane in m.
        weight: each pixel's share of the material's volume.
        samples: the centres, the larger sides and the weights of finer pixels, to measure metal by.
        roots: the axis and the side of each face from which fins may start.
        mirrors: as [axis, side], whether that face is a plane of symmetry.
    """

    problem: Problem
    metal: Phase
    box: np.ndarray
    is_polar: bool
    centres: np.ndarray
    weight: np.ndarray
    samples: tuple[np.ndarray, np.ndarray, np.ndarray]
    roots: list[tuple[int, int]]
    mirrors: np.ndarray
    feature: float

    @property
    def lengths(self) -> np.ndarray:
        """These are the lengths of each axis, in m; an angle's at the mean radius."""
        return np.ptp(self.box, axis=1) * [1, self.box[0].mean() if self.is_polar else 1]

    @property
    def sides(self) -> np.ndarray:
        """These are the lengths of the axes at the outer radius."""
        return self.lengths_at(np.ones((1, 2)))[0]

    def lengths_at(self, unit: np.ndarray) -> np.ndarray:
        girth = self.in_box(unit)[:, 0] if self.is_polar else np.ones(len(unit))
        return np.ptp(self.box, axis=1) * np.column_stack([np.ones(len(unit)), girth])

    def in_box(self, unit: np.ndarray) -> np.ndarray:
        """Turn points that are given as shares of the box into the body's own coordinates."""
        return self.box[:, 0] + unit * np.ptp(self.box, axis=1)

    def in_plane(self, unit: np.ndarray) -> np.ndarray:
        return _in_plane(self.in_box(unit), self.is_polar)

    def from_plane(self, points: np.ndarray) -> np.ndarray:
        if self.is_polar:
            middle = self.box[1].mean()
            turned = (points[..., 0] + 1j * points[..., 1]) * np.exp(-1j * middle)
            points = np.stack([np.abs(turned), middle + np.angle(turned)], axis=-1)
        return (points - self.box[:, 0]) / np.ptp(self.box, axis=1)

    def mirrored(self, points: np.ndarray, axis: int, side: int) -> np.ndarray:
        """Mirror points of the plane in one face."""
        face = self.box[axis, side]
        if not self.is_polar:
            return np.where(np.arange(2) == axis, 2 * face - points, points)
        images = (points[:, 0] - 1j * points[:, 1]) * np.exp(2j * face)
        return np.column_stack([images.real, images.imag])

    def from_roots(self, points: np.ndarray) -> np.ndarray:
        """Measure how far points of the plane lie from the nearest cooled face."""
        distances = []
        for axis, side in self.roots:
            unit = np.full((17, 2), float(side))
            unit[:, 1 - axis] = np.linspace(0, 1, 17)
            line = self.in_plane(unit)
            distances.append(nearest(points, line[:-1], line[1:])[0].min(axis=0))
        return np.min(distances, axis=0)

    def share_within(self, loops: list[np.ndarray]) -> float:
        """Find the share of the material's volume that lies within the loops.

        The body's own inserts take none of it.
        """
        import shapely

        shape, free = self.problem.shape, shapely.box(*self.box.T.ravel())
        assert isinstance(shape, Block | Sector)
        for insert in shape.inserts:
            free -= shapely.box(*np.array(insert.bounds, float).T.ravel())

        def volume(part: shapely.Geometry) -> float:
            is_round = shape.geometry.coordinates != "planar" and part.area > 0
            return part.area * (part.centroid.x if is_round else 1)

        parts = (shapely.make_valid(shapely.Polygon(self.in_box(loop))) & free for loop in loops)
        ways = (np.sign(signed_area(loop)) for loop in loops)
        return float(sum(map(np.multiply, ways, map(volume, parts))) / volume(free))

    def with_pattern(self, pattern: Smooth | Pattern | np.ndarray) -> Problem:
        """Put a pattern into the problem. The body's own inserts cover the pattern."""
        shape = self.problem.shape
        assert isinstance(shape, Block | Sector)
        inserts = (Insert(self.box.tolist(), self.metal, pattern=pattern), *shape.inserts)  # type: ignore[arg-type]
        return dataclasses.replace(self.problem, shape=dataclasses.replace(shape, inserts=inserts))


def _in_plane(points: np.ndarray, is_polar: bool) -> np.ndarray:
    if not is_polar:
        return points
    return points[..., :1] * np.stack([np.cos(points[..., 1]), np.sin(points[..., 1])], axis=-1)


def _as_blocks(problem: Problem, share: float, feature: float | None) -> list[Problem]:
    """Restate a problem as blocks.

    A tube gives one for each number of times that the pattern may repeat, the fewest first.
    """
    shape, surface = problem.shape, problem.surface
    if isinstance(shape, Sector) or (isinstance(shape, Block) and len(shape.size) == 2):
        return [problem]
    if isinstance(shape, Can) and not problem.walls:
        block = Block((shape.radius, shape.height), axisymmetric=True)
        return [
            dataclasses.replace(problem, shape=block, surface=Faces(**domain_of(problem).faces))
        ]
    is_ring = isinstance(shape, Shape) and shape.inner_size is not None and shape.phi == 0.5
    if (
        not is_ring
        or problem.walls
        or any(inner_wall.contact_resistance for inner_wall in problem.inner_walls)
    ):
        raise InputError(
            "grow_fins needs a Block with two axes, a Sector, or a Can or an annulus with no outer "
            "walls and no contact resistance."
        )
    assert isinstance(shape, Shape) and not isinstance(surface, Faces)
    bore, outer = float(problem.inner_position), float(shape.size)
    straight = share * math.pi * (bore + outer) / (feature or (outer - bore) / 20)
    return [
        dataclasses.replace(
            problem,
            shape=around_tube(Sector(bore, outer, math.pi / repeats), problem.inner_walls),
            surface=Faces(inner=problem.inner_surface, outer=surface),
            inner_surface=None,
            inner_walls=(),
        )
        for repeats in sorted({max(2, round(straight * repeat)) for repeat in REPEATS})
    ]


def with_surroundings_of(other: Problem, finned: Problem) -> Problem:
    """Put `other`, which is of the kind that the user gave, in the body that has the fins."""
    block = _as_blocks(other, 1.0, None)[0]
    return dataclasses.replace(block, shape=finned.shape, melt_convection=None)


def _free_box(shape: Block | Sector) -> np.ndarray:
    """Find the block without the plates and walls that line its faces."""
    box = np.array(shape.geometry.box, float)
    for _ in shape.inserts:
        for insert_box in (
            np.array(insert.box, float) for insert in shape.inserts if not insert.pattern
        ):
            reaches = np.c_[
                insert_box[:, 0] <= box[:, 0] + 1e-9, insert_box[:, 1] >= box[:, 1] - 1e-9
            ]
            for axis, side in np.argwhere(reaches):
                if reaches[1 - axis].all():
                    box[axis, 1 * side] = np.clip(insert_box[axis, 1 - side], *box[axis])
    return box


def _roots(problem: Problem, box: np.ndarray) -> list[tuple[int, int]]:
    origin, begin, fluxes = start.origin(problem), problem.initial_time, {}
    for (name, face), diameter in zip(
        domain_of(problem).faces.items(), domain_of(problem).diameters, strict=True
    ):
        place = side_of(name)
        if place != (0, 0) or box[0, 0] > 0 or not getattr(problem.shape, "axisymmetric", False):
            loss = loss_of(face.at(begin, begin), 0 * origin, Setting(origin, diameter, 1e5, begin))
            fluxes[place] = abs(float(loss))
    if not fluxes:
        raise InputError("grow_fins needs a face that exchanges heat, for the fins to start from.")
    return [place for place, flux in fluxes.items() if flux >= COOLED * max(fluxes.values())]


def canvases_for(
    problem: Problem, metal: Phase, share: float, feature: float | None, cells: int
) -> list[Canvas]:
    """Make the canvases of a problem. All have as many pixels, so that they share a program."""
    if not (isinstance(cells, int) and 8 <= cells <= MOST_CELLS):
        raise InputError(f"cells is {cells!r}, but must be a whole number from 8 to {MOST_CELLS}.")
    if feature is not None and not 0 < feature < math.inf:
        raise InputError(f"smallest_feature is {feature}, but must be a length above 0, in m.")
    if is_compound(problem) or stream_of(problem) or holds(problem, Circle, Polygon, Patch):
        raise InputError(
            "grow_fins takes one material, with no source, stream, patch, circle or polygon."
        )
    problems = _as_blocks(problem, share, feature)
    shape = problems[0].shape
    assert isinstance(shape, Block | Sector)
    box, is_polar = _free_box(shape), isinstance(shape, Sector)
    sides = np.ptp(box, axis=1) * [1, box[0, 1] if is_polar else 1]
    if feature is None:
        feature = max(
            min(share * sides.min(), sides.max() / 20), LEAST_PIXELS * sides.max() / cells
        )
    if feature < sides.max() / cells * (1 - 1e-9):
        raise InputError(
            f"smallest_feature is {feature:g} m, smaller than a cell of {sides.max() / cells:g} m. "
            "Give a larger one, or more cells."
        )
    counts = np.clip(np.ceil(PIXELS * sides / feature - 1e-9), 8, cells).astype(int)
    return [_canvas(problem, metal, feature, counts) for problem in problems]


def _pixels(shape: Block | Sector, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the centre, the larger side and the weight of each pixel."""
    box, is_polar = _free_box(shape), isinstance(shape, Sector)
    unit = np.stack(np.meshgrid(*((np.arange(n) + 0.5) / n for n in counts), indexing="ij"), -1)
    points, size = box[:, 0] + unit * np.ptp(box, axis=1), np.ptp(box, axis=1) / counts
    weight = np.ones(counts) if shape.geometry.coordinates == "planar" else np.array(points[..., 0])
    for insert_box in (np.array(insert.box, float) for insert in shape.inserts):
        weight[np.all((points > insert_box[:, 0]) & (points < insert_box[:, 1]), axis=-1)] = 0
    pixel = np.maximum(size[0], size[1] * (points[..., 0] if is_polar else np.ones(counts)))
    return _in_plane(points, is_polar), pixel, weight / weight.sum()


def _canvas(problem: Problem, metal: Phase, feature: float, counts: np.ndarray) -> Canvas:
    shape = problem.shape
    assert isinstance(shape, Block | Sector)
    box, is_polar = _free_box(shape), isinstance(shape, Sector)
    is_shut = [[name not in domain_of(problem).faces for name in pair] for pair in FACE_NAMES[:2]]
    mirrors = np.array(is_shut) & np.isclose(box, np.array(shape.geometry.box, float), atol=0)
    mirrors[0] &= not is_polar
    centres, _, weight = _pixels(shape, counts)
    pixels = centres, weight, _pixels(shape, SAMPLES * counts)
    return Canvas(problem, metal, box, is_polar, *pixels, _roots(problem, box), mirrors, feature)
