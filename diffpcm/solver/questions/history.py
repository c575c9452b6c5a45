"""This question asks for temperatures, the front and heat flows at given times."""

import dataclasses
import functools
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from diffpcm.backend.plain_derivatives import WithPlainDerivatives, is_plain_but_for_derivatives
from diffpcm.backend.programs import Program
from diffpcm.backend.sharding import all_on_the_mesh, on_any_mesh
from diffpcm.core.component import as_vector, holds, is_valid
from diffpcm.core.errors import InputError
from diffpcm.core.extremes import max_of
from diffpcm.core.guard import block_gradients
from diffpcm.core.precision import common_precision
from diffpcm.core.rules import FINITE, Rule, all_hold, raise_if_any
from diffpcm.core.tracing import (
    Flag,
    Numeric,
    Vector,
    concrete,
    is_traced,
    numpy_for,
    without_derivatives,
)
from diffpcm.problem.buoyancy import with_assumed_flow
from diffpcm.problem.clock import clock_is_fine, from_start, rounding_of_series
from diffpcm.problem.domains import domain_of
from diffpcm.problem.functions import TimeSeries
from diffpcm.problem.material_regions import melting
from diffpcm.problem.problem import Problem, resumption_of, stream_of
from diffpcm.problem.result import Status
from diffpcm.solver.enthalpy import MOST_STEPS, Enthalpy, Prepared, prepared, work
from diffpcm.solver.fields import Fields, read_fields
from diffpcm.solver.marches.dense_output import DenseOutput, dense_output
from diffpcm.solver.marches.last_state import last_restart
from diffpcm.solver.marches.stores import history_of_store
from diffpcm.solver.marches.through_time import History, history_of
from diffpcm.solver.meshes.discretise import Discretisation, discretise
from diffpcm.solver.meshes.padding import lengthened, size_for
from diffpcm.solver.meshes.scales import RefinementTarget
from diffpcm.solver.meshes.slices import Slices, in_slices
from diffpcm.solver.questions.history_error import (
    Sizes,
    blur_of_clock,
    for_store,
    hidden_by_walls,
    leeway_of,
    ranges_in_play,
    ranges_of,
    relative_change,
)
from diffpcm.solver.questions.solutions import saving_at, solution_of
from diffpcm.solver.run.grids import is_quick
from diffpcm.solver.run.question import Question
from diffpcm.solver.solution import Solution, StoreHistory
from diffpcm.solver.states.ending import ENDED_CLASSES, ended, nan_where
from diffpcm.solver.states.resuming import resumed, time_since
from diffpcm.solver.states.state import Ended, State
from diffpcm.solver.stepping.events import Elapsed, Paused
from diffpcm.solver.stepping.task import Sample

# Passes over the samples of a sharp front, which take most of its ripple out of derivatives.
SMOOTHING = 2
# A shared program has room for at least this many points and steps.
LEAST_POINTS = 8
LEAST_BUFFER = 2**10
# Convection that matters to a time moves the stored heat, at most, and the temperatures, on
# average, by about these shares of their ranges.
HEAT_MATTERS, TEMPERATURE_MATTERS = 0.06, 0.04
# The error on one line, as a share of the change from a grid half as fine. Bodies and stores have
# coarser grids, and count the whole change.
ERROR_SHARE = 0.7
# The ranges of a history that goes on from a state are at least this share of those in play.
PIECE_SHARE = 0.5


class Answer(NamedTuple):
    """This is a solution, with what its errors are relative to, and where it has ended.

    A fit has no use for `ended`, and gets None.
    """

    solution: Solution
    sizes: Sizes
    ended: Ended | None


