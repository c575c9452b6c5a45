"""This module finds the planes about which a body, its inserts and its faces are mirror images.

The state is then symmetric too, so the solver needs only the upper half of each such axis. A number
that is traced could take any value, or have a derivative that breaks the symmetry. So it counts
only where the very same one stands on both sides, and never in a position or a size.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import jax
import numpy as np

from diffpcm.core.tracing import Scalar, is_traced
from diffpcm.problem.buoyancy import could_be_missed
from diffpcm.problem.domains.body import BodyDomain
from diffpcm.problem.geometry.bodies import Body, RepeatingCell
from diffpcm.problem.geometry.inserts import Insert
from diffpcm.problem.geometry.regions import FACE_NAMES, Box, side_of
from diffpcm.problem.problem import Problem, SymmetricProblem
from diffpcm.problem.surfaces.combined import Faces

UPWARDS = 1
Span = tuple[Scalar, ...]


def with_symmetry(problem: Problem) -> Problem:
    """Mark the planes of symmetry of a checked problem, if it has any."""
    if type(problem) is not Problem or not isinstance(problem.shape, Body):
        return problem
    domain = BodyDomain(problem)
    images, planes = tuple(range(len(domain.inserts))), []
    for axis in range(domain.axes):
        upper = _upper_images(domain, axis) if _has_like_surroundings(domain, axis) else None
        if upper is not None:
            planes.append(axis)
            images = tuple(upper[index] for index in images)
    if not planes:
        return problem
    given = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    return SymmetricProblem(**given, planes=tuple(planes), images=images)


def may_be_symmetric(problem: Problem, axis: int) -> bool:
    """Tell whether other numbers could make this axis symmetric, where its structure does not."""
    domain = BodyDomain(problem)
    is_plain = all(isinstance(part.box, tuple) and part.pattern is None for part in domain.inserts)
    low, high = (name in domain.faces for name in FACE_NAMES[axis])
    has_parts = bool(domain.inserts or domain.patches)
    return (
        is_plain
        and low == high
        and not isinstance(domain.shape, RepeatingCell)
        and (axis > 0 or domain.coordinates == "planar")
        and (has_parts or (low and isinstance(problem.surface, Faces)))
    )


def _has_like_surroundings(domain: BodyDomain, axis: int) -> bool:
    problem, faces = domain.problem, domain.faces
    if not faces or not may_be_symmetric(problem, axis):
        return False
    if axis == UPWARDS and (problem.melt_convection is not None or could_be_missed(problem)):
        return False
    ends = domain.box[axis]
    for name, patch in domain.patches:
        if (across := side_of(name)[0]) != axis:
            span = patch.box[axis - (axis > across)]
            if not _are_mirrored(span, span, ends):
                return False
    return _are_alike(*map(faces.get, FACE_NAMES[axis]))


def _upper_images(domain: BodyDomain, axis: int) -> list[int] | None:
    """Find for each insert the upper of itself and its mirror image, or None if one has none."""
    inserts, ends = domain.inserts, domain.box[axis]
    if is_traced([insert.box for insert in inserts]):
        return None
    twins = [_twin_of(index, inserts, axis, ends) for index in range(len(inserts))]
    found = [twin for twin in twins if twin is not None]
    if len(set(found)) < len(inserts):
        return None
    # Later inserts cover earlier ones, and must do so on both sides.
    for first, second in itertools.combinations(range(len(inserts)), 2):
        if found[first] > found[second] and _touch(inserts[first].bounds, inserts[second].bounds):
            return None
    lows = [insert.bounds[axis][0] for insert in inserts]
    return [twin if lows[twin] > lows[index] else index for index, twin in enumerate(found)]


def _twin_of(index: int, inserts: Sequence[Insert], axis: int, ends: Span) -> int | None:
    def is_image(other: Insert) -> bool:
        pairs = list(zip(inserts[index].bounds, other.bounds, strict=True))
        return (
            _are_mirrored(*pairs.pop(axis), ends)
            and all(_are_alike(*pair) for pair in pairs)
            and _are_alike(_contents(inserts[index]), _contents(other))
        )

    return next((at for at in (index, *range(len(inserts))) if is_image(inserts[at])), None)


def _contents(insert: Insert) -> dict[str, object]:
    names = (field.name for field in dataclasses.fields(insert) if field.name != "box")
    return {name: getattr(insert, name) for name in names}


def _are_mirrored(first: Span, second: Span, ends: Span) -> bool:
    if is_traced((first, second, ends)):
        return False
    span, other, whole = map(np.asarray, (first, second, ends))
    missed = span + other[::-1] - whole.sum()
    rounding = np.finfo(np.result_type(missed, 0.0)).eps * whole.max()
    return bool(np.abs(missed).max() <= 4 * rounding)


def _touch(first: Box, second: Box) -> bool:
    """Tell whether two boxes meet, or so nearly that their skins could."""
    return all(
        max(a[0], b[0]) - min(a[1], b[1]) <= 1e-3 * max(a[1], b[1])
        for a, b in zip(first, second, strict=True)
    )


def _are_alike(first: object, second: object) -> bool:
    if jax.tree.structure(first) != jax.tree.structure(second):  # type: ignore[operator]
        return False
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(a is b or (not is_traced((a, b)) and np.array_equal(a, b)) for a, b in pairs)
