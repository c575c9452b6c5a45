"""A goal is where a solve stops. Each checks itself against the problem, and makes its own event.

A new goal is a subclass of `Goal`. The solver needs no other change to stop at it.
"""

import abc
import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpcm.core.component import Component, as_number, check, holds, number
from diffpcm.core.errors import InputError
from diffpcm.core.extremes import max_of
from diffpcm.core.paths import suggestion
from diffpcm.core.quantities import COORDINATE, EXACT, FRACTION, magnitude, temperature
from diffpcm.core.rules import Rule, raise_if_any
from diffpcm.core.tracing import Numeric, Scalar
from diffpcm.problem.domains import domain_of
from diffpcm.problem.functions import Profile
from diffpcm.problem.material_regions import is_compound, material_regions, melting
from diffpcm.problem.problem import Problem, images_of, resumption_of, stream_of
from diffpcm.solver.marches.aims import (
    Aim,
    aim_at_temperature,
    aim_within_change,
    all_passed,
    final_level,
    sign_of,
)
from diffpcm.solver.meshes.discretise import Discretisation, Resolution, discretise
from diffpcm.solver.meshes.mesh import Mesh
from diffpcm.solver.meshes.scales import RefinementTarget, depth_for_temperature
from diffpcm.solver.meshes.slices import Slices
from diffpcm.solver.nodes import added
from diffpcm.solver.stepping.events import (
    AllPassed,
    AtOutlet,
    AtPoint,
    Event,
    FractionBelow,
    Grown,
    OverSlices,
)


def as_point(position: object) -> Scalar | tuple[Scalar, ...]:
    """Convert a position.

    A list or a tuple is one point of a body. An array is a batch of single positions.
    """
    is_point = isinstance(position, list | tuple)
    return tuple(map(as_number, position)) if is_point else as_number(position)  # type: ignore[call-overload]


class Goal(Component):
    """This is the base of every goal.

    Attributes:
        is_shallow: the goal can be met within a thin layer, so the mesh is graded for it.
    """

    usual_path: ClassVar[str] = "until"
    is_shallow: ClassVar[bool] = False

    @abc.abstractmethod
    def aim(self, problem: Problem, discrete: Discretisation) -> Aim:
        """Make the event of this goal on a mesh."""

    def check_against(self, problem: Problem) -> None:
        """Raise if the problem lacks a part that this goal needs."""

    def rules_for(self, problem: Problem) -> Iterator[Rule]:
        """List what the goal's numbers must meet in this problem."""
        yield from ()

    def goal_depth(self, problem: Problem, cells: int) -> Numeric | None:
        """Estimate how deep a shallow goal lies, in m."""
        return None

    def counted(self, problem: Problem) -> list[bool]:
        """Tell for each material whether its change of phase counts towards the goal."""
        return [False] * len(material_regions(problem))

    def event_in_store(self, problem: Problem, discrete: Discretisation, slices: Slices) -> Event:
        """Make the event for a whole store, from that of one capsule."""
        event = slices.repeated(aim_of(problem, discrete, self).event)
        over_slices = OverSlices(jnp.ones_like(discrete.origin), event)
        return (
            over_slices if isinstance(event, AllPassed) else _from_either_side(over_slices, slices)
        )


class _OfPhaseChange(Goal):
    """This is the base of the goals that count what has melted or frozen."""

    def check_against(self, problem: Problem) -> None:
        if not melting(problem):
            raise InputError(
                "The material is a plain solid, so nothing freezes or melts. Give it latent_heat, "
                "melting_point and liquid, or ask for the time to a temperature."
            )

    def counted(self, problem: Problem) -> list[bool]:
        return [region.material.melts for region in material_regions(problem)]

    def _distance_at_start(self, problem: Problem, cells: int) -> tuple[Array, Mesh]:
        """Find how far the start is from the goal, on a trial mesh that is fine at any front."""
        refinement = RefinementTarget(0.0) if holds(problem, Profile) else None
        trial = discretise(problem, Resolution(cells, 1), refinement)
        distance = aim_of(problem, trial, self).event.evaluate(
            trial.system, trial.first, 0 * trial.origin
        )
        return jnp.abs(distance), trial.mesh


class EndOfChange(_OfPhaseChange):
    """This is the default goal: the last liquid has frozen, or the last solid has melted."""

    def aim(self, problem: Problem, discrete: Discretisation) -> Aim:
        cooling, level = discrete.freezing, final_level(discrete)
        sign = sign_of(discrete, cooling)
        event = all_passed(discrete, sign, level, last=_last_node(problem, discrete))
        curves = discrete.system.material.curves
        on_curves = [curve.at(level[None], 0.0).temperature[0] for curve in curves]
        hot, cold = on_curves[0], on_curves[-1]
        middle = (hot + cold) / 2
        temperature = jnp.where(cooling, jnp.minimum(cold, middle), jnp.maximum(hot, middle))
        return Aim(event, sign, level, temperature)


