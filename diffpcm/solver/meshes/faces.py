"""This module turns each surface into a law of numbers."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from diffpcm.core.component import components
from diffpcm.core.extremes import max_of
from diffpcm.core.pytrees import is_integer_array
from diffpcm.core.tracing import Numeric
from diffpcm.problem.correlations.external import Correlation
from diffpcm.problem.functions import PowerLaw, TemperatureTable, TimeSeries
from diffpcm.problem.geometry.layer import HeatSource
from diffpcm.problem.surfaces.combined import Patch, Switch
from diffpcm.problem.surfaces.conditions import Convection, FixedTemperature, HeatFlux
from diffpcm.problem.surfaces.custom import reads_time
from diffpcm.problem.surfaces.streams import Stream
from diffpcm.problem.surfaces.surface import Setting, StatefulSurface, Surface, loss_of, rate_of
from diffpcm.solver.system.laws import (
    Changeover,
    Formula,
    Generation,
    Law,
    Now,
    Power,
    RobinCondition,
    Table,
    Varying,
)
from diffpcm.solver.system.series import IntegratedSeries, integrate_series
from diffpcm.solver.system.terms import LumpedState, Term

# A switch of the surface takes this share of the time before it.
SWITCH_SHARE = 1e-3
BASE = 2**16
# The numbers of a formula start with this many from its `Setting`.
SETTINGS = 3


class Clock(NamedTuple):
    """This tells when the problem starts, and the range of temperatures that a series is judged
    against.

    `age` is how long the surroundings have acted by then.
    """

    start: Numeric
    temperature_scale: Array
    age: Numeric = 0.0


@dataclasses.dataclass(frozen=True)
class _OnFloats:
    """This is a surface's `loss`, or the `rate` of its state, as a function of floats alone.

    `integers` has the type of each leaf that is an array of indices or flags, and otherwise None.
    """

    structure: PyTreeDef
    integers: tuple[np.dtype | None, ...]
    evaluate: Callable[..., Array]

    def __call__(self, temperature: Array, origin: Array, numbers: list[Array]) -> Array:
        diameter, stiff_h, time, *leaves = numbers
        leaves = [
            leaf if dtype is None else _as_integers(leaf, dtype)
            for leaf, dtype in zip(leaves, self.integers, strict=True)
        ]
        surface = jax.tree.unflatten(self.structure, leaves)
        at_point = partial(self.evaluate, surface, setting=Setting(origin, diameter, stiff_h, time))
        for _ in range(temperature.ndim):
            at_point = jax.vmap(at_point)  # type: ignore[assignment]
        return at_point(temperature)


def _as_floats(integers: Array) -> Array:
    """Encode integers as floats.

    A march takes only floats. Two digits in a large base keep each integer exact in float32.
    """
    wide = integers if integers.dtype.itemsize >= 4 else integers.astype(jnp.int32)
    return jnp.stack(jnp.divmod(wide, BASE))


def _as_integers(digits: Array, dtype: np.dtype) -> Array:
    high, low = digits.astype(dtype if dtype.itemsize >= 4 else jnp.int32)
    return (high * BASE + low).astype(dtype)


def law_of(surface: Surface, setting: Setting, clock: Clock, shares: Mapping[int, Array]) -> Law:
    """Turn a surface into a law.

    The usual surfaces are all one `RobinCondition`. A subclass keeps its own `loss`.

    `shares` has each patch's share of the nodes of its face, by its `id`.
    """
    if isinstance(surface, Switch):
        laws = (law_of(stage, setting, clock, shares) for stage in (surface.before, surface.after))
        return Changeover(next(laws), next(laws), _ramp(surface, clock))
    if isinstance(surface, Patch):
        laws = (law_of(part, setting, clock, shares) for part in (surface.rest, surface.surface))
        return Changeover(next(laws), next(laws), shares.get(id(surface), jnp.zeros(())))
    zero = jnp.zeros_like(clock.temperature_scale)

    def numbers(name: str) -> Varying:
        value = getattr(surface, name)
        return zero if value is None else as_numbers(value, surface.units.get(name), clock)

    if isinstance(surface, Stream):
        # The stream multiplies this h by any correlation's, and takes the ambient as its inlet.
        h = zero + 1 if surface.h is None else numbers("h")
        return RobinCondition(h, zero, numbers("inlet"), zero, None, zero)
    if type(surface) is FixedTemperature:
        return RobinCondition(
            zero + setting.stiff_h, zero, numbers("temperature"), zero, None, zero
        )
    if type(surface) is HeatFlux:
        return RobinCondition(zero, zero, zero + setting.origin, zero, None, numbers("flux"))
    if type(surface) is Convection and not isinstance(surface.h, Correlation):
        is_apart = surface.emissivity is not None and surface.radiant_temperature is not None
        return RobinCondition(
            _table(surface.h) if isinstance(surface.h, TemperatureTable) else numbers("h"),
            jnp.asarray(numbers("contact")),
            numbers("ambient"),
            jnp.asarray(numbers("emissivity")),
            numbers("radiant_temperature") if is_apart else None,
            numbers("flux"),
        )
    return _formula_of(surface, setting, clock)


def _on_floats(surface: Surface, evaluate: Callable[..., Array]) -> _OnFloats:
    parts, structure = jax.tree.flatten(surface, is_leaf=_depends_on_time)
    integers = tuple(part.dtype if is_integer_array(part) else None for part in parts)
    return _OnFloats(structure, integers, evaluate)


def _leaves_by_field(surface: Surface) -> list[tuple[str, Any]]:
    leaves = jax.tree.leaves_with_path(surface, is_leaf=_depends_on_time)
    return [(path[0].name, leaf) for path, leaf in leaves]


def _formula_of(surface: Surface, setting: Setting, clock: Clock) -> Formula:
    zero = jnp.zeros_like(clock.temperature_scale)
    leaves = [
        _as_floats(leaf)
        if is_integer_array(leaf)
        else as_numbers(leaf, surface.units.get(name), clock)
        for name, leaf in _leaves_by_field(surface)
    ]
    time = Now(zero + clock.start) if reads_time(surface) else zero
    known = zero + setting.diameter, zero + setting.stiff_h, time
    return Formula(_on_floats(surface, loss_of), [*known, *leaves])


def terms_of(surfaces: Sequence[Surface]) -> tuple[Term, ...]:
    """Make a term for each of the faces' surfaces that has a state."""
    terms = []
    for face, surface in enumerate(surfaces):
        if isinstance(surface, StatefulSurface):
            names = [name for name, _ in _leaves_by_field(surface)]
            slot = SETTINGS + names.index(surface.state_field)
            terms.append(LumpedState(face, slot, _on_floats(surface, rate_of)))
    return tuple(terms)


