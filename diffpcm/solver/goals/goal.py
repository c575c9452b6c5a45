"""This module defines what every goal offers."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from diffpcm.core.component import Component
from diffpcm.core.extremes import max_of
from diffpcm.core.rules import Rule
from diffpcm.core.tracing import Numeric
from diffpcm.problem.material_regions import material_regions
from diffpcm.problem.problem import Problem
from diffpcm.solver.marches.aims import (
    Aim,
)
from diffpcm.solver.meshes.discretise import Discretisation
from diffpcm.solver.meshes.slices import Slices
from diffpcm.solver.nodes import added
from diffpcm.solver.stepping.events import (
    AllPassed,
    AtOutlet,
    Event,
    OverSlices,
    Witness,
)


class Goal(Component):
    """This is the base of every goal.

    Attributes:
        is_shallow: the goal can be met within a thin layer, so the mesh is graded for it.
        is_end: the goal is the end of the phase change.
        has_place: the result says which goal was met, and where.
    """

    usual_path: ClassVar[str] = "until"
    is_shallow: ClassVar[bool] = False
    is_end: ClassVar[bool] = False
    has_place: ClassVar[bool] = False

    @abc.abstractmethod
    def aim(self, problem: Problem, discrete: Discretisation) -> Aim:
        """Make the event of this goal on a mesh."""

    def check_against(self, problem: Problem) -> None:
        """Raise if the problem lacks a part that this goal needs."""

    def rules_for(self, problem: Problem) -> Iterator[Rule]:
        """List what the goal's numbers must meet in this problem."""
        yield from ()

    def rules_at_start(self, problem: Problem) -> Iterator[Rule]:
        """List what the problem's own start must meet, for the goal to have one meaning."""
        yield from ()

    def place(self, problem: Problem, discrete: Discretisation, witness: Witness) -> Array:
        """Find the position at which the goal was met. It is NaN for a goal of a whole."""
        return jnp.full_like(discrete.mesh.places(problem)[0], jnp.nan)

    def aim_of_all(self, problem: Problem, discrete: Discretisation) -> Aim:
        """Find the aim. With several materials, each node gets the level of its own."""
        if not discrete.system.several:
            return self.aim(problem, discrete)
        return _with_levels(problem, discrete, self)

    def goal_depth(self, problem: Problem, cells: int) -> Numeric | None:
        """Estimate how deep a shallow goal lies, in m."""
        return None

    def counted(self, problem: Problem) -> list[bool]:
        """Tell for each material whether its change of phase counts towards the goal."""
        return [False] * len(material_regions(problem))

    def event_in_store(self, problem: Problem, discrete: Discretisation, slices: Slices) -> Event:
        """Make the event for a whole store, from that of one capsule."""
        event = slices.repeated(self.aim_of_all(problem, discrete).event)
        over_slices = OverSlices(jnp.ones_like(discrete.origin), event)
        return (
            over_slices if isinstance(event, AllPassed) else from_either_side(over_slices, slices)
        )


def _with_levels(problem: Problem, discrete: Discretisation, goal: Goal) -> Aim:
    system, is_end = discrete.system, goal.is_end
    aims = _aims_by_material(problem, discrete, goal)
    if aims:
        aim = next(iter(aims.values()))
        # The whole waits for the furthest temperature, and a part may do with the nearest.
        way = -aim.sign if is_end else aim.sign
        temperatures = jnp.stack([way * other.temperature for other in aims.values()])
        aim = aim._replace(temperature=way * max_of(temperatures))
    else:
        aim = goal.aim(problem, discrete)
    level = jnp.zeros_like(system.mass)
    for index, alone in enumerate(system.each):
        reached = alone.material.enthalpy_of(aim.temperature, aim.sign > 0, aim.sign > 0)
        reached = aims[index].level if index in aims else reached
        level = jnp.where(alone.mass_share > 0, reached, level)
    event = dataclasses.replace(aim.event, target=level) if is_end else aim.event  # type: ignore[call-arg]
    return aim._replace(event=event, level=level)


def _aims_by_material(problem: Problem, discrete: Discretisation, goal: Goal) -> dict[int, Aim]:
    """Ask each material that counts for its aim, as if all that count were made of it."""
    counts = goal.counted(problem)
    mass = discrete.padding.pad(added(map(jnp.multiply, discrete.masses, counts)))
    together = mass / (mass.sum() + 1e-30)
    systems = (dataclasses.replace(alone, mass_share=together) for alone in discrete.system.each)
    return {
        index: goal.aim(problem, discrete._replace(system=system))
        for index, system in enumerate(systems)
        if counts[index]
    }


def from_either_side(event: AtOutlet | OverSlices, slices: Slices) -> Event:
    """Turn an event round if the store starts beyond it."""
    is_past = event.evaluate(slices.system, slices.first, 0 * event.sign) < 0
    return dataclasses.replace(event, sign=jnp.where(is_past, -event.sign, event.sign))
