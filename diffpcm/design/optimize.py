"""This module finds the best container within bounds and constraints, and the front between two
objectives.
"""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from diffpcm.core.errors import InputError, warn
from diffpcm.core.progress import stage
from diffpcm.core.tracing import Numeric
from diffpcm.design.choices import choices_of, is_choice, naming, variants
from diffpcm.design.filler import Filler
from diffpcm.design.formulas import Given
from diffpcm.design.optimizer import Log, Optimizer
from diffpcm.design.optimum import Optimum, Trial
from diffpcm.design.study import AtLeast, AtMost, Maximize, Minimize, Setting, Study
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import Model, SolveError
from diffpcm.solver.goals import Goal


def optimize(
    problem: Problem,
    variables: Mapping[str, Any],
    objective: Minimize | Maximize,
    constraints: Sequence[AtMost | AtLeast] = (),
    *,
    model: Model | None = None,
    until: Goal | None = None,
    filler: Filler | None = None,
    reverse: Mapping[str, Numeric] | None = None,
    h_std: float | None = None,
    starts: int = 6,
    end: float | None = None,
    period: float | None = None,
    formulas: Given = None,
    callback: Callable[[Trial], object] | None = None,
) -> Optimum:
    """Search from several starts, finish with the solver, and check on a finer grid; in float64.

    The search uses `Refined()` where it applies, and otherwise the solver. A body in two or three
    dimensions, a store or a history is only solved at each start, and descends from the best two.
    After a `KeyboardInterrupt` it warns, and returns the best design so far as `interrupted`.

    Args:
        variables: `(low, high)` by dotted path; "filler.fraction" varies the `filler`. The path
            of a material takes a list of materials or their names, and each is tried in turn.
        model: the model to finish with; by default `Enthalpy(48, 128)`, or for a body or a store
            the grid that a time starts from. A `tolerance` refines it until the best design meets
            that.
        reverse: parameter values for the opposite process, for a metric such as "melting_time" of
            a problem that freezes. By default the start and the ambient swap.
        h_std: the relative standard deviation of h, log-normal, for constraints with a probability.
        end, period: for a metric of a history, as for `measure`.
        formulas: for each parameter that follows others, a text such as "2 * shape.radius" or a
            JAX function of the values by name. A formula may use new names among the `variables`.
        callback: is called with each `Trial`, as soon as it has been solved.

    Example:
        >>> from diffpcm.design import AtMost, Maximize
        >>> best = pcm.design.optimize(
        ...     ball, {"shape.size": (0.005, 0.05)}, Maximize("mass"), [AtMost("time", 600)],
        ...     model=pcm.analytic.Refined(),
        ... )
        >>> round(best.variables["shape.size"], 3)
        0.011
    """
    aims, log = _aims([objective], constraints), Log(callback)
    setting = Setting(until, filler, reverse, h_std, end, period, formulas)
    limits, found = [constraint.limit for constraint in constraints], list[Optimum]()
    with jax.enable_x64(True), stage("Optimising"):
        optimizers = _optimizers(problem, variables, aims, setting, model, starts, log)
        try:
            for optimizer in optimizers:
                with _left_out_if_failed(optimizer, optimizer is not optimizers[-1] or bool(found)):
                    found.append(optimizer.run(0, range(1, len(aims)), limits))
            best = min(found, key=lambda one: _rank(one, objective))
        except KeyboardInterrupt:
            if log.best is None:
                raise
            _warn_of_interruption()
            best = dataclasses.replace(log.best(), interrupted=True)
    solves = sum((Counter(one.study.solves) for one in optimizers), Counter[str]())
    return dataclasses.replace(best, solves=dict(solves), trials=log.trials)


