"""This module reads a choice among materials, for an axis of a sweep or a variable of a search."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from diffpcm.core.errors import InputError
from diffpcm.core.paths import get_parameter, with_parameters
from diffpcm.problem.checks import check_problem
from diffpcm.problem.materials import library
from diffpcm.problem.materials.material import Material, Phase
from diffpcm.problem.problem import Problem

# Each combination is checked by itself, and may need a program of its own.
MOST_COMBINATIONS = 1000
_PATHS = re.compile(
    r"((inner_)?walls\.\d+\.)?material|shape\.(metal|inserts\.\d+\.(material|solid))"
)


class Choice(NamedTuple):
    """This is one material. It is `is_named` if it was given by its name in the library."""

    label: str
    material: Material
    is_named: bool


Choices = dict[str, list[Choice]]


def is_choice(path: str) -> bool:
    """Tell whether a path is that of a whole material, or of the solid of an insert or a fin."""
    return _PATHS.fullmatch(path) is not None


def choices_of(path: str, given: Any) -> list[Choice]:
    """Read names, materials, or a dict of either by label."""
    if isinstance(given, str | Material) or not isinstance(given, Iterable):
        given = [given]
    labelled = given.items() if isinstance(given, Mapping) else zip(itertools.repeat(None), given)
    found = []
    for index, (label, one) in enumerate(labelled):
        if isinstance(one, str):
            name = library.library_name(one)
            found.append(
                Choice(name if label is None else str(label), library.material(name), True)
            )
        elif isinstance(one, Material):
            found.append(Choice(f"material {index}" if label is None else str(label), one, False))
        else:
            raise InputError(f"The values of {path} must be materials or their names, not {one!r}.")
    return found


def with_choices(problem: Problem, chosen: Mapping[str, Choice]) -> Problem:
    """Put materials into a problem.

    One from the library keeps any convection factor of the one that it replaces, since that tells
    how the container holds the melt.
    """
    for path, (_, material, is_named) in chosen.items():
        new: Material | Phase = material
        if isinstance(old := get_parameter(problem, path), Phase):
            new = library.solid_of(material)
        elif not isinstance(old, Material):
            raise InputError(f"{path} holds no material in this problem. Give it one first.")
        elif is_named and material.melts:
            new = dataclasses.replace(material, convection_factor=old.convection_factor)
        problem = with_parameters(problem, {path: new})
    return problem


def variants(problem: Problem, choices: Choices) -> Iterator[tuple[dict[str, str], Problem]]:
    """List every combination of the choices: its labels by path, and its checked problem."""
    combinations = list(
        itertools.islice(itertools.product(*choices.values()), MOST_COMBINATIONS + 1)
    )
    if not 0 < len(combinations) <= MOST_COMBINATIONS:
        raise InputError(f"Give from 1 to {MOST_COMBINATIONS:,} combinations of materials.")
    for combination in combinations:
        chosen = dict(zip(choices, combination, strict=True))
        labels = {path: choice.label for path, choice in chosen.items()}
        with naming(labels):
            check_problem(variant := with_choices(problem, chosen))
        yield labels, variant


@contextlib.contextmanager
def naming(labels: Mapping[str, str]) -> Iterator[None]:
    """Say in any error about the input which materials it came with."""
    try:
        yield
    except InputError as error:
        if not labels:
            raise
        raise type(error)(f"With {' and '.join(labels.values())}: {error}") from None
