"""This module defines what the driver needs to know about a question."""

import abc
from typing import ClassVar, Generic, Self, TypeVar

from jaxtyping import Array

from diffpcm.core.tracing import Flag, is_traced
from diffpcm.problem.problem import Problem
from diffpcm.solver.enthalpy import Enthalpy, PaddedSize, Prepared, slices_of, work
from diffpcm.solver.run.failures import raise_if_failed
from diffpcm.solver.run.grids import Purpose, coarse_start
from diffpcm.solver.states.state import State

Answer = TypeVar("Answer")

# Past this work for a solve, about a second, padding would cost more than compiling saves.
MOST_PADDED_WORK = 2e7


def padding_for(problems: list[Problem], largest: Enthalpy) -> PaddedSize | None:
    """Choose the size to pad to, if the solves are so brief that they should share a program."""
    works = (work(one, largest, largest.step_limit(one, largest.steps) / 10) for one in problems)
    return (int(largest.cells), slices_of(largest)) if max(works) <= MOST_PADDED_WORK else None


class Solvable(abc.ABC, Generic[Answer]):
    """This is anything that can be solved on one grid.

    Attributes:
        forward_only: no derivative will be taken in reverse mode.
    """

    forward_only: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def problems(self) -> list[Problem]:
        """These are the problems that one answer solves."""

    @property
    @abc.abstractmethod
    def can_be_padded(self) -> bool:
        """This tells whether the arrays may be padded.

        Padding lets calls share a compiled program, which only the interpreter can exploit.
        """

    def padding(self, largest: Enthalpy) -> PaddedSize | None:
        """Choose the size to pad to, once for all the grids that share a program."""
        known = vars(self).setdefault("_paddings", {})
        key = largest.cells, largest.steps, largest.slices, largest.max_steps
        if key not in known:
            known[key] = padding_for(self.problems, largest) if self.can_be_padded else None
        return known[key]

    @abc.abstractmethod
    def step_limit(self, grid: Enthalpy, largest: Enthalpy, is_padded: bool) -> int | None:
        """Choose the first limit on the steps. `largest` is the grid whose program is shared."""

    def most_steps(self, largest: Enthalpy) -> int:
        """Say up to what limit a solve that ran out of steps is tried again."""
        return 0

    @abc.abstractmethod
    def answer(self, model: Prepared) -> Answer:
        """Solve once. This raises nothing for a failure."""

    @abc.abstractmethod
    def status(self, answer: Answer) -> Array: ...


class Question(Solvable[Answer]):
    """A question is asked of one problem, and knows how two of its answers compare.

    Attributes:
        purpose: its row in the table of default grids.
        subject: how a warning names the answer.
        start: the state to go on from, which fixes the grids.
    """

    purpose: ClassVar[Purpose]
    subject: ClassVar[str]
    problem: Problem
    start: State | None = None

    @property
    def problems(self) -> list[Problem]:
        return [self.problem]

    @abc.abstractmethod
    def check(self) -> None:
        """Raise if what is asked does not suit the problem, which has passed its own checks."""

    @abc.abstractmethod
    def for_comparison(self) -> Self:
        """Drop the derivatives, and whatever else a second grid has no need of."""

    def start_from(self, default: Enthalpy) -> Enthalpy:
        """Choose the first grid of a call that can refine it."""
        return coarse_start(self.problem, default)

    @abc.abstractmethod
    def change(self, answer: Answer, other: Answer) -> Array:
        """Find the relative change from the answer on another grid."""

    def error(self, answer: Answer, other: Answer, is_finer: bool) -> Array:
        """Estimate the relative error of an answer, whose grid `is_finer` than the other or not."""
        return self.change(answer, other)

    @abc.abstractmethod
    def work_on(self, finer: Enthalpy, answer: Answer, grid: Enthalpy) -> float:
        """Estimate the work on a `finer` grid, from the answer on this one."""

    @abc.abstractmethod
    def in_range(self, answer: Answer) -> Flag:
        """Tell whether every correlation was used within its range."""

    @abc.abstractmethod
    def needs_flow(self, still: Answer, flowing: Answer) -> Flag:
        """Tell whether convection in the melt changes the answer too much to be left out."""

    def raise_if_failed(self, answer: Answer) -> None:
        if not is_traced(status := self.status(answer)):
            raise_if_failed(status, self.problem, is_resumed=self.start is not None)
