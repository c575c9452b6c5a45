"""This module presents the solver as a model."""

import dataclasses
import functools
import math
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import numpy as np

from diffpcm.core.component import components, holds, number
from diffpcm.core.errors import InputError
from diffpcm.core.quantities import CORRELATION_FACTOR
from diffpcm.core.tracing import Flag, Scalar, is_traced
from diffpcm.problem.buoyancy import with_assumed_flow
from diffpcm.problem.functions import PowerLaw, TemperatureTable, TimeSeries
from diffpcm.problem.material_regions import is_compound
from diffpcm.problem.materials.melt_convection import MeltConvection
from diffpcm.problem.materials.transition import Transition
from diffpcm.problem.problem import Problem, resumption_of, stream_of
from diffpcm.problem.result import Model, Result
from diffpcm.problem.surfaces.combined import Switch
from diffpcm.problem.surfaces.custom import follows_the_clock
from diffpcm.solver.goals import Goal, as_goal
from diffpcm.solver.marches.stores import time_of_store
from diffpcm.solver.marches.to_goal import needs_grading, time_to
from diffpcm.solver.meshes.discretise import Resolution
from diffpcm.solver.meshes.meshers import mesher_for
from diffpcm.solver.meshes.padding import size_for
from diffpcm.solver.stepping.derivatives import Capacity
from diffpcm.solver.system.series import ONSET_VARIATION, changes, onsets

MOST_CELLS = 100_000
MOST_STEPS = 10_000_000
# A surface that reads the time gets room for this many swings.
UNKNOWN_SWINGS = 200
# A series with a period gets room for this many, where the length of the run is not known.
UNKNOWN_PERIODS = 200
# These are the cells and the slices that a padded program has room for.
PaddedSize = tuple[int, int]
Grid = TypeVar("Grid", bound="Enthalpy")


class Enthalpy(Model):
    """Implicit finite volumes in enthalpy: conservative, and of second order.

    Give either a grid, which is then used as it is, or a `tolerance`. Every result says whether
    it is `resolved`, and a plain call warns if it is not.

    Attributes:
        cells: across the material. They crowd into thin layers. A time gets twice as many where
            there may be such layers: with a series, a profile, a hollow shape or a wall at its
            own temperature. Any `until` doubles them too. In a body, they lie along each axis from
            a face to the centre, and walls and inserts add more, up to 500,000 nodes in all.
        steps: the resolution in time. A sharp front with a constant h takes about this many
            steps to finish; anything else, twice as many or more.
        max_steps: gives up with `Status.STEP_LIMIT` after this many. The default follows the
            length of any time series.
        tolerance: the relative error allowed, such as 1e-3; for temperatures, relative to their
            range. A plain call refines until it is met. Under `jit` the grid is chosen beforehand.
        slices: along the flow of a store. By default there are as many as `cells`.
    """

    solves_bodies: ClassVar[bool] = True
    cells: int = eqx.field(static=True, default=24)
    steps: int = eqx.field(static=True, default=64)
    max_steps: int | None = eqx.field(static=True, default=None)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    slices: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        limits = {
            "cells": (3, MOST_CELLS),
            "steps": (1, MOST_STEPS),
            "slices": (2, MOST_CELLS),
            "max_steps": (1, 100 * MOST_STEPS),
        }
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            if value is not None and not (hasattr(value, "__index__") and low <= value <= high):
                raise InputError(
                    f"{name} is {value!r}, but must be a whole number from {low} to {high}."
                )
        if self.tolerance is not None and not (
            isinstance(self.tolerance, float | np.floating) and 1e-6 <= self.tolerance <= 0.5
        ):
            raise InputError(f"tolerance is {self.tolerance!r}, but must lie between 1e-6 and 0.5.")

    def step_limit(self, problem: Problem, steps: int, duration: float | None = None) -> int:
        """`max_steps`, or enough for one phase change and for every swing of each series.

        The `duration` of the run, in seconds, tells how often a series with a period repeats.
        """
        if self.max_steps is not None:
            return int(self.max_steps)
        series = [part for _, part in components(problem) if isinstance(part, TimeSeries)]
        swings = sum(_swings_within(one, duration) for one in series)
        if follows_the_clock(problem):
            swings += UNKNOWN_SWINGS
        elif not (holds(problem, TimeSeries, Switch) or is_compound(problem)):
            return 10 * steps + 400
        # A power of two, so that new values seldom cause a new compilation.
        return steps * 2 ** math.ceil(math.log2(32 + swings)) + 400

    def refined(self) -> "Enthalpy":
        """Twice the cells, the steps and any slices."""
        return dataclasses.replace(
            self,
            cells=min(2 * self.cells, MOST_CELLS),
            steps=min(2 * self.steps, MOST_STEPS),
            max_steps=self.max_steps and min(2 * self.max_steps, 100 * MOST_STEPS),
            slices=self.slices and min(2 * self.slices, MOST_CELLS),
        )

    def evaluate(self, problem: Problem, until: Goal | None, valid: Flag) -> Result:
        return prepared(self, self.max_steps).evaluate(problem, until, valid)


