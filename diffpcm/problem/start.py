"""This module finds which way a problem goes, and what state it starts in."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffpcm.core.component import components, numbers_of
from diffpcm.core.tracing import Condition, Flag, Numeric
from diffpcm.problem.domains import domain_of
from diffpcm.problem.functions import Profile, TimeSeries
from diffpcm.problem.material_regions import alone, melting, sources
from diffpcm.problem.materials.supercooling import Nucleation, Supercooling
from diffpcm.problem.problem import Problem, resumption_of
from diffpcm.problem.surfaces.surface import Setting, Surface, loss_of


def origin(problem: Problem) -> Array:
    """Choose the temperature from which differences are measured."""
    if melts := melting(problem, with_images=True):
        return jnp.asarray(melts[0].material.transition.latent_reference)
    return initial_temperatures(problem)[0]


def initial_temperatures(problem: Problem) -> Array:
    """List the material's starting temperatures, one for each point of a profile."""
    start = problem.initial_temperature
    if isinstance(start, Profile):
        return start(jnp.clip(start.positions, *domain_of(problem).box[0]))
    return jnp.atleast_1d(start)


def wall_temperatures(problem: Problem) -> list[Array]:
    """List the starting temperatures in walls and inserts, where they may differ from the
    material's.
    """
    if resumption_of(problem):
        return []
    walls, start = problem.walls + problem.inner_walls, problem.initial_temperature
    solids = (*walls, *domain_of(problem).inserts)
    starts = [
        solid.initial_temperature for solid in solids if solid.initial_temperature is not None
    ]
    if walls and isinstance(start, Profile):
        starts.append(start(jnp.clip(start.positions, *problem.extent)))
    return list(map(jnp.atleast_1d, starts))


def has_flux(problem: Problem) -> bool:
    """Tell whether a face or a source can take the body beyond the temperatures around it."""
    return bool(sources(problem)) or not all(face.is_passive for face in problem.conditions)


def losses_over_time(
    stage: Surface, begin: Numeric, setting_of: Callable[[Surface], Setting]
) -> tuple[Array, Array]:
    """Find the loss at the setting's origin and its slope: at the start, and at each
    logged time.
    """

    def at(time: Array) -> tuple[Array, Array]:
        now = stage.at(time, begin)
        setting = setting_of(now)._replace(time=time)
        zero = jnp.zeros_like(setting.origin)
        return jax.jvp(lambda t: loss_of(now, t, setting) + 0 * t, (zero,), (zero + 1,))

    logged = [part.times for _, part in components(stage) if isinstance(part, TimeSeries)]
    return jax.vmap(at)(jnp.concatenate([jnp.atleast_1d(begin), *logged]))


def imposed_fluxes(problem: Problem, default: Array | None = None) -> list[tuple[Array, Array]]:
    """List for each condition that is not passive the fluxes that it imposes over time, and its h.

    A flux is what would enter a face that had the temperature of its surroundings. A face without
    any is at the `default` temperature, or else at that of the start.
    """
    first = initial_temperatures(problem).mean() if default is None else default

    def level_with(diameter: Numeric, now: Surface) -> Setting:
        level = jnp.asarray(next(iter(now.surroundings()), first), first.dtype)
        return Setting(level, diameter, 0.0)

    found = []
    for face, diameter in zip(problem.faces, domain_of(problem).diameters, strict=True):
        for stage in (stage for stage in face.stages if not stage.is_passive):
            losses, h = losses_over_time(stage, problem.initial_time, partial(level_with, diameter))
            found.append((-losses, jnp.maximum(h.mean(), 0)))
    return found + [(flux, 0 * first) for flux in _source_fluxes(problem)]


def _source_fluxes(problem: Problem) -> list[Array]:
    """Find what would have to leave through a face for each source, at each of its values."""
    return [jnp.atleast_1d(numbers_of(source.power)) * source.depth for source in sources(problem)]


def surrounding_temperatures(problem: Problem) -> Array:
    """List every temperature that a wall or a face draws the material towards.

    There may be none.
    """
    around = (value for face in problem.faces for value in face.surroundings())
    values = [jnp.atleast_1d(numbers_of(value)) for value in around]
    return jnp.concatenate(
        [initial_temperatures(problem)[:0], *wall_temperatures(problem), *values]
    )


