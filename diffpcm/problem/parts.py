"""This module names the parts of a body, and finds what each starts as and which holds a point."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffpcm.core.component import as_number
from diffpcm.core.errors import InputError
from diffpcm.core.paths import choices
from diffpcm.core.rules import Rule
from diffpcm.core.tracing import Numeric, Scalar
from diffpcm.problem.domains import domain_of
from diffpcm.problem.functions import Profile
from diffpcm.problem.geometry.bodies import RepeatingCell
from diffpcm.problem.geometry.layer import Layer
from diffpcm.problem.geometry.regions import METAL
from diffpcm.problem.geometry.shape import Wall
from diffpcm.problem.materials.material import Phase
from diffpcm.problem.problem import Problem

# A point within this share of the body's size from a face lies on it.
ON_FACE = 1e-6


def part_names(problem: Problem) -> list[str]:
    """List the path of every part: the material, the walls, and then the inserts or the fins."""
    metal = [METAL] * isinstance(problem.shape, RepeatingCell)
    return ["material", *domain_of(problem).parts, *metal]


def check_part(problem: Problem, field: str, name: str | None) -> None:
    if name not in (None, *part_names(problem)):
        raise InputError(
            f"{field} is {name!r}, which is no part of this problem. Its parts are "
            f"{choices(part_names(problem))}."
        )


def part_rules(problem: Problem, name: str | None) -> Iterator[Rule]:
    """List the rules that no later insert covers all of this part."""
    inserts = domain_of(problem).inserts
    for index, later in itertools.combinations(range(len(inserts)), 2):
        box = inserts[later].box
        if (
            name == f"shape.inserts.{index}"
            and isinstance(box, tuple)
            and inserts[later].pattern is None
        ):
            pairs = zip(inserts[index].bounds, box, strict=True)
            shows = sum((low < first) | (high > last) for (low, high), (first, last) in pairs) > 0
            need = f"leave some of {name} uncovered, for it to have a temperature"
            yield Rule(f"shape.inserts.{later}.box.0.1", box[0][1], shows, need)


def solids_of(problem: Problem) -> list[Phase | Wall]:
    """List the solid of every part."""
    found: list = [problem.material.solid]
    for part in domain_of(problem).parts.values():
        if isinstance(part, Wall):
            found.append(part)
        else:
            is_material = isinstance(part, Layer) or part.material is not None
            found.append(part.material.solid if is_material else part.solid)  # type: ignore[union-attr]
    return found + [getattr(problem.shape, "metal", None)] * (METAL in part_names(problem))


def has_unlike_starts(problem: Problem) -> bool:
    """Tell whether some part has a starting temperature of its own."""
    return any(part.initial_temperature is not None for part in domain_of(problem).parts.values())


def starts_at(problem: Problem, position: Array) -> Float[Array, "parts ..."]:
    """Find the temperature at which each part would start at a position, in K.

    That may be a point of a body, or an array of positions on a line.
    """
    start, parts = problem.initial_temperature, domain_of(problem).parts
    usual = start(position) if isinstance(start, Profile) else start
    shape = jnp.shape(position) if domain_of(problem).axes == 1 or position.ndim > 1 else ()
    own = (getattr(parts.get(name), "initial_temperature", None) for name in part_names(problem))
    return jnp.stack([jnp.full(shape, usual if x is None else x, position.dtype) for x in own])


class Side(NamedTuple):
    """This tells which part a point is in. On a face, that is the material beside a wall.

    Attributes:
        position: the point. Where it matters, that is moved just off the face, into the part.
        around: the part on each side of it.
        is_clear: False if the point is on some other face, and it matters which side is meant.
    """

    part: Int[Array, ""]
    position: Array
    around: Int[Array, " sides"]
    is_clear: Array


def side_of(problem: Problem, position: Array, watched: Numeric | None = None) -> Side:
    """Find a point's part. The side matters for a `watched` temperature between their starts."""
    domain, names = domain_of(problem), part_names(problem)
    position = position.astype(jnp.result_type(position, float))
    low, high = jnp.asarray(domain.outer_box, position.dtype).T
    ways = np.array(list(itertools.product((-1, 1), repeat=domain.axes)), position.dtype)
    slack = ON_FACE * (jnp.abs(low) + jnp.abs(high))
    beside = jnp.clip(position + ways * slack, low + slack, high - slack)
    indices = jnp.zeros(len(beside), jnp.int32)
    for name, holds in domain.holders(beside):
        indices = jnp.where(holds, names.index(name), indices)
    first, starts = jnp.argmin(indices), starts_at(problem, position)[indices]
    matters = False if watched is None else (starts.min() < watched) & (watched < starts.max())
    is_by_wall = (indices[first] == 0) & bool(problem.walls + problem.inner_walls)
    moved = jnp.where(matters, beside[first].reshape(position.shape), position)
    return Side(indices[first], moved, indices, is_by_wall | ~jnp.asarray(matters))


def as_point(position: object) -> Scalar | tuple[Scalar, ...]:
    """Convert a position.

    A list or a tuple is one point of a body. An array is a batch of single positions.
    """
    is_point = isinstance(position, list | tuple)
    return tuple(map(as_number, position)) if is_point else as_number(position)  # type: ignore[call-overload]


def check_position(problem: Problem, field: str, position: Scalar | tuple[Scalar, ...]) -> None:
    domain, is_point = domain_of(problem), isinstance(position, tuple)
    if domain.point_rank and not is_point and getattr(position, "ndim", 0):
        raise InputError(f"{field} is an array. Give a point as a list or a tuple.")
    if is_point != domain.point_rank:
        kind = type(problem.shape).__name__
        raise InputError(f"{field} must be {domain.point_form} for a {kind}.")
