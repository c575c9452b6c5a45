"""`simulate` gives temperatures, the front and heat flows at any times and positions."""

import dataclasses

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from diffpcm.backend.sharding import with_usual_rules
from diffpcm.core.component import as_vector
from diffpcm.problem.problem import Problem
from diffpcm.solver.enthalpy import Enthalpy, check_model
from diffpcm.solver.questions.history import Answer, AtTimes
from diffpcm.solver.run.driver import Run, finer_answer, run
from diffpcm.solver.run.refinement import error_bound, least_error
from diffpcm.solver.solution import Solution
from diffpcm.solver.states.ending import state_after
from diffpcm.solver.states.resuming import check_kind
from diffpcm.solver.states.state import State


@with_usual_rules
def simulate(
    problem: Problem,
    times: ArrayLike,
    positions: ArrayLike = 0.0,
    model: Enthalpy | None = None,
    *,
    estimate_error: bool = False,
    fields: bool = False,
    start: State | None = None,
) -> Solution:
    """Follow a problem through time.

    Args:
        times: seconds on the clock of `problem.initial_time`, in any order. Before the start,
            the body is in its starting state.
        positions: metres from the centre, or from the inner face of a slab. In a body, one point
            or a list of points, each with a coordinate for every axis; by default its middle.
            A hollow shape takes 0 for the inner face of its material.
        model: a grid or a tolerance. By default a plain call starts from
            `Enthalpy(cells=160, steps=384)`, or fewer in a body or a store, and refines to 1 %.
        estimate_error: also solve on a finer grid, and report `temperature_error`.
        fields: also report the state at every node. The grid is judged by the positions alone.
        start: a `State` to go on from, in place of the problem's own start. The times are then on
            its clock, the heats count from it, and the grid is its own.

    Example:
        >>> history = pcm.simulate(ball, times=[600, 1200], positions=[0, 0.01, 0.02])
        >>> history.temperature.shape
        (2, 3)
    """
    check_model(model, "simulate")
    if start is not None:
        check_kind(start, "start")
    question = AtTimes(problem, times, positions, fields, start)
    found = run(question, model)
    solution, sizes = with_verdicts(question, found), found.answer.sizes
    if not estimate_error:
        return solution
    finer = finer_answer(found.question, found.grid)
    error = error_bound(
        solution.temperature,
        None if finer is None else finer[0].temperature,
        found.other[0].temperature,
        (least_error(found.grid) + found.unseen) * sizes.temperature,
    )
    # Where the error changes sign, the grids agree by chance; so each counts for its time.
    error = jnp.maximum(error, error.max(axis=1, keepdims=True) / 2)
    return dataclasses.replace(solution, temperature_error=error)


def with_verdicts(question: AtTimes, found: Run[Answer]) -> Solution:
    """Give the solution of a run its flags, its times and its last state."""
    return dataclasses.replace(
        found.answer.solution,
        resolved=found.resolved,
        in_range=found.in_range,
        times=jax.device_put(as_vector("times", question.times)),
        state=state_after(question.problem, found, (question.last_time, 0.0)),
    )
