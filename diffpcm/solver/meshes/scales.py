"""This module finds the thinnest layer and the shortest time that a question makes matter."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpcm.core.component import holds, numbers_of
from diffpcm.core.extremes import max_of, min_of
from diffpcm.core.tracing import Numeric
from diffpcm.problem import start
from diffpcm.problem.domains import domain_of
from diffpcm.problem.functions import Profile, TimeSeries, at_temperature
from diffpcm.problem.geometry.regions import Region
from diffpcm.problem.geometry.shape import Wall
from diffpcm.problem.material_regions import is_compound
from diffpcm.problem.problem import Problem, resumption_of
from diffpcm.problem.surfaces.combined import Switch
from diffpcm.problem.surfaces.custom import follows_the_clock
from diffpcm.problem.surfaces.surface import Setting, loss_of
from diffpcm.solver.nodes import safe_ratio

# The layer is this share of the depth that a goal asks about.
GOAL_SHARE = 1 / 8
# And these shares of the depth that heat reaches in the run, and in a series' quickest change.
RUN_SHARE = 0.1
SERIES_SHARE = 0.15
# Heat is felt to this many diffusion lengths.
FELT = 3.0
# A surface that reads the time is taken to move the body by at least this many kelvin either way.
LEAST_SWING = 1.0


class RefinementTarget(NamedTuple):
    """This is what is asked about: a `depth` in m, or times from `first` to `last` s after the
    start.

    `share` is that of the thickness which the thinnest layer may have at most.
    """

    depth: Numeric | None = None
    first: Numeric | None = None
    last: Numeric | None = None
    share: float = 1.0


class Scales(NamedTuple):
    """These are two lengths in m: the thinnest `layer` of the material, and its `reach`, the depth
    that takes part.

    `time` is how long heat takes to diffuse through the layer.
    """

    layer: Array
    reach: Array
    time: Array

    def in_wall(self, problem: Problem, wall: Wall | Region, is_mould: bool = True) -> Array:
        capacity = wall.density * wall.specific_heat + 1e-9
        layer = jnp.sqrt(numbers_of(wall.conductivity) * self.time / capacity)
        if not is_mould or (wall.initial_temperature is None and not holds(problem, Profile)):
            return layer
        # A mould is felt only as deep as it takes to soak up the body's heat.
        solid, depth = problem.material.solid, domain_of(problem).volume_per_area
        soaks = solid.density * jnp.mean(numbers_of(solid.specific_heat)) * depth / capacity
        return jnp.minimum(layer, 0.1 * soaks)


def has_thin_layers(problem: Problem) -> bool:
    """Tell whether a time to a goal may depend on layers much thinner than the body."""
    parts = domain_of(problem).parts.values()
    return bool(
        holds(problem, TimeSeries, Switch, Profile)
        or resumption_of(problem)
        or follows_the_clock(problem)
        or getattr(problem.shape, "inner_size", None) is not None
        or any(part.initial_temperature is not None for part in parts)
        or is_compound(problem)
    )


def scales_of(problem: Problem, refinement: RefinementTarget, quickest: Array | None) -> Scales:
    """Find the scales that the mesh must resolve.

    `quickest` is the time in which the fastest series changes by its whole scale.
    """
    origin, extra = start.origin(problem), problem.extra_heat_capacity
    diffusivities = jnp.stack([
        at_temperature(phase.conductivity, origin)
        / (at_temperature(phase.specific_heat, origin) + (0.0 if extra is None else extra))
        / phase.density
        for phase in problem.material.phases
    ])  # fmt: skip
    slow, fast = min_of(diffusivities), max_of(diffusivities)
    if (curve := problem.material.melting) is not None:
        # Within a range, latent heat slows diffusion; but not in the whole of the layer.
        heat = at_temperature(problem.material.solid.specific_heat, origin) * curve.width
        latent = numbers_of(problem.material.latent_heat)
        slow /= jnp.sqrt(1 + latent / (heat + 1e-3 * latent + 1e-9))
    reach = whole = jnp.asarray(domain_of(problem).thickness, origin.dtype)
    layer = refinement.share * whole
    if refinement.depth is not None:
        layer = jnp.minimum(layer, GOAL_SHARE * refinement.depth + 1e-9 * whole)
        reach = jnp.minimum(reach, FELT * refinement.depth + 1e-9 * whole)
    if refinement.first is not None and refinement.last is not None:
        first, last = lax.stop_gradient((refinement.first, refinement.last))
        layer = jnp.minimum(layer, jnp.sqrt(slow * jnp.minimum(first, RUN_SHARE**2 * last)))
        reach = jnp.minimum(reach, FELT * jnp.sqrt(fast * last))
    if quickest is not None:
        layer = jnp.minimum(layer, SERIES_SHARE * jnp.sqrt(slow * quickest))
    return Scales(layer, whole if holds(problem, Profile) else reach, layer**2 / slow)


def depth_for_temperature(problem: Problem, position: Array, temperature: Numeric) -> Array:
    """Find the point's depth, plus that over which the first flux would make its change."""
    first = start.initial_temperatures(problem).mean()
    conductivity = at_temperature(problem.material.solid.conductivity, first)
    depths, begin = [jnp.full_like(first, 1e30)], problem.initial_time
    distances = domain_of(problem).distances_to_faces(position)
    for face, diameter, distance in zip(
        problem.faces, domain_of(problem).diameters, distances, strict=True
    ):
        loss = loss_of(face.at(begin, begin), 0 * first, Setting(first, diameter, 1e9, begin))
        drop = conductivity * jnp.abs(temperature - first) / (jnp.abs(loss) + 1e-9)
        depths.append(distance + drop)
    return min_of(jnp.stack(depths))


