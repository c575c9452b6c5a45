"""This question asks for the state that constant surroundings lead to, or that a period repeats."""

import dataclasses
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffpcm.backend.plain_derivatives import WithPlainDerivatives, is_plain_but_for_derivatives
from diffpcm.backend.programs import Program
from diffpcm.backend.sharding import all_on_the_mesh, on_any_mesh
from diffpcm.core.component import components, is_valid
from diffpcm.core.errors import InputError
from diffpcm.core.guard import block_gradients
from diffpcm.core.precision import common_precision
from diffpcm.core.rules import POSITIVE, Rule, all_hold, raise_if_any
from diffpcm.core.tracing import Flag, Scalar, is_traced, numpy_for, without_derivatives
from diffpcm.problem.clock import from_start
from diffpcm.problem.domains import domain_of
from diffpcm.problem.functions import PowerLaw, TimeSeries, periods_in
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import SolveError, Status
from diffpcm.problem.surfaces.combined import Switch
from diffpcm.problem.surfaces.custom import reads_time
from diffpcm.problem.surfaces.surface import StatefulSurface, Surface
from diffpcm.solver.enthalpy import Enthalpy, Prepared
from diffpcm.solver.marches.cycles import MOST_CYCLES, Cycle, cycle_from
from diffpcm.solver.marches.intervals import interval_of
from diffpcm.solver.marches.last_state import first_restart
from diffpcm.solver.marches.settling import in_mean_surroundings, settled
from diffpcm.solver.meshes.discretise import Discretisation
from diffpcm.solver.meshes.slices import Slices
from diffpcm.solver.questions.instants import (
    INSTANT_CLASSES,
    AtInstant,
    Instant,
    changes_between,
    instant_of,
    set_up,
)
from diffpcm.solver.run.validity import MATTERS
from diffpcm.solver.stepping.derivatives import Capacity
from diffpcm.solver.stepping.events import Landed

# A period holds a whole number of a series' own, within this share.
WHOLE = 1e-6
# A shared program has room for at least this many steps.
LEAST_BUFFER = 2**13

NO_STEADY_STATE = (
    "There is no steady state: the body goes on gaining or losing heat until it passes 10,000 K or "
    "0 K. Check that the heat of each flux and source has a way out, or a way in."
)
NO_CYCLE = (
    f"No cycle that repeats was found, in up to {MOST_CYCLES} periods. There is none if the body "
    "gains or loses heat in every period, as from a flux or a source that nothing balances, or if "
    "it repeats only after several periods. To see which, simulate some."
)


@dataclasses.dataclass(frozen=True)
class Steady(AtInstant):
    subject = "The steady state"
    problem: Problem
    period: Scalar | None

    def check(self) -> None:
        raise_if_any(period_rules(self.problem, self.period))
        if self.period is None and (path := what_varies(self.problem)):
            raise InputError(
                f"There is no steady state, since {path} varies in time. Make it constant, or give "
                "the period of the cycle that repeats."
            )

    def for_comparison(self) -> Self:
        return type(self)(*without_derivatives((self.problem, self.period)))

    @property
    def can_be_padded(self) -> bool:
        return is_plain_but_for_derivatives((self.problem, self.period))

    def step_limit(self, grid: Enthalpy, largest: Enthalpy, is_padded: bool) -> int:
        grid, period = largest if is_padded else grid, without_derivatives(self.period)
        known = None if period is None or is_traced(period) else float(period)
        return grid.step_limit(self.problem, grid.steps, known)

    def answer(self, model: Prepared) -> Instant:
        inputs = common_precision(all_on_the_mesh((from_start(self.problem)[0], self.period)))
        return on_any_mesh(_steady, *inputs, model)

    def needs_flow(self, still: Instant, flowing: Instant) -> Flag:
        # A steady melt may pass far more heat, while it holds much the same.
        changes = changes_between(still, flowing)
        return super().needs_flow(still, flowing) | (changes.max() > MATTERS / 2)

    def raise_if_failed(self, answer: Instant) -> None:
        if not is_traced(status := self.status(answer)) and status == Status.NEVER_FINISHES:
            raise SolveError(NO_STEADY_STATE if self.period is None else NO_CYCLE)
        super().raise_if_failed(answer)


def period_rules(problem: Problem, period: Scalar | None) -> list[Rule]:
    if period is None:
        return []
    rules = [POSITIVE.rule("period", period)]
    for path, own in periods_in(problem).items():
        count = period / own
        is_whole = abs(count - numpy_for(count).round(count)) <= WHOLE * count
        rules.append(Rule("period", period, is_whole, f"be a whole multiple of {path}.period"))
    return rules


def what_varies(problem: Problem) -> str | None:
    """Find the path of any part of the surroundings that varies in time."""
    for path, part in components(problem):
        if isinstance(part, TimeSeries | PowerLaw | Switch):
            return path
        has_no_state = isinstance(part, Surface) and not isinstance(part, StatefulSurface)
        if has_no_state and reads_time(part):  # type: ignore[arg-type]
            return path
    return None


@WithPlainDerivatives
@partial(Program, results=INSTANT_CLASSES)
def _steady(problem: Problem, period: Array | None, model: Prepared) -> Instant:
    inputs = problem, period
    valid = is_valid(problem) & all_hold(period_rules(*inputs))
    problem, period = block_gradients(inputs, valid)
    discrete, slices = set_up(problem, model)
    if period is None:
        reached, ending = settled(discrete, slices, int(model.steps), valid, *limits_of(model))
    else:
        reached, ending, _ = cycle_of(discrete, slices, period, model, valid)
    time = jnp.asarray(problem.initial_time)
    centre = jnp.asarray(domain_of(problem).positions(0.0), time.dtype)
    found = ending.status, ending.steps
    return instant_of(problem, discrete, slices, reached, time, centre, *found, inputs)


def limits_of(model: Prepared) -> tuple[int, Capacity]:
    assert model.max_steps is not None
    return model.max_steps, model.capacity(model.max_steps, LEAST_BUFFER)


def cycle_of(
    discrete: Discretisation, slices: Slices | None, period: Array, model: Prepared, valid: Flag
) -> Cycle:
    """Find the cycle. The search starts from the steady state in the mean surroundings."""
    still, layers, length = without_derivatives((discrete, slices, period))
    if layers is None:
        still = still._replace(system=in_mean_surroundings(still.system, length))
    else:
        layers = layers._replace(system=in_mean_surroundings(layers.system, length))
    mean, ending = settled(still, layers, int(model.steps), valid, *limits_of(model))
    chosen = partial(jnp.where, ending.status == Status.OK)
    first = first_restart(discrete, slices)
    guess = jax.tree.map(chosen, mean.restart, first)
    interval = interval_of(discrete, slices, Landed(period), int(model.steps), valid)
    return cycle_from(interval, first, guess, *limits_of(model))
