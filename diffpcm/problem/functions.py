"""These classes are quantities that vary with time, temperature or position."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from diffpcm.core.component import Component, as_number, components, number
from diffpcm.core.errors import InputError
from diffpcm.core.quantities import (
    COORDINATE,
    EXACT,
    FRACTION,
    INHERITED,
    INITIAL_TEMPERATURE,
    LOGGED_TIME,
    Quantity,
    magnitude,
    temperature,
)
from diffpcm.core.rules import FINITE, Rule
from diffpcm.core.tracing import Numeric, Scalar, Vector

PERIOD = magnitude("s", EXACT)
# A jump from one period to the next takes this share of the last interval.
CLOSING_SHARE = 1e-5


def table_rules(name: str, points: Vector, values: Vector, strict: bool = True) -> Iterator[Rule]:
    if np.ndim(points) != 1 or np.shape(points) != np.shape(values) or len(points) < 2:
        raise InputError(
            f"A table needs two or more {name} and as many values, "
            f"not shapes {np.shape(points)} and {np.shape(values)}."
        )
    rises = points[1:] > points[:-1] if strict else points[1:] >= points[:-1]
    yield Rule(name, points, rises, "increase from each entry to the next")


class TimeSeries(Component):
    """Linear between its points, and constant before the first and after the last.

    `times` are in seconds, on the same clock as `Problem.initial_time`.

    With a `period` in seconds, the series repeats at all times instead. It then runs straight from
    its last point to the first point of the next period.

    Example:
        >>> day = pcm.TimeSeries([0, 43_200], [283.0, 303.0], period=86_400)
        >>> float(day(86_400 + 64_800))
        293.0
    """

    rank: ClassVar[int] = 1
    times: Vector = number(LOGGED_TIME)
    values: Vector = number(INHERITED)
    period: Scalar | None = number(PERIOD, default=None)

    def rules(self) -> Iterator[Rule]:
        yield from table_rules("times", self.times, self.values)
        if self.period is not None:
            if np.ndim(self.period):
                raise InputError("The period of a TimeSeries is one number.")
            fits = self.times[-1] - self.times[0] <= self.period * (1 + CLOSING_SHARE)
            yield Rule("period", self.period, fits, "cover the times from the first to the last")

    def __call__(self, time: Numeric) -> Array:
        if self.period is None:
            return jnp.interp(as_number(time), self.times, self.values)
        return jnp.interp((as_number(time) - self.times[0]) % self.period, *one_period(self))


def periods_in(whole: Component | None) -> dict[str, Scalar]:
    """Find the period of each series that repeats, by the path of the series."""
    return {
        path: part.period
        for path, part in components(whole)
        if isinstance(part, TimeSeries) and part.period is not None
    }


def one_period(series: TimeSeries) -> tuple[Array, Array]:
    """Give the times since the first point, and the values, up to that of the next period.

    A jump between two periods becomes a very short ramp.
    """
    assert series.period is not None
    times = jnp.asarray(series.times - series.times[0])
    latest = series.period - CLOSING_SHARE * (series.period - times[-2])
    latest = jnp.minimum(latest, series.period * (1 - 2 * jnp.finfo(times.dtype).eps))
    times += lax.stop_gradient(jnp.minimum(times, latest) - times)
    return jnp.append(times, series.period), jnp.append(series.values, series.values[0])


class PowerLaw(Component):
    """coefficient × max(t, onset)^exponent, with t in seconds since the start.

    It stands for an h or a flux, as at the chill of a casting. `onset`, in s, keeps it finite at
    first.
    """

    coefficient: Scalar = number(INHERITED)
    exponent: Scalar = number(Quantity("", FINITE, EXACT, scale=0.3, bounds=(-3.0, 3.0)))
    onset: Scalar = number(magnitude("s", EXACT), default=1.0)

    def __call__(self, elapsed: Numeric) -> Array:
        return self.coefficient * jnp.maximum(as_number(elapsed), self.onset) ** self.exponent


class TemperatureTable(Component):
    """A function of temperature: linear between its points, constant beyond them.

    `temperatures` are in K, and must increase. It stands for a conductivity, a specific heat or an
    h, and its `values` have that unit.
    """

    rank: ClassVar[int] = 1
    temperatures: Vector = number(temperature())
    values: Vector = number(INHERITED)

    def rules(self) -> Iterator[Rule]:
        yield from table_rules("temperatures", self.temperatures, self.values)

    def __call__(self, temperature: Numeric) -> Array:
        return jnp.interp(temperature, self.temperatures, self.values)


class Profile(Component):
    """A starting state that varies with position, linear between its points.

    The temperature decides the phase. `liquid_fractions` settles it wherever the temperature
    is exactly the melting point.
    """

    rank: ClassVar[int] = 1
    positions: Vector = number(COORDINATE)
    temperatures: Vector = number(INITIAL_TEMPERATURE)
    liquid_fractions: Vector | None = number(FRACTION, default=None)

    def rules(self) -> Iterator[Rule]:
        yield from table_rules("positions", self.positions, self.temperatures)
        if self.liquid_fractions is not None:
            yield from table_rules("positions", self.positions, self.liquid_fractions)

    def __call__(self, position: Numeric) -> Array:
        return jnp.interp(position, self.positions, self.temperatures)


def at_temperature(quantity: Scalar | TemperatureTable, temperature: Numeric) -> Array:
    if isinstance(quantity, TemperatureTable):
        return quantity(temperature)
    return quantity + jnp.zeros_like(temperature)
