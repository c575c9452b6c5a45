"""A grid is judged by a second one, and doubled until the two agree.

The change between two grids is three times the error of the finer at second order, and equal to it
at first order. A grid has three directions, which can be doubled apart: its cells, its steps and a
store's slices.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from diffpcm.core.errors import warn
from diffpcm.core.tracing import Flag, concrete, is_traced, numpy_for
from diffpcm.problem.result import ResolutionWarning
from diffpcm.solver.enthalpy import Enthalpy, slices_of
from diffpcm.solver.run.grids import DEFAULT_TOLERANCE

MOST_REFINEMENTS = 4
# Cells times steps, beyond which a grid is not refined unasked: about ten seconds of work.
MOST_WORK = 2e8
# An estimate of the error was asked for, so its finer grid may take about a minute.
MOST_WORK_FOR_ERROR = 1e9
# Directions are left as they are while their errors add up to no more than this share of the
# tolerance.
LEFT_ALONE = 0.4

# The relative error that comes from each direction, by the name of its field in the grid.
Errors = dict[str, float]


@functools.lru_cache(maxsize=64)
def companion(model: Enthalpy) -> Enthalpy:
    """Make a grid half as fine, unless that would be too coarse to tell anything."""
    if model.cells < 8 or model.steps < 16 or (model.slices or 8) < 8:
        return model.refined()
    cells, slices = (model.cells + 1) // 2, model.slices and (model.slices + 1) // 2
    return dataclasses.replace(model, cells=cells, steps=model.steps // 2, slices=slices)


def doublings(
    first: Enthalpy, work_of_finer: Callable[[Enthalpy], float], most: int | None = None
) -> Iterator[Enthalpy]:
    """List a grid, and then finer ones while they can be afforded. The caller stops when content.

    Unless `most` says how often to double, only a grid with a tolerance is refined.
    """
    grid = first
    yield grid
    for _ in range(refinements_allowed(first) if most is None else most):
        if work_of_finer(grid) > MOST_WORK:
            return
        grid = grid.refined()
        yield grid


def refinements_allowed(grid: Enthalpy) -> int:
    return 0 if grid.tolerance is None else MOST_REFINEMENTS


def path_to(grid: Enthalpy, has_slices: bool) -> dict[str, Enthalpy]:
    """List the grids from the companion to this one, by the direction that each has doubled.

    The cells come last, since they cost most.
    """
    coarse = companion(grid)
    path = {"steps": dataclasses.replace(coarse, steps=grid.steps)}
    if has_slices:
        path["slices"] = dataclasses.replace(path["steps"], slices=slices_of(grid))
    return path | {"cells": grid}


def fine_enough(errors: Errors, grid: Enthalpy) -> Errors:
    """Choose the directions that need no refining. One always remains."""
    kept: Errors = {}
    for direction in sorted(errors, key=errors.__getitem__)[:-1]:
        if sum(kept.values()) + errors[direction] <= LEFT_ALONE * (grid.tolerance or 0):
            kept[direction] = errors[direction]
    return kept


def refined_but_for(grid: Enthalpy, kept: Errors, has_slices: bool) -> Enthalpy:
    if kept and has_slices:
        grid = dataclasses.replace(grid, slices=slices_of(grid))
    return dataclasses.replace(grid.refined(), **{name: getattr(grid, name) for name in kept})


def shared_out(seen: float, errors: Errors, kept: Errors) -> Errors:
    """Share the error that a refinement has shown among its directions, as it was before."""
    whole = sum(error for direction, error in errors.items() if direction not in kept)
    if not 0 < whole < np.inf:
        return {direction: kept.get(direction, seen) for direction in errors}
    return {direction: seen * error / whole for direction, error in errors.items()} | kept


def described(grid: Enthalpy) -> str:
    slices = "" if grid.slices is None else f", in {grid.slices} slices"
    return f"{grid.cells} cells and {grid.steps} steps{slices}"


def is_resolved(change: Array, grid: Enthalpy) -> Flag:
    return concrete(change) <= (grid.tolerance or DEFAULT_TOLERANCE)


def warn_if_unresolved(
    subject: str, change: Array, grid: Enthalpy, is_resumed: bool = False
) -> None:
    if is_traced(change) or is_resolved(change, grid):
        return
    size = f"by {float(change):.2%}" if change < 1 else "altogether"
    remedy = f"Give {'the first state ' * is_resumed}more cells and steps"
    remedy += ", or use float64." if change.dtype.itemsize < 8 else "."
    if grid.tolerance is None and not is_resumed:
        remedy += " With a tolerance, the solver chooses them."
    warn(
        f"{subject} is not resolved on {described(grid)}: it may be off {size}. {remedy}",
        ResolutionWarning,
    )


def relative_difference(new: Any, old: Any) -> Array:
    """Compare two results. It is 0 where both are infinite, and `inf` where either is NaN."""
    new, old = concrete((new, old))
    xp = numpy_for(new, old)
    with np.errstate(invalid="ignore", divide="ignore"):
        change = xp.where(new == old, 0, abs(old / new - 1)).astype(new.dtype)
    return xp.where(xp.isnan(change), np.inf, change)


def least_error(model: Enthalpy) -> float:
    """Estimate the usual relative error on a grid.

    No less is claimed, however well two grids agree.
    """
    return 0.2 / model.cells**2 + 1 / model.steps**2 + 1e-5


def error_bound(value: Array, finer: Array | None, other: Array, floor: Array) -> Array:
    """Bound the error by a finer grid and the `other`, since either may agree by chance.

    Without a finer grid, the whole change from the other counts.
    """
    value, finer, other, floor = concrete((value, finer, other, floor))
    xp = numpy_for(value, finer, other, floor)
    with np.errstate(invalid="ignore"):
        change = abs(other - value)
        if finer is not None:
            change = xp.maximum(2 * abs(finer - value), change / 3)
    return jax.device_put(xp.where(xp.isinf(value), value, xp.maximum(change, floor)))
