"""This module states the equation of a cycle that repeats, in a form that is quick to iterate.

Let P take a state through one period. Plain repetition converges as slowly as the body's slowest
mode decays. So the drift P(x) − x is extrapolated by the body's own conduction, which makes all
modes of a linear problem converge alike.

With hysteresis many cycles repeat, since a node that never touches its curves keeps any fraction.
Repetition moves that fraction from its start no further than the curves push it. So a node that an
extrapolation has carried too far is taken back, until it touches a curve or is as it started.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from diffpcm.solver.curves.curve import Local
from diffpcm.solver.curves.material_model import Held, MaterialModel, Memory
from diffpcm.solver.linear import krylov, tridiagonal
from diffpcm.solver.linear.anderson import Vector
from diffpcm.solver.marches.intervals import Interval, across
from diffpcm.solver.marches.settling import face_conductances
from diffpcm.solver.nodes import Cells
from diffpcm.solver.stepping.derivatives import Capacity
from diffpcm.solver.stepping.task import Ending, Reached
from diffpcm.solver.system.restart import Restart, heat_between, restart_of, restarted
from diffpcm.solver.system.system import WALL_HEAT, System

# The faces' conductance is a mean over so many parts of the period.
PARTS = 32
# The drift is extrapolated over at most so many periods, whose rounding adds up to at most this.
MOST_PERIODS, MOST_ROUNDING = 1e6, 1e-4
# A gap is closed as if the curve held at most this many times the sensible heat, in each kelvin.
MOST_GAIN = 30.0
# No node of the mesh counts for less than this share of an equal weight.
LEAST_WEIGHT = 0.01


class Repetition(NamedTuple):
    """This is a period, and with hysteresis the liquid fractions before the first one."""

    interval: Interval
    fraction: Cells | None


class Limits(NamedTuple):
    """These are the limits of the march across one period."""

    max_steps: int
    capacity: Capacity


def normalised(system: System, restart: Restart) -> Restart:
    """Hold each node where it is now, and not where it was a step ago."""
    return restart._replace(held=restart_of(system, restart[0], restarted(system, restart)[1]).held)


def _slow_part(restart: Restart) -> Restart:
    """Leave out what the first few steps of a period forget, and what is only 0 or 1."""
    return restart._replace(zone=None, supercooled=None, heating=None)


class Shooting:
    """This is the equation of a cycle, for a vector of numbers that are all of a like size."""

    def __init__(self, repetition: Repetition, near: Restart, limits: Limits) -> None:
        interval, self.near = lax.stop_gradient((repetition.interval, near))
        self.limits, self.system, self.period = limits, interval.system, interval.event.end
        self.scales, self.unravel = ravel_pytree(_scales(self.system, _slow_part(self.near)))
        now = restarted(self.system, self.near)[0]
        starts = self.period * jnp.arange(PARTS, dtype=self.period.dtype) / PARTS
        each = partial(face_conductances, self.system, now, step=self.period / PARTS)
        self.conductance = lax.map(each, starts).mean(axis=0)

    def vector(self, restart: Restart) -> Vector:
        return ravel_pytree(_slow_part(restart))[0] / self.scales

    def restart(self, vector: Vector, rest: Restart) -> Restart:
        return eqx.combine(self.unravel(vector * self.scales), rest)

    def residual(
        self, repetition: Repetition, vector: Vector, rest: Restart
    ) -> tuple[Vector, tuple[Reached, Ending]]:
        interval, first_fraction = repetition
        system, before = interval.system, self.restart(vector, rest)
        start, has_loops = restarted(system, before), first_fraction is not None
        reached, ending = across(interval, *start, *self.limits, with_gaps=has_loops)
        after = normalised(system, reached.restart)
        drift = jax.tree.map(jnp.subtract, _slow_part(after), _slow_part(before))
        none = jax.tree.map(jnp.zeros_like, drift)
        to_come = self._still_to_come(heat_between(self.system, none, drift))
        drift = drift._replace(enthalpy=drift.enthalpy + to_come)
        if drift.solids is not None:
            drift = drift._replace(
                solids=drift.solids + to_come * _sensible(self.system).temperature_slope
            )
        if drift.held is not None:
            heat, share = _taken_back(self.system, after, reached.gaps, first_fraction)
            held = Held(
                drift.held.enthalpy + heat, drift.held.temperature, drift.held.fraction + share
            )
            drift = drift._replace(enthalpy=drift.enthalpy + heat, held=held)
        return self.vector(drift), (reached._replace(restart=after), ending)

    def _still_to_come(self, heat: Cells) -> Cells:
        """Estimate the enthalpy that all later periods would add, after this `heat` in one.

        For a mode that decays by exp(−z) in a period, that is 1/(exp(z) − 1) times its drift, or
        about 1/(z (1 + z/3)²). Latent heat is left out, so the estimate errs on the low side.
        """
        system, local = self.system, _sensible(self.system)
        embedded = 0 if system.embedded is None else system.embedded
        capacity = system.mass + embedded * local.temperature_slope
        most = min(MOST_PERIODS, MOST_ROUNDING / float(jnp.finfo(heat.dtype).eps))

        def solved(heat: Cells, periods: Array) -> tuple[Cells, Cells]:
            column_sum = capacity / (periods * self.period)
            column_sum += self.conductance * local.temperature_slope
            matrix = system.conduction(local, column_sum)[1]
            right = heat / (periods * self.period)
            if system.grid.is_line:
                enthalpy = tridiagonal.solve(matrix.tridiagonal, right)
            else:
                enthalpy = krylov.solve(matrix, right)
            return capacity * enthalpy, enthalpy

        return most * lax.scan(solved, heat, jnp.array([most, 1 / 3, 1 / 3], heat.dtype))[1][-1]


def _taken_back(
    system: System, now: Restart, gaps: tuple[Cells, Cells] | None, first_fraction: Cells | None
) -> tuple[Cells, Cells]:
    """Find the changes of enthalpy and fraction that close a node's gap, at its temperature."""
    assert now.held is not None and gaps is not None and first_fraction is not None
    warming, moved = _sensible(system).temperature_slope, now.held.fraction - first_fraction

    def of_one(material: MaterialModel, _: Memory) -> list[Cells]:
        slopes = [c.at(now.enthalpy, material.margin).temperature_slope for c in material.curves]
        latent = material.liquidus - material.solidus + material.margin + 0 * moved
        return [jnp.where(moved > 0, slopes[0], slopes[-1]), latent]

    slope, latent = lax.stop_gradient(system.by_material(_no_memory(system), of_one))
    gap = jnp.where(moved > 0, gaps[0], gaps[1])
    share = jnp.minimum(gap / jnp.maximum(slope, warming / MOST_GAIN) / latent, jnp.abs(moved))
    share = system.with_walls(jnp.where(moved > 0, -share, share), 0.0)
    return share * latent, share