class Prepared(Enthalpy):
    """This is a grid, with what its program is built for.

    Attributes:
        padded_size: the cells and the slices of a grid at least as fine, whose program this one
            shares with all problems of a like kind. With None, the program fits this problem.
        forward_only: as in `Capacity`.
        flow: the factor on the convection that is assumed in a melt that has none.
    """

    padded_size: PaddedSize | None = eqx.field(static=True, default=None, kw_only=True)
    forward_only: bool = eqx.field(static=True, default=False, kw_only=True)
    flow: Scalar | None = number(CORRELATION_FACTOR, checked=False, default=None, kw_only=True)

    def resolution(self, more_cells: int = 1, more_steps: int = 1) -> Resolution:
        cells, steps = more_cells * int(self.cells), more_steps * int(self.steps)
        plain = Resolution(cells, steps, slices=slices_of(self))
        if self.padded_size is None:
            return plain
        return plain._replace(
            padded_cells=more_cells * self.padded_size[0], padded_slices=self.padded_size[1]
        )

    def capacity(self, max_steps: int, least: int) -> Capacity:
        buffer_length = max_steps if self.padded_size is None else size_for(max_steps, least, 2)
        return Capacity(buffer_length, self.forward_only)

    def evaluate(self, problem: Problem, until: Goal | None, valid: Flag) -> Result:
        goal = as_goal(until)
        if stream_of(problem):
            problem = with_assumed_flow(problem, self.flow)
            max_steps = self.step_limit(problem, 2 * self.steps)
            capacity = self.capacity(max_steps, 2**11)
            return time_of_store(problem, goal, valid, self.resolution(1, 2), max_steps, capacity)
        layered = needs_grading(problem, goal)
        varying = holds(problem, Transition, PowerLaw, TemperatureTable, MeltConvection)
        more_cells, more_steps = 1, 2 if layered or varying or until is not None else 1
        if problem.melt_convection is not None and problem.melt_convection.sinking:
            # The film follows the melt with the lag of a step.
            more_steps *= 2
        if mesher_for(problem).is_cheap and resumption_of(problem) is None:
            more_cells *= 2 if layered or problem.melt_convection else 1
            more_cells *= 1 if until is None else 2
        resolution = self.resolution(more_cells, more_steps)
        # A sphere with a large Stefan number can take many times the usual steps near its end.
        max_steps = self.step_limit(problem, 2 * resolution.steps)
        problem, capacity = with_assumed_flow(problem, self.flow), self.capacity(max_steps, 2**13)
        return time_to(problem, goal, valid, resolution, max_steps, capacity)


def prepared(
    grid: Enthalpy,
    max_steps: int | None,
    padded_size: PaddedSize | None = None,
    flow: Scalar | None = None,
    forward_only: bool = False,
) -> Prepared:
    options: dict = {"padded_size": padded_size, "flow": flow, "forward_only": forward_only}
    # An array cannot be a key of the cache.
    make = cached_grid if isinstance(flow, float | None) else cached_grid.__wrapped__
    return make(Prepared, grid.cells, grid.steps, max_steps, slices=grid.slices, **options)


@functools.lru_cache(maxsize=256)
def cached_grid(kind: type[Grid], *numbers: Any, **options: Any) -> Grid:
    """Make a grid once, since building and checking it takes as long as a small solve."""
    return kind(*numbers, **options)


def check_model(model: object, name: str) -> None:
    if not isinstance(model, Enthalpy | None):
        raise InputError(f"{name} needs an Enthalpy model, not {type(model).__name__}.")


def slices_of(grid: Enthalpy) -> int:
    return int(grid.slices or grid.cells)


def work(problem: Problem, grid: Enthalpy, steps: float) -> float:
    """Estimate the cost of this many steps, in those of one cell on a line.

    It is `inf` past the limits.
    """
    steps *= slices_of(grid) if stream_of(problem) else 1
    mesher = mesher_for(problem)
    return mesher.node_work * mesher.nodes(problem, grid.cells) * steps


def _swings_within(series: TimeSeries, duration: float | None) -> float:
    if series.period is None:
        return _swings(series)
    is_known = duration is not None and not is_traced(series.period) and series.period > 0
    periods = duration / float(series.period) if is_known else UNKNOWN_PERIODS  # type: ignore[operator]
    # The way back to the first point is a swing too, and may start after a rest.
    return (_swings(series) + 2) * (1 + periods)


def _swings(series: TimeSeries) -> float:
    """Count how often a series crosses its own range, or starts to change after a rest.

    A traced series is taken to do so as often as weather would.
    """
    if is_traced(series.values):
        return len(series.values) / 4
    values = np.asarray(series.values, float)
    span = np.ptp(values)
    if not 0 < span < np.inf:
        return 0.0
    times = np.arange(len(values)) if is_traced(series.times) else np.asarray(series.times, float)
    with np.errstate(all="ignore"):
        sudden = np.nan_to_num(onsets(times - times[0], values / span, 0.0, np))
    return float(np.sum(np.maximum(changes(values / span, np), ONSET_VARIATION * sudden)))
