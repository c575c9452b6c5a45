"""An aim is a goal as one mesh sees it. This module has the parts from which goals make theirs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpcm.core.tracing import Flag
from diffpcm.problem import start
from diffpcm.problem.problem import Problem, resumption_of
from diffpcm.solver.meshes.discretise import Discretisation
from diffpcm.solver.nodes import positive
from diffpcm.solver.stepping.events import AllPassed, Event
from diffpcm.solver.system.system import WALL_HEAT, Snapshot, System

OUT_OF_REACH = 1e12


class Aim(NamedTuple):
    """An aim is a goal's event, with the estimates by which the steps towards it are sized.

    Attributes:
        sign: 1 if it takes cooling to get there, and −1 if heating.
        level: the enthalpy at the goal. With several materials, each node has its own.
        temperature: that at the goal, above the origin. The surroundings must lie beyond it.
        is_whole: all the material must reach that level, and not only a part of it.
        may_be_whole: as in `EventController`.
    """

    event: Event
    sign: Array
    level: Array
    temperature: Array
    is_whole: bool = False
    may_be_whole: Array | None = None


def as_it_is_heading(
    problem: Problem, discrete: Discretisation, system: System, first: Snapshot
) -> Discretisation:
    """Give a resumed problem the direction of its state, in place of that of its start.

    `system` and `first` are those of a whole store, if it is one.
    """
    if resumption_of(problem) is None:
        return discrete
    liquid, slack = (
        system.pooled(system.liquid_fraction(first)),
        100 * jnp.finfo(first[0].dtype).eps,
    )
    is_cooled = start.is_cooled(problem, discrete.origin)
    freezing = (liquid >= 1 - slack) | (is_cooled & (liquid > slack))
    mean = jax.tree.map(system.pooled, first._replace(states=()))
    mean = mean._replace(states=discrete.first.states)
    return discrete._replace(freezing=freezing, first=first if system.stream is None else mean)


def lead_of(discrete: Discretisation, aim: Aim) -> Array:
    """Find how far the surroundings lie beyond the aim's temperature."""
    coldest, hottest = discrete.span
    return jnp.where(aim.sign > 0, aim.temperature - coldest, hottest - aim.temperature)


def levels_of(system: System, aim: Aim) -> Array:
    """Find the enthalpy of each node at the goal."""
    levels = system.with_walls(jnp.zeros_like(system.mass) + aim.level, WALL_HEAT * aim.temperature)
    if system.melting_share is None or not aim.is_whole:
        return levels
    # What does not count towards the goal may never get there, so steps do not wait for it.
    assert isinstance(aim.event, AllPassed)
    counts = jnp.where(aim.event.by_temperature > 0, system.mass_share, aim.event.watched) > 0
    return jnp.where(counts, levels, aim.sign * OUT_OF_REACH)


def heat_to(discrete: Discretisation, aim: Aim) -> Array:
    """Find what must leave or enter to bring every node to its level."""
    system = discrete.system
    short = positive(aim.sign * (discrete.first.enthalpy - levels_of(system, aim)))
    return jnp.sum(system.mass * (short + system.material.margin))


def sign_of(discrete: Discretisation, cooling: Flag) -> Array:
    return jnp.where(cooling, 1, -1).astype(discrete.origin.dtype)


def aim_at_temperature(discrete: Discretisation, event: Event, cooling: Flag, target: Array) -> Aim:
    """Make the aim of an event that comes at a `target` temperature above the origin."""
    level = discrete.system.material.enthalpy_of(target, cooling, cooling)
    return Aim(event, sign_of(discrete, cooling), level, target)


def aim_within_change(discrete: Discretisation, event: Event, cooling: Flag, level: Array) -> Aim:
    """Make the aim of an event that comes while part of the material has changed its phase."""
    material = discrete.system.material
    # A part of the body can meet such a goal while the rest has hardly begun to change.
    begins = jnp.where(cooling, material.liquidus, material.solidus)
    temperature = material.melting.at(begins[None], 0.0).temperature[0]
    return Aim(event, sign_of(discrete, cooling), level, temperature)


def final_level(discrete: Discretisation) -> Array:
    """Find the enthalpy at which the change of phase ends."""
    material = discrete.system.material
    return jnp.where(discrete.freezing, material.solidus, material.liquidus)


def all_passed(
    discrete: Discretisation,
    sign: Array,
    target: Array,
    by_temperature: bool = False,
    last: int | None = None,
) -> AllPassed:
    """Make the event that every node has passed a target. `last` is the node that ends it."""
    shares = discrete.system.mass_share
    distance = np.full(len(shares), np.inf) if last is None else abs(np.arange(len(shares)) - last)
    return AllPassed(
        sign,
        target,
        by_temperature=jnp.full_like(sign, by_temperature),
        last=jnp.asarray(distance == 0, sign.dtype),
        last_share=0 * sign if last is None else shares[last],
        watched=((shares > 0) & (distance > 1)).astype(sign.dtype),
    )
