"""This module measures how far two histories differ, beside the range of each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpcm.backend.programs import Program
from diffpcm.core.extremes import max_of
from diffpcm.problem import start
from diffpcm.problem.functions import at_temperature
from diffpcm.problem.material_regions import melting
from diffpcm.problem.problem import Problem
from diffpcm.problem.stores import store_of
from diffpcm.solver.marches.dense_output import DenseOutput, dense_output
from diffpcm.solver.marches.through_time import controller_for
from diffpcm.solver.meshes.discretise import Discretisation
from diffpcm.solver.meshes.meshers import mesher_for
from diffpcm.solver.meshes.slices import Slices
from diffpcm.solver.nodes import safe_ratio
from diffpcm.solver.solution import Solution
from diffpcm.solver.stepping.step_limits import SHORTEST_STEP
from diffpcm.solver.stepping.task import Sample
from diffpcm.solver.system.readings import bracket

# The share of the fluid's way through a store over which a jump in its temperature is smeared.
TRANSIT_SHARE = 0.15


class Sizes(NamedTuple):
    """This is what the error of each history is relative to, and which times lie after the start.

    `leeway` is how far each temperature moves within a moment, as the phase changes there. `body`
    is the range of all temperatures in the body, and `fluid` that of a store's fluid. `unseen` is
    the relative error that two grids may have in common.
    """

    temperature: Array
    flux: Array
    heat: Array
    fraction: Array
    body: Array
    leeway: Array
    started: Array
    unseen: Array
    fluid: Array | float = 1.0
    outlet_leeway: Array | float = 0.0


@Program
def relative_change(
    answer: tuple[Solution, Sizes], other: tuple[Solution, Sizes], share: float = 1.0
) -> Array:
    """Find this `share` of the greatest change, or else the error that both may have."""
    (new, sizes), (old, before) = jax.lax.stop_gradient((answer, other))

    def change(name: str, size: Array | float, leeway: Array | float = 0.0) -> Array:
        difference = jnp.maximum(jnp.abs(getattr(new, name) - getattr(old, name)) - leeway, 0).T
        return jnp.max(
            jnp.where(sizes.started & (difference != 0), difference / size, 0), initial=0
        )

    changes = jnp.stack([
        change("temperature", sizes.temperature, sizes.leeway + before.leeway),
        # Fluxes converge at second order, where a temperature may meet a corner.
        change("surface_flux", sizes.flux) / 2,
        change("inner_flux", sizes.flux) / 2,
        change("stored_heat", sizes.heat),
        change("liquid_fraction", sizes.fraction + 1000 * jnp.finfo(new.front.dtype).eps),
    ])  # fmt: skip
    if new.store is not None and old.store is not None:
        along = jnp.abs(new.store.fluid_temperature - old.store.fluid_temperature).mean(axis=1)
        at_outlet = change("outlet", sizes.fluid, sizes.outlet_leeway + before.outlet_leeway)
        changes = jnp.append(changes, jnp.stack([at_outlet, along.max() / sizes.fluid / 2]))
    changes = jnp.append(jnp.asarray(share, changes.dtype) * changes, sizes.unseen)
    return jnp.where(jnp.isnan(changes).any(), jnp.inf, changes.max())


def blur_of_clock(samples: Sample, elapsed: Array, span: Array, leeway: Array) -> Array:
    """Estimate by what share of their `span` temperatures are off where the clock limits the steps.

    Both grids then take the same steps, and may agree on a wrong value. That takes float32.
    """
    if elapsed.dtype != jnp.float32:
        return jnp.zeros_like(span)
    moment = 2 * SHORTEST_STEP * jnp.finfo(elapsed.dtype).eps * elapsed
    times = jnp.minimum(
        jnp.concatenate([elapsed - moment, elapsed, elapsed + moment]), samples.time[-1]
    )
    early, middle, late = jnp.split(
        dense_output(samples.time, times, 0)(samples.read.temperature), 3
    )
    blur = jnp.abs(late - 2 * middle + early) / 2 - leeway
    return jnp.max(blur, initial=0) / span


def hidden_by_walls(
    problem: Problem, discrete: Discretisation, solution: Solution, grown: Array, span: Array
) -> Array:
    """Estimate by what share of their `span` temperatures are off as a front leaves a wall."""
    if not (discrete.system.has_fronts and problem.material.melts):
        return jnp.zeros_like(span)
    material, origin = problem.material, discrete.origin
    solid, liquid = (at_temperature(phase.conductivity, origin) for phase in material.phases)
    fluxes = solution.inner_flux, solution.surface_flux
    rise = discrete.mesh.hidden_rise(grown, fluxes, jnp.where(discrete.freezing, solid, liquid))
    low, high = material.transition.bounds(origin)
    return jnp.maximum(rise.max() - (high - low), 0) / span


def leeway_of(problem: Problem, samples: Sample, elapsed: Array) -> Array:
    """Find how far each temperature may be off, for a moment's difference in timing.

    Where a front closes, temperature falls off a cliff. There, only its time is judged.
    """
    times, temperature = jax.lax.stop_gradient((samples.time, samples.read.temperature))
    moment = mesher_for(problem).timing
    moments = elapsed * jnp.array([[1 - moment], [1 + moment]], elapsed.dtype)
    after = bracket(times, moments)[0]
    early, late = temperature[after[0] - 1], temperature[after[1]]
    change, changing = jnp.abs(late - early), jnp.zeros(early.shape, bool)
    colder, warmer = jnp.minimum(early, late), jnp.maximum(early, late)
    for region in melting(problem):
        low, high = region.material.transition.bounds(start.origin(problem))
        changing |= (colder <= high + 0.1 * change) & (warmer >= low - 0.1 * change)
    # A step that is longer than the moment counts only by its share.
    share = jnp.minimum(
        safe_ratio(moments[1] - moments[0], times[after[1]] - times[after[0] - 1]), 1
    )
    return jnp.where(changing, change * share[:, None], 0)


def for_store(
    sizes: Sizes,
    problem: Problem,
    slices: Slices,
    samples: Sample,
    at_times: DenseOutput,
    elapsed: Array,
) -> Sizes:
    """Widen the sizes for a store.

    Where the fluid brings a jump to the outlet, only the time of its arrival is judged.
    """
    store, along = store_of(problem), samples.read.along
    transit = store.passage.fluid_volume * store.fluid.density / (store.largest_flow + 1e-30)

    def rise(span: Array) -> Array:
        ends = along.fluid[:, np.array([0, slices.last])]
        early, late = (
            dense_output(samples.time, jnp.clip(elapsed + way * span, 0, samples.time[-1]), 0)(ends)
            for way in (-1, 1)
        )
        return jnp.abs(late - early).max(axis=1)

    # This is 0 for a steady rise, and the whole of a sudden one.
    jump = jnp.maximum(2 * rise(TRANSIT_SHARE * transit) - rise(3 * TRANSIT_SHARE * transit), 0)
    # A cliff in one capsule's temperature could lie anywhere between two slices.
    within = at_times(along.temperature[:, : sizes.leeway.shape[1], : slices.last + 1])
    cliff = jnp.abs(jnp.diff(within)).max(axis=-1) / slices.last
    swing = jnp.ptp(store.extremes) + sizes.temperature / 10
    return sizes._replace(
        temperature=jnp.maximum(sizes.temperature, swing),
        leeway=sizes.leeway + cliff,
        fluid=swing,
        outlet_leeway=jump,
    )


def _rounding(discrete: Discretisation) -> Array:
    """Bound the kelvins that rounding may add up to in a run."""
    size = discrete.system.temperature_reach + discrete.origin / 10
    return 1e3 * jnp.finfo(size.dtype).eps * size


def ranges_of(
    discrete: Discretisation, solution: Solution, samples: Sample, elapsed: Array, area: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Find the range of each history.

    One that hardly moves is judged by what the whole body does.
    """
    system, (temperature, _, fraction, stored, faces, *_) = discrete.system, samples.read
    first = discrete.first.temperature
    if system.grid.is_padding is not None:
        first = jnp.where(system.grid.is_padding > 0, first[0], first)
    rounding = _rounding(discrete)
    body = jnp.ptp(jnp.append(faces, first)) + rounding + 0.02 * system.temperature_scale
    asked = jnp.append(solution.temperature - discrete.origin, temperature[0])
    heat = jnp.maximum(jnp.abs(solution.stored_heat).max(), 0.3 * jnp.abs(stored).max() / area)
    capacity = system.total_mass / system.steepest.temperature / area
    heat += 0.01 * (jnp.ptp(first) + 100 * rounding) * capacity
    fluxes = jnp.stack([solution.surface_flux, solution.inner_flux])
    flux = jnp.abs(jnp.where(elapsed > 0, fluxes, 0)).max() + heat / (elapsed.max() + 1e-30)
    melted = jnp.abs(solution.liquid_fraction - jnp.round(fraction[0])).max()
    # A trace of a new phase, which holds next to none of the heat, need not be resolved by itself.
    latent = max_of(
        jnp.stack([alone.material.liquidus - alone.material.solidus for alone in system.each])
    )
    latent *= system.total_mass / area
    return (
        jnp.maximum(jnp.ptp(asked), 0.03 * body),
        flux,
        heat,
        melted + jnp.minimum(0.3 * heat / latent, 1),
        body,
    )


def ranges_in_play(
    discrete: Discretisation, area: Array, share: float = 1.0
) -> tuple[Array, Array, Array, Array, Array]:
    """Find a `share` of the ranges that the span of temperatures allows, as in `ranges_of`."""
    system = discrete.system
    rounding = _rounding(discrete)
    span = share * system.temperature_scale + rounding
    capacity = system.total_mass / system.steepest.temperature / area
    heat = share * controller_for(discrete, 1).heat / area + rounding * capacity
    return span, span * capacity / discrete.diffusion_time, heat, share + 0 * span, span
