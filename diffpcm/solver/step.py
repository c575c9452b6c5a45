"""`initial_state` and `step` follow a problem from within a loop of the user's."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from diffpcm.backend.programs import Program
from diffpcm.backend.sharding import all_on_the_mesh, on_any_mesh, with_usual_rules
from diffpcm.core.component import as_number, expect, is_valid
from diffpcm.core.errors import InputError, warn
from diffpcm.core.guard import block_gradients
from diffpcm.core.precision import common_precision
from diffpcm.core.progress import stage
from diffpcm.core.rules import POSITIVE, raise_if_any
from diffpcm.core.tracing import Scalar, Vector, is_traced
from diffpcm.problem.buoyancy import could_be_missed
from diffpcm.problem.checks import check_problem
from diffpcm.problem.clock import from_start
from diffpcm.problem.domains import domain_of
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import ResolutionWarning, SolveError, Status
from diffpcm.solver.enthalpy import Enthalpy, Prepared, check_model, prepared
from diffpcm.solver.marches.last_state import first_restart
from diffpcm.solver.meshes.meshers import check_size
from diffpcm.solver.questions.instants import set_up
from diffpcm.solver.questions.interval import OverInterval
from diffpcm.solver.run.driver import run
from diffpcm.solver.run.failures import raise_if_failed
from diffpcm.solver.run.grids import default_grid, first_grid
from diffpcm.solver.run.refinement import companion, described
from diffpcm.solver.run.validity import LEFT_OUT_NOTE, warn_of_omissions, warn_of_validity
from diffpcm.solver.solution import Solution
from diffpcm.solver.states.ending import ENDED_CLASSES, ended, nan_where, state_after, state_of
from diffpcm.solver.states.resuming import check_kind, check_state, grids_of, time_since
from diffpcm.solver.states.state import Ended, State, Verdicts, contents_of, on_clock


@with_usual_rules
def initial_state(problem: Problem, model: Enthalpy | None = None) -> State:
    """Make the `State` in which a problem starts, at its `initial_time`.

    Args:
        model: the grid, which all that follows from the state keeps. By default it is the one
            that `simulate` takes under `jit`.

    Example:
        >>> float(pcm.initial_state(ball).time)
        0.0
    """
    check_model(model, "initial_state")
    check_problem(problem)
    grid = first_grid(model, default_grid(problem, "history"))
    check_size(problem, grid.cells)
    grids: list[tuple[Enthalpy, float | None]] = [(grid, None), (companion(grid), None)]
    grids += [(companion(grid), 1.0)] * could_be_missed(problem)
    given = common_precision(all_on_the_mesh(from_start(problem)[0]))
    runs = []
    for one, flow in grids:
        status, found = on_any_mesh(_at_the_start, given, prepared(one, None, flow=flow))
        runs.append((one, found))
    if not is_traced((status, problem)):
        raise_if_failed(status, problem)
        warn_of_omissions(problem)
    return state_of(problem, None, (problem.initial_time, 0.0), runs, Verdicts(status, True, True))


@partial(Program, results=ENDED_CLASSES)
def _at_the_start(problem: Problem, model: Prepared) -> tuple[Array, Ended]:
    valid = is_valid(problem)
    given, problem = problem, block_gradients(problem, valid)
    discrete, slices = set_up(problem, model)
    found = ended(problem, discrete, slices, first_restart(discrete, slices))
    valid &= discrete.valid
    return jnp.where(valid, Status.OK, Status.INVALID_INPUT), nan_where(~valid, found, given)


@with_usual_rules
def step(
    problem: Problem,
    state: State,
    duration: Scalar,
    positions: ArrayLike = 0.0,
    model: Enthalpy | None = None,
) -> tuple[State, Solution]:
    """Go on from a state for `duration` seconds. Give the new state, and the `Solution` then.

    It serves `jax.lax.scan` and a plain loop alike. The surroundings of the problem may differ from
    one call to the next. Within a call, the solver takes as many steps as it needs.

    The solution has no axis for the times, so `scan` stacks those of many steps into a history.
    Its heats, such as `heat_lost` and `face_heat`, are those of this step alone.

    Args:
        positions: as for `simulate`.
        model: the state's own grid, with another `tolerance` or `max_steps` for this call.

    Example:
        >>> state, now = pcm.step(ball, pcm.initial_state(ball), 600.0)
        >>> float(state.time), round(float(now.liquid_fraction), 1)
        (600.0, 0.4)
    """
    expect("problem", problem, Problem, number_allowed=False)
    check_kind(state, "state")
    check_model(model, "step")
    if np.ndim(duration := as_number(duration)) or duration is None:
        raise InputError("duration must be one number, in seconds.")
    raise_if_any([POSITIVE.rule("duration", duration)], "step")
    is_centre = isinstance(positions, int | float) and positions == 0
    points = None if is_centre else domain_of(problem).positions(positions)
    # What is traced loses the digits of a clock that starts late, unless it is in float64.
    is_fine = contents_of(state).remainder.dtype == np.float64
    given, zero = (problem, 0.0) if is_fine else from_start(problem)
    inputs = given, state, duration, points
    try:
        with stage("Solving"):
            after, now, news = _step(*inputs, model=model, zero=zero)
    except InputError:
        _check(problem, state, duration, positions)
        raise
    if is_traced(news):
        _check(problem, state, duration, positions)
    elif np.asarray(news).any():
        _check(problem, state, duration, positions)
        # Under a bare `jax.grad` the news are plain, but what they are about is not.
        if not is_traced((problem, after)):
            _report(problem, after, np.asarray(news))
    return after, now


# All of it is compiled, and the input is checked by name only after a failure, so that a call in a
# loop costs next to nothing in Python.
@partial(jax.jit, static_argnames=["model", "zero"])
def _step(
    problem: Problem,
    state: State,
    duration: Scalar,
    points: Vector | None,
    model: Enthalpy | None,
    zero: float,
) -> tuple[State, Solution, Array]:
    points = domain_of(problem).positions(0.0) if points is None else points
    shifted = state
    if zero:
        shifted = on_clock(state, jnp.asarray(time_since(state, zero)))
    found = run(OverInterval(problem, duration, points, shifted), model)
    now, old = found.answer.solution, contents_of(state)
    after = state_after(problem, found, (state.time, old.remainder + duration))
    now = dataclasses.replace(
        now, resolved=found.resolved, in_range=found.in_range, times=after.time
    )
    news = [
        now.status,
        state.resolved & ~after.resolved,
        state.in_range & ~after.in_range,
        jnp.floor(contents_of(after).span[1]) > jnp.floor(old.span[1]),
    ]
    return after, now, jnp.array(news, jnp.int32)


def _check(problem: Problem, state: State, duration: Scalar, positions: ArrayLike) -> None:
    check_problem(problem)
    check_state(problem, state)
    OverInterval(problem, duration, domain_of(problem).positions(positions), state).check()


def _report(problem: Problem, state: State, news: np.ndarray) -> None:
    """Raise for a failure, and warn of what this step is the first to show."""
    status, is_unresolved, is_out_of_range, is_hotter = news
    grid = grids_of(state)[0]
    if status == Status.STEP_LIMIT:
        slices = "" if grid.slices is None else f", slices={grid.slices}"
        raise SolveError(
            "The solver ran out of steps. Shorten the duration, or allow more with "
            f"model=Enthalpy({grid.cells}, {grid.steps}{slices}, max_steps=...)."
        )
    raise_if_failed(status, problem, is_resumed=True)
    if is_unresolved:
        warn(
            f"The step to {float(state.time):g} s is not resolved on {described(grid)}. Give "
            "the first state more cells and steps. Later steps do not warn again, so read their "
            "`resolved`.",
            ResolutionWarning,
        )
    if is_out_of_range or is_hotter:
        warn_of_validity(problem, not is_out_of_range, LEFT_OUT_NOTE)
