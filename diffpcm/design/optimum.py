"""These classes are what a search for the best design returns."""

import dataclasses

from diffpcm.problem.problem import Problem


@dataclasses.dataclass(frozen=True)
class Outcome:
    """This is a constraint or a bound at the optimum.

    `gain` is the improvement of the objective for each unit by which `limit` is relaxed.
    """

    name: str
    value: float
    limit: float
    met: bool
    binding: bool
    gain: float


@dataclasses.dataclass(frozen=True)
class Trial:
    """This is one design that a search has solved.

    Attributes:
        stage: "start", "search" or "finish". The search may use a quicker model than the finish.
        materials: the label of each material that was chosen, by its path.
        is_best: it is the best so far. A design that meets the constraints beats all that do not.
    """

    stage: str
    variables: dict[str, float]
    materials: dict[str, str]
    objective: float
    feasible: bool
    is_best: bool


@dataclasses.dataclass(frozen=True)
class Optimum:
    """If not `feasible`, the design that comes nearest. Values are from the finer, checking grid.

    Attributes:
        bounds: those that a variable rests on.
        in_range: False if a correlation or closed form is outside its range at this design, or if
            its melt would circulate and the problem has no `melt_convection`.
        solves: evaluations by each kind of model.
        path: the variables and the "objective" at each design on the way down to this one.
        materials: the label of each material that was chosen, by its path.
        trials: every design of the whole search, in order.
        interrupted: the search was stopped early. This is its best so far, on the grid of that
            trial, and was not checked on a finer one.
    """

    feasible: bool
    variables: dict[str, float]
    objective: float
    constraints: list[Outcome]
    bounds: list[Outcome]
    problem: Problem
    in_range: bool
    solves: dict[str, int]
    path: list[dict[str, float]] = dataclasses.field(default_factory=list)
    materials: dict[str, str] = dataclasses.field(default_factory=dict)
    trials: list[Trial] = dataclasses.field(default_factory=list, repr=False)
    interrupted: bool = False
