"""A state is all that the future of a run depends on."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from diffpcm.core.tracing import Scalar
from diffpcm.problem.functions import Profile
from diffpcm.problem.problem import Outset
from diffpcm.solver.states.description import Description, Numbers
from diffpcm.solver.system.restart import Restart


class GridSize(NamedTuple):
    """These are the fields of an `Enthalpy` model."""

    cells: int
    steps: int
    max_steps: int | None
    tolerance: float | None
    slices: int | None


class OnGrid(NamedTuple):
    """This is a restart, with the positions of its nodes along each axis."""

    restart: Restart
    lines: tuple[Array, ...]


class Ended(NamedTuple):
    """This is where a run on one grid has ended. `extremes` and `span` are as in `Resumption`."""

    nodes: OnGrid
    outset: Outset
    extremes: Array
    span: Array


class Verdicts(NamedTuple):
    """These are those of `State`. A state keeps them as floats, so that `jax.grad` accepts it."""

    status: Any
    resolved: Any
    in_range: Any


class Contents(eqx.Module):
    """These are the parts of a state that only the solver reads.

    Attributes:
        remainder: what rounding has taken from the clock, as in compensated summation.
        initial_temperature, initial_liquid_fraction: those of the run's start, which fix the mass.
        numbers: those of the `description`.
        nodes: on each of the `grids`. The first gives the results, and the second judges them. On
            any third, the melt circulates although the problem leaves that out.
    """

    remainder: Float[Array, ""]
    verdicts: Verdicts
    initial_temperature: Scalar | Profile
    initial_liquid_fraction: Scalar | None
    outset: Outset
    extremes: Float[Array, " 2"]
    span: Float[Array, " 2"]
    numbers: Numbers
    nodes: tuple[OnGrid, ...]
    grids: tuple[GridSize, ...] = eqx.field(static=True)
    description: Description = eqx.field(static=True)


class State(eqx.Module):
    """A state is a pytree of fixed shape, with all that the future of a run depends on.

    It comes from `initial_state`, `step`, `steady_state` or a `Solution`. It has the enthalpies,
    any fluid, hysteresis and supercooling, and the grid that they lie on. It serves any problem
    that differs only in its surroundings and its start.

    Attributes:
        time: s, on the clock of `Problem.initial_time`.
    """

    time: Float[Array, ""]
    _contents: Contents = eqx.field(repr=False)

    @property
    def status(self) -> Int[Array, ""]:
        """This is a `Status`. After a failure the state is NaN, as is all that follows from it."""
        return self._contents.verdicts.status.astype("int32")

    @property
    def resolved(self) -> Bool[Array, ""]:
        """This is false once any result on the way to this state was not `resolved`."""
        return self._contents.verdicts.resolved > 0

    @property
    def in_range(self) -> Bool[Array, ""]:
        """This is false once any result on the way to this state was not `in_range`."""
        return self._contents.verdicts.in_range > 0


def contents_of(state: State) -> Contents:
    return state._contents


def on_clock(state: State, time: Array) -> State:
    """Give the same state at another time."""
    contents = contents_of(state)
    return State(time, dataclasses.replace(contents, remainder=0 * contents.remainder))
