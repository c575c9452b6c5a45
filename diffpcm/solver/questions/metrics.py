"""This question asks for metrics of a history, up to a time or over the cycle that repeats."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffpcm.backend.plain_derivatives import WithPlainDerivatives, is_plain_but_for_derivatives
from diffpcm.backend.programs import Program
from diffpcm.backend.sharding import all_on_the_mesh, on_any_mesh
from diffpcm.core.component import Component, as_number, check, is_valid
from diffpcm.core.errors import InputError
from diffpcm.core.guard import block_gradients, nan_if
from diffpcm.core.precision import common_precision, in_precision
from diffpcm.core.rules import Rule, all_hold, raise_if_any
from diffpcm.core.tracing import (
    Flag,
    Numeric,
    Scalar,
    concrete,
    is_traced,
    numpy_for,
    without_derivatives,
)
from diffpcm.problem.buoyancy import with_assumed_flow
from diffpcm.problem.clock import clock_is_fine, from_start, rounding_of_series
from diffpcm.problem.problem import Problem, stream_of
from diffpcm.problem.result import SolveError, Status
from diffpcm.solver.enthalpy import MOST_STEPS, Enthalpy, Prepared, work
from diffpcm.solver.marches.intervals import across, watched_interval
from diffpcm.solver.meshes.discretise import Discretisation, discretise
from diffpcm.solver.meshes.parts import PartsOnMesh
from diffpcm.solver.meshes.scales import RefinementTarget
from diffpcm.solver.meshes.slices import Slices, in_slices
from diffpcm.solver.metrics import HistoryMetric, Named, Totals, as_metrics
from diffpcm.solver.questions.history import error_share
from diffpcm.solver.questions.steady import NO_CYCLE, cycle_of, limits_of, period_rules
from diffpcm.solver.run.question import Question
from diffpcm.solver.run.validity import MATTERS, in_range
from diffpcm.solver.states.resuming import resumed, time_since
from diffpcm.solver.states.state import State
from diffpcm.solver.stepping.task import Reached
from diffpcm.solver.system.restart import restarted


class Request(NamedTuple):
    """These are some metrics, and either the `end` of their history or its `period`."""

    metrics: tuple[HistoryMetric, ...]
    end: Scalar | None
    period: Scalar | None

    def shifted(self, zero: float) -> "Request":
        """Count the end from another time."""
        return self if self.end is None else self._replace(end=self.end - zero)

    def duration(self, begin: Numeric) -> Numeric:
        return self.period if self.end is None else self.end - begin  # type: ignore[return-value]

    def rules(self, problem: Problem, begin: Numeric) -> Iterator[Rule]:
        for metric in self.metrics:
            yield from metric.rules_for(problem)
        yield from period_rules(problem, self.period)
        if self.end is not None:
            is_later = (self.end > begin) & (self.end < np.inf)
            yield Rule("end", self.end, is_later, "be a finite time after the start")


def request_for(metrics: Named | Sequence[Named], end: object, period: object) -> Request:
    """Check the form of a user's request."""
    request = Request(as_metrics(metrics), as_number(end), as_number(period))
    if not request.metrics:
        raise InputError('Give at least one metric, such as "peak_temperature".')
    if (end is None) == (period is None):
        raise InputError(
            f"{request.metrics[0].kind} needs the end of its history, or else the period of the "
            "cycle that repeats. Give one of end and period. In a case file, the end may be that "
            "of [simulate]."
        )
    if np.ndim(time := as_number(period if end is None else end)) or isinstance(time, Component):
        raise InputError("An end or a period must be one number, in seconds.")
    return request


