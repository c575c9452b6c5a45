"""This module finds the best container within bounds and constraints, and the front between two
objectives.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from diffpcm.analytic.refined import Refined
from diffpcm.core.errors import InputError
from diffpcm.core.progress import stage
from diffpcm.core.tracing import Numeric
from diffpcm.design import descent
from diffpcm.design.designs import Sobol
from diffpcm.design.filler import Filler
from diffpcm.design.study import AtLeast, AtMost, Maximize, Minimize, Study
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import Model, NotApplicableError, SolveError
from diffpcm.solver.enthalpy import Enthalpy, work
from diffpcm.solver.goals import Goal
from diffpcm.solver.run.grids import default_grid, is_quick
from diffpcm.solver.run.refinement import (
    doublings,
    is_resolved,
    relative_difference,
    warn_if_unresolved,
)
from diffpcm.solver.solve import starting_model

# A body or a store takes too long for a search's many steps, so this many starts are finished.
BODY_STARTS = 2
# A constraint this close to its limit, relatively, counts as binding.
BINDING = 5e-3
# Ends of the search that lie further apart than this, on the unit cube, may be separate optima.
DISTINCT = 0.15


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
class Optimum:
    """If not `feasible`, the design that comes nearest. Values are from the finer, checking grid.

    Attributes:
        bounds: those that a variable rests on.
        in_range: False if a correlation or closed form is outside its range at this design, or if
            its melt would circulate and the problem has no `melt_convection`.
        solves: evaluations by each kind of model.
        path: the variables and the "objective" at each design on the way down to this one.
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


def optimize(
    problem: Problem,
    variables: Mapping[str, tuple[float, float]],
    objective: Minimize | Maximize,
    constraints: Sequence[AtMost | AtLeast] = (),
    *,
    model: Model | None = None,
    until: Goal | None = None,
    filler: Filler | None = None,
    reverse: Mapping[str, Numeric] | None = None,
    h_std: float | None = None,
    starts: int = 6,
) -> Optimum:
    """Search from several starts, finish with the solver, and check on a finer grid; in float64.

    The search uses `Refined()` where it applies, and otherwise the solver. A body in two or three
    dimensions, or a store, is only solved at each start, and descends from the best two.

    Args:
        variables: `(low, high)` by dotted path; "filler.fraction" varies the `filler`.
        model: the model to finish with; by default `Enthalpy(48, 128)`, or the default grid of a
            time for a body or a store. A `tolerance` refines it until the best design meets that.
        reverse: parameter values for the opposite process, for a metric such as "melting_time" of
            a problem that freezes. By default the start and the ambient swap.
        h_std: the relative standard deviation of h, log-normal, for constraints with a probability.

    Example:
        >>> from diffpcm.design import AtMost, Maximize
        >>> best = pcm.design.optimize(
        ...     ball, {"shape.size": (0.005, 0.05)}, Maximize("mass"), [AtMost("time", 600)],
        ...     model=pcm.analytic.Refined(),
        ... )
        >>> round(best.variables["shape.size"], 3)
        0.011
    """
    with jax.enable_x64(True), stage("Optimising"):
        study = Study(
            problem, variables, _aims([objective], constraints), until, filler, reverse, h_std
        )
        return _Optimizer(study, model, starts).run(
            0, range(1, len(study.aims)), [c.limit for c in constraints]
        )


def pareto(
    problem: Problem,
    variables: Mapping[str, tuple[float, float]],
    objectives: tuple[Minimize | Maximize, Minimize | Maximize],
    constraints: Sequence[AtMost | AtLeast] = (),
    *,
    points: int = 8,
    model: Model | None = None,
    until: Goal | None = None,
    filler: Filler | None = None,
    reverse: Mapping[str, Numeric] | None = None,
    h_std: float | None = None,
    starts: int = 6,
) -> list[Optimum]:
    """Designs that cannot gain in one objective without losing in the other.

    Each optimises the first objective with the second as its first constraint, whose `value` is
    therefore the other coordinate. An infeasible request gives the one nearest design.

    Example:
        >>> aims = pcm.design.Maximize("mass"), pcm.design.Minimize("time")
        >>> sizes, quick = {"shape.size": (0.005, 0.05)}, pcm.analytic.Refined()
        >>> len(pcm.design.pareto(ball, sizes, aims, points=3, model=quick))
        3
    """
    if len(objectives) != 2 or not 2 <= points <= 1000:
        raise InputError("A Pareto front needs two objectives, and 2 to 1000 points.")
    with jax.enable_x64(True), stage("Optimising"):
        study = Study(
            problem, variables, _aims(objectives, constraints), until, filler, reverse, h_std
        )
        optimizer, others = _Optimizer(study, model, starts), list(range(2, len(study.aims)))
        limits = [constraint.limit for constraint in constraints]
        best = optimizer.run(1, others, limits)
        if not best.feasible:
            return [best]
        optimizer.run(0, others, limits)
        sign, worst = objectives[1].sign, optimizer.checked[1]
        # A little inside its best, which a constraint could otherwise not be sure to meet.
        ends = best.objective + sign * 2e-3 * abs(best.objective), worst
        levels = np.geomspace(*ends, points) if min(ends) > 0 else np.linspace(*ends, points)
        found = [optimizer.run(0, [1, *others], [level, *limits]) for level in levels]
    front: list[Optimum] = []
    for one in sorted(
        (one for one in found if one.feasible), key=lambda one: sign * one.constraints[0].value
    ):
        if not front or objectives[0].sign * (one.objective - front[-1].objective) < 0:
            front.append(one)
    return front or found[-1:]


