"""What happens at a face of the body."""

import abc
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffpcm.problem.component import (
    Component,
    InputError,
    Numeric,
    Rule,
    Scalar,
    children,
    converted,
    expect,
    finite,
    fraction,
    is_ours,
    kelvin,
    non_negative,
    number,
    numbers_of,
    required,
)
from diffpcm.problem.correlations import Correlation
from diffpcm.problem.functions import PowerLaw, TemperatureTable, TimeSeries
from diffpcm.problem.outlines import pairs
from diffpcm.problem.pytrees import with_array_leaves

STEFAN_BOLTZMANN = 5.670374419e-8


class Setting(NamedTuple):
    """A setting is what the `loss` of a surface is told, beside the temperature of the face.

    Attributes:
        origin: K. Temperatures are measured from it, so that float32 keeps small differences.
        diameter: m, of the face; the length that a correlation takes by default.
        stiff_h: an h in W/(m² K) that is large enough to hold the face at a temperature.
        time: s, on the clock of `Problem.initial_time`.

    Example:
        >>> setting = pcm.Setting(origin=273.15, diameter=0.04, stiff_h=1e6, time=0.0)
        >>> round(float(pcm.Convection(10, 263.15).loss(5.0, setting)))
        150
    """

    origin: Numeric
    diameter: Numeric
    stiff_h: Numeric
    time: Numeric = 0.0


class Surface(Component):
    """The base of every condition at a face. Subclass it for one of your own.

    Declare its numbers as fields, give their `units`, and write `loss`. Each field then has a
    path, and can be differentiated, fitted and swept. It may also be a `TimeSeries`, or any pytree,
    such as an array or an Equinox network.

    Attributes:
        units: the SI unit of each field, such as "K", "W/m²" or "W/(m² K)".

    Example:
        >>> class Heater(pcm.Surface):
        ...     units = {"power": "W/m²"}
        ...     power: float
        ...
        ...     def loss(self, temperature, setting):
        ...         return -self.power
    """

    usual_path: ClassVar[str] = "surface"
    units: ClassVar[Mapping[str, str]] = {}

    def __check_init__(self) -> None:
        if not is_ours(type(self)):
            for name, value in children(self):
                held = with_array_leaves(value, f"{type(self).__name__}.{name}")
                object.__setattr__(self, name, held)

    @abc.abstractmethod
    def loss(self, temperature: Array, setting: Setting) -> Array:
        """The heat that leaves the face, in W/m², written with `jax.numpy`.

        It is called for one point of the face, which is at `setting.origin + temperature` kelvin.
        Any series is a number by then, and `setting.time` is the time in seconds.
        """

    def surroundings(self) -> list[Numeric]:
        """The temperatures, in K, that the face is drawn towards."""
        return []

    @property
    def is_passive(self) -> bool:
        """Whether the face can only bring the body towards its `surroundings`."""
        return False

    @property
    def stages(self) -> tuple["Surface", ...]:
        """The plain conditions that the face goes through."""
        return (self,)

    def at(self, time: Numeric, start: Numeric) -> "Surface":
        """This surface with its functions of time evaluated."""

        def evaluate(part: object) -> object:
            if isinstance(part, PowerLaw):
                return part(time - start)
            return part(time) if isinstance(part, TimeSeries) else part

        return jax.tree.map(evaluate, self, is_leaf=lambda x: isinstance(x, TimeSeries | PowerLaw))


