"""This module defines what a model is, what it can be asked for, and what it answers."""

import abc
import dataclasses
import enum
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from diffpcm.core.component import Component
from diffpcm.core.errors import InputError
from diffpcm.core.rules import Rule
from diffpcm.problem.problem import Problem


class Status(enum.IntEnum):
    """How a solve ended. Saved sweeps hold these numbers, so they never change."""

    OK = 0
    NEVER_FINISHES = 1
    INVALID_INPUT = 2
    NOT_CONVERGED = 3
    STEP_LIMIT = 4
    RUNAWAY = 5

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "Solved.",
    Status.NEVER_FINISHES: "The body never gets there: its surroundings do not take it that far.",
    Status.INVALID_INPUT: (
        "An input is out of range. Solve this problem alone, outside jit, vmap and grad, "
        "for an error that names it."
    ),
    Status.NOT_CONVERGED: (
        "The solution broke down, even with much shorter steps. Look for extreme inputs, such "
        "as a flux that cools the body below 0 K, or use float64."
    ),
    Status.STEP_LIMIT: "The solver ran out of steps. Raise Enthalpy(max_steps=...) tenfold.",
    Status.RUNAWAY: (
        "A heat source runs away: the temperature passes 10,000 K, or falls below 0 K. Check its "
        "size, in W/m³, and that the heat has a way out."
    ),
}


class SolveError(RuntimeError):
    """A solve or a fit that failed on valid input."""


class NotApplicableError(InputError):
    """A model was given a problem with a feature that it does not describe."""


class ResolutionWarning(UserWarning):
    """The solver's grid is too coarse for the answer to meet its tolerance."""


def _extra(unit: str, at_goal: bool) -> Any:
    """Declare a number that only some problems give. One that is read `at_goal` needs a solve."""
    return eqx.field(default=None, metadata={"unit": unit, "at_goal": at_goal})


class Result(eqx.Module):
    """A time in seconds since the start, with what the model knows about it.

    Attributes:
        time: NaN after a failure; `inf` if the body never gets there.
        status: a `Status`, as an integer array.
        in_range: False if the model or a correlation was used outside its range.
        sensible, latent: the two parts of the time, from a closed form that splits it.
        error: in seconds. From the solver, on request, an estimate of the discretisation error;
            from a closed form, the worst error measured in this regime, or NaN outside it.
        regime: from a closed form, an index into `diffpcm.analytic.REGIMES`.
        resolved: False if the solver's grid is too coarse for its tolerance, by default 1 %.
        energy_delivered: for a store, the heat or the cold that the fluid has carried off by then,
            in J.
        pressure_drop: for a store, in Pa at the largest flow; None if the fluid has no viscosity.
        goal, position: for a `Hottest`, a `Coldest` or a `FirstOf`, the index of the goal that was
            met, and the node at which, in m. They are −1 and NaN if none was, and the position
            is NaN for a goal of the whole body. It has no derivative.
    """

    time: Float[Array, ""]
    status: Int[Array, ""]
    in_range: Bool[Array, ""]
    sensible: Float[Array, ""] | None = None
    latent: Float[Array, ""] | None = None
    error: Float[Array, ""] | None = None
    regime: Int[Array, ""] | None = None
    resolved: Bool[Array, ""] | None = None
    energy_delivered: Float[Array, ""] | None = _extra("J", at_goal=True)
    pressure_drop: Float[Array, ""] | None = _extra("Pa", at_goal=False)
    goal: Int[Array, ""] | None = None
    position: Float[Array, "..."] | None = None


# Masking, sweeps, saved records and labels all follow these declarations.
EXTRAS = {field.name: field.metadata for field in dataclasses.fields(Result) if field.metadata}


def extras_of(result: Result) -> dict[str, Array]:
    """Give those of the `EXTRAS` that a result has."""
    return {name: value for name in EXTRAS if (value := getattr(result, name)) is not None}


class Model(Component):
    """A model is anything that gives a phase change time.

    Any `range_note` is the warning out of range.
    """

    range_note: ClassVar[str] = ""
    solves_bodies: ClassVar[bool] = False

    @abc.abstractmethod
    def evaluate(self, problem: Problem, until: Any, valid: Bool[Array, ""]) -> Result:
        """Find the raw time to a goal. `diffpcm.solve` checks the input and masks failures."""

    def demands(self, problem: Problem) -> Iterator[Rule]:
        """List what the problem's numbers must meet for this model to apply."""
        yield from ()


class Front(eqx.Module):
    """The front as it passes a depth below the surface.

    Attributes:
        time: s since the start.
        speed: m/s.
        gradient: K/m, in the starting phase just ahead of the front.
    """

    time: Float[Array, "..."]
    speed: Float[Array, "..."]
    gradient: Float[Array, "..."]

    @property
    def cooling_rate(self) -> Float[Array, "..."]:
        """This is the cooling rate in K/s, just ahead of the front."""
        return self.gradient * self.speed
