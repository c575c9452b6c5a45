"""These goals watch a temperature."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from diffpcm.core.component import as_number, number, numbers_of
from diffpcm.core.errors import InputError, RangeWarning, warn
from diffpcm.core.quantities import COORDINATE, temperature
from diffpcm.core.rules import Rule
from diffpcm.core.tracing import Numeric, Scalar
from diffpcm.problem import start
from diffpcm.problem.domains import domain_of
from diffpcm.problem.material_regions import sources
from diffpcm.problem.parts import (
    as_point,
    check_part,
    check_position,
    has_unlike_starts,
    part_rules,
    side_of,
)
from diffpcm.problem.problem import Problem, images_of, planes_of, stream_of
from diffpcm.solver.goals.goal import Goal, from_either_side
from diffpcm.solver.marches.aims import (
    Aim,
    aim_at_temperature,
    all_passed,
    sign_of,
)
from diffpcm.solver.meshes.discretise import Discretisation
from diffpcm.solver.meshes.parts import PartsOnMesh
from diffpcm.solver.meshes.scales import (
    GOAL_SHARE,
    depth_for_extreme,
    depth_for_temperature,
)
from diffpcm.solver.meshes.slices import Slices
from diffpcm.solver.stepping.events import (
    AtOutlet,
    Event,
    InAnySlice,
    Risen,
    Witness,
)
from diffpcm.solver.system.thermometers import Thermometer

NO_CENTRE = (
    "This body has no definite centre, so a CentreTemperature watches its last point to get there"
)
FOR_A_PART = "Use Hottest, Coldest or a PointTemperature."


class CentreTemperature(Goal):
    """Stop when the thermal centre reaches `value` kelvin.

    That is the middle of a body with one surface all around it, or the insulated face of a shape.
    In any other body, it is the last point of the materials to get there.

    The value must not be a sharp melting point itself, which the centre nears without a time of
    arrival.
    """

    value: Scalar = number(temperature())

    def rules_for(self, problem: Problem) -> Iterator[Rule]:
        point = problem.material.melting_point
        if point is not None and problem.supercooling is None:
            need = (
                "lie above or below the melting point itself, which the centre nears without a "
                "definite time of arrival"
            )
            apart = (self.value != point) | (problem.material.latent_heat == 0)
            yield Rule("until.value", self.value, apart, need)

    def check_against(self, problem: Problem) -> None:
        is_heated_within = problem.heat_source is None and bool(sources(problem))
        if is_heated_within and domain_of(problem).thermal_centre is None:
            warn(f"{NO_CENTRE}, and not where a source heats it. {FOR_A_PART}", RangeWarning)

    def rules_at_start(self, problem: Problem) -> Iterator[Rule]:
        if problem.heat_source is not None and domain_of(problem).thermal_centre is None:
            way = self.value - start.initial_temperatures(problem).mean()
            lags = jnp.all(way * numbers_of(problem.heat_source) <= 0)
            need = (
                f"not lie the way that heat_source drives the body. {NO_CENTRE}. {FOR_A_PART[:-1]}"
            )
            yield Rule("until.value", self.value, lags, need)

    def place(self, problem: Problem, discrete: Discretisation, witness: Witness) -> Array:
        centre = domain_of(problem).thermal_centre
        return super().place(problem, discrete, witness) if centre is None else jnp.asarray(centre)

    def aim(self, problem: Problem, discrete: Discretisation) -> Aim:
        target, system = self.value - discrete.origin, discrete.system
        shares = _centre_node(problem, discrete)
        weights = system.mass_share if shares is None else shares
        cooling = jnp.sum(weights * discrete.first.temperature) > target
        event = all_passed(discrete, sign_of(discrete, cooling), target, by_temperature=True)
        if shares is not None:
            event = dataclasses.replace(event, watched=shares)
        # With a source, the rest of the body may never follow its centre.
        aim = aim_at_temperature(discrete, event, cooling, target)
        return aim._replace(is_whole=shares is None or not sources(problem))


class PointTemperature(Goal):
    """Stop when the temperature at `position` first reaches `value` kelvin.

    The position is in metres from the centre, or a point of a body, as for `simulate`. It may lie
    in a wall or an insert. A point between the material and a wall starts as the material.
    """

    is_shallow: ClassVar[bool] = True
    value: Scalar = number(temperature())
    position: Scalar | tuple[Scalar, ...] = number(COORDINATE, converter=as_point)

    def check_against(self, problem: Problem) -> None:
        check_position(problem, "until.position", self.position)

    def rules_for(self, problem: Problem) -> Iterator[Rule]:
        yield domain_of(problem).contains("until.position", as_number(self.position))

    def rules_at_start(self, problem: Problem) -> Iterator[Rule]:
        if has_unlike_starts(problem):
            side = side_of(problem, jnp.asarray(self.position), self.value)
            need = (
                "not lie between the starting temperatures of two parts that meet at "
                "until.position, since one of them passes it at once. Move the point into the "
                'part that is meant, or watch that part, as in Coldest(..., of="shape.inserts.0")'
            )
            yield Rule("until.value", self.value, side.is_clear, need)

    def goal_depth(self, problem: Problem, cells: int) -> Numeric:
        return depth_for_temperature(problem, jnp.asarray(self.position), self.value)

    def place(self, problem: Problem, discrete: Discretisation, witness: Witness) -> Array:
        return jnp.asarray(self.position)

    def aim(self, problem: Problem, discrete: Discretisation) -> Aim:
        target, position = self.value - discrete.origin, jnp.asarray(self.position)
        parts, side = PartsOnMesh(problem, discrete), side_of(problem, position)
        reader = parts.at_position(position, self.value)
        cooling = reader.read(discrete.system, discrete.first, 0 * target) > target
        reader = dataclasses.replace(reader, sign=-sign_of(discrete, cooling))
        event = _risen(parts, reader, target, parts.solved[side.part], parts.solved[side.around])
        return aim_at_temperature(discrete, event, cooling, target)


class _OfPart(Goal):
    """This is the base of the goals that watch every point of a part."""

    is_shallow: ClassVar[bool] = True
    has_place: ClassVar[bool] = True
    sign: ClassVar[int]
    value: Scalar = number(temperature())
    of: str | None = eqx.field(default=None, static=True)

    def check_against(self, problem: Problem) -> None:
        check_part(problem, "until.of", self.of)

    def rules_for(self, problem: Problem) -> Iterator[Rule]:
        return part_rules(problem, self.of)

    def goal_depth(self, problem: Problem, cells: int) -> Numeric:
        if sources(problem) or self.of not in (None, "material"):
            return domain_of(problem).thickness / GOAL_SHARE
        return depth_for_extreme(problem, self.value, self.sign)

    def place(self, problem: Problem, discrete: Discretisation, witness: Witness) -> Array:
        node = discrete.padding.unpadded(witness.node.astype(jnp.int32))
        place = discrete.mesh.places(problem)[node]
        if self.of not in images_of(problem):
            return place
        # The mirror image of the part was solved.
        domain = domain_of(problem)
        ends = jnp.asarray(domain.box).sum(axis=1)
        is_lower = jnp.asarray(domain.parts[self.of].bounds).sum(axis=1) < ends  # type: ignore[union-attr]
        is_mirrored = np.isin(np.arange(domain.axes), planes_of(problem))
        return jnp.where(is_lower & is_mirrored, ends - place, place)

    def aim(self, problem: Problem, discrete: Discretisation) -> Aim:
        target, parts = self.value - discrete.origin, PartsOnMesh(problem, discrete)
        index = None if self.of is None else parts.index(self.of)
        event = _risen(parts, parts.extreme(self.of, self.sign), target, index)
        return aim_at_temperature(discrete, event, jnp.asarray(self.sign < 0), target)

    def event_in_store(self, problem: Problem, discrete: Discretisation, slices: Slices) -> Event:
        event = slices.repeated(self.aim(problem, discrete).event)
        return InAnySlice(event)


class Hottest(_OfPart):
    """Stop when the hottest point rises to `value` kelvin. If it starts hotter, the time is 0.

    Attributes:
        of: the path of a part, such as "material", "walls.0" or "shape.inserts.0". By default it
            is the whole body, with its walls and inserts.

    Example:
        >>> ice = pcm.with_parameters(ball, {"initial_temperature": 250, "surface.ambient": 272})
        >>> float(pcm.solve(ice, until=pcm.Hottest(270.0)).position)
        0.02
    """

    sign: ClassVar[int] = 1


class Coldest(_OfPart):
    """Stop when the coldest point falls to `value` kelvin. If it starts colder, the time is 0.

    Attributes:
        of: as for `Hottest`.

    Example:
        >>> round(float(pcm.phase_change_time(ball, until=pcm.Coldest(263.15))) / 60)
        15
    """

    sign: ClassVar[int] = -1


class OutletTemperature(Goal):
    """Stop when the fluid that leaves a `PackedBed` or a `Channel` first reaches `value` kelvin."""

    value: Scalar = number(temperature())

    def check_against(self, problem: Problem) -> None:
        if stream_of(problem) is None:
            raise InputError("An OutletTemperature needs a PackedBed or a Channel.")

    def aim(self, problem: Problem, discrete: Discretisation) -> Aim:
        raise TypeError("One capsule has no outlet; call event_in_store.")

    def event_in_store(self, problem: Problem, discrete: Discretisation, slices: Slices) -> Event:
        event = AtOutlet(jnp.ones_like(discrete.origin), self.value - discrete.origin)
        return from_either_side(event, slices)


def _risen(
    parts: PartsOnMesh,
    reader: Thermometer,
    target: Array,
    index: Array | int | None,
    among: Array | None = None,
) -> Risen:
    """Make the event that a reading has reached a target. `index` is that of its one part."""
    instant, contact = jnp.zeros_like(target), reader.contact
    if contact is not None and index is not None:
        resistances = (part.contact_resistance for part in domain_of(parts.problem).parts.values())
        is_perfect = sum(0.0 if one is None else one for one in resistances) == 0
        at_once = parts.passes_at_once(index, *lax.stop_gradient((contact.start, target)), among)
        instant = jnp.where(is_perfect & at_once, contact.duration - contact.age, 0)
    return Risen(reader, reader.sign * target, instant)


def _centre_node(problem: Problem, discrete: Discretisation) -> Array | None:
    """Mark the node at the thermal centre with a 1, if the body has one."""
    if (centre := domain_of(problem).thermal_centre) is None:
        return None
    apart = jnp.abs(discrete.mesh.places(problem) - jnp.asarray(centre))
    apart = jnp.where(discrete.mesh.volume > 0, apart.reshape(len(apart), -1).sum(axis=1), jnp.inf)
    is_nearest = jnp.arange(len(apart)) == jnp.argmin(apart)
    return discrete.padding.pad(is_nearest.astype(apart.dtype))
