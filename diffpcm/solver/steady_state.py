"""`steady_state` finds the state that a problem settles in."""

import numpy as np

from diffpcm.backend.sharding import with_usual_rules
from diffpcm.core.component import Component, as_number
from diffpcm.core.errors import InputError
from diffpcm.core.tracing import Scalar
from diffpcm.problem.problem import Problem
from diffpcm.solver.enthalpy import Enthalpy, check_model
from diffpcm.solver.questions.steady import Steady
from diffpcm.solver.run.driver import run
from diffpcm.solver.states.ending import state_after
from diffpcm.solver.states.state import State


@with_usual_rules
def steady_state(
    problem: Problem, period: Scalar | None = None, model: Enthalpy | None = None
) -> State:
    """Find the `State` that constant surroundings lead to.

    With a `period`, it is instead the state at the start of the cycle that repeats. Its clock reads
    the problem's `initial_time`. Read it with `simulate(..., start=state)`.

    Where there is no such state, a plain call raises. Under a transformation the state is then NaN,
    with `Status.NEVER_FINISHES`.

    Args:
        period: s. The surroundings of the first period are taken to repeat for ever.
        model: as for `simulate`.

    Example:
        >>> settled = pcm.simulate(ball, 0.0, start=pcm.steady_state(ball))
        >>> round(float(settled.temperature[0, 0]), 2)
        253.15
    """
    check_model(model, "steady_state")
    if np.ndim(period := as_number(period)) or isinstance(period, Component):
        raise InputError("period must be one number, in seconds. Give a grid as model=.")
    found = run(Steady(problem, period), model)
    return state_after(problem, found, (problem.initial_time, 0.0))
