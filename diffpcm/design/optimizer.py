"""This module runs one search: from several starts, to a design that passes on a finer grid."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import jax
import numpy as np

from diffpcm.analytic.refined import Refined
from diffpcm.core.errors import InputError
from diffpcm.core.progress import report
from diffpcm.design import descent
from diffpcm.design.designs import Sobol
from diffpcm.design.optimum import Optimum, Outcome, Trial
from diffpcm.design.study import AtLeast, AtMost, Evaluated, Study
from diffpcm.problem.result import Model, NotApplicableError, SolveError
from diffpcm.solver.enthalpy import Enthalpy, work
from diffpcm.solver.run.grids import coarse_start, default_grid, is_quick
from diffpcm.solver.run.refinement import (
    doublings,
    is_resolved,
    warn_if_unresolved,
)
from diffpcm.solver.solve import starting_model

# A body, a store or a history is too slow for a search, so this many starts are finished.
BODY_STARTS = 2
# A constraint this close to its limit, relatively, counts as binding.
BINDING = 5e-3
# Ends of the search that lie further apart than this, on the unit cube, may be separate optima.
DISTINCT = 0.15


class Log:
    """This is the record of a search, which passes each trial on to any `callback`."""

    def __init__(self, callback: Callable[[Trial], object] | None) -> None:
        self.callback, self.count = callback, 0
        self.begin()

    def begin(self) -> None:
        """Start the record of another question."""
        self.trials: list[Trial] = []
        self.best: Callable[[], Optimum] | None = None
        self._rank, self._news = (np.inf, np.inf), ""

    def add(self, trial: Trial, rank: tuple[float, float], optimum: Callable[[], Optimum]) -> None:
        if rank < self._rank and np.isfinite(trial.objective):
            trial = dataclasses.replace(trial, is_best=True)
            self._rank, self.best = rank, optimum
            self._news = (
                f", the best {trial.objective:.5g}" if trial.feasible else ", none feasible"
            )
        self.trials.append(trial)
        self.count += 1
        report(f"{self.count} designs{self._news}")
        if self.callback is not None:
            self.callback(trial)


class _Question:
    """This holds one objective and its constraints, the `chosen` aims of a study, on a common
    scale.
    """

    def __init__(
        self, study: Study, chosen: list[int], limits: list[float], starts: Evaluated
    ) -> None:
        self.study, self.chosen = study, chosen
        aims = [study.aims[i] for i in chosen]
        self.signs = np.array([aim.sign for aim in aims])
        values, sizes = (_typical(columns[:, chosen]) for columns in (starts.values, starts.sizes))
        # A temperature counts from a swing below its level, since 0 K is far from anything.
        level = np.r_[values[0], limits]
        self.zeros = np.where(study.is_temperature[chosen], level - sizes, 0)
        self.limits, self.levels = limits, np.r_[0.0, limits - self.zeros[1:]]
        self.scales = 0.1 * np.where(self.levels == 0, sizes, np.abs(self.levels))
        self.labels = [
            (AtMost if aim.sign > 0 else AtLeast)(
                aim.metric, limit, getattr(aim, "probability", None)
            ).label
            for aim, limit in zip(aims[1:], limits, strict=True)
        ]

    def rescale(self, values: np.ndarray) -> np.ndarray:
        # asinh is logarithmic over the decades that a time can span, yet passes through 0.
        shifted = np.arcsinh((values - self.zeros) / self.scales) - np.arcsinh(
            self.levels / self.scales
        )
        # A limit that is never reached holds for as long as any constraint can ask.
        is_endless = (self.signs * values == -np.inf) & (np.arange(len(self.signs)) > 0)
        if_not_finite = np.where(is_endless, -1.0, descent.HOPELESS)
        return np.where(np.isfinite(values), self.signs * shifted, if_not_finite)

    def scaled(self, found: Evaluated) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = found.values[:, self.chosen], found.slopes[:, self.chosen]
        stretch = self.signs / np.hypot(values - self.zeros, self.scales)
        return self.rescale(values), np.nan_to_num(stretch[..., None] * slopes)


def _typical(columns: np.ndarray) -> np.ndarray:
    """Find the usual size of each column."""
    finite = (np.abs(column[np.isfinite(column)]) for column in columns.T)
    return np.array([(np.median(column) if len(column) else 0) or 1.0 for column in finite])


class Optimizer:
    """An optimizer answers questions about one study. `labels` name its choice of materials."""

    def __init__(
        self, study: Study, labels: dict[str, str], model: Model | None, starts: int, log: Log
    ) -> None:
        if not 1 <= starts <= 4096:
            raise InputError(f"starts is {starts}, but must lie between 1 and 4096.")
        problem = study.problem
        self.study, self.labels, self.log = study, labels, log
        self.is_slow = not is_quick(problem) or study.request is not None
        usual = coarse_start(problem, default_grid(problem, "optimum"))
        self.model = self.explorer = starting_model(problem, model or usual)
        if isinstance(self.model, Enthalpy) and not self.is_slow:
            try:
                study.applies(Refined())
                self.explorer = Refined()
            except NotApplicableError:
                self.explorer = Enthalpy()
        self.starts = next(Sobol(dict.fromkeys(study.paths, (0, 1)), starts).chunks(starts))
        self._at_starts: list[Evaluated] = []

    def _ask(self, chosen: list[int], limits: list[float]) -> tuple[_Question, Evaluated]:
        """Solve at the starts, unless that has been done, and scale the question by them."""
        batches = np.split(self.starts, len(self.starts) if self.is_slow else 1)
        for index, units in enumerate(batches):
            if index == len(self._at_starts):
                self._at_starts.append(self.study.evaluate(units, self.explorer))
            found = Evaluated(*map(np.concatenate, zip(*self._at_starts, strict=True)))
            question = _Question(self.study, chosen, limits, found)
            self._note(question, "start", units, self._at_starts[index])
        return question, found

    def _scaled(self, question: _Question, model: Model, stage: str) -> descent.Scaled:
        def scaled(units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = self.study.evaluate(units, model)
            self._note(question, stage, units, found)
            return question.scaled(found)

        return scaled

    def _note(self, question: _Question, stage: str, units: np.ndarray, found: Evaluated) -> None:
        points = map(descent.Point, units, *question.scaled(found))
        for point, values, in_range in zip(points, found.values, found.in_range, strict=True):
            objective, violation = float(values[question.chosen[0]]), point.violation
            trial = Trial(
                stage, self._variables(point.unit), self.labels, objective, violation == 0, False
            )
            optimum = partial(self._optimum, question, point, values, bool(in_range))
            self.log.add(trial, (violation, question.signs[0] * objective), optimum)

    def _variables(self, unit: np.ndarray) -> dict[str, float]:
        values = np.clip(self.study.values(unit), self.study.low, self.study.high)
        return dict(zip(self.study.paths, values.tolist(), strict=True))

    def run(self, objective: int, constraints: Sequence[int], limits: list[float]) -> Optimum:
        question, at_starts = self._ask([objective, *constraints], limits)
        starts = self._promising(question, at_starts)
        path: list[descent.Point] = []
        for model in self._models():
            self.model = model
            point, further, in_range = self._finish(question, starts)
            starts, path = [point.unit], path + further[bool(path) :]
            if not isinstance(model, Enthalpy):
                break
            # The values that are reported come from the checking grid, and err by about half this.
            change = (
                self.study.change(self.checked, self.study.evaluate(point.unit[None], model)) / 2
            )
            if is_resolved(change, model):
                break
        if isinstance(self.model, Enthalpy):
            warn_if_unresolved("The best design", change, self.model)
        zero, scale, sign = question.zeros[0], question.scales[0], question.signs[0]
        steps = [
            self._variables(unit) | {"objective": float(zero + scale * np.sinh(sign * values[0]))}
            for unit, values, _ in path
            if values[0] < descent.HOPELESS
        ]
        return dataclasses.replace(
            self._optimum(question, point, self.checked, in_range), path=steps
        )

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
        scaled = self._scaled(question, self.model, "finish")
        margins = np.full(len(question.labels), 2e-6)
        # A body's solves end at a looser tolerance, whose noise the descent must not chase.
        finish = partial(descent.finish, scaled, tolerance=2e-5 if self.is_slow else 1e-7)
        ends = [finish(unit, margins) for unit in starts]
        point, path = min(ends, key=lambda end: end[0].rank(1e-6))
        for attempt in range(4):
            values, _, _, in_range = self.study.evaluate(point.unit[None], check, slopes=False)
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

    def _promising(self, question: _Question, at_starts: Evaluated) -> list[np.ndarray]:
        """Choose where on the unit cube to finish from."""
        if self.is_slow:
            values = question.rescale(at_starts.values[:, question.chosen])
            merit = values[:, 0] + np.maximum(values[:, 1:], 0).sum(axis=1)
            return list(self.starts[np.argsort(merit)[:BODY_STARTS]])
        scaled = self._scaled(question, self.explorer, "search")
        ends = [end.unit for end in descent.search(scaled, self.starts)]
        return [
            unit
            for i, unit in enumerate(ends)
            if all(np.abs(unit - other).max() > DISTINCT for other in ends[:i])
        ][:3]

    def _optimum(
        self, question: _Question, point: descent.Point, of_all: np.ndarray, in_range: bool
    ) -> Optimum:
        study, values = self.study, of_all[question.chosen]
        excess = question.rescale(values)[1:]
        feasible, binding = bool((excess <= 0).all()), excess > -BINDING
        if feasible and not np.isfinite(values[0]):
            raise SolveError(
                "The objective has no finite value at any design tried: does the body ever finish?"
            )
        by_limit, by_bound = descent.multipliers(point, binding)
        worth = np.hypot(values[0] - question.zeros[0], question.scales[0]) if feasible else np.nan
        gains = worth * by_limit / np.hypot(question.levels, question.scales)[1:]
        outcomes = [
            Outcome(label, float(value), float(limit), bool(over <= 0), bool(binds), float(gain))
            for label, value, limit, over, binds, gain in zip(
                question.labels,
                values[1:],
                question.limits,
                excess,
                binding,
                gains,
                strict=True,
            )
        ]
        variables = self._variables(point.unit)
        gains = worth * np.abs(by_bound) / study.value_slopes(point.unit)
        ends = np.where(point.unit > 0.5, study.high, study.low)
        bounds = [
            Outcome(f"{path} {'≤' if u > 0.5 else '≥'} {end:g}", x, float(end), True, True, gain)
            for path, u, x, end, gain in zip(
                study.paths, point.unit, variables.values(), ends, gains.tolist(), strict=True
            )
            if min(u, 1 - u) < 1e-4
        ]
        problem = jax.tree.map(
            lambda x: x if np.ndim(x) else float(x), study.design(point.unit, self.model).problem
        )
        found = feasible, variables, float(values[0]), outcomes, bounds, problem, in_range
        return Optimum(*found, dict(study.solves), materials=self.labels)
