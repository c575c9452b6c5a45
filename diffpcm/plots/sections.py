"""This module draws a body's cross-section on a pair of axes, with the halves that symmetry left
out.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from numpy.typing import ArrayLike

from diffpcm.core.errors import InputError
from diffpcm.core.tracing import Condition
from diffpcm.problem.checks import check_problem
from diffpcm.problem.domains.body import BodyDomain
from diffpcm.problem.geometry.bodies import Body
from diffpcm.problem.geometry.regions import FACE_NAMES, Box, Geometry, Region
from diffpcm.problem.problem import Problem

MATERIAL = "#f6e8c3"
OTHERS = ("#f2c9a0", "#d9e8c0", "#cfe3ee")
SOLIDS = ("#5b6770", "#9aa7b0", "#7d6b5d", "#b8a898")
# A section more slender than this is stretched to be seen.
MOST_ASPECT = 12
Plane = tuple[np.ndarray, np.ndarray]


def level_of(problem: Problem, axis: int) -> float:
    """Choose where to cut an axis: in the middle, or on a face that is a plane of symmetry."""
    domain = BodyDomain(problem)
    if axis >= domain.axes:
        return 0.0
    ends = zip(domain.outer_box[axis], FACE_NAMES[axis], strict=True)
    shut = [float(end) for end, name in ends if name not in domain.faces]
    is_mirror = len(shut) == 1 and not problem.walls and bool(domain.inserts)
    return shut[0] if is_mirror else float(sum(domain.outer_box[axis])) / 2


class Section:
    """A section is the plane of the first axis and one other.

    In three dimensions it lies at the `level` of the third.
    """

    def __init__(self, problem: Problem, axis: Axes, up: int = 1) -> None:
        check_problem(problem)
        if not isinstance(problem.shape, Body):
            raise InputError("A picture needs a body in two or three dimensions, such as a Can.")
        self.geometry: Geometry = BodyDomain(problem).geometry
        self.axis, self.up, kind = axis, up, self.geometry.coordinates
        self.level = level_of(problem, 3 - up)
        across = {"planar": "x", "axisymmetric": "radius", "polar": "x"}[kind]
        axis.set(xlabel=f"{across}, mm", ylabel=f"{'xyz'[up]}, mm")
        corners = np.hstack(
            [np.reshape(copy, (2, -1)) for copy in self.copies(*self.grid(self.geometry.box))]
        )
        self.aspect = float(np.ptp(corners[1]) / np.ptp(corners[0]))
        axis.set_aspect("equal" if 1 / MOST_ASPECT < self.aspect < MOST_ASPECT else "auto")

    def copies(self, first: np.ndarray, second: np.ndarray) -> list[Plane]:
        """Give points of the body in mm, once for each mirror image, the body's own first."""
        geometry, first = self.geometry, 1e3 * first
        if geometry.coordinates == "polar":
            turns = 2 * float(geometry.box[1][1]) * np.arange(math.ceil(geometry.copies / 2 - 1e-6))
            angles = [turn + way * second for turn in turns for way in (1, -1)]
            return [(first * np.cos(angle), first * np.sin(angle)) for angle in angles]
        is_solid = geometry.coordinates == "axisymmetric" and geometry.box[0][0] == 0
        ups = (1, -1) if geometry.copies == 2 else (1,)
        return [(a * first, 1e3 * b * second) for a in (1, -1)[: 1 + is_solid] for b in ups]

    def grid(self, box: Box, counts: tuple[int, ...] = (1, 1)) -> Plane:
        """Find the corners of a box's cells, with enough of them to draw arcs."""
        ends = np.array([box[0], box[self.up]], float)
        if self.geometry.coordinates != "polar":
            return np.meshgrid(*map(np.linspace, *ends.T, np.add(counts, 1)), indexing="ij")  # type: ignore[return-value]
        finer = [count * math.ceil(24 / count) + 1 for count in counts]
        radius, angle = np.meshgrid(*map(np.linspace, *ends.T, finer), indexing="ij")
        return radius, np.asarray(self.geometry.arc(radius, angle)) / radius

    def fill(self, box: Box, colour: str, pattern: np.ndarray | None = None) -> None:
        solid = np.ones((1, 1)) if pattern is None else np.asarray(pattern)
        plane = self.grid(box, solid.shape)
        solid = np.kron(solid, np.ones(np.subtract(plane[0].shape, 1) // solid.shape))
        for copy_of_plane in self.copies(*plane):
            shown = np.ma.masked_less(solid, 0.5)
            self.axis.pcolormesh(
                *copy_of_plane, shown, cmap=ListedColormap([colour]), rasterized=True
            )

    def fill_loops(self, loops: Sequence[ArrayLike], colour: str, edge: str | None = None) -> None:
        """Fill an outline. A loop that runs the other way round is a hole."""
        images = (self.copies(*np.vstack([loop, np.asarray(loop)[:1]]).T) for loop in loops)
        for copy in zip(*images, strict=True):
            path = Path.make_compound_path(
                *(Path(np.transpose(loop), closed=True) for loop in copy)
            )
            self.axis.add_patch(PathPatch(path, fc=colour, ec=edge or colour, lw=0.5))

    def cuts(self, box: Box) -> Condition:
        hidden = 3 - self.up
        return len(box) == 2 or box[hidden][0] <= self.level <= box[hidden][1]

    def draw_solids(self) -> None:
        self.fill(self.geometry.box, MATERIAL)
        colours: dict[Any, str] = {None: MATERIAL}
        for region in self.regions:
            kind = region.conductivity and float(region.conductivity)
            colours.setdefault(kind, SOLIDS[(len(colours) - 1) % len(SOLIDS)])
            colour = (
                OTHERS[(region.material_index - 1) % len(OTHERS)]
                if region.material_index
                else colours[kind]
            )
            if region.outline is not None:
                self.fill_loops(region.outline, colour)
            else:
                self.fill(region.box, colour, region.pattern)  # type: ignore[arg-type]

    @property
    def regions(self) -> list[Region]:
        """List the regions that can be seen in this plane."""
        real = (region for region in self.geometry.regions if region.skin_resistance is None)
        return [region for region in real if not region.is_mark and self.cuts(region.box)]

    def outline_solids(self, colour: str) -> None:
        for region in self.regions:
            if region.outline is not None:
                self.fill_loops(region.outline, SOLIDS[0] if region.cells else "none", colour)
                continue
            if region.pattern is not None:
                self.fill(region.box, SOLIDS[0], np.asarray(region.pattern))
                continue
            for plane in self.copies(*self.grid(region.box)):
                for side in (0, -1):
                    self.axis.plot(
                        *(coordinates[side] for coordinates in plane), colour, linewidth=0.5
                    )
                    self.axis.plot(
                        *(coordinates[:, side] for coordinates in plane), colour, linewidth=0.5
                    )
