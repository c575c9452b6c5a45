"""A dotted path, such as `surface.h` or `walls.0.thickness`, is the one way to name a parameter."""

import difflib
import functools
import re
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx

from diffpcm.core.component import Component, as_number, children, components, leaves_of
from diffpcm.core.errors import InputError
from diffpcm.core.pytrees import is_integer_array, with_array_leaves
from diffpcm.core.tracing import Tree

MOST_CHOICES = 40

# Case files group these under [initial] and [container]; both spellings work everywhere.
_SPELLINGS = {
    "initial.temperature": "initial_temperature",
    "initial.time": "initial_time",
    "initial.liquid_fraction": "initial_liquid_fraction",
    "container.extra_heat_capacity": "extra_heat_capacity",
}


def field_path(path: str) -> str:
    for in_file, in_python in _SPELLINGS.items():
        if path == in_file or path.startswith(in_file + "."):
            return in_python + path.removeprefix(in_file)
    return path


def as_in_files(name: str) -> str:
    """Spell a path, or any label made of paths, as a case file spells it."""
    for in_file, in_python in _SPELLINGS.items():
        name = re.sub(rf"(?<![\w.]){in_python}\b", in_file, name)
    return name


def suggestion(name: str, known: Iterable[str]) -> str:
    """Write a sentence that offers the nearest known names, or else lists them."""
    by_lower = {option.lower(): option for option in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=3)
    close = close or [option for option in by_lower if name and name.lower() in option][:3]
    if close:
        return "Did you mean " + " or ".join(repr(by_lower[option]) for option in close) + "?"
    return f"Choose from: {choices(by_lower.values())}."


def choices(names: Iterable[str], separator: str = ", ") -> str:
    """Spell out all of a list or, if it is very long, its start and how much is left."""
    names = list(names)
    more = f", and {len(names) - MOST_CHOICES} more" if len(names) > MOST_CHOICES else ""
    return separator.join(names[:MOST_CHOICES]) + more


def parameter_paths(root: object) -> list[str]:
    """List the path of every number and array that is set."""
    return [full_path for path, part in components(root) for full_path, _ in leaves_of(part, path)]


def _follow(root: Any, path: str) -> Any:
    for name in field_path(path).split("."):
        root = dict(children(root))[name]
    return root


def has_parameter(root: object, path: str) -> bool:
    try:
        _follow(root, path)
    except KeyError:
        return False
    return True


def _require(root: Any, path: str) -> None:
    if not has_parameter(root, path):
        hint = suggestion(path, parameter_paths(root))
        raise InputError(f"There is no parameter {path!r}. {hint}")


def get_parameter(problem: Component, path: str) -> Any:
    """The value at a dotted path.

    Paths follow the attributes, with a number for an entry of a list: `walls.0.thickness`.

    Example:
        >>> pcm.get_parameter(ball, "surface.h")
        150.0
    """
    _require(problem, path)
    if path == "supercooling.alpha":
        return _follow(problem, "supercooling").weight(_follow(problem, "material"))
    return _follow(problem, path)


def with_parameters(problem: Tree, values: Mapping[str, object]) -> Tree:
    """A copy with new values at dotted paths. They are checked when it is solved.

    A value may be a number, an array for `jax.vmap`, or a whole part such as a `TimeSeries`.

    Example:
        >>> pcm.with_parameters(ball, {"shape.size": 0.03}).shape.size
        0.03
    """
    for path, value in values.items():
        _require(problem, path)
        problem = eqx.tree_at(
            functools.partial(_follow, path=path),
            problem,
            _like(_follow(problem, path), value, path),
            is_leaf=lambda node: node is None,
        )
    return problem


def _like(old: object, value: object, path: str) -> object:
    """Put `value` in the form of the `old` one that it replaces."""
    if isinstance(old, tuple) and isinstance(value, list):
        value = tuple(value)
    if any(components(value)) or (isinstance(value, tuple) and not value):
        return value
    is_pytree = isinstance(old, eqx.Module | dict | list) and not isinstance(old, Component)
    if is_pytree or is_integer_array(old):
        return with_array_leaves(value, path)
    if not (isinstance(old, tuple) and old):
        return as_number(value)
    items = list(value) if isinstance(value, Iterable) and getattr(value, "shape", 1) != () else []
    if len(items) != len(old):
        raise InputError(f"{path} holds {len(old)} values. Give as many, or name one: {path}.0.")
    return tuple(_like(previous, item, path) for previous, item in zip(old, items, strict=True))


def kind_of(path: str) -> str:
    """Find the last name in a path that is not an index."""
    return next((name for name in reversed(field_path(path).split(".")) if not name.isdigit()), "")