def _first_loss(problem: Problem, temperature: Array) -> Array:
    """Find what the faces would draw at first from a body at `temperature`, less any sources."""
    start = problem.initial_time
    loss = jnp.zeros_like(temperature)
    for face, diameter in zip(problem.faces, domain_of(problem).diameters, strict=True):
        setting = Setting(temperature, diameter, 1e6, start)
        loss += loss_of(face.at(start, start), jnp.zeros_like(temperature), setting)
    return loss - sum(fluxes[0] for fluxes in _source_fluxes(problem))


def mixed_heading(problem: Problem) -> tuple[Flag, Flag]:
    """Tell whether the surroundings freeze a liquid part, and whether they melt a solid one.

    Both are False unless some parts start liquid and others solid.
    """
    regions = [alone(problem, region) for region in melting(problem)]
    liquid = jnp.stack([freezes(region) for region in regions])
    losses = jnp.stack(
        [
            _first_loss(problem, jnp.asarray(region.material.transition.midpoint))
            for region in regions
        ]
    )
    is_mixed = liquid.any() & ~liquid.all()
    return is_mixed & (liquid & (losses > 0)).any(), is_mixed & (~liquid & (losses < 0)).any()


def is_cooled(problem: Problem, temperature: Array) -> Flag:
    """Tell whether the surroundings would draw heat from a body at `temperature`."""
    loss = _first_loss(problem, temperature)
    # A wall with a temperature of its own acts before whatever lies beyond it.
    touching = [
        walls[0].initial_temperature for walls in (problem.walls, problem.inner_walls) if walls
    ]
    into_walls = sum(temperature - wall_start for wall_start in touching if wall_start is not None)
    loss = loss if resumption_of(problem) else jnp.where(into_walls == 0, loss, into_walls)
    # In balance at first: the surroundings still to come decide.
    later = jnp.sum(temperature - surrounding_temperatures(problem))
    for fluxes, _ in imposed_fluxes(problem):
        later -= fluxes.sum()
    return jnp.where(loss == 0, later >= 0, loss > 0)


def freezes(problem: Problem) -> Flag:
    """Tell whether a body freezes: it starts liquid, or part way and is being cooled.

    Of several materials, the first that can melt decides.
    """
    if melts := melting(problem):
        problem = alone(problem, melts[0])
    if resumption := resumption_of(problem):
        return resumption.outset.freezing["material"] > 0
    material, zero = problem.material, origin(problem)
    start = initial_temperatures(problem) - zero
    if not material.melts:
        return is_cooled(problem, zero + start.mean())
    solidus = (material.freezing or material.transition).bounds(zero)[0]
    liquidus = material.transition.bounds(zero)[1]
    cooled = is_cooled(problem, zero + jnp.clip(start.mean(), solidus, liquidus))
    given = problem.initial_liquid_fraction
    if given is not None:
        cooled = (given == 1) | ((given > 0) & cooled)
    solid = (start.max() < solidus) & ~(cooled & _may_be_supercooled(problem))
    return (start.min() > liquidus) | (cooled & ~solid)


def _may_be_supercooled(problem: Problem) -> Condition:
    """Tell whether a start below the melting point can still be liquid."""
    supercooling, coldest = problem.supercooling, initial_temperatures(problem).min()
    if isinstance(supercooling, Supercooling):
        lowered = problem.material.transition.midpoint - supercooling.depression(problem.material)
        return coldest >= lowered
    if isinstance(supercooling, Nucleation):
        if problem.initial_liquid_fraction is not None:
            return problem.initial_liquid_fraction == 1
        if supercooling.time is not None:
            return supercooling.time >= problem.initial_time
        if supercooling.temperature is not None:
            return coldest >= supercooling.temperature
    return False


def depression(problem: Problem, freezing: Flag) -> Numeric:
    """Find how far Eq. 17 lowers the transition."""
    if isinstance(problem.supercooling, Supercooling):
        return jnp.where(freezing, problem.supercooling.depression(problem.material), 0.0)
    return 0.0