def generation_of(source: HeatSource, clock: Clock) -> Generation:
    if isinstance(source, TemperatureTable):
        return Generation(_table(source))
    return Generation(as_numbers(source, "W/m³", clock))


def tables_of(surface: Surface | HeatSource) -> tuple[Table, ...]:
    parts = (part for _, part in components(surface))
    return tuple(_table(part) for part in parts if isinstance(part, TemperatureTable))


def _table(table: TemperatureTable) -> Table:
    return Table(jnp.asarray(table.temperatures), jnp.asarray(table.values))


def _depends_on_time(part: object) -> bool:
    return isinstance(part, TimeSeries | PowerLaw)


def as_numbers(value: Numeric | TimeSeries | PowerLaw, unit: str | None, clock: Clock) -> Varying:
    if isinstance(value, PowerLaw):
        return Power(*map(jnp.asarray, (value.coefficient, value.exponent, value.onset, clock.age)))
    if not isinstance(value, TimeSeries):
        return jnp.asarray(value)
    scale = clock.temperature_scale if unit == "K" else max_of(jnp.abs(value.values)) + 1e-6
    return integrate_series(value, clock.start, scale, signed=unit != Convection.units["h"])


def _ramp(switch: Switch, clock: Clock) -> IntegratedSeries:
    """Make a short ramp, which the steps resolve like any series, and whose time has a
    derivative.
    """
    since, dtype = switch.time - clock.start, clock.temperature_scale.dtype
    width = SWITCH_SHARE * jnp.abs(since) + 1e-9
    ramp = TimeSeries(since + width * jnp.array([-0.5, 0.5], dtype), jnp.arange(2, dtype=dtype))
    return integrate_series(ramp, 0.0, 4.0, signed=False)
