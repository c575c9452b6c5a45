"""A metric of a history is one number that sums it up, such as its peak temperature."""

import abc
import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpcm.core.component import Component, as_number, number
from diffpcm.core.errors import InputError
from diffpcm.core.paths import choices
from diffpcm.core.quantities import COORDINATE, temperature
from diffpcm.core.rules import Rule
from diffpcm.core.tracing import Scalar
from diffpcm.problem.domains import domain_of
from diffpcm.problem.parts import as_point, check_part, check_position, part_rules
from diffpcm.problem.problem import Problem
from diffpcm.solver.meshes.parts import PartsOnMesh
from diffpcm.solver.stepping.tallies import Track, Watch
from diffpcm.solver.system.parts import ABSENT

# A small metric is judged against this share of what it could have been.
LEAST_SIZE = 0.1


class Totals(NamedTuple):
    """This is what the metrics of one march are read from.

    Attributes:
        heat_in, heat_out: J, through each face by name.
        origin, span: the temperature from which readings count, and the range in play, in K.
    """

    heat_in: dict[str, Array]
    heat_out: dict[str, Array]
    duration: Array
    origin: Array
    span: Array


class HistoryMetric(Component):
    """This is the base of the metrics of a history. `kind` is the name that stands for one."""

    kind: ClassVar[str]

    @abc.abstractmethod
    def check_against(self, problem: Problem) -> None:
        """Raise if the problem lacks what this metric is of."""

    def rules_for(self, problem: Problem) -> Iterator[Rule]:
        yield from ()

    def watch(self, parts: PartsOnMesh) -> Watch | None:
        """Make the reading that the march must follow, if there is one."""
        return None

    @abc.abstractmethod
    def read(self, track: Track | None, totals: Totals) -> tuple[Array, Array]:
        """Give the value, and the size against which its error is judged."""

    @abc.abstractmethod
    def _details(self) -> list[str | None]: ...


def name_of(metric: HistoryMetric) -> str:
    details = ", ".join(filter(None, metric._details()))
    return f"{metric.kind}({details})" if details else metric.kind


class _OfTemperature(HistoryMetric):
    """This is the base of the metrics of a part's hottest or coldest point, or of one position."""

    sign: ClassVar[int]
    _: KW_ONLY
    of: str | None = eqx.field(default=None, static=True)
    position: Scalar | tuple[Scalar, ...] | None = number(
        COORDINATE, default=None, converter=as_point
    )

    def rules(self) -> Iterator[Rule]:
        if self.of is not None and self.position is not None:
            raise InputError(f"Give {self.kind} a part in of, or a position, but not both.")
        yield from ()

    def check_against(self, problem: Problem) -> None:
        check_part(problem, f"{self.kind}.of", self.of)
        if self.position is not None:
            check_position(problem, f"{self.kind}.position", self.position)

    def rules_for(self, problem: Problem) -> Iterator[Rule]:
        yield from part_rules(problem, self.of)
        if self.position is not None:
            yield domain_of(problem).contains(f"{self.kind}.position", as_number(self.position))

    def watch(self, parts: PartsOnMesh) -> Watch:
        if self.position is None:
            return Watch(parts.extreme(self.of, self.sign))
        at = parts.at_position(jnp.asarray(self.position))
        return Watch(dataclasses.replace(at, sign=self.sign * at.sign))

    def _details(self) -> list[str | None]:
        if self.position is None:
            return [self.of]
        return ["at " + " | ".join(f"{x:g}" for x in np.ravel(as_number(self.position)))]


class Extreme(_OfTemperature):
    """This is the base of the metrics that are temperatures."""

    def read(self, track: Track | None, totals: Totals) -> tuple[Array, Array]:
        assert track is not None
        swing = jnp.maximum(track.peak - track.least, LEAST_SIZE * totals.span)
        # A part that several others cover between them has no reading.
        return jnp.where(
            track.peak > ABSENT, totals.origin + self.sign * track.peak, jnp.nan
        ), swing


