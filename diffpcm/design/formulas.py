"""Formulas make some parameters follow others, as the dimensions of a box inside a box do."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from diffpcm.core import arithmetic
from diffpcm.core.arrays import one_float
from diffpcm.core.component import Component
from diffpcm.core.errors import InputError
from diffpcm.core.paths import (
    field_path,
    get_parameter,
    has_parameter,
    parameter_paths,
    suggestion,
    with_parameters,
)
from diffpcm.core.tracing import Numeric
from diffpcm.problem.problem import Problem

Formula = float | str | Callable[[Any], Numeric]
Given = Mapping[str, Formula] | None


@dataclasses.dataclass(frozen=True)
class Formulas:
    """These are formulas by the path or the new name that each defines.

    A formula is a number, a text, or a JAX function that is given the values by name.
    """

    entries: tuple[tuple[str, Formula], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.entries)

    @property
    def dependent(self) -> list[str]:
        """These names follow others, so they cannot be varied."""
        return [name for name, formula in self.entries if not isinstance(formula, float)]

    def values(self, problem: Problem, varied: Mapping[str, Numeric]) -> "Values":
        return Values(problem, dict(self.entries), {field_path(k): v for k, v in varied.items()})

    def applied(self, problem: Problem, varied: Mapping[str, Numeric]) -> Problem:
        """Put these values into a problem, and all that follow from them."""
        if not self:
            return with_parameters(problem, varied)
        values = self.values(problem, varied)
        return with_parameters(
            problem, {path: values[path] for path in self.paths(problem, varied)}
        )

    def paths(self, problem: Problem, varied: Iterable[str]) -> list[str]:
        """List the problem's parameters that are varied, or have a formula."""
        names = dict.fromkeys([*map(field_path, varied), *dict(self.entries)])
        return [name for name in names if has_parameter(problem, name)]


class Values:
    """This gives the value of any name, as in `values["shape.size"]`. It notes those `used`."""

    def __init__(
        self, problem: Problem, formulas: dict[str, Formula], known: dict[str, Numeric]
    ) -> None:
        self._problem, self._formulas, self._known = problem, formulas, known
        self._pending: list[str] = []
        self.used: set[str] = set()

    def __getitem__(self, name: str) -> Numeric:
        name = field_path(name)
        if self._pending:
            self.used.add(name)
        if name in self._pending:
            circle = " → ".join([*self._pending[self._pending.index(name) :], name])
            raise InputError(f"The formulas go round in a circle: {circle}.")
        if name not in self._known:
            self._known[name] = self._worked_out(name)
        return self._known[name]

    def _worked_out(self, name: str) -> Numeric:
        if (formula := self._formulas.get(name)) is None:
            if self._pending and not has_parameter(self._problem, name):
                known = [*self._formulas, *self._known, *parameter_paths(self._problem)]
                hint = suggestion(name, known)
                raise InputError(
                    f"The formula of {self._pending[-1]} has an unknown {name!r}. {hint}"
                )
            return get_parameter(self._problem, name)
        if isinstance(formula, float):
            return formula
        self._pending.append(name)
        value = (
            arithmetic.evaluate(formula, self.__getitem__)
            if isinstance(formula, str)
            else formula(self)
        )
        self._pending.pop()
        return value


def formulas_for(problem: Problem, given: Given, varied: Sequence[str]) -> Formulas:
    """Check formulas against a problem, and against the names that will be `varied`."""
    if not isinstance(given, Mapping | None):
        raise InputError('formulas must be a dict, such as {"shape.height": "2 * shape.radius"}.')
    formulas = Formulas(
        tuple(
            (
                field_path(name),
                formula if isinstance(formula, str) or callable(formula) else one_float(formula),
            )
            for name, formula in (given or {}).items()
        )
    )
    for name in set(map(field_path, varied)) & set(formulas.dependent):
        raise InputError(f"{name} follows its formula, so it cannot be varied as well.")
    new = [name for name in varied if not has_parameter(problem, name)]
    values = formulas.values(problem, dict.fromkeys(new, 1.0))
    for name, _ in formulas.entries:
        if np.ndim(values[name]):  # type: ignore[arg-type]
            raise InputError(f"The formula of {name} must give one number.")
    # A name that no formula reads is a path, or else a mistake for one.
    named = dict.fromkeys([*(name for name, _ in formulas.entries), *map(field_path, varied)])
    paths = [name for name in named if has_parameter(problem, name) or name not in values.used]
    require_numbers(problem, paths)
    if len(set(map(field_path, varied))) < len(varied):
        raise InputError(f"A parameter is named twice in {list(varied)}.")
    return formulas


def require_numbers(problem: Problem, paths: Sequence[str]) -> np.ndarray:
    """Read the present value at each path."""
    values = [get_parameter(problem, path) for path in paths]
    for path, value in zip(paths, values, strict=True):
        if value is None or isinstance(value, Component | tuple) or np.ndim(value):
            raise InputError(f"{path} is not a single number in this problem. Give it one first.")
    if len(set(map(field_path, paths))) < len(paths):
        raise InputError(f"A parameter is named twice in {list(paths)}.")
    return np.array(values, float)