def pareto(
    problem: Problem,
    variables: Mapping[str, Any],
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
    end: float | None = None,
    period: float | None = None,
    formulas: Given = None,
    callback: Callable[[Trial], object] | None = None,
) -> list[Optimum]:
    """Designs that cannot gain in one objective without losing in the other.

    Each optimises the first objective with the second as its first constraint, whose `value` is
    therefore the other coordinate. An infeasible request gives the one nearest design.
    After a `KeyboardInterrupt` it returns the points that are finished.

    Example:
        >>> aims = pcm.design.Maximize("mass"), pcm.design.Minimize("time")
        >>> sizes, quick = {"shape.size": (0.005, 0.05)}, pcm.analytic.Refined()
        >>> len(pcm.design.pareto(ball, sizes, aims, points=3, model=quick))
        3
    """
    if len(objectives) != 2 or not 2 <= points <= 1000:
        raise InputError("A Pareto front needs two objectives, and 2 to 1000 points.")
    aims, log, sign = _aims(objectives, constraints), Log(callback), objectives[1].sign
    setting = Setting(until, filler, reverse, h_std, end, period, formulas)
    limits, found = [constraint.limit for constraint in constraints], list[Optimum]()
    with jax.enable_x64(True), stage("Optimising"):
        optimizers = _optimizers(problem, variables, aims, setting, model, starts, log)
        try:
            for optimizer in optimizers:
                with _left_out_if_failed(optimizer, optimizer is not optimizers[-1] or bool(found)):
                    for one in _front_of(optimizer, limits, points):
                        found.append(dataclasses.replace(one, trials=log.trials))
        except KeyboardInterrupt:
            if not found:
                raise
            _warn_of_interruption()
            found = [dataclasses.replace(one, interrupted=True) for one in found]
    front: list[Optimum] = []
    for one in sorted(
        (one for one in found if one.feasible), key=lambda one: sign * one.constraints[0].value
    ):
        if not front or objectives[0].sign * (one.objective - front[-1].objective) < 0:
            front.append(one)
    return front or [min(found, key=lambda one: _rank(one, objectives[0]))]


def _front_of(optimizer: Optimizer, limits: list[float], points: int) -> Iterator[Optimum]:
    """Find the two ends of a front, and then its points from one to the other."""
    aims, others = optimizer.study.aims, list(range(2, len(optimizer.study.aims)))

    def run(objective: int, constraints: list[int], limits: list[float]) -> Optimum:
        optimizer.log.begin()
        return optimizer.run(objective, constraints, limits)

    best = run(1, others, limits)
    if not best.feasible:
        yield best
        return
    run(0, others, limits)
    worst = optimizer.checked[1]
    # A little inside its best, which a constraint could otherwise not be sure to meet.
    size = abs(worst - best.objective) if optimizer.study.is_temperature[1] else abs(best.objective)
    ends = best.objective + aims[1].sign * 2e-3 * size, worst
    for level in np.geomspace(*ends, points) if min(ends) > 0 else np.linspace(*ends, points):
        yield run(0, [1, *others], [level, *limits])


def _optimizers(
    problem: Problem,
    variables: Mapping[str, Any],
    aims: list[Any],
    setting: Setting,
    model: Model | None,
    starts: int,
    log: Log,
) -> list[Optimizer]:
    """Check the study of each choice of materials, before any is solved."""
    choices = {
        path: choices_of(path, given) for path, given in variables.items() if is_choice(path)
    }
    numbers = {path: ends for path, ends in variables.items() if path not in choices}
    found = []
    for labels, variant in variants(problem, choices):
        with naming(labels):
            study = Study(variant, numbers, aims, setting)
            found.append(Optimizer(study, labels, model, starts, log))
    return found


@contextlib.contextmanager
def _left_out_if_failed(optimizer: Optimizer, has_others: bool) -> Iterator[None]:
    """Let a search go on without a material that gives no answer, such as one that never melts."""
    try:
        yield
    except SolveError as error:
        if not (has_others and optimizer.labels):
            raise
        warn(f"{' with '.join(optimizer.labels.values())} is left out. {error}", UserWarning)


def _rank(optimum: Optimum, objective: Minimize | Maximize) -> tuple[float, float]:
    missed = (
        abs(one.value / (one.limit or 1) - bool(one.limit))
        for one in optimum.constraints
        if not one.met
    )
    return np.nan_to_num(sum(missed), nan=np.inf), objective.sign * optimum.objective


def _warn_of_interruption() -> None:
    warn("The search was interrupted, so this is only the best that it had found.", UserWarning)


def _aims(objectives: Sequence[Any], constraints: Sequence[Any]) -> list[Any]:
    for given, kinds in ((objectives, (Minimize, Maximize)), (constraints, (AtMost, AtLeast))):
        for aim in given:
            if not isinstance(aim, kinds):
                raise InputError(
                    f"Got {aim!r} where {kinds[0].__name__}(...) or "
                    f"{kinds[1].__name__}(...) belongs."
                )
    return [*objectives, *constraints]
