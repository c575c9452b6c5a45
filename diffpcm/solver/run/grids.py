"""This is the table of default grids, and the way from a tolerance to a first grid."""

import dataclasses
import math
from typing import Literal

import numpy as np

from diffpcm.core.component import numbers_of
from diffpcm.core.tracing import without_derivatives
from diffpcm.problem.domains import domain_of
from diffpcm.problem.geometry.bodies import RepeatingCell
from diffpcm.problem.problem import Problem, stream_of
from diffpcm.solver.enthalpy import Enthalpy, cached_grid, work
from diffpcm.solver.meshes.meshers import mesher_for

Purpose = Literal[
    "time", "history", "metric", "front", "fit", "fit of times", "optimum", "case file"
]

DEFAULT_TOLERANCE = 0.01
# A default grid usually changes by this much. A tighter tolerance starts finer.
USUAL_ERROR = 0.004
# A plain call starts from no more work than this, but on a grid whose half still tells something.
COSTLY = 5e6
COARSEST = Enthalpy(8, 24)
# The error falls slowly at the corners of a fin. A body with none starts on this grid.
WITHOUT_FINS = 12, 32
# An insert is a fin if it conducts this many times better than the material.
FIN_CONTRAST = 2.0

# Each row has the cells and the steps for one, two and three axes. A case file takes its row where
# it gives a grid only in part.
_GRIDS: dict[Purpose, tuple[tuple[int, int], ...]] = {
    "time": ((24, 64), (16, 48), (16, 48)),
    "history": ((160, 384), (32, 192), (20, 128)),
    "metric": ((96, 384), (16, 96), (16, 64)),
    "front": ((400, 1000),),
    "fit": ((96, 384), (16, 96), (12, 96)),
    "fit of times": ((48, 128), (48, 128), (48, 128)),
    "optimum": ((48, 128), (16, 48), (16, 48)),
    "case file": ((96, 384), (16, 64), (16, 64)),
}
# A store has many capsules to solve, so some of its grids are coarser.
_STORE_GRIDS = _GRIDS | {
    "history": ((32, 192), (16, 128), (12, 128)),
    "metric": ((24, 128), (16, 96), (12, 64)),
    "fit": ((32, 192), *_GRIDS["fit"][1:]),
    "optimum": _GRIDS["time"],
    "case file": ((32, 128), *_GRIDS["case file"][1:]),
}


def default_grid(problem: Problem, purpose: Purpose = "time") -> Enthalpy:
    table = _STORE_GRIDS if stream_of(problem) else _GRIDS
    return cached_grid(Enthalpy, *table[purpose][domain_of(problem).axes - 1])


def _has_parts(problem: Problem) -> bool:
    domain = domain_of(problem)
    parts = stream_of(problem), problem.walls, domain.inserts, domain.patches
    return any(parts) or isinstance(problem.shape, RepeatingCell)


def first_grid(model: Enthalpy | None, default: Enthalpy) -> Enthalpy:
    """Take the user's grid or, given a tolerance or nothing, choose one to start from."""
    if model is None:
        return cached_grid(Enthalpy, default.cells, default.steps, tolerance=DEFAULT_TOLERANCE)
    if model.tolerance is None:
        return model
    factor = 2 ** max(0, math.ceil(math.log2(USUAL_ERROR / model.tolerance) / 2))
    cells, steps = (
        max(model.cells, factor * default.cells),
        max(model.steps, factor * default.steps),
    )
    return dataclasses.replace(model, cells=cells, steps=steps)


def is_costly(problem: Problem, grid: Enthalpy) -> bool:
    """Tell whether a solve on this grid takes seconds. A plain body's does not, however large."""
    if mesher_for(problem).is_cheap or not _has_parts(problem):
        return False
    return work(problem, grid, grid.steps) > COSTLY


def coarse_start(problem: Problem, grid: Enthalpy) -> Enthalpy:
    """Halve a costly grid, for a call that can go on to refine it."""
    while is_costly(problem, grid) and grid.cells > COARSEST.cells:
        cells, steps = max(grid.cells // 2, COARSEST.cells), max(grid.steps // 2, COARSEST.steps)
        grid = dataclasses.replace(grid, cells=cells, steps=steps)
    return grid


def start_for_the_end(problem: Problem, grid: Enthalpy) -> Enthalpy:
    """Choose the first grid for the end of a phase change, which depends least on the grid."""
    if is_costly(problem, grid) or not _is_simple_body(problem):
        return coarse_start(problem, grid)
    return cached_grid(Enthalpy, *WITHOUT_FINS, tolerance=grid.tolerance)


def _is_simple_body(problem: Problem) -> bool:
    """Tell whether a body has one material, in nothing more than a vessel that conducts poorly."""
    if mesher_for(problem).is_cheap:
        return False
    if not _has_parts(problem):
        return True
    domain = domain_of(problem)
    if stream_of(problem) or problem.walls or domain.patches or not domain.inserts:
        return False
    inserts, solid = without_derivatives((domain.inserts, problem.material.solid))
    most = FIN_CONTRAST * np.min(numbers_of(solid.conductivity))
    return all(
        insert.solid is not None
        and isinstance(insert.box, tuple)
        and insert.pattern is insert.initial_temperature is insert.heat_source is None
        and np.max(numbers_of(insert.solid.conductivity)) <= most
        for insert in inserts
    )


def is_quick(problem: Problem) -> bool:
    """Tell whether a solve takes milliseconds, so that a search may use many, on a fine grid."""
    return mesher_for(problem).is_cheap and stream_of(problem) is None