def depth_for_extreme(problem: Problem, temperature: Numeric, sign: int) -> Array:
    """Find the depth that heat has reached when some face has warmed to a temperature.

    With a `sign` of −1, it has cooled to it.
    """
    domain, begin = domain_of(problem), problem.initial_time
    first = start.initial_temperatures(problem).mean()
    conductivity = at_temperature(problem.material.solid.conductivity, first)
    depths, rise = (
        [jnp.full_like(first, domain.thickness / GOAL_SHARE)],
        jnp.subtract(temperature, first),
    )
    for face, diameter in zip(problem.faces, domain.diameters, strict=True):
        gain = -sign * loss_of(face.at(begin, begin), rise, Setting(first, diameter, 1e9, begin))
        # An edge or a corner gets there sooner than a flat face.
        drop = safe_ratio(conductivity * jnp.abs(rise), gain * 2 ** (domain.axes - 1))
        depths.append(jnp.where(gain > 0, drop, depths[0]))
    return min_of(jnp.stack(depths))


def sharpest_place(problem: Problem, profile: Profile) -> Array:
    """Find the front of a starting profile or, if it has none, its steepest part; in m."""
    position = jnp.asarray(profile.positions)
    excess = profile.temperatures - start.origin(problem)
    slope = jnp.abs(jnp.diff(excess)) / jnp.diff(position)
    weight = 1e-9 * safe_ratio(slope, max_of(slope)) ** 4
    share = jnp.full_like(weight, 0.5)
    if problem.material.melts:
        given = 0.5 if profile.liquid_fractions is None else profile.liquid_fractions
        changes = jnp.abs(jnp.diff(jnp.where(excess == 0, given, excess > 0)))
        crossing = safe_ratio(jnp.abs(excess[:-1]), jnp.abs(jnp.diff(excess)))
        share, weight = jnp.where((changes > 0) & (slope > 0), crossing, share), weight + changes
    return safe_ratio(jnp.sum(weight * (position[:-1] + share * jnp.diff(position))), weight.sum())


def temperature_span(problem: Problem, depth: Numeric) -> Array:
    """Find the lowest and highest temperature in play, above the origin.

    A flux acts across `depth`.
    """
    origin, resumption = start.origin(problem), resumption_of(problem)
    first = resumption.extremes if resumption else start.initial_temperatures(problem)
    known = jnp.append(first, start.surrounding_temperatures(problem))
    span = jnp.stack([min_of(known), max_of(known)]) - origin
    conductance = at_temperature(problem.material.solid.conductivity, origin) / depth
    for fluxes, h in start.imposed_fluxes(problem):
        rise = max_of(jnp.abs(fluxes)) / (2 * conductance + h)
        span += jnp.stack([-rise, rise])
    if follows_the_clock(problem):
        # Such a surface may be idle at the start, and what it will do is not known.
        span += jnp.array([-LEAST_SWING, LEAST_SWING], span.dtype)
    if resumption:
        low, high = resumption.span - origin
        return jnp.stack([jnp.minimum(span[0], low), jnp.maximum(span[1], high)])
    return span
