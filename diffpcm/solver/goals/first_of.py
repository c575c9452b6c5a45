"""This goal is met as soon as any of several is."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from diffpcm.core.errors import InputError
from diffpcm.core.extremes import least
from diffpcm.core.rules import Rule
from diffpcm.core.tracing import Numeric
from diffpcm.problem.problem import Problem
from diffpcm.solver.goals.goal import Goal
from diffpcm.solver.marches.aims import (
    Aim,
    heat_to,
    lead_of,
)
from diffpcm.solver.meshes.discretise import Discretisation
from diffpcm.solver.meshes.slices import Slices
from diffpcm.solver.stepping.events import (
    Earliest,
    Event,
    Witness,
)
from diffpcm.solver.system.system import Snapshot, System


class FirstOf(Goal):
    """Stop at the first of several goals. The result's `goal` is its index among them.

    Example:
        >>> limits = pcm.FirstOf(pcm.Hottest(281.15), pcm.Coldest(263.15))
        >>> int(pcm.solve(ball, until=limits).goal)
        1
    """

    has_place: ClassVar[bool] = True
    is_shallow: ClassVar[bool] = True
    goals: tuple[Goal, ...]

    def __init__(self, *goals: Goal) -> None:
        self.goals = goals

    def rules(self) -> Iterator[Rule]:
        is_plain = (isinstance(goal, Goal) and not isinstance(goal, FirstOf) for goal in self.goals)
        if not self.goals or not all(is_plain):
            raise InputError(
                "FirstOf takes one or more other goals, as in FirstOf(Coldest(275), Hottest(281))."
            )
        yield from ()

    def check_against(self, problem: Problem) -> None:
        for goal in self.goals:
            goal.check_against(problem)

    def rules_for(self, problem: Problem) -> Iterator[Rule]:
        return (rule for goal in self.goals for rule in goal.rules_for(problem))

    def rules_at_start(self, problem: Problem) -> Iterator[Rule]:
        return (rule for goal in self.goals for rule in goal.rules_at_start(problem))

    def goal_depth(self, problem: Problem, cells: int) -> Numeric | None:
        # The shallowest is likely to come first.
        depths = [goal.goal_depth(problem, cells) for goal in self.goals]
        known = [jnp.asarray(depth) for depth in depths if depth is not None]
        return least(known) if known else None

    def place(self, problem: Problem, discrete: Discretisation, witness: Witness) -> Array:
        places = jnp.stack([goal.place(problem, discrete, witness) for goal in self.goals])
        return places[witness.goal.astype(jnp.int32)]

    def aim(self, problem: Problem, discrete: Discretisation) -> Aim:
        """Size the steps for the furthest goal that can be met. They taper towards any of them."""
        aims = [goal.aim_of_all(problem, discrete) for goal in self.goals]
        heats = jnp.stack([heat_to(discrete, aim) for aim in aims])
        can_be_met = jnp.stack([lead_of(discrete, aim) > 0 for aim in aims])
        furthest = jnp.argmax(jnp.where(can_be_met, heats, -1))
        zero = jnp.zeros_like(discrete.system.mass)
        columns = zip(*((aim.sign, aim.level + zero, aim.temperature) for aim in aims), strict=True)
        event = _earliest([aim.event for aim in aims], discrete.system, discrete.first)
        sign, level, temperature = (jnp.stack(column)[furthest] for column in columns)
        wholes = [aim.is_whole for aim in aims]
        may_be_whole = jnp.array(wholes, sign.dtype)[furthest] if any(wholes) else None
        return Aim(event, sign, level, temperature, may_be_whole=may_be_whole)

    def aim_of_all(self, problem: Problem, discrete: Discretisation) -> Aim:
        return self.aim(problem, discrete)

    def event_in_store(self, problem: Problem, discrete: Discretisation, slices: Slices) -> Event:
        events = [goal.event_in_store(problem, discrete, slices) for goal in self.goals]
        return _earliest(events, slices.system, slices.first)


def _earliest(events: list[Event], system: System, first: Snapshot) -> Earliest:
    zero = jnp.zeros((), first.enthalpy.dtype)
    distances = (event.evaluate(system, first, zero) for event in events)
    return Earliest(tuple(events), tuple(jnp.where(far > 0, far, 1) for far in distances))
