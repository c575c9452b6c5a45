"""This module checks a state against a problem, and makes the problem that goes on from it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from diffpcm.core.errors import InputError
from diffpcm.core.precision import in_precision
from diffpcm.core.tracing import Condition, Numeric, concrete, is_traced, numpy_for
from diffpcm.problem.clock import from_start
from diffpcm.problem.problem import Problem, ResumedProblem, Resumption
from diffpcm.problem.result import Status
from diffpcm.solver.enthalpy import Enthalpy, cached_grid, slices_of
from diffpcm.solver.states.description import compared, with_faces_of
from diffpcm.solver.states.state import OnGrid, State, contents_of


def check_kind(state: object, name: str) -> None:
    if not isinstance(state, State):
        raise InputError(
            f"{name} is a {type(state).__name__}; give a State, from initial_state, step, "
            "steady_state or a Solution's state."
        )
    if np.ndim(state.time):
        raise InputError(f"{name} holds many states. Functions take one: use jax.vmap for many.")


def check_solved(state: State) -> Condition:
    """Tell whether a state is that of a solve that succeeded. Raise if it plainly is not."""
    status = concrete(contents_of(state).verdicts.status)
    if not is_traced(status) and status != Status.OK:
        raise InputError(f"The state is that of a failed solve. {Status(int(status)).message}")
    return status == int(Status.OK)


def check_state(problem: Problem, state: State) -> Condition:
    """Tell whether a run of this problem can go on from a state. Raise if it plainly cannot."""
    is_solved, contents = check_solved(state), contents_of(state)
    problem = with_faces_of(problem, contents.description)
    return compared(problem, contents.description, contents.numbers) & is_solved


def grids_of(state: State, model: Enthalpy | None = None) -> list[Enthalpy]:
    """Give the grids of a state. A `model` may change only the tolerance and the most steps."""
    sizes = contents_of(state).grids
    grids = [cached_grid(Enthalpy, **size._asdict()) for size in sizes]
    if model is None:
        return grids
    # With a tolerance, a model says only how coarse the grid may be.
    is_enough = model.cells <= grids[0].cells and model.steps <= grids[0].steps
    if _size(model) != _size(grids[0]) and not (model.tolerance and is_enough):
        old, new = ("{} cells, {} steps and {} slices".format(*_size(g)) for g in (grids[0], model))
        if slices_of(model) == model.cells and slices_of(grids[0]) == grids[0].cells:
            old, new = (f"{grid.cells} cells and {grid.steps} steps" for grid in (grids[0], model))
        raise InputError(
            f"The state is on another grid: it has {old}, but the model has {new}. Leave the model "
            "out, or make the first state with it."
        )
    limits = {"max_steps": model.max_steps, "tolerance": model.tolerance}
    return [dataclasses.replace(grid, **limits) for grid in grids]  # type: ignore[arg-type]


def _size(grid: Enthalpy) -> tuple[int, int, int]:
    return grid.cells, grid.steps, slices_of(grid)


def _nodes_on(state: State, grid: Enthalpy) -> OnGrid:
    nodes = contents_of(state).nodes
    if getattr(grid, "flow", None):
        return nodes[2]
    return nodes[list(map(_size, grids_of(state))).index(_size(grid))]


def resumed(
    problem: Problem, state: State, grid: Enthalpy, whole_span: bool = True
) -> tuple[Problem, float]:
    """Make the problem that goes on from a state, on one of its grids and in its precision.

    Its clock is that of `from_start`, which has subtracted the second result. Without the
    `whole_span`, the temperatures of the past count for nothing.
    """
    contents, is_valid = contents_of(state), check_state(problem, state)
    problem, zero = from_start(with_faces_of(problem, contents.description))
    now, nodes = time_since(state, zero), _nodes_on(state, grid)
    dtype = jax.dtypes.canonicalize_dtype(contents.remainder.dtype)
    resumption = Resumption(
        outset=contents.outset,
        age=now - problem.initial_time,
        extremes=contents.extremes,
        span=contents.span if whole_span else contents.extremes,
        lines=nodes.lines,
        restart=nodes.restart,
        is_valid=numpy_for(is_valid).asarray(is_valid, dtype),
    )
    given = {field.name: getattr(problem, field.name) for field in dataclasses.fields(Problem)}
    given["initial_temperature"] = contents.initial_temperature
    given["initial_liquid_fraction"] = contents.initial_liquid_fraction
    given["initial_time"] = now
    return in_precision(ResumedProblem(**given, resumption=resumption), dtype), zero


def time_since(state: State, zero: float = 0.0) -> Numeric:
    """Read a state's clock less a time, with all the digits that it has."""
    time, remainder = state.time, contents_of(state).remainder
    if not is_traced((time, remainder)):
        return np.float64(time) - zero + np.float64(remainder)
    rounded = remainder.dtype.type(zero)
    return jnp.asarray(time - rounded + (remainder - (zero - float(rounded))), remainder.dtype)
