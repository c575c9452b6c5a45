"""A restart is all that a march needs to go on from where an earlier one stopped.

It holds one instant, and none of the steps before it. The next march therefore starts afresh, by
backward Euler, and its surroundings may have jumped.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from diffpcm.backend.passes import total
from diffpcm.core.tracing import Tree
from diffpcm.solver.curves.front_zone import FrontZone
from diffpcm.solver.curves.material_model import Held, Memory, Stirring
from diffpcm.solver.nodes import Cells, PerProblem
from diffpcm.solver.system.system import Snapshot, System
from diffpcm.solver.system.terms import TermState


class Restart(NamedTuple):
    """These are the enthalpies, with the `Memory` that gives them their temperatures.

    No two materials share a node, so one array serves them all. `heating` is that of `Stirring`.
    """

    enthalpy: Cells
    held: Held | None
    zone: FrontZone | None
    solids: Cells | None
    supercooled: PerProblem | None
    heating: PerProblem | None
    states: tuple[TermState, ...]


def restart_of(system: System, enthalpy: Cells, memory: Memory) -> Restart:
    return Restart(
        enthalpy,
        _merged(system, [one.held for one in memory.each]),
        _merged(system, [one.zone for one in memory.each]),
        memory.solids and memory.solids[0],
        memory.supercooled,
        memory.stirring and memory.stirring.heating,
        tuple(latest for latest, _ in memory.states),
    )


def _merged(system: System, parts: list[Tree | None]) -> Tree | None:
    """Take at each node the part of its own material."""
    found = None
    for alone, part in zip(system.each, parts, strict=True):
        if part is not None:
            chosen = partial(jnp.where, alone.mass_share > 0)
            found = part if found is None else jax.tree.map(chosen, part, found)
    return found


def restarted(system: System, restart: Restart) -> tuple[Snapshot, Memory]:
    """Make the first snapshot and the memory of a march that starts from a restart."""

    def memory_with(held: Held | None) -> Memory:
        first, *others = (
            Memory(
                None if alone.material.hysteresis is None else held,
                None,
                None if alone.zone is None else restart.zone,
            )
            for alone in system.each
        )
        return first._replace(
            supercooled=restart.supercooled,
            solids=None if restart.solids is None else (restart.solids,) * 2,
            stirring=None if restart.heating is None else still(restart.heating),
            others=tuple(others),
            states=tuple((state, state) for state in restart.states),
        )

    first = system.snapshot(restart.enthalpy, memory_with(restart.held))
    held = Held(first.enthalpy, first.temperature, first.fraction)
    return first._replace(states=restart.states), memory_with(held)


def still(heating: PerProblem) -> Stirring:
    """Make the stirring of a melt whose flow has yet to be found."""
    return Stirring(jnp.ones_like(heating), jnp.zeros_like(heating), heating)


def heat_between(system: System, earlier: Restart, later: Restart) -> Cells:
    """Find the heat that each node has gained."""
    gain = system.mass * (later.enthalpy - earlier.enthalpy)
    if system.embedded is None or later.solids is None or earlier.solids is None:
        return gain
    return gain + system.embedded * (later.solids - earlier.solids)


def stored_between(system: System, earlier: Restart, later: Restart) -> PerProblem:
    """Find the heat that a body has gained, or the mean capsule of a store."""
    return system.pooled(total(heat_between(system, earlier, later)))
