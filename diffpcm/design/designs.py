"""This module defines the rows of a sweep, produced a chunk at a time."""

import abc
import math
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from diffpcm.core.arrays import float_array, one_float
from diffpcm.core.errors import InputError
from diffpcm.design.choices import Choice, Choices, choices_of, is_choice

MOST_ROWS = 100_000_000


class Designs(abc.ABC):
    """This is the base of the designs of a sweep. A material is its index among its `choices`."""

    paths: tuple[str, ...]
    rows: int
    choices: Choices

    @abc.abstractmethod
    def chunks(self, size: int) -> Iterator[np.ndarray]:
        """List every row in order, as [row, parameter]."""

    @abc.abstractmethod
    def definition(self) -> list[object]:
        """Give what tells these designs from any others."""

    def _set(self, paths: Iterable[str], rows: int) -> None:
        self.paths, self.rows = tuple(map(str, paths)), rows
        if not self.paths or rows < 1:
            raise InputError("A sweep needs at least one parameter and one row.")
        if rows > MOST_ROWS:
            raise InputError(
                f"The sweep has {rows:,} rows, past the limit of {MOST_ROWS:,}. "
                "Use fewer points, or Sobol."
            )


def _column(path: str, values: ArrayLike) -> np.ndarray:
    try:
        column = np.atleast_1d(float_array(values).astype(float))
    except InputError as error:
        raise InputError(f"The values of {path} must be numbers, in SI units. {error}") from None
    if column.ndim != 1:
        raise InputError(f"The values of {path} must be a flat list, not of shape {column.shape}.")
    return column


def _distinct(path: str, column: list[object]) -> tuple[list[Choice], list[int]]:
    """Find the materials of a column, and each row's index among them."""
    keys = [one if isinstance(one, str) else id(one) for one in column]
    distinct = dict(zip(keys, column, strict=True))
    indices = {key: index for index, key in enumerate(distinct)}
    return choices_of(path, list(distinct.values())), [indices[key] for key in keys]


class Grid(Designs):
    """A grid is every combination, the last parameter varying fastest."""

    def __init__(self, axes: Mapping[str, Any]) -> None:
        self.choices = {path: choices_of(path, axes[path]) for path in axes if is_choice(path)}
        for path, choices in self.choices.items():
            if len({choice.label for choice in choices}) < len(choices):
                raise InputError(f"{path} has the same name twice.")
        axes = {**axes, **{path: range(len(each)) for path, each in self.choices.items()}}
        self._set(
            axes,
            math.prod(
                len(v) if hasattr(v, "__len__") and getattr(v, "shape", None) != () else 1
                for v in axes.values()
            ),
        )
        self.axes = [_column(path, values) for path, values in axes.items()]

    def chunks(self, size: int) -> Iterator[np.ndarray]:
        for first in range(0, self.rows, size):
            indices = np.unravel_index(
                np.arange(first, min(first + size, self.rows)), [len(a) for a in self.axes]
            )
            yield np.column_stack(
                [axis[index] for axis, index in zip(self.axes, indices, strict=True)]
            )

    def definition(self) -> list[object]:
        return ["grid", *self.axes]


class Table(Designs):
    """These are the user's own designs: a pandas frame, or a dict of equally long columns named by
    path.

    Each row is one design, in SI units and kelvin.
    """

    def __init__(self, columns: Any) -> None:
        self.choices, self.columns = {}, []
        for path in columns:
            values = columns[path]
            if is_choice(str(path)):
                self.choices[path], values = _distinct(path, list(values))
            self.columns.append(_column(path, values))
        if len({len(column) for column in self.columns}) > 1:
            raise InputError("The columns of a table of designs must be equally long.")
        self._set(columns, len(self.columns[0]) if self.columns else 0)

    def chunks(self, size: int) -> Iterator[np.ndarray]:
        for first in range(0, self.rows, size):
            yield np.column_stack([column[first : first + size] for column in self.columns])

    def definition(self) -> list[object]:
        return ["table", *self.columns]


class Sobol(Designs):
    """These are `count` scrambled Sobol points in each `(low, high)`; log-spaced for paths in
    `log`.

    Bounds are in SI units, by dotted path. The same `seed` gives the same points.
    """

    def __init__(
        self,
        bounds: Mapping[str, tuple[float, float]],
        count: int,
        *,
        log: Collection[str] = (),
        seed: int = 0,
    ) -> None:
        self._set(bounds, int(count))
        self.choices = {}
        for path in filter(is_choice, bounds):
            raise InputError(f"{path} has no bounds. Sweep materials on a grid, or in a table.")
        self.seed, self.is_log = seed, np.array([path in log for path in bounds])
        pairs = [tuple(map(one_float, ends)) for ends in bounds.values()]
        for path, ends, is_log in zip(bounds, pairs, self.is_log, strict=True):
            if len(ends) != 2 or not (0 if is_log else -math.inf) < ends[0] < ends[1] < math.inf:
                raise InputError(
                    f"{path} needs finite bounds (low, high), above 0 for log spacing, not {ends}."
                )
        if unknown := set(log) - set(bounds):
            raise InputError(f"log names {sorted(unknown)}, which have no bounds.")
        self.bounds = np.array(pairs).T

    def chunks(self, size: int) -> Iterator[np.ndarray]:
        from scipy.stats import qmc

        sequence, (low, high) = qmc.Sobol(len(self.paths), rng=self.seed), self.bounds
        ratio = np.where(self.is_log, high, 1) / np.where(self.is_log, low, 1)
        for first in range(0, self.rows, size):
            # SciPy warns of a count that is not a power of two, but any will do.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                unit = sequence.random(min(size, self.rows - first))
            yield np.where(self.is_log, low * ratio**unit, low + (high - low) * unit)

    def definition(self) -> list[object]:
        return ["sobol", self.bounds, self.is_log, self.rows, self.seed]
