"""This module tells where the correlations for a melt hold, and the flow that is assumed where it
was left out.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpcm.core.component import is_number, numbers_of
from diffpcm.core.paths import with_parameters
from diffpcm.core.quantities import FLUX
from diffpcm.core.tracing import Flag, Numeric, Scalar
from diffpcm.problem import start
from diffpcm.problem.correlations import melt as flow
from diffpcm.problem.domains import domain_of
from diffpcm.problem.functions import at_temperature
from diffpcm.problem.geometry.inserts import Insert
from diffpcm.problem.geometry.layer import as_wall
from diffpcm.problem.material_regions import MaterialRegion, melting
from diffpcm.problem.materials.material import can_flow
from diffpcm.problem.materials.melt_convection import MeltConvection
from diffpcm.problem.problem import Problem
from diffpcm.problem.surfaces.custom import reads_time
from diffpcm.problem.surfaces.surface import Setting, Surface

# The largest Rayleigh numbers: on the layer if it is flat, and on Raithby and Hollands' lengths.
MOST_FLAT, MOST_ANNULUS, MOST_SPHERES = 1e10, 1e7, 1e6
LEAST_ASPECT = 0.5
LEAST_CURVED_PRANDTL = 0.7
# A melt is divided by its density maximum unless it is this many kelvin hotter than that.
CLEAR_OF_MAXIMUM = 8.0
WATER_MELTS = 273.15
# A paraffin this thick, in m, and this far above its melting point carries about twice the heat
# that conduction would.
THICK, THICK_KELVIN = 0.008, 10.0


class _Melt(NamedTuple):
    """This is a problem's melt, as one layer. Temperatures are above the melting point.

    `h` is what the surroundings and the walls pass, and `drive` how far they lie from the origin.
    """

    liquid: flow.Liquid
    depth: Array
    phi: Numeric
    height: Numeric
    conductivity: Array
    h: Array
    drive: Array
    superheat: Array


def height_of(problem: Problem) -> Numeric:
    if problem.melt_convection is not None and problem.melt_convection.height is not None:
        return problem.melt_convection.height
    return domain_of(problem).height


def _always(setting: Setting, _: Surface) -> Setting:
    return setting


def _melt(problem: Problem) -> _Melt:
    origin, begin, liquid = start.origin(problem), problem.initial_time, problem.material.phases[1]
    depth = jnp.asarray(domain_of(problem).thickness, origin.dtype)
    k, h, gain = at_temperature(liquid.conductivity, origin), 0 * depth, 0 * depth
    for face, diameter in zip(problem.faces, domain_of(problem).diameters, strict=True):
        setting = Setting(origin, diameter, 1e4 * k / depth)
        for stage in face.stages:
            losses, slopes = start.losses_over_time(stage, begin, partial(_always, setting))
            h, gain = jnp.maximum(h, slopes.max()), jnp.maximum(gain, -losses.min())
    h = jnp.maximum(h, 1e-3 * k / depth)
    hottest = jnp.max(start.surrounding_temperatures(problem) - origin, initial=0)
    walls = map(as_wall, problem.walls or problem.inner_walls)
    resistance = sum(wall.thickness / wall.conductivity + wall.contact_resistance for wall in walls)
    phi = getattr(problem.shape, "phi", 1.0)
    superheat = jnp.maximum(start.initial_temperatures(problem).mean() - origin, 0)
    drive = jnp.maximum(hottest, gain / h)
    known = flow.liquid_of(liquid, origin), depth, phi, height_of(problem), k
    return _Melt(*known, 1 / (1 / h + resistance), drive, superheat)


def could_be_missed(problem: Problem) -> bool:
    material = problem.material
    is_still = problem.melt_convection is None and material.convection_factor is None
    return is_still and can_flow(material.liquid)


class AssumedConvection(MeltConvection):
    """This is the convection that is assumed where the problem gives none.

    A round shape lies on its side, and any other stands upright.
    """


def with_assumed_flow(problem: Problem, factor: Scalar | None) -> Problem:
    """Let a melt circulate that the problem leaves still.

    A `factor` of 0 changes no result, but gives the problem the program of a flowing one.
    """
    if factor is None or not could_be_missed(problem):
        return problem
    return with_parameters(problem, {"melt_convection": AssumedConvection(factor=factor)})


def convection_in_range(problem: Problem) -> Flag:
    """Tell whether the melt's correlation holds, for the thickest layer and the largest difference
    in temperature.
    """
    if (convection := problem.melt_convection) is None:
        return jnp.asarray(True)
    melt = _melt(problem := jax.lax.stop_gradient(problem))
    liquid, domain = melt.liquid, domain_of(problem)
    rise = jnp.maximum(
        melt.drive * jnp.minimum(melt.h * melt.depth / melt.conductivity, 1), melt.superheat
    )
    rayleigh = liquid.rayleigh * liquid.lift(0 * rise, rise)
    covered = rayleigh * melt.depth**3 <= MOST_FLAT
    if convection.facing != "side":
        # One conductivity cannot serve a layer that turns over and another that is stable.
        covered &= start.freezes(problem) | (_heated_faces(problem) < 2)
    elif convection.height is None and domain.coordinates == "polar":
        annulus = flow.curved_lengths(*map(jnp.asarray, problem.extent))[0]
        covered = (rayleigh * annulus <= MOST_ANNULUS) & (liquid.prandtl >= LEAST_CURVED_PRANDTL)
    elif convection.height is not None or domain.axes > 1:
        is_level = set(domain.faces) <= {"bottom", "top"}
        covered &= (melt.height >= LEAST_ASPECT * melt.depth) | is_level
    else:
        size = jnp.asarray(domain.size)
        annulus, spheres = flow.curved_lengths(
            jnp.maximum(problem.inner_position, flow.CORE * size), size
        )
        most = jnp.where(melt.phi > 0.42, MOST_ANNULUS / annulus, MOST_SPHERES / spheres)
        covered = (rayleigh <= most) & (liquid.prandtl >= LEAST_CURVED_PRANDTL)
    if liquid.densest is None:
        is_water = (jnp.abs(start.origin(problem) - WATER_MELTS) < 0.3) & (
            rise < 4 + CLEAR_OF_MAXIMUM
        )
        covered &= ~is_water
    else:
        covered &= (rise <= liquid.densest) | (rise >= liquid.densest + CLEAR_OF_MAXIMUM)
    return covered | (rayleigh * melt.depth**3 < flow.ONSET / 2)


def _heated_faces(problem: Problem) -> Array:
    hot = [
        jnp.max(jnp.asarray(around)) > start.origin(problem)
        for face in problem.faces
        for around in face.surroundings()[:1]
    ]
    return jnp.sum(jnp.array(hot, int))


def unjudged_melts(problem: Problem) -> list[MaterialRegion]:
    """List the melts whose convection the solver cannot judge, and that are not held still."""
    return [
        region
        for region in melting(problem)
        if region.material.convection_factor is None
        and not (region.path == "material" and can_flow(region.material.liquid))
    ]


def would_circulate(problem: Problem, region: MaterialRegion, is_heated: bool) -> bool:
    """Tell whether a melt is thick and hot enough, if it is like a paraffin. Nothing is traced."""
    around = [numbers_of(value) for face in problem.faces for value in face.surroundings()]
    hottest = max((np.asarray(values).max() for values in around), default=0.0)
    point = region.material.melting_point or region.material.transition.midpoint
    excess = max(hottest - point, THICK_KELVIN if is_heated else 0.0)
    return bool(excess * _depth(problem, region.path) ** 3 >= THICK_KELVIN * THICK**3)


def has_heater(problem: Problem) -> Flag:
    """Tell whether a source or a flux can heat a melt, whatever the temperatures around it.

    A surface is judged by its loss, and not by the names of its fields. Only where that cannot be
    foreseen does any positive field in W/m² count.
    """
    hot = start.origin(problem) + THICK_KELVIN
    fluxes = [flux for flux, _ in start.imposed_fluxes(problem, hot)]
    for surface in filter(reads_time, problem.conditions):
        names = (name for name, unit in surface.units.items() if unit == FLUX.unit)
        values = (numbers_of(getattr(surface, name, None)) for name in names)
        fluxes += [jnp.asarray(value) for value in values if is_number(value)]
    return jnp.array([jnp.any(flux > 0) for flux in fluxes], bool).any()


def _depth(problem: Problem, path: str) -> Numeric:
    domain = domain_of(problem)
    part = domain.parts.get(path)
    if isinstance(part, Insert):
        return min(high - low for low, high in part.bounds) / 2
    return domain.melt_depth if part is None else part.thickness