class PeakTemperature(Extreme):
    """The highest temperature of the whole history, in K.

    Attributes:
        of: the path of a part, as for `Hottest`. By default it is the whole body.
        position: one position to watch instead, as for `simulate`.
    """

    kind: ClassVar[str] = "peak_temperature"
    sign: ClassVar[int] = 1


class LowestTemperature(Extreme):
    """The lowest temperature of the whole history, in K. It takes what `PeakTemperature` takes."""

    kind: ClassVar[str] = "lowest_temperature"
    sign: ClassVar[int] = -1


class _TimeBeyond(_OfTemperature):
    limit: Scalar = number(temperature())

    def watch(self, parts: PartsOnMesh) -> Watch:
        limit = self.sign * (self.limit - parts.discrete.origin)
        return super().watch(parts)._replace(limit=limit)

    def read(self, track: Track | None, totals: Totals) -> tuple[Array, Array]:
        assert track is not None
        return track.beyond, jnp.maximum(track.beyond, LEAST_SIZE * totals.duration)

    def _details(self) -> list[str | None]:
        return [f"{self.limit:g} K", *super()._details()]


class TimeAbove(_TimeBeyond):
    """The seconds for which the hottest point lies above `limit` kelvin.

    It takes `of` or a `position`, as `PeakTemperature` does.
    """

    kind: ClassVar[str] = "time_above"
    sign: ClassVar[int] = 1


class TimeBelow(_TimeBeyond):
    """The seconds for which the coldest point lies below `limit` kelvin.

    It takes `of` or a `position`, as `PeakTemperature` does.
    """

    kind: ClassVar[str] = "time_below"
    sign: ClassVar[int] = -1


class _Heat(HistoryMetric):
    face: str | None = eqx.field(default=None, static=True)

    def check_against(self, problem: Problem) -> None:
        if self.face not in (None, *(faces := domain_of(problem).faces)):
            raise InputError(
                f"{self.kind}.face is {self.face!r}, but heat passes only through the faces "
                f"{choices(faces) or 'that have a surface'}."
            )

    def read(self, track: Track | None, totals: Totals) -> tuple[Array, Array]:
        def through(heats: dict[str, Array]) -> Array:
            chosen = heats.values() if self.face is None else [heats[self.face]]
            return sum(chosen, 0 * totals.duration)

        value, both = getattr(totals, self.kind), (totals.heat_in, totals.heat_out)
        return through(value), jnp.maximum(through(value), LEAST_SIZE * sum(map(through, both)))

    def _details(self) -> list[str | None]:
        return [self.face]


class HeatIn(_Heat):
    """The joules that enter through a `face`, such as "inner", or by default through them all.

    What leaves at other times is not subtracted. An endless shape counts per metre, a slab per m²,
    and a finned cell per pitch. A slab with no `inner_surface` has two outer faces.
    """

    kind: ClassVar[str] = "heat_in"


class HeatOut(_Heat):
    """The joules that leave through a `face`, counted as for `HeatIn`."""

    kind: ClassVar[str] = "heat_out"


KINDS: dict[str, type[HistoryMetric]] = {
    kind.kind: kind  # type: ignore[type-abstract]
    for kind in (PeakTemperature, LowestTemperature, HeatIn, HeatOut, TimeAbove, TimeBelow)
}
Named = str | HistoryMetric


def as_metric(given: object) -> HistoryMetric:
    """Take a metric as it is, or make the one that a name stands for."""
    if isinstance(given, HistoryMetric):
        return given
    if not isinstance(given, str) or given not in KINDS:
        raise InputError(f"There is no metric {given!r} of a history. There are {choices(KINDS)}.")
    if issubclass(kind := KINDS[given], _TimeBeyond):
        raise InputError(
            f"{given} needs its limit: {kind.__name__}(281.15) in Python, and in a case file "
            f'{{ metric = "{given}", limit = "8 degC" }}.'
        )
    return kind()


def as_metrics(given: Named | Sequence[Named]) -> tuple[HistoryMetric, ...]:
    return tuple(map(as_metric, given if isinstance(given, list | tuple) else [given]))
