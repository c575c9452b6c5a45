"""A description tells one body from another, so that a state is never taken for that of another.

It has all of a problem but its surroundings and its start. Fields that are not set are left out, so
that a new field of a class changes no saved state.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffpcm.core.component import Component, Remark, components, leaves_of
from diffpcm.core.errors import InputError
from diffpcm.core.rules import join
from diffpcm.core.tracing import Condition, is_traced, numpy_for
from diffpcm.problem.domains import domain_of
from diffpcm.problem.materials.supercooling import Nucleation
from diffpcm.problem.problem import Problem
from diffpcm.problem.surfaces.combined import Faces, Patch
from diffpcm.problem.surfaces.conditions import HeatFlux, Insulated
from diffpcm.problem.surfaces.streams import Stream
from diffpcm.problem.surfaces.surface import StatefulSurface, Surface

Numbers = Float[Array, " numbers"] | Float[np.ndarray, " numbers"]

# Two numbers are the same within this share, which allows for float32.
SAME_NUMBER = 5e-7
_SURFACES = ("surface", "inner_surface")
_OF_THE_START = ("initial_temperature", "initial_liquid_fraction", "initial_time")
_OF_A_STREAM = ("diameter", "height", "porosity", "length", "gap", "width", "count")
_ONLY_SURROUNDINGS = "Only the surroundings may differ; for anything else, make a new state."


class Description(NamedTuple):
    """This is the structure of a body.

    Attributes:
        kinds: the path of each part with its class, and that of each setting with its value.
        sizes: the path of each number or array, with how many entries it has.
        faces: the names of those that exchange heat.
        by_face: a body's surface is `Faces`.
    """

    kinds: tuple[tuple[str, str], ...]
    sizes: tuple[tuple[str, int], ...]
    faces: tuple[str, ...]
    by_face: bool


def described(problem: Problem) -> tuple[Description, Numbers]:
    """Describe a problem, and give the numbers of its description in one array."""
    kinds: dict[str, str] = {}
    numbers: dict[str, Any] = {}
    for path, part in components(problem):
        if _is_of_the_body(path, part):
            kinds |= dict(_kinds(path, part))
            numbers |= {join(path, name): value for name, value in _numbers(part)}
    paths, xp = sorted(numbers), numpy_for(numbers)
    flat = [xp.ravel(numbers[path]) for path in paths]
    sizes = tuple(zip(paths, map(len, flat), strict=True))
    faces, by_face = _open_faces(problem), isinstance(problem.surface, Faces)
    values = np.concatenate(flat) if xp is np else lax.stop_gradient(jnp.concatenate(flat))
    return Description(tuple(sorted(kinds.items())), sizes, faces, by_face), values


def _is_of_the_body(path: str, part: Component) -> bool:
    names = path.split(".")
    if names[0] in _SURFACES:
        is_a_streams_fluid = "fluid" in names
        return is_a_streams_fluid or isinstance(part, Patch | Stream | StatefulSurface)
    return names[0] not in _OF_THE_START and "heat_source" not in names


def _kinds(path: str, part: Component) -> Iterator[tuple[str, str]]:
    if not isinstance(part, Problem):
        yield path, type(part).__name__
    for field in dataclasses.fields(Problem if isinstance(part, Problem) else part):
        value = getattr(part, field.name)
        is_setting = field.metadata.get("static") and not isinstance(value, Remark)
        if is_setting and value != field.default:
            yield join(path, field.name), str(value)


def _numbers(part: Component) -> Iterator[tuple[str, Any]]:
    for name, value in leaves_of(part):
        field = name.partition(".")[0]
        if isinstance(part, Stream):
            counts = field in _OF_A_STREAM
        elif isinstance(part, Problem):
            counts = field == "extra_heat_capacity"
        else:
            # A controller may choose when to nucleate.
            counts = field != "heat_source" and not isinstance(part, Nucleation | StatefulSurface)
        if counts:
            yield name, value


def _open_faces(problem: Problem) -> tuple[str, ...]:
    faces = domain_of(problem).faces.items()
    return tuple(name for name, face in faces if not isinstance(face, Insulated))


def with_faces_of(problem: Problem, description: Description) -> Problem:
    """Keep open the faces of a state, since its grid depends on them. One now shut has no flux."""
    is_by_face = isinstance(problem.surface, Faces)
    if (_open_faces(problem), is_by_face) == (description.faces, description.by_face):
        return problem
    domain, shut = domain_of(problem), HeatFlux(0.0)
    faces: dict[str, Surface] = dict.fromkeys(description.faces, shut)
    faces |= {name: domain.faces[name] for name in _open_faces(problem)}
    changes: dict[str, Any] = {}
    if domain.axes == 1:
        names = {"inner": "inner_surface", "outer": "surface"}
        changes = {names[name]: face for name, face in faces.items() if name in names}
    elif description.by_face:
        changes = {"surface": Faces(**faces)}
    elif isinstance(problem.surface, Insulated):
        changes = {"surface": shut}
    try:
        return dataclasses.replace(problem, **changes)
    except InputError:
        # The state is of another shape, which the comparison goes on to say.
        return problem


def compared(problem: Problem, description: Description, numbers: Numbers) -> Condition:
    """Tell whether a problem has this description. Raise if it plainly has not."""
    own, values = described(problem)
    _compare(dict(description.kinds), dict(own.kinds), "is {}", "is not set")
    _compare(dict(description.sizes), dict(own.sizes), "has {} number(s)", "is not set")
    if (own.faces, own.by_face) != (description.faces, description.by_face):
        raise InputError(
            f"The state's grid was made for heat through {_spelt(description)}, but the problem "
            f"has heat through {_spelt(own)}. A face that is to open later needs a surface from "
            "the start, such as HeatFlux(0)."
        )
    xp = numpy_for(values, numbers)
    same = xp.abs(values - xp.asarray(numbers)) <= SAME_NUMBER * xp.abs(numbers)
    if is_traced(same) or same.all():
        return same.all()
    index = int(np.argmin(same))
    paths = np.repeat([path for path, _ in own.sizes], [size for _, size in own.sizes])
    raise InputError(
        f"The state is of another problem: {paths[index]} is {float(numbers[index]):.8g} in the "
        f"state, but {float(values[index]):.8g} here. {_ONLY_SURROUNDINGS}"
    )


def _compare(then: dict[str, Any], now: dict[str, Any], given: str, missing: str) -> None:
    for path in sorted(then.keys() | now.keys()):
        if then.get(path) != now.get(path):
            old, new = (given.format(one[path]) if path in one else missing for one in (then, now))
            raise InputError(
                f"The state is of another problem: {path} {old} in the state, but {new} here. "
                f"{_ONLY_SURROUNDINGS}"
            )


def _spelt(description: Description) -> str:
    if not description.faces:
        return "no face"
    names = ", ".join(description.faces)
    return f"Faces({names})" if description.by_face else f"its surface ({names})"