def _aims(objectives: Sequence[Any], constraints: Sequence[Any]) -> list[Any]:
    for given, kinds in ((objectives, (Minimize, Maximize)), (constraints, (AtMost, AtLeast))):
        for aim in given:
            if not isinstance(aim, kinds):
                raise InputError(
                    f"Got {aim!r} where {kinds[0].__name__}(...) or "
                    f"{kinds[1].__name__}(...) belongs."
                )
    return [*objectives, *constraints]


class _Question:
    """This holds one objective and its constraints, the `chosen` aims of a study, on a common
    scale.
    """

    def __init__(
        self, study: Study, chosen: list[int], limits: list[float], typical: np.ndarray
    ) -> None:
        self.study, self.chosen, self.levels = study, chosen, np.r_[0.0, limits]
        aims = [study.aims[i] for i in chosen]
        self.signs = np.array([aim.sign for aim in aims])
        self.scales = 0.1 * np.where(self.levels == 0, typical[chosen], np.abs(self.levels))
        self.labels = [
            (AtMost if aim.sign > 0 else AtLeast)(
                aim.metric, limit, getattr(aim, "probability", None)
            ).label
            for aim, limit in zip(aims[1:], limits, strict=True)
        ]

    def rescale(self, values: np.ndarray) -> np.ndarray:
        # asinh is logarithmic over the decades that a time can span, yet passes through 0.
        shifted = np.arcsinh(values / self.scales) - np.arcsinh(self.levels / self.scales)
        return np.where(np.isfinite(values), self.signs * shifted, descent.HOPELESS)

    def scaled_by(self, model: Model) -> descent.Scaled:
        def scaled(units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes, _ = self.study.evaluate(units, model)
            values, slopes = values[:, self.chosen], slopes[:, self.chosen]
            stretch = self.signs / np.hypot(values, self.scales)
            return self.rescale(values), np.nan_to_num(stretch[..., None] * slopes)

        return scaled


class _Optimizer:
    def __init__(self, study: Study, model: Model | None, starts: int) -> None:
        if not 1 <= starts <= 4096:
            raise InputError(f"starts is {starts}, but must lie between 1 and 4096.")
        problem = study.problem
        self.study = study
        self.is_slow = not is_quick(problem)
        self.model = starting_model(problem, model or default_grid(problem, "optimum"))
        self.explorer = self.model
        if isinstance(self.model, Enthalpy) and not self.is_slow:
            try:
                study.applies(Refined())
                self.explorer = Refined()
            except NotApplicableError:
                self.explorer = Enthalpy()
        self.starts = next(Sobol(dict.fromkeys(study.paths, (0, 1)), starts).chunks(starts))
        self.at_starts = study.evaluate(self.starts, self.explorer)[0]
        typical = np.abs(self.at_starts)
        self.typical = np.array(
            [np.median(np.nan_to_num(column, posinf=0)) or 1.0 for column in typical.T]
        )

    def run(self, objective: int, constraints: Sequence[int], limits: list[float]) -> Optimum:
        question = _Question(self.study, [objective, *constraints], limits, self.typical)
        starts = self._promising(question)
        path: list[descent.Point] = []
        for model in self._models():
            self.model = model
            point, further, in_range = self._finish(question, starts)
            starts, path = [point.unit], path + further[bool(path) :]
            if not isinstance(model, Enthalpy):
                break
            # The values that are reported come from the checking grid, and err by about half this.
            working = self.study.evaluate(point.unit[None], model)[0][0]
            change = relative_difference(self.checked, working).max() / 2
            if is_resolved(change, model):
                break
        if isinstance(self.model, Enthalpy):
            warn_if_unresolved("The best design", change, self.model)
        steps = [
            dict(zip(self.study.paths, self.study.values(visited.unit).tolist(), strict=True))
            | {
                "objective": float(
                    question.scales[0] * np.sinh(question.signs[0] * visited.values[0])
                )
            }
            for visited in path
            if visited.values[0] < descent.HOPELESS
        ]
        return dataclasses.replace(self._optimum(question, point, in_range), path=steps)

    def _models(self) -> Iterator[Model]:
        """List the model to finish with, and the finer grids that its tolerance may call for."""
        if not isinstance(self.model, Enthalpy):
            return iter([self.model])

        def work_of_finer(grid: Enthalpy) -> float:
            return work(self.study.problem, grid.refined().refined(), 4 * grid.steps)

        return doublings(self.model, work_of_finer)

    def _finish(
        self, question: _Question, starts: list[np.ndarray]
    ) -> tuple[descent.Point, list[descent.Point], bool]:
        """Descend on the working grid, until the constraints hold on the checking grid too."""
        check = self.model.refined() if isinstance(self.model, Enthalpy) else self.model
        scaled, margins = question.scaled_by(self.model), np.full(len(question.labels), 2e-6)
        # A body's solves end at a looser tolerance, whose noise the descent must not chase.
        finish = partial(descent.finish, scaled, tolerance=2e-5 if self.is_slow else 1e-7)
        ends = [finish(unit, margins) for unit in starts]
        point, path = min(ends, key=lambda end: end[0].rank(1e-6))
        for attempt in range(4):
            values, _, in_range = self.study.evaluate(point.unit[None], check, slopes=False)
            self.checked, excess = values[0], question.rescale(values[0, question.chosen])[1:]
            # The change between the grids is both a bias to remove and a measure of what remains.
            bias = excess - (point.values[1:] - margins)
            passes = (excess + 0.5 * np.abs(bias) <= 0).all()
            if attempt == 3 or passes or (attempt and excess.max() > 0.01):
                break
            margins = bias + np.abs(bias) + 1e-5
            point, further = finish(point.unit, margins)
            path += further[1:]
        return point, path, bool(in_range[0])

    def _promising(self, question: _Question) -> list[np.ndarray]:
        """Choose where on the unit cube to finish from."""
        if self.is_slow:
            values = question.rescale(self.at_starts[:, question.chosen])
            merit = values[:, 0] + np.maximum(values[:, 1:], 0).sum(axis=1)
            return list(self.starts[np.argsort(merit)[:BODY_STARTS]])
        ends = [end.unit for end in descent.search(question.scaled_by(self.explorer), self.starts)]
        return [
            unit
            for i, unit in enumerate(ends)
            if all(np.abs(unit - other).max() > DISTINCT for other in ends[:i])
        ][:3]

    def _optimum(self, question: _Question, point: descent.Point, in_range: bool) -> Optimum:
        study, values = self.study, self.checked[question.chosen]
        excess = question.rescale(values)[1:]
        feasible, binding = bool((excess <= 0).all()), excess > -BINDING
        if feasible and not np.isfinite(values[0]):
            raise SolveError(
                "The objective has no finite value at any design tried: does the body ever finish?"
            )
        by_limit, by_bound = descent.multipliers(point, binding)
        worth = np.hypot(values[0], question.scales[0]) if feasible else np.nan
        gains = worth * by_limit / np.hypot(question.levels, question.scales)[1:]
        outcomes = [
            Outcome(label, float(value), float(limit), bool(over <= 0), bool(binds), float(gain))
            for label, value, limit, over, binds, gain in zip(
                question.labels,
                values[1:],
                question.levels[1:],
                excess,
                binding,
                gains,
                strict=True,
            )
        ]
        found = np.clip(study.values(point.unit), study.low, study.high)
        gains = worth * np.abs(by_bound) / study.value_slopes(point.unit)
        ends = np.where(point.unit > 0.5, study.high, study.low)
        bounds = [
            Outcome(f"{path} {'≤' if u > 0.5 else '≥'} {end:g}", x, float(end), True, True, gain)
            for path, u, x, end, gain in zip(
                study.paths, point.unit, found.tolist(), ends, gains.tolist(), strict=True
            )
            if min(u, 1 - u) < 1e-4
        ]
        variables = dict(zip(study.paths, found.tolist(), strict=True))
        problem = jax.tree.map(
            lambda x: x if np.ndim(x) else float(x), study.design(point.unit, self.model).problem
        )
        solves = dict(study.solves)
        return Optimum(
            feasible, variables, float(values[0]), outcomes, bounds, problem, in_range, solves
        )