class Values(NamedTuple):
    """These are the values of the metrics, and the `sizes` against which their errors count."""

    values: Float[Array, " metrics"]
    sizes: Float[Array, " metrics"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    in_range: Flag


@dataclasses.dataclass(frozen=True)
class OfHistory(Question[Values]):
    purpose = "metric"
    subject = "A metric of the history"
    problem: Problem
    request: Request
    start: State | None = None

    @property
    def _begin(self) -> Numeric:
        return self.problem.initial_time if self.start is None else time_since(self.start)

    def check(self) -> None:
        if self.start is not None and self.request.period is not None:
            raise InputError("A cycle that repeats has its own start. Give an end, or no start.")
        for metric in self.request.metrics:
            check(metric)
            metric.check_against(self.problem)
        raise_if_any(self.request.rules(self.problem, self._begin))

    def for_comparison(self) -> Self:
        return type(self)(*without_derivatives((self.problem, self.request, self.start)))

    @property
    def can_be_padded(self) -> bool:
        return is_plain_but_for_derivatives((self.problem, self.request, self.start))

    def step_limit(self, grid: Enthalpy, largest: Enthalpy, is_padded: bool) -> int:
        grid = largest if is_padded else grid
        duration = without_derivatives(self.request.duration(self._begin))
        return grid.step_limit(
            self.problem, grid.steps, None if is_traced(duration) else float(duration)
        )

    def most_steps(self, largest: Enthalpy) -> int:
        return MOST_STEPS

    def answer(self, model: Prepared) -> Values:
        if self.start is None:
            problem, zero = from_start(self.problem)
            inputs = common_precision(all_on_the_mesh((problem, self.request.shifted(zero))))
        else:
            problem, zero = resumed(self.problem, self.start, model)
            dtype = jnp.result_type(problem.initial_time)
            inputs = all_on_the_mesh((problem, in_precision(self.request.shifted(zero), dtype)))
        return on_any_mesh(_measure, *inputs, model)

    def status(self, answer: Values) -> Array:
        return answer.status

    def in_range(self, answer: Values) -> Flag:
        return answer.in_range

    def change(self, answer: Values, other: Values) -> Array:
        new, old, sizes = concrete((answer.values, other.values, answer.sizes))
        xp = numpy_for(new, old)
        changes = xp.where(new == old, 0, abs(new - old) / xp.where(sizes > 0, sizes, 1))
        return xp.where(xp.isnan(changes).any(), xp.inf, changes.max()).astype(new.dtype)

    def error(self, answer: Values, other: Values, is_finer: bool) -> Array:
        error = error_share(self.problem, is_finer) * self.change(answer, other)
        if self.start is None and is_traced(self._begin):
            duration = concrete(self.request.duration(self._begin))
            error = jnp.where(clock_is_fine(self.problem, duration), error, jnp.inf)
        return numpy_for(error).maximum(error, rounding_of_series(self.problem))

    def work_on(self, finer: Enthalpy, answer: Values, grid: Enthalpy) -> float:
        return work(self.problem, finer, int(answer.steps) * finer.steps / grid.steps)

    def needs_flow(self, still: Values, flowing: Values) -> Flag:
        return self.change(still, flowing) > MATTERS

    def raise_if_failed(self, answer: Values) -> None:
        if not is_traced(answer.status) and answer.status == Status.NEVER_FINISHES:
            raise SolveError(NO_CYCLE)
        super().raise_if_failed(answer)


@WithPlainDerivatives
@partial(Program, results=[Values])
def _measure(problem: Problem, request: Request, model: Prepared) -> Values:
    inputs = problem, request
    valid = is_valid(inputs) & all_hold(request.rules(problem, problem.initial_time))
    problem, request = block_gradients(inputs, valid)
    duration = jnp.where(valid, request.duration(problem.initial_time), 1)
    resolution, target = model.resolution(), RefinementTarget(None, duration, duration)
    if request.period is not None:
        # Over many cycles, heat reaches all of the body.
        target = RefinementTarget()
    discrete = discretise(with_assumed_flow(problem, model.flow), resolution, target)
    slices = in_slices(problem, discrete, resolution) if stream_of(problem) else None
    system, first, memory, *_ = slices or discrete
    status = jnp.int32(Status.OK)
    if request.period is not None:
        cycle = cycle_of(discrete, slices, duration, model, valid)
        (first, memory), status = restarted(system, cycle.reached.restart), cycle.ending.status
        valid &= status == Status.OK

    parts = PartsOnMesh(problem, discrete)
    watches = [metric.watch(parts) for metric in request.metrics]
    kept = tuple(watch for watch in watches if watch is not None)
    if request.period is not None:
        kept = tuple(w._replace(reader=dataclasses.replace(w.reader, contact=None)) for w in kept)
    if slices is not None:
        kept = tuple(w._replace(reader=slices.repeated(w.reader)) for w in kept)
    interval = watched_interval(discrete, slices, duration, int(model.steps), valid)
    reached, ending = across(interval, first, memory, *limits_of(model), watches=kept)

    assert reached.tally is not None
    tracks, totals = (
        iter(reached.tally.tracks),
        _totals(problem, discrete, slices, reached, duration),
    )
    found = (
        metric.read(watch and next(tracks), totals)
        for metric, watch in zip(request.metrics, watches, strict=True)
    )
    values, sizes = map(jnp.stack, zip(*found, strict=True))
    status = jnp.where(status == Status.OK, ending.status, status)
    status = jnp.where(
        (status == Status.OK) & ~jnp.isfinite(values).all(), Status.NOT_CONVERGED, status
    )
    values = nan_if(status != Status.OK, values, inputs)
    return Values(values, jax.lax.stop_gradient(sizes), status, ending.steps, in_range(problem))


def _totals(
    problem: Problem,
    discrete: Discretisation,
    slices: Slices | None,
    reached: Reached,
    duration: Array,
) -> Totals:
    assert reached.tally is not None
    mesh, tally = discrete.mesh, reached.tally
    area = mesh.reference_area(problem) if slices is None else slices.area
    heat_in, heat_out = (
        {
            name: heat[0]
            for name, heat in mesh.by_face(area * heats[None, : len(mesh.openings)]).items()
        }
        for heats in (tally.inflow, tally.outflow)
    )
    return Totals(heat_in, heat_out, duration, discrete.origin, discrete.system.temperature_scale)
