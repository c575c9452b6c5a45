"""This module finds the materials, heat sources and patches of a problem, wherever in it they
stand.
"""

from typing import NamedTuple

import equinox as eqx

from diffpcm.core.extremes import least
from diffpcm.core.tracing import Numeric, Scalar
from diffpcm.problem.domains import domain_of
from diffpcm.problem.functions import Profile
from diffpcm.problem.geometry.inserts import Insert
from diffpcm.problem.geometry.layer import HeatSource, Layer
from diffpcm.problem.geometry.shape import Wall
from diffpcm.problem.materials.material import Material
from diffpcm.problem.problem import Problem, images_of, resumption_of


class MaterialRegion(NamedTuple):
    """This is a material with its own enthalpy curve. `path` is that of the part that holds it."""

    path: str
    material: Material
    initial_temperature: Scalar | Profile


class Source(NamedTuple):
    """This is a heat source. `depth` is about the volume that is heated over its surface, in m."""

    power: HeatSource
    depth: Numeric


def parts(problem: Problem) -> dict[str, Layer | Insert]:
    """List the parts that can hold a material or a heat source, by path."""
    found = domain_of(problem).parts.items()
    return {path: part for path, part in found if not isinstance(part, Wall)}


def material_regions(problem: Problem, with_images: bool = False) -> list[MaterialRegion]:
    """List the materials that are solved, the problem's own first.

    `with_images` adds those that are left out as mirror images.
    """
    found = [MaterialRegion("material", problem.material, problem.initial_temperature)]
    for path, part in parts(problem).items():
        if part.material is not None and (with_images or path not in images_of(problem)):
            given = part.initial_temperature
            start = problem.initial_temperature if given is None else given
            found.append(MaterialRegion(path, part.material, start))
    return found


def melting(problem: Problem, with_images: bool = False) -> list[MaterialRegion]:
    return [region for region in material_regions(problem, with_images) if region.material.melts]


def sources(problem: Problem) -> list[Source]:
    """List the heat sources, the problem's own first if it has one."""
    found = []
    if problem.heat_source is not None:
        found.append(Source(problem.heat_source, domain_of(problem).thickness))
    for part in parts(problem).values():
        if part.heat_source is None:
            continue
        if isinstance(part, Layer):
            found.append(Source(part.heat_source, part.thickness))
        else:
            found.append(Source(part.heat_source, least(b - a for a, b in part.bounds) / 2))
    return found


def is_compound(problem: Problem) -> bool:
    """Tell whether it has more than one material and its surfaces."""
    return len(material_regions(problem)) > 1 or bool(sources(problem))


def alone(problem: Problem, region: MaterialRegion) -> Problem:
    """Put a region's material in place of the problem's own, and drop what belongs to
    the latter.
    """
    if region.path == "material":
        return problem
    if (resumption := resumption_of(problem)) is not None:
        flags = resumption.outset.freezing
        flags = flags | {"material": flags[region.path]}
        problem = eqx.tree_at(lambda whole: whole.resumption.outset.freezing, problem, flags)

    def fields(whole: Problem) -> tuple[object, ...]:
        kept_out = whole.extra_heat_capacity, whole.supercooling, whole.melt_convection
        return whole.material, whole.initial_temperature, *kept_out

    values = region.material, region.initial_temperature, None, None, None
    return eqx.tree_at(fields, problem, values, is_leaf=lambda node: node is None)
