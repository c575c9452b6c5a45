"""A goal is where a solve stops. Each checks itself against the problem, and makes its own event.

A new goal is a subclass of `Goal`. The solver needs no other change to stop at it.
"""

from collections.abc import Iterator

from diffpcm.core.component import check
from diffpcm.core.errors import InputError
from diffpcm.core.rules import Rule, raise_if_any
from diffpcm.problem.problem import Problem
from diffpcm.solver.goals.first_of import FirstOf
from diffpcm.solver.goals.goal import Goal
from diffpcm.solver.goals.phase_change import EndOfChange, FrontDepth, LiquidFraction
from diffpcm.solver.goals.temperatures import (
    CentreTemperature,
    Coldest,
    Hottest,
    OutletTemperature,
    PointTemperature,
)

__all__ = [
    "CentreTemperature",
    "Coldest",
    "FirstOf",
    "FrontDepth",
    "Goal",
    "Hottest",
    "LiquidFraction",
    "OutletTemperature",
    "PointTemperature",
]

_END_OF_CHANGE = EndOfChange()


def as_goal(until: Goal | None) -> Goal:
    return _END_OF_CHANGE if until is None else until


def goal_rules(problem: Problem, until: Goal | None, is_resumed: bool) -> Iterator[Rule]:
    yield from as_goal(until).rules_for(problem)
    if not is_resumed:
        yield from as_goal(until).rules_at_start(problem)


def check_goal(problem: Problem, until: Goal | None, is_resumed: bool = False) -> None:
    if not isinstance(until, Goal | None):
        raise InputError(
            f"until is a {type(until).__name__}; give a goal such as LiquidFraction(0.5) or "
            "CentreTemperature(255.0)."
        )
    as_goal(until).check_against(problem)
    if until is not None:
        check(until)
    raise_if_any(goal_rules(problem, until, is_resumed))