@dataclasses.dataclass(frozen=True)
class AtTimes(Question[Answer]):
    purpose = "history"
    subject = "The history"
    problem: Problem
    times: ArrayLike
    positions: ArrayLike
    fields: bool = False
    start: State | None = None

    def check(self) -> None:
        problem, times, positions = self._inputs
        if not len(times):
            raise InputError("times is empty; give at least one time, in seconds.")
        raise_if_any(_rules(problem, times, positions), "simulate")
        if self.start is not None:
            raise_if_any([_not_before(time_since(self.start), times)], "simulate")
        if self.fields and stream_of(problem):
            raise InputError("A store has no fields. Solution.store has its state along the flow.")

    @functools.cached_property
    def _inputs(self) -> tuple[Problem, Vector, Vector]:
        """These are found late, since the default position needs a checked problem."""
        positions = domain_of(self.problem).positions(self.positions)
        return self.problem, as_vector("times", self.times), positions

    def for_comparison(self) -> Self:
        return type(self)(*without_derivatives(self._inputs), start=without_derivatives(self.start))

    @property
    def can_be_padded(self) -> bool:
        return is_plain_but_for_derivatives((self._inputs, self.start)) and not self.fields

    def step_limit(self, grid: Enthalpy, largest: Enthalpy, is_padded: bool) -> int:
        grid = largest if is_padded else grid
        limit = grid.step_limit(self.problem, grid.steps, self._duration)
        can_retry = not (grid.max_steps or is_traced((self._inputs, self.start)))
        if self.fields and can_retry and not holds(self.problem, TimeSeries):
            # Fields keep every node of every step, so they start with room for one phase change.
            return min(limit, 3 * grid.steps + 100)
        return limit

    @property
    def _duration(self) -> float | None:
        begin = self.problem.initial_time if self.start is None else self.start.time
        if is_traced((begin, times := self._inputs[1])):
            return None
        return max(float(np.asarray(times).max()) - float(begin), 0.0)

    @property
    def last_time(self) -> Numeric:
        """This is the time of the last state, on the user's clock."""
        begin = self.problem.initial_time if self.start is None else time_since(self.start)
        times = self._inputs[1]
        if not is_traced((begin, times)):
            return max(np.asarray(times).max(), np.float64(begin))
        return jnp.where(max_of(jnp.asarray(times)) >= begin, max_of(jnp.asarray(times)), begin)

    def most_steps(self, largest: Enthalpy) -> int:
        return MOST_STEPS

    def answer(self, model: Prepared) -> Answer:
        return simulate_on_grid(*self._inputs, model, self.fields, self.start)

    def status(self, answer: Answer) -> Array:
        return answer[0].status

    def in_range(self, answer: Answer) -> Flag:
        return answer[0].in_range

    def change(self, answer: Answer, other: Answer) -> Array:
        return self.error(answer, other, is_finer=False)

    def error(self, answer: Answer, other: Answer, is_finer: bool) -> Array:
        share = error_share(self.problem, is_finer)
        compared = without_derivatives((answer[:2], other[:2]))
        found = concrete(on_any_mesh(relative_change, *compared, share))
        return numpy_for(found).maximum(found, rounding_of_series(self.problem))

    def work_on(self, finer: Enthalpy, answer: Answer, grid: Enthalpy) -> float:
        return work(self.problem, finer, int(answer[0].steps) * finer.steps / grid.steps)

    def needs_flow(self, still: Answer, flowing: Answer) -> Flag:
        (before, sizes), (after, _) = concrete((still[:2], flowing[:2]))
        # A probe that hardly moves is changed by much of its range, to no harm.
        temperature_range = numpy_for(sizes).maximum(sizes.temperature, 0.3 * sizes.body)
        moved = abs(after.stored_heat - before.stored_heat).max()
        heat = abs(before.stored_heat).max() if self.start is None else sizes.heat
        needs = moved > HEAT_MATTERS * heat
        if before.temperature.size:
            apart = abs(after.temperature - before.temperature).mean(axis=0).max()
            needs |= apart > TEMPERATURE_MATTERS * temperature_range
        return needs


def error_share(problem: Problem, is_finer: bool) -> float:
    return ERROR_SHARE if is_finer and is_quick(problem) else 1.0


def _rules(problem: Problem, times: Vector, positions: Vector) -> Iterator[Rule]:
    yield FINITE.rule("times", times)
    yield domain_of(problem).contains("positions", positions)
    if resumption_of(problem):
        yield _not_before(problem.initial_time, times)


def _not_before(begin: Numeric, times: Vector) -> Rule:
    need = "be on the state's clock, and not before its time"
    need += "" if is_traced(begin) else f" of {float(begin):g} s"
    rounding = 1e-6 * (times.max() - begin) + 2 * jnp.finfo(jnp.result_type(times)).eps * abs(begin)
    return Rule("times", times, times >= begin - rounding, need)


def simulate_on_grid(
    problem: Problem,
    times: Vector,
    positions: Vector,
    model: Enthalpy,
    fields: bool = False,
    start: State | None = None,
) -> Answer:
    """Make one run, with nothing raised and the grid not judged."""
    if not isinstance(model, Prepared):
        model = prepared(model, model.max_steps)
    problem, zero = from_start(problem) if start is None else resumed(problem, start, model)
    problem = common_precision(all_on_the_mesh(problem))
    dtype = jnp.result_type(problem.initial_time)
    inputs = problem, (times - zero).astype(dtype), positions.astype(dtype)
    answer = on_any_mesh(_simulate, *inputs, model, fields=fields)
    if answer.solution.fields is not None:
        answer = eqx.tree_at(lambda found: found.solution.fields.times, answer, times)
    return answer


