"""This module tells whether a problem lies within what its model describes, and what to say where
it does not.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpcm.backend.programs import Program
from diffpcm.core.component import components
from diffpcm.core.errors import RangeWarning, warn
from diffpcm.core.precision import common_precision
from diffpcm.core.tracing import Condition, Flag, concrete
from diffpcm.problem import buoyancy, start
from diffpcm.problem.checks import correlations_in_range
from diffpcm.problem.domains import domain_of
from diffpcm.problem.functions import at_temperature
from diffpcm.problem.geometry.shape import Wall
from diffpcm.problem.materials.material import Phase
from diffpcm.problem.problem import Problem
from diffpcm.solver.meshes.scales import temperature_span

CORRELATION_NOTE = (
    "A convection correlation, or its fluid, is outside its range; see docs/python.md, or for a "
    "store docs/stores.md."
)
MELT_NOTE = (
    "The correlation for convection in the melt is outside its range; see docs/convection.md."
)
LEFT_OUT_NOTE = (
    "The melt would circulate, which is likely to change this result by over 10 %. Give the "
    "problem a melt_convection. If the melt is stably layered, or held still as in a gel, set "
    "material.convection_factor to 1."
)
THICK_NOTE = (
    "This melt is thick enough to circulate, which can speed melting severalfold. To check, give "
    "material.liquid a viscosity and an expansion; if it is held still, set "
    "material.convection_factor = 1."
)
THICK_PART_NOTE = (
    "This melt is thick enough to circulate, but in {} it only conducts. Give its material a "
    "convection_factor: 1 if it is held still."
)
# Convection that would change a time by more than this share must not be left out in silence.
MATTERS = 0.1


def in_range(problem: Problem) -> Flag:
    return correlations_in_range(problem) & buoyancy.convection_in_range(problem)


def time_needs_flow(still: Array, flowing: Array) -> Flag:
    """Tell whether convection matters, from a solve without it and one with it on the same grid."""
    still, flowing = concrete((still, flowing))
    with np.errstate(invalid="ignore"):
        return abs(flowing - still) > MATTERS * still


@Program
def _verdicts(problem: Problem) -> Array:
    return jnp.stack([correlations_in_range(problem), buoyancy.convection_in_range(problem)])


def warn_of_validity(problem: Problem, is_in_range: Condition, note: str) -> None:
    """Warn of what the problem leaves out, and say why a result is out of range.

    The `note` gives the reason where no correlation is at fault.
    """
    warn_of_omissions(problem)
    if is_in_range:
        return
    outside, melt = map(bool, _verdicts(common_precision(problem)))
    if note := CORRELATION_NOTE if not outside else MELT_NOTE if not melt else note:
        warn(note, RangeWarning)


_has_heater = Program(buoyancy.has_heater)


def warn_of_omissions(problem: Problem) -> None:
    """Warn of physics that the description lacks, and may need. The problem holds plain numbers."""
    melts = buoyancy.unjudged_melts(problem)
    is_heated = bool(melts and start.has_flux(problem) and _has_heater(common_precision(problem)))
    notes = [
        THICK_NOTE if melt.path == "material" else THICK_PART_NOTE.format(melt.path)
        for melt in melts
        if buoyancy.would_circulate(problem, melt, is_heated)
    ]
    for path, part in components(problem):
        point = part.melts_at.value if isinstance(part, Wall | Phase) else None
        if point is not None and "material" not in path:
            as_wall = part if isinstance(part, Wall) else None
            if _hottest(*common_precision((problem, as_wall))) > point:
                notes.append(
                    f"{path} is taken as a solid, but can pass its melting point of {point:.5g} K. "
                    "Its latent heat is left out."
                )
    for note in notes:
        warn(note, RangeWarning)


@Program
def _hottest(problem: Problem, wall: Wall | None) -> Array:
    """Estimate the highest temperature that a solid can reach."""
    origin = start.origin(problem)
    hottest = origin + temperature_span(problem, domain_of(problem).thickness)[1]
    if wall is None or wall.initial_temperature is None:
        return hottest
    # A mould meets the melt at the mean of their temperatures, weighted by their effusivities.
    solid, first = problem.material.solid, start.initial_temperatures(problem).max()
    of_wall = jnp.sqrt(wall.conductivity * wall.specific_heat * wall.density)
    other = jnp.sqrt(
        at_temperature(solid.conductivity, origin)
        * at_temperature(solid.specific_heat, origin)
        * solid.density
    )
    contact = (of_wall * wall.initial_temperature + other * first) / (of_wall + other)
    around = start.surrounding_temperatures(problem).max()
    return jnp.where(hottest > first, hottest, jnp.maximum(contact, around))
