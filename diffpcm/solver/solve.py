"""These are the entry points for a phase change time, by any model."""

import dataclasses

import jax
from jaxtyping import Array, Float

from diffpcm.backend.sharding import with_usual_rules
from diffpcm.core.component import check
from diffpcm.core.errors import InputError
from diffpcm.core.tracing import concrete, is_traced
from diffpcm.problem.buoyancy import could_be_missed
from diffpcm.problem.checks import check_demands, check_problem
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import Model, Result
from diffpcm.solver.enthalpy import Enthalpy
from diffpcm.solver.goals import Goal
from diffpcm.solver.questions.time import TimeToGoal
from diffpcm.solver.run.driver import finer_answer, on_grid, run, run_unjudged, with_flow_judged
from diffpcm.solver.run.grids import default_grid, first_grid
from diffpcm.solver.run.refinement import companion, error_bound, least_error
from diffpcm.solver.run.validity import (
    LEFT_OUT_NOTE,
    warn_of_validity,
)
from diffpcm.solver.states.resuming import check_kind
from diffpcm.solver.states.state import State


@with_usual_rules
def phase_change_time(
    problem: Problem, model: Model | None = None, *, until: Goal | None = None
) -> Float[Array, ""]:
    """Seconds from the start until the last liquid has frozen, or the last solid has melted.

    With a melting range, that is when the last point passes the solidus or the liquidus. A body
    that never gets there gives `inf`. Under `jit`, `vmap` or `grad`, bad input and a failed solve
    give NaN, and `solve` tells which; otherwise they raise.

    Args:
        model: an `Enthalpy` grid or tolerance, or a closed form from `diffpcm.analytic`. By default
            a plain call refines the grid to 1 %. Under a transformation it cannot: there, `solve`
            tells whether the time is `resolved`.
        until: a goal to stop at instead: a `LiquidFraction`, `FrontDepth`, `CentreTemperature`,
            `PointTemperature`, `OutletTemperature`, `Hottest`, `Coldest`, or a `FirstOf` several.

    Example:
        >>> round(float(pcm.phase_change_time(ball)) / 60)
        23
    """
    if is_traced((problem, model, until)):
        # Nothing here could carry the verdict of a second grid, so none is solved.
        return solve_on_grid(problem, model, until).time
    if isinstance(model, Enthalpy | None):
        return run(TimeToGoal(problem, until), model).answer.time
    return solve(problem, model, until=until).time


def solve(
    problem: Problem,
    model: Model | None = None,
    *,
    until: Goal | None = None,
    estimate_error: bool = False,
    start: State | None = None,
) -> Result:
    """As `phase_change_time`, with the status and whatever else the model knows.

    `estimate_error` also solves on a finer grid, and reports a bound on the error in `error`.
    With a `State` to `start` from, the time counts from that state, on its grid.

    Example:
        >>> result = pcm.solve(ball, estimate_error=True)
        >>> bool(result.resolved and result.error < 0.01 * result.time)
        True
    """
    return solve_with_grid(problem, model, until, estimate_error, start)[0]


def starting_model(problem: Problem, model: Model | None) -> Model:
    """Give a closed form as it is, and for the solver the grid that a time starts from."""
    _check_kind(model)
    return first_grid(model, default_grid(problem)) if isinstance(model, Enthalpy | None) else model


@with_usual_rules
def solve_with_grid(
    problem: Problem,
    model: Model | None,
    until: Goal | None,
    estimate_error: bool = False,
    start: State | None = None,
) -> tuple[Result, Model]:
    """Do as `solve` does, and also give the model with the grid that it ended on."""
    if start is not None:
        check_kind(start, "start")
    if not isinstance(model, Enthalpy | None):
        if start is not None:
            raise InputError(f"A start needs an Enthalpy model, not {type(model).__name__}.")
        return _by_closed_form(problem, model, until), model
    question = TimeToGoal(problem, until, start)
    found = run(question, model)
    result = dataclasses.replace(found.answer, resolved=found.resolved, in_range=found.in_range)
    if estimate_error:
        finer = finer_answer(found.question, found.grid)
        floor = (least_error(found.grid) + found.unseen) * concrete(result.time)
        error = error_bound(
            result.time, None if finer is None else finer.time, found.other.time, floor
        )
        result = dataclasses.replace(result, error=error)
    return result, found.grid


def solve_on_grid(problem: Problem, model: Model | None, until: Goal | None) -> Result:
    """Solve once, with the input checked but the grid not judged."""
    question = TimeToGoal(problem, until)
    if isinstance(model, Enthalpy | None):
        return run_unjudged(question, model)
    _check_kind(model)
    check_problem(problem)
    check(model)
    question.check()
    check_demands(problem, model)
    result = question.answer(model)
    question.raise_if_failed(result)
    return result


def _by_closed_form(problem: Problem, model: Model, until: Goal | None) -> Result:
    result = solve_on_grid(problem, model, until)
    result = dataclasses.replace(result, resolved=jax.device_put(True))
    # Under a transformation, two solves for the flow would cost a thousand times the closed form.
    if is_traced((result, problem)):
        return result
    note = LEFT_OUT_NOTE if result.in_range else model.range_note
    result = judged_for_flow(result, problem, model, until)
    warn_of_validity(problem, result.in_range, note)
    return result


def judged_for_flow(result: Result, problem: Problem, model: Model, until: Goal | None) -> Result:
    """Put a model's result out of range, if convection that was left out would change it."""
    if not could_be_missed(problem):
        return result
    question = TimeToGoal(problem, until).for_comparison()
    if isinstance(model, Enthalpy):
        still, grid, largest = result, model, model
    else:
        largest = default_grid(problem)
        grid = companion(largest)
        still = on_grid(question, grid, largest)
    covered = with_flow_judged(result.in_range, question, still, grid, largest)
    return dataclasses.replace(result, in_range=covered)


def _check_kind(model: object) -> None:
    if not isinstance(model, Model | None):
        raise InputError(f"model is {model!r}; give one such as Enthalpy() or analytic.Refined().")
