"""This module finds where parts with unlike starts meet, and how strongly each holds that face."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from diffpcm.core.component import numbers_of
from diffpcm.problem.geometry.layer import typical
from diffpcm.problem.material_regions import material_regions
from diffpcm.problem.parts import part_names, solids_of
from diffpcm.problem.problem import Problem
from diffpcm.solver.meshes.mesh import PartCells
from diffpcm.solver.nodes import safe_ratio

# A node has the contact temperature after this many times that heat takes to cross a cell.
SETTLING = 1.5
# Skins and edges that coincide put cells between two parts, of less than this share of the widest.
THIN = 2e-3


class Meetings(NamedTuple):
    """These describe the face between each part and each other, as [part, other].

    Attributes:
        duration: as in `Contact`. It is 0 unless the two touch, and start unlike.
        start: the other's starting temperature beside that face.
    """

    duration: Float[Array, "parts parts"]
    start: Float[Array, "parts parts"]


def meetings_of(
    problem: Problem, cells: PartCells, starts: Float[Array, " parts *cells"]
) -> Meetings:
    shares, count = cells.shares, len(cells.shares)
    solids = solids_of(problem)
    slowness = [s.density * typical(s.specific_heat) / typical(s.conductivity) for s in solids]
    main = jnp.argmax(shares, axis=0)
    start = jnp.take_along_axis(starts, main[None], 0)[0]
    duration = sums = faces = jnp.zeros(count**2, shares.dtype)
    for axis, width in enumerate(cells.widths):
        is_wide = (width > THIN * width.max()) | (main.ndim == 1)
        crossing = lax.stop_gradient(jnp.array(slowness, shares.dtype)[main] * width**2)
        for index in _next_wide(is_wide.any(axis=tuple(set(range(main.ndim)) - {axis}))):
            part, other, time = (jnp.take(each, index, axis) for each in (main, start, crossing))
            meets, pair = is_wide & (part != main) & (other != start), main * count + part
            duration = duration.at[pair].max(jnp.where(meets, jnp.maximum(time, crossing), 0))
            sums, faces = (
                sums.at[pair].add(meets * other),
                faces.at[pair].add(meets * jnp.ones_like(other)),
            )
    found = SETTLING * duration, safe_ratio(sums, faces)
    return Meetings(*(matrix.reshape(count, count) for matrix in found))


def _next_wide(is_wide: Bool[Array, " cells"]) -> list[Array]:
    """Find for each cell the next wide one above it, and below. At an end, it is its own."""
    own, count = jnp.arange(len(is_wide)), len(is_wide)
    above = lax.cummin(jnp.append(jnp.where(is_wide, own, count)[1:], count), reverse=True)
    below = lax.cummax(jnp.append(-1, jnp.where(is_wide, own, -1)[:-1]))
    return [jnp.where(above < count, above, own), jnp.where(below >= 0, below, own)]


def effusivities(problem: Problem, first: Array, last: Array) -> tuple[Array, Array]:
    """Bound each part's √(k ρ c) from below, and from above between these two temperatures.

    Latent heat counts π/2 times, as it does behind a front that moves slowly.
    """
    materials = {one.path: one.material for one in material_regions(problem, with_images=True)}
    least, most = [], []
    for name, solid in zip(part_names(problem), solids_of(problem), strict=True):
        material = materials.get(name)
        k, rho, c = (
            jnp.hstack(
                [
                    numbers_of(getattr(phase, key))
                    for phase in (material.phases if material else [solid])
                ]
            )
            for key in ("conductivity", "density", "specific_heat")
        )
        capacity = c.max()
        if material is not None and material.melts:
            low = (material.freezing or material.transition).bounds(first)[0]
            high = material.transition.bounds(first)[1]
            melts = (low <= jnp.maximum(last - first, 0)) & (high >= jnp.minimum(last - first, 0))
            capacity += melts * safe_ratio(
                jnp.pi / 2 * numbers_of(material.latent_heat), abs(last - first)
            )
        least.append(k.min() * rho.min() * c.min())
        most.append(k.max() * rho.max() * capacity)
    return jnp.sqrt(jnp.stack(least)), jnp.sqrt(jnp.stack(most))