class Convection(Surface):
    """Heat loss (h + contact)(T − ambient) + emissivity σ (T⁴ − radiant_temperature⁴) − flux.

    Attributes:
        h: W/(m² K): a number, a `TimeSeries`, a `PowerLaw` in time, a `TemperatureTable` of the
            surface temperature, `FreeConvection` or `ForcedConvection`.
        ambient: K, a number or a `TimeSeries`.
        emissivity: for radiation; `radiant_temperature` defaults to the ambient.
        contact: a conductance in parallel with h, such as a shelf that the body stands on.
            A resistance in series belongs in a `Wall`.
        flux: W/m² absorbed at the face, such as sunshine: a number or a function of time.
    """

    units: ClassVar[Mapping[str, str]] = {
        "h": "W/(m² K)",
        "ambient": "K",
        "radiant_temperature": "K",
        "contact": "W/(m² K)",
        "flux": "W/m²",
    }
    h: Scalar | TimeSeries | PowerLaw | TemperatureTable | Correlation = number()
    ambient: Scalar | TimeSeries = number()
    emissivity: Scalar | None = number(default=None)
    radiant_temperature: Scalar | TimeSeries | None = number(default=None)
    contact: Scalar | None = number(default=None)
    flux: Scalar | TimeSeries | PowerLaw | None = number(default=None)

    def rules(self) -> Iterator[Rule]:
        expect("surface.flux", self.flux, TimeSeries, PowerLaw, type(None))
        yield from finite("flux", self.flux)
        expect("surface.h", self.h, TimeSeries, PowerLaw, TemperatureTable, Correlation)
        expect("surface.ambient", self.ambient, TimeSeries)
        expect("surface.radiant_temperature", self.radiant_temperature, TimeSeries, type(None))
        expect("surface.emissivity", self.emissivity, type(None))
        expect("surface.contact", self.contact, type(None))
        yield from non_negative("h", self.h)
        yield from kelvin("ambient", self.ambient)
        yield from fraction("emissivity", self.emissivity)
        yield from kelvin("radiant_temperature", self.radiant_temperature)
        yield from non_negative("contact", self.contact)

    def convective_h(self, temperature: Numeric, diameter: Numeric) -> Numeric:
        """h and contact together, at a surface temperature in K."""
        h: Any = self.h
        if isinstance(h, TemperatureTable):
            h = h(temperature)
        elif isinstance(h, Correlation):
            h = h(temperature, numbers_of(self.ambient), diameter)
        return h if self.contact is None else h + self.contact

    def radiative_h(self, temperature: Numeric) -> Numeric:
        """The factor that turns a temperature difference into the difference of fourth powers."""
        if self.emissivity is None:
            return 0.0
        far = self._radiant
        return self.emissivity * STEFAN_BOLTZMANN * (temperature**2 + far**2) * (temperature + far)

    @property
    def _radiant(self) -> Any:
        return self.ambient if self.radiant_temperature is None else self.radiant_temperature

    def loss(self, temperature: Array, setting: Setting) -> Array:
        absolute = temperature + setting.origin
        h = self.convective_h(absolute, setting.diameter)
        loss = h * (temperature - (numbers_of(self.ambient) - setting.origin))
        if self.emissivity is not None:
            loss += self.radiative_h(absolute) * (temperature - (self._radiant - setting.origin))
        return loss if self.flux is None else loss - numbers_of(self.flux)

    def surroundings(self) -> list[Numeric]:
        if self.emissivity is None or self.radiant_temperature is None:
            return [numbers_of(self.ambient)]
        return [numbers_of(self.ambient), numbers_of(self.radiant_temperature)]

    @property
    def is_passive(self) -> bool:
        return self.flux is None and type(self).loss is Convection.loss


class FixedTemperature(Surface):
    """A face held at `temperature`, a number or a `TimeSeries` in K.

    The flux is unbounded at the first instant, so very early fluxes depend on the grid.
    """

    units: ClassVar[Mapping[str, str]] = {"temperature": "K"}
    temperature: Scalar | TimeSeries = number()

    def rules(self) -> Iterator[Rule]:
        expect("surface.temperature", self.temperature, TimeSeries)
        yield from kelvin("temperature", self.temperature)

    def loss(self, temperature: Array, setting: Setting) -> Array:
        return setting.stiff_h * (temperature - (numbers_of(self.temperature) - setting.origin))

    def surroundings(self) -> list[Numeric]:
        return [numbers_of(self.temperature)]

    @property
    def is_passive(self) -> bool:
        return type(self).loss is FixedTemperature.loss


class HeatFlux(Surface):
    """`flux` W/m² entering the body (negative to cool it): a number or a function of time.

    The sign is opposite to that of `Solution.surface_flux`, which counts heat that leaves.
    """

    units: ClassVar[Mapping[str, str]] = {"flux": "W/m²"}
    flux: Scalar | TimeSeries | PowerLaw = number()

    def rules(self) -> Iterator[Rule]:
        expect("surface.flux", self.flux, TimeSeries, PowerLaw)
        yield from finite("flux", self.flux)

    def loss(self, temperature: Array, setting: Setting) -> Array:
        flux: Any = self.flux
        return jnp.zeros_like(temperature) - flux


class Insulated(Surface):
    """A face that no heat crosses."""

    def loss(self, temperature: Array, setting: Setting) -> Array:
        return jnp.zeros_like(temperature)

    @property
    def is_passive(self) -> bool:
        return True