@WithPlainDerivatives
@partial(
    Program,
    static=["fields"],
    results=[Answer, Solution, StoreHistory, Fields, Sizes, *ENDED_CLASSES],
)
def _simulate(
    problem: Problem, times: Array, positions: Array, model: Prepared, fields: bool
) -> Answer:
    inputs = (problem, times, positions)
    valid = is_valid(problem) & all_hold(_rules(problem, times, positions))
    problem, times, positions = block_gradients(inputs, valid)
    elapsed = times - problem.initial_time
    elapsed = jnp.where(elapsed >= 0, elapsed, 0)
    end = jax.lax.stop_gradient(elapsed.max())
    last = jnp.where(end > 0, end, 1e30)
    first = jnp.where(elapsed > 0, elapsed, last).min()
    discrete = discretise(
        with_assumed_flow(problem, model.flow),
        model.resolution(),
        RefinementTarget(None, first, last),
    )
    slices = in_slices(problem, discrete, model.resolution()) if stream_of(problem) else None
    event = Elapsed(end) if model.forward_only else Paused(max_of(elapsed))
    history = _march(problem, discrete, slices, positions, event, valid, model, fields)
    samples, smoothing = history.samples, SMOOTHING if discrete.system.has_fronts else 0
    samples = samples._replace(
        read=samples.read._replace(temperature=samples.read.temperature[:, : len(positions)])
    )
    if resumption_of(problem):
        # Behind a fixed temperature, the least error of the state would show as a huge flux.
        samples = samples._replace(losses=jnp.vstack([samples.losses[1], samples.losses[1:]]))
        times = jnp.where(times >= problem.initial_time, times, problem.initial_time)

    at_times = dense_output(samples.time, elapsed, smoothing)
    read = problem, discrete, slices, samples, at_times
    solution = solution_of(*read, times, history.ending.status, history.ending.steps, inputs)
    if fields:
        on_nodes = read_fields(problem, discrete, times, samples, at_times, solution.status)
        solution = dataclasses.replace(solution, fields=on_nodes)
    sizes = jax.lax.stop_gradient(_sizes(*read, solution, elapsed, first))
    if model.forward_only:
        return Answer(solution, sizes, None)
    restart = last_restart(discrete, slices, history, event.end, smoothing)
    failed = solution.status != Status.OK
    return Answer(
        solution, sizes, nan_where(failed, ended(problem, discrete, slices, restart), inputs)
    )


def _sizes(
    problem: Problem,
    discrete: Discretisation,
    slices: Slices | None,
    samples: Sample,
    at_times: DenseOutput,
    solution: Solution,
    elapsed: Array,
    first: Array,
) -> Sizes:
    area = discrete.mesh.heat_area(problem)
    leeway = leeway_of(problem, samples, elapsed) if melting(problem) else 0 * solution.temperature
    ranges = ranges_of(discrete, solution, samples, elapsed, area)
    if resumption_of(problem):
        # One piece of a run may hardly move, and is judged by what the whole has had in play.
        ranges = jax.tree.map(jnp.maximum, ranges, ranges_in_play(discrete, area, PIECE_SHARE))
    blur = blur_of_clock(samples, elapsed, ranges[0], leeway)
    unseen = jnp.where(bool(resumption_of(problem)) | clock_is_fine(problem, first), blur, jnp.inf)
    if slices is None:
        grown = at_times(samples.read.grown)
        unseen += hidden_by_walls(problem, discrete, solution, grown, ranges[-1])
    sizes = Sizes(*ranges, leeway, elapsed > 0, unseen)
    return (
        sizes if slices is None else for_store(sizes, problem, slices, samples, at_times, elapsed)
    )


def _march(
    problem: Problem,
    discrete: Discretisation,
    slices: Slices | None,
    positions: Array,
    end: Elapsed,
    valid: Flag,
    model: Prepared,
    fields: bool,
) -> History:
    if discrete.is_padded and (count := len(positions)):
        positions = lengthened(positions, size_for(count, LEAST_POINTS, 4) - count)
    save = saving_at(problem, discrete, positions, fields, with_parts=not model.forward_only)
    limit = model.step_limit(problem, int(model.steps))
    limits = valid, int(model.steps), limit, model.capacity(limit, LEAST_BUFFER)
    if slices is not None:
        return history_of_store(discrete, slices, end, save, *limits)
    # Until the first step, a wall with a temperature of its own has not met the material.
    at_start = save.read(discrete.system, discrete.first)
    at_start = at_start._replace(stored=jnp.zeros_like(at_start.stored))
    return history_of(discrete, end, save, at_start, *limits)
