"""This module holds a time series as the solver reads it: averaged over each step, and never
stepped over.
"""

from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffpcm.backend.devices import on_cpu
from diffpcm.core.extremes import min_of
from diffpcm.core.tracing import Numeric, Vector
from diffpcm.problem.functions import TimeSeries, one_period
from diffpcm.solver.nodes import safe_ratio

Points = Float[Array, " points"]

# A jump between samples below this share of the scale is taken for noise, unless it lasts.
NOISE = 0.01
# An onset is where a series starts to change this many times faster than just before.
ONSET_RATIO = 16.0
# The steps treat it as a change of this share of the scale, however small it is.
ONSET_VARIATION = 0.5
# An onset is judged by up to this many rows on either side, within this share of the whole span.
ROWS_BEFORE, ROWS_AFTER = 3, 8
NEARBY = 0.01


class IntegratedSeries(eqx.Module):
    """This is a series with its running integral.

    Times count from the start, and values from `offset`.

    Attributes:
        remainder: what rounding has taken from the `integral`, as in compensated summation.
        variation: the running sum of the changes that steps must resolve, in units of the scale.
        quickest: the time in which the series would change by its whole scale, at its steepest.
        repeats: the points are those of one period, within which the march starts.
    """

    times: Points
    values: Points
    integral: Points
    remainder: Points
    quickest: Float[Array, ""]
    offset: Float[Array, ""]
    variation: Points
    signed: bool = eqx.field(static=True)
    repeats: bool = eqx.field(static=True, default=False)

    @property
    def duration(self) -> Array:
        return self.times[-1] - self.times[0]

    def _wrapped(self, time: Array) -> tuple[Array, Array | int]:
        """Give the same instant of the first period, and the number of periods between the two."""
        if not self.repeats:
            return time, 0
        periods = jnp.floor(lax.stop_gradient((time - self.times[0]) / self.duration))
        return time - periods * self.duration, periods

    def mean(self, begin: Array, end: Array) -> Array:
        last = len(self.times) - 1
        (begin, periods_before), (end, periods_after) = map(self._wrapped, (begin, end))
        first, second = _after(self.times, jnp.stack([begin, end]))
        at_begin, at_end = (
            _interpolate(self.times, self.values, *place)
            for place in ((begin, first), (end, second))
        )
        after, before = jnp.minimum(first, last), jnp.maximum(second - 1, 0)
        whole_rows = self.integral[before] - self.integral[after]
        remainder = self.remainder[before] - self.remainder[after]
        head, tail = self.times[after] - begin, end - self.times[before]
        same, length = first == second, end - begin
        if self.repeats:
            periods = periods_after - periods_before
            whole_rows += periods * self.integral[-1]
            remainder += periods * self.remainder[-1]
            # From the same pieces as the area, since wrapping has rounded the two ends.
            length = self.times[before] - self.times[after] + periods * self.duration + head + tail
            same = (same & (periods == 0)) | (length <= 0)
        # Summed in three pieces, so that a short step late in a long log keeps its digits.
        area = (
            head * (at_begin + self.values[after]) / 2
            + (whole_rows + remainder)
            + tail * (at_end + self.values[before]) / 2
        )
        return jnp.where(same, (at_begin + at_end) / 2, area / jnp.where(same, 1, length))

    def during(self, time: Array, step: Array, last_step: Array) -> Array:
        """Find the value that makes BDF2 integrate the series exactly, whatever its sampling."""
        now, before = self.mean(time, time + step), self.mean(time - last_step, time)
        lean = jnp.where(last_step > 0, step / (step + last_step), 0)
        value = self.offset + now + lean * (now - before)
        # Only the extrapolation or rounding can lie below zero, so a value of zero keeps its slope.
        return value if self.signed else value - lax.stop_gradient(jnp.minimum(value, 0))

    def longest_step(self, time: Array, share: float) -> Array:
        """Find how long it takes the series to vary by `share` of its scale.

        Only the times of the series give the end of that span a derivative. Steps that close in on
        a jump therefore move with it, and forget how they were shifted before.
        """
        time = self._wrapped(time)[0]
        times, now = lax.stop_gradient((self.times, time))
        variation, share = lax.stop_gradient((self.variation, share))
        target = _interpolate(times, variation, now, _after(times, now)) + share
        if self.repeats:
            periods, target = jnp.divmod(target, variation[-1])
            reached = _interpolate(variation, self.times, target, _after(variation, target))
            return jnp.maximum(reached - time + periods * self.duration, 0)
        overrun = jnp.maximum(target - variation[-1], 0) / share
        reached = _interpolate(variation, self.times, target, _after(variation, target))
        beyond = overrun * 4 * (jnp.abs(now) + times[-1] - times[0])
        return jnp.maximum(reached - time, 0) + beyond


def _after(times: Points, time: Array) -> Array:
    """Find the index of the first point after a time.

    A GPU would launch each halving of a loop from the host.
    """
    return jnp.searchsorted(
        times, time, side="right", method="scan" if on_cpu() else "scan_unrolled"
    )


def _interpolate(times: Points, values: Points, time: Array, index: Array) -> Array:
    right = jnp.clip(index, 1, len(times) - 1)
    share = safe_ratio(time - times[right - 1], times[right] - times[right - 1])
    share = jnp.where(index == 0, 0, jnp.where(index == len(times), 1, share))
    return values[right - 1] + share * (values[right] - values[right - 1])


