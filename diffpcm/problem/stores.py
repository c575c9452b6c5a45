"""This module sees a problem with a stream as a whole store: its passage, its fluid and what the
flow does there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from diffpcm.core.component import numbers_of
from diffpcm.core.extremes import max_of, min_of
from diffpcm.core.tracing import Flag, Numeric
from diffpcm.problem import start
from diffpcm.problem.correlations.fluids import Properties
from diffpcm.problem.domains import domain_of
from diffpcm.problem.problem import Problem, resumption_of, stream_of
from diffpcm.problem.surfaces.streams import Passage, Stream


class Store(NamedTuple):
    """This is a whole heat store.

    `extremes` are the fluid's lowest and highest temperature. `fluid` has its properties at
    `fluid_temperature`, which is half way between the extremes of the run's start.
    """

    stream: Stream
    passage: Passage
    fluid: Properties
    extremes: Array
    fluid_temperature: Array

    @property
    def largest_flow(self) -> Array:
        return max_of(jnp.abs(jnp.atleast_1d(numbers_of(self.stream.mass_flow))))

    def reynolds(self, flow: Numeric) -> Array:
        flux = jnp.abs(flow) / self.passage.section
        return flux * self.passage.diameter / self.fluid.viscosity + 1e-6

    def correlated_h(self, flow: Numeric) -> Array:
        nusselt = self.stream.nusselt(self.passage, self.reynolds(flow), self.fluid.prandtl)[0]
        return nusselt * self.fluid.conductivity / self.passage.diameter

    def pressure_drop(self, flow: Numeric) -> Array | None:
        """Find the pressure drop in Pa, by friction alone. It is None without a viscosity."""
        if not self.stream.has_viscosity:
            return None
        head = (flow / self.passage.section) ** 2 / (2 * self.fluid.density)
        diameters = self.passage.length / self.passage.diameter
        return self.stream.friction(self.reynolds(flow)) * diameters * head

    @property
    def in_range(self) -> Flag:
        """This tells whether the correlation and the fluid's properties hold.

        The correlation is judged at the largest flow.
        """
        covered = jnp.asarray(self.stream.covers(self.extremes))
        if self.stream.h is not None:
            return covered
        flow = self.largest_flow
        holds = self.stream.nusselt(self.passage, self.reynolds(flow), self.fluid.prandtl)[1]
        return covered & (holds | (flow == 0))


def store_of(problem: Problem) -> Store:
    stream = stream_of(problem)
    assert stream is not None
    first, resumption = start.initial_temperatures(problem), resumption_of(problem)
    if resumption:
        first = resumption.extremes
    elif stream.profile is not None:
        first = jnp.asarray(stream.profile.temperatures)
    seen = jnp.append(first, numbers_of(stream.inlet))
    extremes = jnp.stack([min_of(seen), max_of(seen)])
    middle = resumption.outset.fluid_temperature if resumption else extremes.mean()
    assert middle is not None
    passage = stream.passage(domain_of(problem).wetted_face)
    return Store(stream, passage, stream.properties(middle), extremes, middle)