class LiquidFraction(_OfPhaseChange):
    """Stop when the liquid share of the melting material's mass reaches `value`, from 0 to 1.

    It is the liquid's share whichever way the body goes, so 95 % frozen is `LiquidFraction(0.05)`.
    Of several materials, all that can melt count by their mass, unless `of` names one: "material",
    or the path of a layer or an insert, such as "walls.0".
    """

    is_shallow: ClassVar[bool] = True
    value: Scalar = number(FRACTION)
    of: str | None = eqx.field(default=None, static=True, kw_only=True)

    def check_against(self, problem: Problem) -> None:
        super().check_against(problem)
        names = [region.path for region in melting(problem)]
        if self.of not in (None, *names):
            raise InputError(
                f"until.of is {self.of!r}, where nothing melts. {suggestion(str(self.of), names)}"
            )

    def counted(self, problem: Problem) -> list[bool]:
        regions, of = material_regions(problem), images_of(problem).get(str(self.of), self.of)
        return [region.material.melts and of in (None, region.path) for region in regions]

    def goal_depth(self, problem: Problem, cells: int) -> Numeric:
        distance, mesh = self._distance_at_start(problem, cells)
        return distance * mesh.volume.sum()

    def aim(self, problem: Problem, discrete: Discretisation) -> Aim:
        system, slack = discrete.system, _rounding_of_sums(discrete)
        target = self.value + lax.stop_gradient(jnp.clip(self.value, slack, 1 - slack) - self.value)
        cooling = system.body_mean(discrete.first.fraction) > target
        curves = system.material.curves
        levels = [jnp.interp(target, curve.fraction, curve.enthalpy) for curve in curves]
        level, sign = jnp.where(cooling, levels[-1], levels[0]), sign_of(discrete, cooling)
        event = FractionBelow(sign * system.mass_share, sign * target)
        return aim_within_change(discrete, event, cooling, level)