def integrate_series(
    series: TimeSeries, start: Numeric, scale: Numeric, signed: bool
) -> IntegratedSeries:
    repeats = series.period is not None
    if repeats:
        times, values = one_period(series)
        lengths = jnp.diff(times)
        times -= (start - series.times[0]) % times[-1]
    else:
        times, values = jnp.asarray(series.times - start), jnp.asarray(series.values)
        lengths = jnp.diff(times)
    offset = values[0]
    values -= offset
    areas = lengths * (values[1:] + values[:-1]) / 2
    integral = _running_sum(areas)
    remainder = _running_sum(lax.stop_gradient(areas - jnp.diff(integral)))

    clock, lengths, *scaled = lax.stop_gradient((times, lengths, values / scale, offset / scale))
    load, sudden = (_loads_of_a_period if repeats else _loads)(clock, *scaled)
    idle = 0.25 * lengths / (clock[-1] - clock[0])
    quickest = min_of(lengths / (load + idle + 1e-12))
    variation = _running_sum(jnp.maximum(load, ONSET_VARIATION * sudden) + idle)
    arrays = times, values, integral, remainder, quickest, offset, variation
    return IntegratedSeries(*arrays, signed, repeats)


def _loads(times: Points, values: Points, offset: Array) -> tuple[Array, Array]:
    return changes(values), onsets(times, values, offset)


def _loads_of_a_period(times: Points, values: Points, offset: Array) -> tuple[Array, Array]:
    """Find the changes and the onsets of one period, as the middle one of three."""
    count, period = len(times) - 1, times[-1] - times[0]
    times = jnp.concatenate([times[:-1] + (2 + turn) * period for turn in range(3)])
    load, sudden = _loads(times, jnp.tile(values[:-1], 3), offset)
    # The ramp between two periods may be very short, so it takes none of its neighbours' load.
    closing = jnp.minimum(load[2 * count - 1], jnp.abs(values[-1] - values[-2]))
    load = jnp.append(load[count : 2 * count - 1], closing)
    return load, jnp.nan_to_num(sudden[count : 2 * count])


def _running_sum(terms: Array) -> Points:
    return jnp.cumsum(jnp.pad(terms, (1, 0)))


def changes(values: Vector, xp: ModuleType = jnp) -> Float[Array, " points-1"]:
    """Find how much a series changes over each interval, without its noise.

    Running means over 1, 8, 64 ... samples show ever slower changes, above ever less noise.
    """

    def padded(values: Vector, by: int) -> Points:
        return xp.concatenate([xp.full(by, values[0]), values, xp.full(by, values[-1])])

    def above(jumps: Array, noise: float) -> Array:
        return xp.abs(jumps) * jumps**2 / (jumps**2 + noise**2)

    load, block = above(xp.diff(values), NOISE), 1
    while 16 * block < len(values):
        for by in (block, 2 * block, 4 * block):
            wider = padded(values, -(-by // 2))
            values = (wider[: len(values)] + wider[by : by + len(values)]) / 2
        block *= 8
        ends = padded(values, block)
        jumps = ends[2 * block + 1 :] - ends[: -2 * block - 1]
        load = xp.maximum(load, above(jumps, NOISE / block**0.5) / (2 * block + 1))
    return load


def onsets(
    times: Vector, values: Vector, offset: Numeric, xp: ModuleType = jnp
) -> Float[Array, " points-1"]:
    """Give for each interval 1 if the series starts to change there after a rest, and otherwise 0.

    Steps grow long during a rest, and one of them would carry such a change back in time. Its size
    is no guide, since a small flow or flux can do much. The result fades from 0 to 1 as a change
    emerges, which keeps the solution continuous. `values` and `offset` are in units of the scale.
    """
    count, lengths, jumps = len(times) - 1, xp.diff(times), xp.diff(values)
    slopes, nearby = xp.abs(jumps) / lengths, NEARBY * (times[-1] - times[0])

    def rows_back(rows: Vector, by: int) -> Points:
        return xp.concatenate([xp.zeros_like(rows, shape=by), rows])[:count]

    def rows_on(rows: Vector, by: int) -> Points:
        return xp.concatenate([rows, xp.full(by, rows[-1])])[by : by + count]

    def fade(ratio: Array) -> Array:
        return xp.clip(ratio - 1, 0, 1)

    earlier, ago = rows_back(slopes, 1), 0 * lengths
    window = xp.minimum((ROWS_BEFORE - 0.5) * lengths, nearby)
    for by in range(2, ROWS_BEFORE + 1):
        ago = ago + rows_back(lengths, by - 1)
        earlier = xp.maximum(earlier, xp.where(ago < window, rows_back(slopes, by), 0))

    lasting, window = xp.abs(jumps), xp.minimum((ROWS_AFTER + 0.5) * lengths, nearby)
    for by in range(2, ROWS_AFTER + 1):
        departure = xp.sign(jumps) * (rows_on(values, by) - values[:-1])
        is_soon = rows_on(times, by) - times[:-1] < window
        lasting = xp.where(is_soon, xp.minimum(lasting, departure), lasting)

    # A change that lasts is judged by the level of the series there, which may be near zero.
    level = xp.minimum(xp.abs(values[:-1] + offset) + 1e-3, 1)
    is_real = fade(xp.maximum(xp.abs(jumps), lasting / level) / NOISE)
    is_sudden = fade(slopes / (ONSET_RATIO * earlier + 1e-6 * slopes + 1e-30))
    # At the start, the steps are short anyway.
    return is_real * is_sudden * xp.clip(times[:-1] / lengths, 0, 1)
