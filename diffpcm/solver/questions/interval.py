"""This question asks for the state some time after another."""

import dataclasses
from functools import partial
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from diffpcm.backend.programs import Program
from diffpcm.backend.sharding import all_on_the_mesh, on_any_mesh
from diffpcm.core.component import is_valid
from diffpcm.core.guard import block_gradients
from diffpcm.core.rules import POSITIVE, Rule, all_hold, raise_if_any
from diffpcm.core.tracing import Scalar, Vector, without_derivatives
from diffpcm.problem.domains import domain_of
from diffpcm.problem.problem import Problem
from diffpcm.solver.enthalpy import Enthalpy, Prepared
from diffpcm.solver.marches.intervals import across, interval_of
from diffpcm.solver.questions.instants import (
    INSTANT_CLASSES,
    AtInstant,
    Instant,
    instant_of,
    set_up,
)
from diffpcm.solver.states.resuming import resumed
from diffpcm.solver.states.state import State
from diffpcm.solver.stepping.derivatives import Capacity
from diffpcm.solver.stepping.events import Landed

# An interval has room for this many times `steps`, which is some ten cycles. A gradient's memory
# grows with the root of it.
MOST_STEPS = 32


@dataclasses.dataclass(frozen=True)
class OverInterval(AtInstant):
    subject = "The step"
    can_be_padded = False
    problem: Problem
    duration: Scalar
    positions: Vector
    start: State = dataclasses.field()

    def check(self) -> None:
        raise_if_any(_rules(self.problem, self.duration, self.positions), "step")

    def for_comparison(self) -> Self:
        inputs = self.problem, self.duration, self.positions, self.start
        return type(self)(*without_derivatives(inputs))

    def step_limit(self, grid: Enthalpy, largest: Enthalpy, is_padded: bool) -> int:
        return grid.max_steps or MOST_STEPS * grid.steps + 400

    def answer(self, model: Prepared) -> Instant:
        problem = all_on_the_mesh(resumed(self.problem, self.start, model)[0])
        dtype = jnp.result_type(problem.initial_time)
        duration, positions = (jnp.asarray(part, dtype) for part in (self.duration, self.positions))
        return on_any_mesh(_across, problem, duration, positions, model)


def _rules(problem: Problem, duration: Scalar, positions: Vector) -> list[Rule]:
    return [
        POSITIVE.rule("duration", duration),
        domain_of(problem).contains("positions", positions),
    ]


@partial(Program, results=INSTANT_CLASSES)
def _across(problem: Problem, duration: Array, positions: Array, model: Prepared) -> Instant:
    inputs = problem, duration, positions
    valid = is_valid(problem) & all_hold(_rules(*inputs))
    problem, duration, positions = block_gradients(inputs, valid)
    discrete, slices = set_up(problem, model)
    interval = interval_of(discrete, slices, Landed(duration), int(model.steps), valid)
    _, first, memory, *_ = slices or discrete
    assert model.max_steps is not None
    reached, ending = across(interval, first, memory, model.max_steps, Capacity(model.max_steps))
    end = problem.initial_time + duration
    found = ending.status, ending.steps
    return instant_of(problem, discrete, slices, reached, end, positions, *found, inputs)