class CentreTemperature(Goal):
    """Stop when the thermal centre, the last point to get there, reaches `value` kelvin.

    It must not be a sharp melting point itself, which the centre nears without a time of arrival.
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

    def aim(self, problem: Problem, discrete: Discretisation) -> Aim:
        target = self.value - discrete.origin
        cooling = discrete.system.body_mean(discrete.first.temperature) > target
        event = all_passed(discrete, sign_of(discrete, cooling), target, by_temperature=True)
        return aim_at_temperature(discrete, event, cooling, target)


class FrontDepth(_OfPhaseChange):
    """Stop when the front is `value` metres below the material's surface.

    The front is that of `Solution.front`. If only `inner_surface` exchanges heat, the depth counts
    from there. In a body, it is the depth of an even shell under the faces that exchange heat, with
    the volume of the new phase.
    """

    is_shallow: ClassVar[bool] = True
    value: Scalar = number(magnitude("m", EXACT))

    def check_against(self, problem: Problem) -> None:
        super().check_against(problem)
        if not problem.material.melts:
            raise InputError("A FrontDepth is in the problem's own material. Use a LiquidFraction.")
        if not problem.faces:
            raise InputError("A FrontDepth needs a face that exchanges heat. Use a LiquidFraction.")

    def rules_for(self, problem: Problem) -> Iterator[Rule]:
        inside = self.value <= domain_of(problem).thickness * (1 + 1e-6)
        yield Rule("until.value", self.value, inside, "not exceed the material's thickness")

    def counted(self, problem: Problem) -> list[bool]:
        return [region.path == "material" for region in material_regions(problem)]

    def goal_depth(self, problem: Problem, cells: int) -> Numeric:
        return self._distance_at_start(problem, cells)[0]

    def aim(self, problem: Problem, discrete: Discretisation) -> Aim:
        whole = discrete.mesh.volume.sum() * (1 - _rounding_of_sums(discrete))
        target = jnp.minimum(discrete.mesh.shell_volume(problem, self.value), whole)
        event = Grown(discrete.growth, target)
        return aim_within_change(discrete, event, discrete.freezing, final_level(discrete))


class PointTemperature(Goal):
    """Stop when the temperature at `position` first reaches `value` kelvin.

    The position is in metres from the centre, or a point of a body, as for `simulate`. It may lie
    in a wall or an insert.
    """

    is_shallow: ClassVar[bool] = True
    value: Scalar = number(temperature())
    position: Scalar | tuple[Scalar, ...] = number(COORDINATE, converter=as_point)

    def check_against(self, problem: Problem) -> None:
        domain, is_point = domain_of(problem), isinstance(self.position, tuple)
        if domain.point_rank and not is_point and getattr(self.position, "ndim", 0):
            raise InputError("until.position is an array. Give a point as a list or a tuple.")
        if is_point != domain.point_rank:
            kind = type(problem.shape).__name__
            raise InputError(f"until.position must be {domain.point_form} for a {kind}.")

    def rules_for(self, problem: Problem) -> Iterator[Rule]:
        yield domain_of(problem).contains("until.position", as_number(self.position))

    def goal_depth(self, problem: Problem, cells: int) -> Numeric:
        return depth_for_temperature(problem, jnp.asarray(self.position), self.value)

    def aim(self, problem: Problem, discrete: Discretisation) -> Aim:
        target = self.value - discrete.origin
        point = discrete.points(problem, jnp.asarray(self.position)[None])
        cooling = point.temperature(discrete.system, discrete.first)[0] > target
        event = AtPoint(sign_of(discrete, cooling), target, point)
        return aim_at_temperature(discrete, event, cooling, target)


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
        return _from_either_side(event, slices)


_END_OF_CHANGE = EndOfChange()


def as_goal(until: Goal | None) -> Goal:
    return _END_OF_CHANGE if until is None else until


def check_goal(problem: Problem, until: Goal | None) -> None:
    if not isinstance(until, Goal | None):
        raise InputError(
            f"until is a {type(until).__name__}; give a goal such as LiquidFraction(0.5) or "
            "CentreTemperature(255.0)."
        )
    goal = as_goal(until)
    goal.check_against(problem)
    if until is not None:
        check(until)
        raise_if_any(until.rules_for(problem))


def aim_of(problem: Problem, discrete: Discretisation, goal: Goal) -> Aim:
    """Find a goal's aim. With several materials, each node gets the level of its own."""
    system = discrete.system
    if not system.several:
        return goal.aim(problem, discrete)
    aims, is_end = _aims_by_material(problem, discrete, goal), isinstance(goal, EndOfChange)
    if aims:
        aim = next(iter(aims.values()))
        # The whole waits for the furthest temperature, and a part may do with the nearest.
        way = -aim.sign if is_end else aim.sign
        temperatures = jnp.stack([way * other.temperature for other in aims.values()])
        aim = aim._replace(temperature=way * max_of(temperatures))
    else:
        aim = goal.aim(problem, discrete)
    level = jnp.zeros_like(system.mass)
    for index, alone in enumerate(system.each):
        reached = alone.material.enthalpy_of(aim.temperature, aim.sign > 0, aim.sign > 0)
        reached = aims[index].level if index in aims else reached
        level = jnp.where(alone.mass_share > 0, reached, level)
    event = dataclasses.replace(aim.event, target=level) if is_end else aim.event  # type: ignore[call-arg]
    return aim._replace(event=event, level=level)


def _aims_by_material(problem: Problem, discrete: Discretisation, goal: Goal) -> dict[int, Aim]:
    """Ask each material that counts for its aim, as if all that count were made of it."""
    counts = goal.counted(problem)
    mass = discrete.padding.pad(added(map(jnp.multiply, discrete.masses, counts)))
    together = mass / (mass.sum() + 1e-30)
    systems = (dataclasses.replace(alone, mass_share=together) for alone in discrete.system.each)
    return {
        index: goal.aim(problem, discrete._replace(system=system))
        for index, system in enumerate(systems)
        if counts[index]
    }


def _from_either_side(event: AtOutlet | OverSlices, slices: Slices) -> Event:
    """Turn an event round if the store starts beyond it."""
    is_past = event.evaluate(slices.system, slices.first, 0 * event.sign) < 0
    return dataclasses.replace(event, sign=jnp.where(is_past, -event.sign, event.sign))


def _rounding_of_sums(discrete: Discretisation) -> float:
    """Find the rounding of a sum of shares.

    A goal stays short of the whole by this share, or a rounded sum might never get there.
    """
    return 4 * jnp.finfo(discrete.origin.dtype).eps


def _last_node(problem: Problem, discrete: Discretisation) -> int | None:
    """Find the node that changes phase last, if that is known beforehand."""
    system = discrete.system
    if system.zone is None or system.material.has_range:
        return None
    if holds(problem, Profile) or is_compound(problem) or resumption_of(problem):
        return None
    return discrete.mesh.last_node