def _no_memory(system: System) -> Memory:
    return Memory(None, None, others=(Memory(None, None),) * (len(system.each) - 1))


def _sensible(system: System) -> Local:
    """Give each node the steeper slopes of its two phases, as if it had no latent heat."""

    def steepest(material: MaterialModel, _: Memory) -> list[Cells]:
        slopes = material.melting.temperature_slope, material.melting.potential_slope
        return [jnp.maximum(slope[0], slope[-1]) + 0 * system.mass for slope in slopes]

    slopes = system.by_material(_no_memory(system), steepest)
    slopes = [system.with_walls(slope, 1 / WALL_HEAT) for slope in slopes]
    return Local(0 * system.mass, 0 * system.mass, *slopes)


def _scales(system: System, like: Restart) -> Restart:
    """Find for each number the change that counts as much as the range of temperatures would."""
    warming, share = _sensible(system).temperature_slope, jnp.ones_like(system.total_mass)
    if system.stream is not None:
        share = system.stream.weights + LEAST_WEIGHT / len(system.stream.weights)
    capacity = system.mass / warming
    weight = capacity / capacity.sum(axis=0) + LEAST_WEIGHT / len(capacity)
    kelvin = system.temperature_scale / jnp.sqrt(weight * share)
    return like._replace(
        enthalpy=kelvin / warming,
        held=like.held and Held(kelvin / warming, kelvin, 1 / jnp.sqrt(weight * share)),
        solids=None if like.solids is None else kelvin,
        states=(system.temperature_scale / jnp.sqrt(share),) * len(like.states),
    )
