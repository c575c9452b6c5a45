"""These are the laws by which a face exchanges heat, as numbers."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from diffpcm.backend.batching import per_problem
from diffpcm.core.tracing import Tree
from diffpcm.problem.surfaces.conditions import STEFAN_BOLTZMANN
from diffpcm.solver.nodes import PerProblem
from diffpcm.solver.system.grid import OnFace, Side
from diffpcm.solver.system.series import IntegratedSeries


class Power(NamedTuple):
    """A power law is coefficient × max(age + time, onset)^exponent."""

    coefficient: PerProblem
    exponent: PerProblem
    onset: PerProblem
    age: PerProblem


class Now(NamedTuple):
    """This is the time on the user's clock, which reads `start` when the march begins."""

    start: PerProblem


class Table(NamedTuple):
    """This is a function of the absolute temperature."""

    temperatures: Float[Array, " knots *batch"]
    values: Float[Array, " knots *batch"]

    def at(self, temperature: OnFace) -> OnFace:
        return per_problem(jnp.interp, self.values[0])(temperature, self.temperatures, self.values)


# A number, or until `Face.during` has replaced it, a function of time.
Varying = PerProblem | IntegratedSeries | Power | Now


class RobinCondition(NamedTuple):
    """A Robin condition is convection, radiation and an absorbed flux, which between them make
    every usual surface.

    `ambient` and `radiant` are absolute, and `radiant` is None where it is the ambient.
    """

    h: Varying | Table
    contact: PerProblem
    ambient: Varying
    emissivity: PerProblem
    radiant: Varying | None
    flux: Varying

    def loss(self, temperature: OnFace, origin: PerProblem) -> OnFace:
        absolute = temperature + origin
        h = self.h.at(absolute) if isinstance(self.h, Table) else self.h
        h, ambient, flux = map(jnp.asarray, (h, self.ambient, self.flux))
        far = ambient if self.radiant is None else jnp.asarray(self.radiant)
        radiative_h = self.emissivity * STEFAN_BOLTZMANN * (absolute**2 + far**2) * (absolute + far)
        convected = (h + self.contact) * (temperature - (ambient - origin))
        return convected + radiative_h * (temperature - (far - origin)) - flux


class Formula(eqx.Module):
    """A formula is any other law: a function of the face's temperature, the origin and some
    numbers.
    """

    function: Callable[[Array, Array, PyTree[Array]], Array] = eqx.field(static=True)
    numbers: PyTree[Varying]

    def loss(self, temperature: OnFace, origin: PerProblem) -> OnFace:
        return per_problem(self.function, origin)(temperature, origin, self.numbers)


class Changeover(NamedTuple):
    """This law goes from one law to another, as `share` goes from 0 to 1 in time or
    over the face.
    """

    before: "Law"
    after: "Law"
    share: Varying | OnFace

    def loss(self, temperature: OnFace, origin: PerProblem) -> OnFace:
        share = jnp.minimum(jnp.asarray(self.share), 1)
        before = self.before.loss(temperature, origin)
        return (1 - share) * before + share * self.after.loss(temperature, origin)


class Generation(NamedTuple):
    """This is a heat source.

    Its face is every node, and the area of each is the volume that is heated.
    """

    power: Varying | Table

    def loss(self, temperature: OnFace, origin: PerProblem) -> OnFace:
        if isinstance(self.power, Table):
            return -self.power.at(temperature + origin)
        return jnp.zeros_like(temperature) - jnp.asarray(self.power)


class Bath(NamedTuple):
    """This is a fluid whose temperature above the origin has been solved for."""

    h: PerProblem
    fluid: PerProblem

    def loss(self, temperature: OnFace, origin: PerProblem) -> OnFace:
        return self.h * (temperature - self.fluid)


Law = RobinCondition | Formula | Changeover | Generation | Bath


class Face(eqx.Module):
    """A face is a side of the grid that exchanges heat.

    Attributes:
        area: of each of its nodes.
        origin: the temperature from which those of the nodes are measured.
        tables: every function of the face's temperature in its law, which steps must resolve.
    """

    law: Law
    area: OnFace
    origin: PerProblem
    tables: tuple[Table, ...]
    side: Side = eqx.field(static=True)

    def during(self, time: PerProblem, step: PerProblem, last_step: PerProblem) -> "Face":
        """This face with numbers in place of its functions of time."""
        return during(self, time, step, last_step, self.origin.shape)

    def loss(self, temperature: OnFace) -> OnFace:
        """Find the rate at which heat leaves each node."""
        return self.area * self.law.loss(temperature, self.origin)

    def loss_and_slope(self, temperature: OnFace) -> tuple[OnFace, OnFace]:
        return jax.jvp(self.loss, (temperature,), (jnp.ones_like(temperature),))

    def summed(self, values: OnFace) -> PerProblem:
        return jnp.sum(values, axis=tuple(range(values.ndim - self.origin.ndim)))


def during(
    tree: Tree,
    time: PerProblem,
    step: PerProblem,
    last_step: PerProblem,
    shape: tuple[int, ...] | None = None,
) -> Tree:
    """Put numbers in place of a tree's functions of time, and spread them to any `shape`."""

    def evaluate(part: Varying) -> PerProblem:
        if isinstance(part, IntegratedSeries):
            value = per_problem(IntegratedSeries.during, time)(part, time, step, last_step)
        elif isinstance(part, Power):
            elapsed = part.age + (time + step)
            value = part.coefficient * jnp.maximum(elapsed, part.onset) ** part.exponent
        elif isinstance(part, Now):
            value = part.start + (time + step)
        else:
            return part
        return jnp.broadcast_to(value, shape or value.shape)

    return jax.tree.map(evaluate, tree, is_leaf=varies)


def series_in(tree: object) -> list[IntegratedSeries]:
    parts = jax.tree.leaves(tree, is_leaf=varies)
    return [part for part in parts if isinstance(part, IntegratedSeries)]


def reads_clock(tree: object) -> bool:
    return any(isinstance(part, Now) for part in jax.tree.leaves(tree, is_leaf=varies))


def varies(part: object) -> bool:
    return isinstance(part, IntegratedSeries | Power | Now)
