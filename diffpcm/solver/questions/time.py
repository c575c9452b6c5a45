"""This question asks for the time to a goal. Closed forms answer it by the same program."""

import dataclasses
import functools
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffpcm.backend.plain_derivatives import WithPlainDerivatives, is_plain_but_for_derivatives
from diffpcm.backend.programs import Program
from diffpcm.backend.sharding import all_on_the_mesh, on_any_mesh, with_usual_rules
from diffpcm.core.component import holds, is_valid
from diffpcm.core.guard import block_gradients, nan_if
from diffpcm.core.precision import common_precision, in_precision
from diffpcm.core.progress import stage
from diffpcm.core.rules import all_hold
from diffpcm.core.tracing import Flag, concrete, is_traced, numpy_for, without_derivatives
from diffpcm.problem.clock import clock_is_fine, clock_paths, from_start, rounding_of_series
from diffpcm.problem.functions import TimeSeries
from diffpcm.problem.problem import Problem, resumption_of, stream_of
from diffpcm.problem.result import EXTRAS, Model, Result, Status, extras_of
from diffpcm.problem.surfaces.custom import follows_the_clock
from diffpcm.solver.enthalpy import MOST_STEPS, Enthalpy, prepared, work
from diffpcm.solver.goals import FrontDepth, Goal, LiquidFraction, check_goal, goal_rules
from diffpcm.solver.meshes.meshers import check_size, mesher_for
from diffpcm.solver.run.grids import start_for_the_end
from diffpcm.solver.run.question import Question, padding_for
from diffpcm.solver.run.refinement import relative_difference
from diffpcm.solver.run.validity import in_range, time_needs_flow
from diffpcm.solver.states.resuming import resumed
from diffpcm.solver.states.state import State

# As `Mesher.error_shares`. The lag of the film beneath a solid falls quickly with the step.
SINKING_ERROR_SHARE = 0.45


@dataclasses.dataclass(frozen=True)
class TimeToGoal(Question[Result]):
    purpose = "time"
    subject = "The time"
    problem: Problem
    until: Goal | None
    start: State | None = None

    def check(self) -> None:
        check_goal(self.problem, self.until, is_resumed=self.start is not None)

    def for_comparison(self) -> Self:
        inputs = self.problem, self.until, self.start
        return type(self)(*without_derivatives(inputs)) if is_traced(inputs) else self

    @functools.cached_property
    def can_be_padded(self) -> bool:  # type: ignore[override]
        return is_plain_but_for_derivatives((self.problem, self.until, self.start))

    @functools.cached_property
    def _has_schedule(self) -> bool:
        return holds(self.problem, TimeSeries) or follows_the_clock(self.problem)

    def step_limit(self, grid: Enthalpy, largest: Enthalpy, is_padded: bool) -> int | None:
        if not self._has_schedule:
            return grid.max_steps
        # The series are still plain numbers here. Steps that are not taken cost nothing.
        return min(grid.step_limit(self.problem, 8 * largest.steps), 100 * MOST_STEPS)

    def answer(self, model: Model) -> Result:
        inputs = self._inputs(model)
        if isinstance(model, Enthalpy) and is_traced(inputs) and self.can_be_padded:
            # A store's result has more than a time, which is all that the quicker rule covers.
            return _solve_store(*inputs) if stream_of(self.problem) else _solve_eagerly(inputs)
        return on_any_mesh(_solve, *inputs)

    def _inputs(self, model: Model) -> tuple[Problem, Model, Goal | None]:
        if isinstance(model, Enthalpy) and self.start is not None:
            # Steps towards a goal follow the temperatures that are in play now.
            problem = resumed(self.problem, self.start, model, whole_span=False)[0]
            dtype = jnp.result_type(problem.initial_time)
            return all_on_the_mesh((problem, *in_precision((model, self.until), dtype)))
        if isinstance(model, Enthalpy):
            # A grid has no say in the precision.
            problem, until = self._in_one_precision
            return problem, in_precision(model, problem.initial_time.dtype), until  # type: ignore[union-attr]
        return common_precision(all_on_the_mesh((from_start(self.problem)[0], model, self.until)))

    @functools.cached_property
    def _in_one_precision(self) -> tuple[Problem, Goal | None]:
        return common_precision(all_on_the_mesh((from_start(self.problem)[0], self.until)))

    def answer_and_gradient(self, model: Model) -> tuple[Result, Problem]:
        """Solve with the gradient of the time by the problem, in a plain call."""
        if isinstance(model, Enthalpy):
            check_size(self.problem, model.cells)
            padding = padding_for(self.problems, model)
            model = prepared(model, self.step_limit(model, model, padding is not None), padding)
        inputs = self._inputs(model)
        result, slopes = _with_gradient(inputs)
        return result, jax.tree.unflatten(jax.tree.structure(inputs), slopes)[0]

    def status(self, answer: Result) -> Array:
        return answer.status

    def in_range(self, answer: Result) -> Flag:
        return answer.in_range

    def needs_flow(self, still: Result, flowing: Result) -> Flag:
        return time_needs_flow(still.time, flowing.time)

    def start_from(self, default: Enthalpy) -> Enthalpy:
        if self.until is None:
            return start_for_the_end(self.problem, default)
        # A front may lie within the first cells of two coarse grids, which then agree by chance.
        # The many fronts of a store do not.
        if isinstance(self.until, LiquidFraction | FrontDepth) and not stream_of(self.problem):
            return default
        return super().start_from(default)

    def change(self, answer: Result, other: Result) -> Array:
        return self.error(answer, other, is_finer=False)

    def error(self, answer: Result, other: Result, is_finer: bool) -> Array:
        problem, error = self.problem, relative_difference(answer.time, other.time)
        error = error * self._error_share if is_finer else error
        is_on_schedule = is_traced(problem.initial_time) and len(clock_paths(problem)) > 1
        if is_on_schedule or follows_the_clock(problem):
            error = jnp.where(clock_is_fine(problem, concrete(answer.time)), error, jnp.inf)
        return numpy_for(error).maximum(error, rounding_of_series(problem))

    @property
    def _error_share(self) -> float:
        mesher, convection = mesher_for(self.problem), self.problem.melt_convection
        if self.until is not None:
            return mesher.error_shares[1]
        sinks = convection is not None and convection.sinking and mesher.is_cheap
        return SINKING_ERROR_SHARE if sinks else mesher.error_shares[0]

    def work_on(self, finer: Enthalpy, answer: Result, grid: Enthalpy) -> float:
        # The limit on the steps is about ten times their number.
        return work(self.problem, finer, finer.step_limit(self.problem, finer.steps) / 10)


