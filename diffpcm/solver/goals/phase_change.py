"""These goals count what has melted or frozen."""

from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpcm.core.component import holds, number
from diffpcm.core.errors import InputError
from diffpcm.core.paths import suggestion
from diffpcm.core.quantities import EXACT, FRACTION, magnitude
from diffpcm.core.rules import Rule
from diffpcm.core.tracing import Numeric, Scalar
from diffpcm.problem import start
from diffpcm.problem.domains import domain_of
from diffpcm.problem.functions import Profile
from diffpcm.problem.material_regions import alone, is_compound, material_regions, melting
from diffpcm.problem.problem import Problem, images_of, resumption_of
from diffpcm.solver.goals.goal import Goal
from diffpcm.solver.marches.aims import (
    Aim,
    aim_within_change,
    all_passed,
    final_level,
    sign_of,
)
from diffpcm.solver.meshes.discretise import Discretisation, Resolution, discretise
from diffpcm.solver.meshes.mesh import Mesh
from diffpcm.solver.meshes.scales import RefinementTarget
from diffpcm.solver.stepping.events import (
    FractionBelow,
    Grown,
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
        distance = self.aim_of_all(problem, trial).event.evaluate(
            trial.system, trial.first, 0 * trial.origin
        )
        return jnp.abs(distance), trial.mesh


class EndOfChange(_OfPhaseChange):
    """This is the default goal: the last liquid has frozen, or the last solid has melted.

    Where some parts start solid and others liquid, the surroundings decide which.
    """

    is_end: ClassVar[bool] = True

    def rules_at_start(self, problem: Problem) -> Iterator[Rule]:
        if len(melting(problem)) > 1:
            freezes, melts = start.mixed_heading(problem)
            need = (
                "not have one part freeze while another melts, since the phase change then has no "
                "one end. Give a goal, such as until=LiquidFraction(0, of=...)"
            )
            yield Rule(
                "initial_temperature",
                start.initial_temperatures(problem)[0],
                ~(freezes & melts),
                need,
            )

    def aim_of_all(self, problem: Problem, discrete: Discretisation) -> Aim:
        if len(melting(problem)) > 1 and resumption_of(problem) is None:
            discrete = discrete._replace(freezing=_ends_frozen(problem, discrete))
        return super().aim_of_all(problem, discrete)

    def aim(self, problem: Problem, discrete: Discretisation) -> Aim:
        cooling, level = discrete.freezing, final_level(discrete)
        sign = sign_of(discrete, cooling)
        event = all_passed(discrete, sign, level, last=_last_node(problem, discrete))
        curves = discrete.system.material.curves
        on_curves = [curve.at(level[None], 0.0).temperature[0] for curve in curves]
        hot, cold = on_curves[0], on_curves[-1]
        middle = (hot + cold) / 2
        temperature = jnp.where(cooling, jnp.minimum(cold, middle), jnp.maximum(hot, middle))
        return Aim(event, sign, level, temperature, is_whole=True)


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


def _ends_frozen(problem: Problem, discrete: Discretisation) -> Array:
    """Tell whether several materials end up solid, and not liquid."""
    system, (freezes, melts) = discrete.system, start.mixed_heading(problem)
    liquid = jnp.stack([start.freezes(alone(problem, region)) for region in melting(problem)])
    # Left to itself, a body goes the way of its heat, counted from halfway through melting.
    middle = system.by_material(
        discrete.memory,
        lambda material, _: (material.solidus + material.liquidus) / 2 + 0 * system.mass,
    )
    enthalpy = discrete.first.enthalpy
    heat = jnp.sum(system.mass * (enthalpy - system.with_walls(middle, 0.0)))
    if_mixed = freezes | (~melts & (heat < 0))
    return liquid.all() | (liquid.any() & if_mixed)
