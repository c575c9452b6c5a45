"""These types describe a march: what it takes, what it carries along, and what it returns."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from diffpcm.solver.nodes import Cells, Mask, PerProblem
from diffpcm.solver.stepping.bdf2 import State
from diffpcm.solver.stepping.events import Event
from diffpcm.solver.stepping.tallies import Tally, Watch
from diffpcm.solver.system.restart import Restart
from diffpcm.solver.system.system import Snapshot, System

RUNNING = -1


class Controller(eqx.Module):
    """A controller chooses each step as a continuous function of the state, so results are
    continuous too.
    """

    steps: PerProblem

    @abc.abstractmethod
    def next_step_size(
        self, system: System, state: State, now: Snapshot, event_value: PerProblem
    ) -> tuple[PerProblem, PyTree[Array]]:
        """Choose the step to follow the one that leads from `state` to `now`, and the
        new control.
        """

    def effort(self, system: System, state: State) -> PerProblem:
        """Give a number that grows with the steps that are to be expected from this start."""
        return jnp.zeros_like(state.time)

    def has_stalled(self, system: System, state: State) -> Mask:
        """Tell whether nothing will ever change again."""
        return jnp.zeros(state.time.shape, bool)


class Save(eqx.Module):
    @abc.abstractmethod
    def read(self, system: System, now: Snapshot) -> PyTree[Array]:
        """Read what is to be kept of each step."""


class Sample(NamedTuple):
    """A sample is what is kept of one step.

    `losses` are the rates through each face, and `lost` their sums over time.
    """

    time: PerProblem
    read: PyTree[Array]
    losses: Float[Array, " faces *batch"]
    lost: Float[Array, " faces *batch"]


class Task(NamedTuple):
    """A task is all that a march takes, as floating-point arrays.

    `status` is RUNNING unless the outcome is known before the first step. `final_from` is the
    number of the first step whose size is differentiated, where the surroundings vary in time.
    `ends` makes the march repeat an earlier one: it has the time that each attempt reached, or 0.
    `watches` are the readings of any `State.tally`.
    """

    system: System
    controller: Controller
    event: Event
    save: Save | None
    state: State
    status: PerProblem
    max_steps: PerProblem
    final_from: PerProblem | None = None
    ends: Float[Array, " attempts *batch"] | None = None
    watches: tuple[Watch, ...] = ()


class Ending(NamedTuple):
    """This tells how a march ended.

    `is_kept` tells which of the samples are those of a step. `witness` is as in `State`.
    """

    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    is_kept: Bool[Array, " attempts *batch"] | None
    witness: Array | None = None


class Reached(NamedTuple):
    """This is the state at an event, read within the step that passed it.

    `gain` is that of each node's enthalpy in the whole `step`, and `losses` are those at its end.
    `lost` is as in `Sample`, and `gaps` and `tally` as in `State`.
    """

    restart: Restart
    gain: Cells
    step: PerProblem
    losses: Float[Array, " faces *batch"]
    lost: Float[Array, " faces *batch"]
    gaps: tuple[Cells, Cells] | None
    tally: Tally | None = None


class Kept(NamedTuple):
    """This is what is kept of one attempt. `reached` is all zeros unless that passed the event."""

    sample: Sample | None
    reached: Reached | None


class Found(NamedTuple):
    """This holds the time of the event, or 0 unless the status is OK, and a sample for each
    attempt.

    `reached` is None unless the event `keeps_state`, and all zeros if it was never passed.
    """

    time: PerProblem
    samples: Sample | None
    reached: Reached | None = None


Outcome = tuple[Found, Ending]


class Progress(NamedTuple):
    """This is how far a march has come.

    An attempt ends a step, except for a problem that has taken `iterations` and is at `guess`.

    `passed` counts the steps from the event on.
    """

    state: State
    guess: Cells
    iterations: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    passed: Int[Array, "*batch"]
    attempts: Int[Array, ""]


class Record(NamedTuple):
    """A record is enough to replay one attempt without solving it again."""

    state: State
    solution: Cells
    solved: Mask
    failed: Mask
    is_final: Mask | None
    next_end: PerProblem | None