class Switch(Surface):
    """One condition `before` a `time` and another `after` it, as when a part goes into a bath.

    The time is in seconds on the clock of `Problem.initial_time`, and may be fitted. The paths are
    `surface.before.h`, `surface.after.ambient`, `surface.time` and so on.
    """

    units: ClassVar[Mapping[str, str]] = {"time": "s"}
    before: Surface
    after: Surface
    time: Scalar = number()

    def rules(self) -> Iterator[Rule]:
        expect("surface.before", self.before, Surface, number_allowed=False)
        expect("surface.after", self.after, Surface, number_allowed=False)
        expect("surface.time", self.time)
        yield from finite("time", self.time)

    def loss(self, temperature: Array, setting: Setting) -> Array:
        raise TypeError("A Switch has a loss only at a given time; call at() first.")

    def surroundings(self) -> list[Numeric]:
        return self.before.surroundings() + self.after.surroundings()

    @property
    def stages(self) -> tuple[Surface, ...]:
        return self.before.stages + self.after.stages

    def at(self, time: Numeric, start: Numeric) -> Surface:
        share = jnp.where(time >= self.time, 1.0, 0.0)
        return Blend(self.before.at(time, start), self.after.at(time, start), share)


def _spans(box: Iterable[Any]) -> tuple[tuple[Scalar, ...], ...]:
    """One (low, high) may stand alone."""
    is_bare = isinstance(box, tuple | list) and not any(
        isinstance(own, tuple | list) for own in box
    )
    return pairs([box] if is_bare and jnp.ndim(next(iter(box), 0)) == 0 else box)


class Patch(Surface):
    """One `surface` on part of a body's face, and another on the `rest`. It goes into `Faces`.

    Attributes:
        box: `(low, high)` in m on each axis that runs along the face, in their order. The paths
            are `surface.top.box.0.1` and so on.
        rest: by default insulated. It may be a further `Patch`.
    """

    box: tuple[tuple[Scalar, ...], ...] = converted(_spans)
    surface: Surface = required()
    rest: Surface = Insulated()

    def rules(self) -> Iterator[Rule]:
        expect("A patch's surface", self.surface, Surface, number_allowed=False)
        expect("A patch's rest", self.rest, Surface, number_allowed=False)
        if {len(ends) for ends in self.box} != {2}:
            raise InputError("A patch's box needs (low, high) on each axis along its face.")
        for axis, (low, high) in enumerate(self.box):
            yield Rule(f"box.{axis}.1", high, high > low, "lie above the low end of that axis")

    def loss(self, temperature: Array, setting: Setting) -> Array:
        raise TypeError("A Patch has a loss only at a given place.")

    def surroundings(self) -> list[Numeric]:
        return self.surface.surroundings() + self.rest.surroundings()

    @property
    def stages(self) -> tuple[Surface, ...]:
        return self.surface.stages + self.rest.stages

    def at(self, time: Numeric, start: Numeric) -> Surface:
        """For estimates, as if it covered half of the face."""
        return Blend(self.rest.at(time, start), self.surface.at(time, start), 0.5)


class Faces(Component):
    """A surface for each face of a body in two or three dimensions. Faces left out are insulated.

    The first axis runs from `inner` to `outer`, the second upwards from `bottom` to `top`, and the
    third from `front` to `back`. The paths are `surface.bottom.h` and so on.
    """

    usual_path: ClassVar[str] = "surface"
    _: KW_ONLY
    inner: Surface | None = None
    outer: Surface | None = None
    bottom: Surface | None = None
    top: Surface | None = None
    front: Surface | None = None
    back: Surface | None = None

    def rules(self) -> Iterator[Rule]:
        for name, face in vars(self).items():
            expect(f"surface.{name}", face, Surface, type(None), number_allowed=False)
        yield from ()


class Blend(Surface):
    """A `Switch` at one time, with the `share` of the later condition."""

    before: Surface
    after: Surface
    share: Scalar

    def loss(self, temperature: Array, setting: Setting) -> Array:
        before, after = (loss_of(own, temperature, setting) for own in (self.before, self.after))
        return (1 - self.share) * before + self.share * after


def loss_of(surface: Surface, temperature: Array, setting: Setting) -> Array:
    """Call `loss` at one point. A user's may return an array of one entry, as a network does."""
    return jnp.reshape(surface.loss(temperature, setting), ()).astype(temperature.dtype)
