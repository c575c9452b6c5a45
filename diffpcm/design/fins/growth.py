"""This module finds where a given share of metal should go, by the gradient of the time."""

import dataclasses
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Literal, get_args

import jax

from diffpcm.backend.devices import thread_pool
from diffpcm.core.errors import InputError, RangeWarning
from diffpcm.core.precision import common_precision
from diffpcm.core.progress import counted, quiet, stage
from diffpcm.design.fins.canvas import canvases_for, with_surroundings_of
from diffpcm.design.fins.checkpoint import Search, resume
from diffpcm.design.fins.descent import EARLY_ROUNDS, Descent
from diffpcm.design.fins.metal import drawn
from diffpcm.design.rows import freezes
from diffpcm.design.variants import opposite
from diffpcm.files import expanded
from diffpcm.problem.checks import check_problem
from diffpcm.problem.geometry.inserts import check_solid, phase_of
from diffpcm.problem.materials.material import Material, Phase, can_flow
from diffpcm.problem.materials.melt_convection import MeltConvection
from diffpcm.problem.problem import Problem
from diffpcm.solver.goals import Goal, LiquidFraction, check_goal
from diffpcm.solver.solve import solve

Objective = Literal["time", "freezing_time", "melting_time", "cycle_time"]


@dataclasses.dataclass(frozen=True)
class Fins:
    """This is a grown layout of metal.

    Attributes:
        problem: the body with the fins, as the smooth pattern of its first insert.
        time: s, of the problem as given, by conduction, on a grid that resolves it.
        time_with_convection: s; None unless the liquid has a viscosity and an expansion.
        volume_share: of the material's former volume that the fins take.
        smallest_feature: m; no fin is thinner.
        history: the shortest time after each round of the search, on its own grid.
        objective: s, of the time that was minimised.
    """

    problem: Problem
    time: float
    time_with_convection: float | None
    volume_share: float
    smallest_feature: float
    history: list[float]
    objective: float | None = None


def grow_fins(
    problem: Problem,
    metal: Phase | Material,
    volume_share: float,
    *,
    until: Goal | None = None,
    smallest_feature: float | None = None,
    cells: int = 64,
    iterations: int = 40,
    checkpoint: str | Path | None = None,
    progress: bool | None = None,
    objective: Objective = "time",
    reverse: Mapping[str, float] | None = None,
) -> Fins:
    """Find a layout of fins that reaches the goal soon. It takes two or three minutes.

    Trees of branches sprout from the faces that pass most heat, and the gradient of the time moves
    and tapers the branches of the best, which also bend, split and die. Around a tube, several
    numbers of trunks compete. The result is a good layout, but no proven optimum.
    Faces that pass no heat count as planes of symmetry, so a fin along one is half as thick.

    Args:
        problem: with a `Block` of two axes, a `Sector`, a `Can`, or an annulus around a tube.
        volume_share: of the material's volume that becomes metal, between 0 and 1.
        smallest_feature: the least thickness of a fin, in m. By default it suits the cells.
        cells: the most along an axis, on the grid of the search.
        iterations: steps of the last descent.
        checkpoint: a file that takes the search after every round. Call again to resume.
        progress: a bar on standard error; by default only if that is a terminal.
        objective: "time" is that of the problem as given, by conduction. Otherwise "freezing_time",
            "melting_time" with convection in the melt, or their sum, "cycle_time".
        reverse: parameter values for the opposite process; by default the start and the ambient
            swap. A `LiquidFraction` goal turns round with it.

    Example:
        >>> cell = pcm.Problem(
        ...     pcm.material("SP26E"), pcm.Block((0.02, 0.01)),
        ...     pcm.Faces(inner=pcm.Convection(2000, 278.15)), 301.15,
        ... )
        >>> copper, goal = pcm.material("copper_sheet"), pcm.LiquidFraction(0.1)
        >>> fins = pcm.design.grow_fins(cell, copper, 0.12, until=goal, cells=16, iterations=8)
        >>> round(fins.volume_share, 2)
        0.12
    """
    check_problem(problem)
    check_solid("metal", metal := phase_of(metal))
    if not 0 < volume_share < 1:
        raise InputError(f"volume_share is {volume_share}, but must lie between 0 and 1.")
    if not (isinstance(iterations, int) and 0 <= iterations <= 10_000):
        raise InputError(f"iterations is {iterations!r}, but must be a whole number up to 10,000.")
    if objective not in get_args(Objective):
        raise InputError(f"objective is {objective!r}; choose from {get_args(Objective)}.")
    with jax.enable_x64(True):
        still = dataclasses.replace(problem, melt_convection=None)
        canvases = canvases_for(still, metal, volume_share, smallest_feature, cells)
        check_goal(canvases[0].problem, until)
        inputs: tuple = still, metal, volume_share, until, canvases[0].feature, cells, iterations
        if objective != "time":
            inputs += objective, sorted((reverse or {}).items()), problem.melt_convection
        runs = partial(_runs, problem, until, objective, reverse)
        descent = Descent(canvases, volume_share, runs, iterations)
        path = None if checkpoint is None else expanded(checkpoint)
        search, rounds = resume(path, inputs), EARLY_ROUNDS + iterations
        begun = len(search.history)
        with quiet():
            for _ in counted(range(begun, rounds), "Growing fins", rounds, begun, progress):
                descent.play(search)
                if path is not None:
                    search.save(path)
        with quiet() if progress is False else stage("Solving the fins on a finer grid"):
            return _finish(descent, search, until, problem.melt_convection)


def _flowing(problem: Problem, convection: MeltConvection | None) -> Problem | None:
    material = problem.material
    if not can_flow(material.liquid) or material.convection_factor is not None:
        return None
    return dataclasses.replace(problem, melt_convection=convection or MeltConvection())


def _runs(
    given: Problem,
    until: Goal | None,
    objective: Objective,
    reverse: Mapping[str, float] | None,
    finned: Problem,
) -> list[tuple[Problem, Goal | None]]:
    if objective == "time":
        return [(finned, until)]
    runs, is_freezing = [], bool(freezes(common_precision(given)))
    for freezing in {"freezing_time": [True], "melting_time": [False]}.get(
        objective, [True, False]
    ):
        problem, goal = finned, until
        if freezing != is_freezing:
            # The paths in `reverse` are those of the problem as given, whose shape may differ.
            problem = with_surroundings_of(opposite(given, reverse), finned)
            goal = LiquidFraction(1 - until.value) if isinstance(until, LiquidFraction) else None
        flowing = None if freezing else _flowing(problem, given.melt_convection)
        runs.append((flowing or problem, goal))
    return runs


def _finish(
    descent: Descent, search: Search, until: Goal | None, convection: MeltConvection | None
) -> Fins:
    best = descent.polished(search)
    canvas = descent.canvases[best.canvas]
    pattern, share = drawn(canvas, best.best, descent.volume_share)
    grown = canvas.with_pattern(pattern)
    flowing, runs = _flowing(grown, convection), descent.runs(grown)

    def time_of(problem: Problem | None, goal: Goal | None) -> float | None:
        with jax.enable_x64(True):
            return None if problem is None else float(solve(problem, until=goal).time)

    with (
        warnings.catch_warnings(action="ignore", category=RangeWarning),
        thread_pool(2) as pool,
    ):
        time, stirred = pool.map(time_of, [grown, flowing], [until, until])
        times = [time if problem is grown else time_of(problem, goal) for problem, goal in runs]
    assert time is not None
    problem = dataclasses.replace(grown, melt_convection=convection)
    return Fins(
        problem, time, stirred, share, canvas.feature, search.history, sum(filter(None, times))
    )
