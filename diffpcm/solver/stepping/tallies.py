"""This module keeps the running peaks and sums of a march, from which metrics are made.

Within a step, a reading follows a parabola. Of the last two curvatures it takes the lesser, as the
minmod limiter does, so a smooth peak is found between the steps and a corner is not overshot.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffpcm.solver.nodes import PerProblem, positive, safe_ratio
from diffpcm.solver.system.system import Snapshot, System
from diffpcm.solver.system.thermometers import Thermometer

# The share of `steps` for every e-fold fall of a reading's distance from its limit, down to this
# share of its range.
TAPER, NEAR = 0.04, 0.02


class Watch(NamedTuple):
    """This is a reading to follow, and any `limit` on it. A store gives that of its worst slice."""

    reader: Thermometer
    limit: PerProblem | None = None

    def read(self, system: System, now: Snapshot, time: PerProblem) -> PerProblem:
        return system.most_of_slices(self.reader.read(system, now, time))


class Track(NamedTuple):
    """This is what is known of one reading so far.

    Attributes:
        value, slope, bend: the last reading, and its first and second divided differences.
        beyond: the time that it has spent above its limit.
    """

    value: PerProblem
    slope: PerProblem
    bend: PerProblem
    peak: PerProblem
    least: PerProblem
    beyond: PerProblem


class Tally(NamedTuple):
    """These are the tracks, and the heats that have come in and gone out through each face."""

    tracks: tuple[Track, ...]
    inflow: Float[Array, " faces *batch"]
    outflow: Float[Array, " faces *batch"]


def first_tally(watches: tuple[Watch, ...], system: System, first: Snapshot, lost: Array) -> Tally:
    zero = jnp.zeros((), lost.dtype)
    values = (watch.read(system, first, zero) for watch in watches)
    tracks = (Track(value, zero, zero, value, value, zero) for value in values)
    return Tally(tuple(tracks), lost, lost)


def followed(
    track: Track,
    value: PerProblem,
    limit: PerProblem | None,
    step: PerProblem,
    last_step: PerProblem,
) -> Track:
    """Take a track through a `step`, to a new `value`. A `last_step` of 0 is a start."""
    rise = value - track.value
    slope = rise / step
    bend = jnp.where(last_step > 0, (slope - track.slope) / (step + last_step), 0)
    lesser = jnp.where(jnp.abs(bend) < jnp.abs(track.bend), bend, track.bend)
    # At the share x of the step, the reading lies bulge × x (1 − x) above the chord.
    bulge = jnp.where(jnp.sign(bend) == jnp.sign(track.bend), -lesser * step**2, 0)
    top = track.value + safe_ratio((rise + bulge) ** 2, 4 * bulge)
    peak = jnp.where(bulge > jnp.abs(rise), top, value)
    above = 0.0 if limit is None else _share_above(track.value - limit, value - limit, bulge)
    return Track(
        value,
        slope,
        bend,
        jnp.where(peak > track.peak, peak, track.peak),
        jnp.where(value < track.least, value, track.least),
        track.beyond + step * above,
    )


def _share_above(first: PerProblem, last: PerProblem, bulge: PerProblem) -> PerProblem:
    """Find the share of a step in which a parabola between these two values lies above 0."""
    crosses = (first > 0) != (last > 0)
    rise = jnp.where(crosses, last - first, 1)
    share = jnp.where(crosses, -first / rise, 0)
    share -= jnp.clip(bulge / rise, -1, 1) * share * (1 - share)
    return jnp.where(first > 0, share, 0) + jnp.where(last > 0, 1 - share, 0)


def limit_by_tally(
    system: System, watches: tuple[Watch, ...], tally: Tally, step: PerProblem, steps: PerProblem
) -> PerProblem:
    """Taper the steps as a reading passes its limit, or the slope of that instant is rough."""
    for watch, track in zip(watches, tally.tracks, strict=True):
        if watch.limit is not None:
            near = NEAR * (
                track.peak - track.least + NEAR * system.pooled(system.temperature_scale)
            )
            rate = jnp.abs(track.slope) / (jnp.abs(track.value - watch.limit) + near)
            step /= jnp.hypot(1, step * rate * TAPER * steps)
    return step


def tallied(
    tally: Tally,
    watches: tuple[Watch, ...],
    values: list[PerProblem],
    lost: tuple[Array, Array],
    steps: tuple[PerProblem, PerProblem],
) -> Tally:
    """Add one step. `lost` and `steps` are those of this step, and of the one before it."""
    rows = zip(tally.tracks, values, watches, strict=True)
    tracks = (followed(track, value, watch.limit, *steps) for track, value, watch in rows)
    gone = lost[0] - lost[1]
    return Tally(tuple(tracks), tally.inflow + positive(-gone), tally.outflow + positive(gone))