@partial(Program, results=[Result])
def _solve(problem: Problem, model: Model, until: Goal | None) -> Result:
    inputs = (problem, model, until)
    rules = goal_rules(problem, until, is_resumed=resumption_of(problem) is not None)
    valid = is_valid(inputs) & all_hold([*rules, *model.demands(problem)])
    problem, model, until = block_gradients(inputs, valid)
    result = model.evaluate(problem, until, valid)
    status = jnp.where(jnp.isfinite(result.time), result.status, Status.NOT_CONVERGED)
    status = jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32)
    never, failed = status == Status.NEVER_FINISHES, status > Status.NEVER_FINISHES

    def masked(value: Any) -> Any:
        return None if value is None else nan_if(failed, jnp.where(never, jnp.inf, value), inputs)

    extras = {
        name: nan_if(status != Status.OK if EXTRAS[name]["at_goal"] else ~valid, value, inputs)
        for name, value in extras_of(result).items()
    }
    if result.goal is not None and result.position is not None:
        extras["goal"] = jnp.where(status == Status.OK, result.goal, -1)
        extras["position"] = jnp.where(status == Status.OK, result.position, jnp.nan)
    return Result(
        masked(result.time),
        status,
        (result.in_range | never) & in_range(problem),
        masked(result.sensible),
        masked(result.latent),
        masked(result.error),
        result.regime,
        **extras,
    )


_solve_store = WithPlainDerivatives(_solve)


@eqx.filter_custom_jvp
def _solve_eagerly(inputs: tuple[Problem, Model, Goal | None]) -> Result:
    """Solve for a bare `jax.grad`, whose rule then runs a plain call's program for the gradient."""
    return _solve(*inputs)


@_solve_eagerly.def_jvp
@with_usual_rules
def _eager_rule(
    primals: tuple[tuple[Problem, Model, Goal | None]],
    tangents: tuple[tuple[Problem, Model, Goal | None]],
) -> tuple[Result, Result]:
    result, gradient = _with_gradient(primals[0])
    moves = jax.tree.map(
        lambda tangent: tangent is not None, tangents[0], is_leaf=lambda tangent: tangent is None
    )
    slopes = jax.tree.unflatten(jax.tree.structure(primals[0]), gradient)
    slopes = jax.tree.map(
        lambda slope, has_tangent: slope if has_tangent else None,
        slopes,
        moves,
        is_leaf=lambda slope: slope is None,
    )
    change = _change_of_time(result.status, jax.tree.leaves(slopes), jax.tree.leaves(tangents[0]))
    return result, dataclasses.replace(jax.tree.map(lambda _: None, result), time=change)


def _with_gradient(inputs: tuple[Problem, Model, Goal | None]) -> tuple[Result, list[Array]]:
    with stage("Finding the gradient"):
        return _solve_with_gradient(*inputs)


@partial(Program, results=[Result])
def _solve_with_gradient(
    problem: Problem, model: Model, until: Goal | None
) -> tuple[Result, list[Array]]:
    def time(inputs: tuple[Problem, Model, Goal | None]) -> tuple[Array, Result]:
        result = _solve.function(*inputs)
        return jnp.where(result.status == Status.OK, result.time, 0), result

    inputs = problem, model, until
    gradient, result = eqx.filter_grad(time, has_aux=True)(inputs)
    # An array of indices has no slope, but keeps its place among the leaves.
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, result.time.dtype), inputs)
    return result, jax.tree.leaves(eqx.combine(gradient, zeros))


@jax.jit
def _change_of_time(status: Array, slopes: list[Array], changes: list[Array]) -> Array:
    def time(inputs: list[Array]) -> Array:
        linear = sum(jnp.sum(slope * change) for slope, change in zip(slopes, inputs, strict=True))
        return nan_if(status > Status.NEVER_FINISHES, jnp.asarray(linear), inputs)

    return jax.jvp(time, (list(map(jnp.zeros_like, slopes)),), (changes,))[1]
