"""This module finds how the time responds to its inputs, and how uncertain it is, for any model."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpcm.backend.programs import Program
from diffpcm.core.arrays import one_float
from diffpcm.core.errors import InputError
from diffpcm.core.paths import get_parameter, kind_of, parameter_paths, with_parameters
from diffpcm.core.precision import common_precision
from diffpcm.core.tracing import Numeric, concrete
from diffpcm.design.formulas import Formulas, Given, formulas_for, require_numbers
from diffpcm.design.rows import (
    are_temperatures,
    evaluate_rows,
    on_own_clock,
    time_or_metrics,
    warn_of_unresolved,
)
from diffpcm.problem import start
from diffpcm.problem.materials.material import FLOW_PROPERTIES
from diffpcm.problem.parameters import quantity_at
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import Model, SolveError, Status
from diffpcm.solver.enthalpy import check_model
from diffpcm.solver.goals import Goal
from diffpcm.solver.metrics import Extreme, Named
from diffpcm.solver.questions.metrics import OfHistory, Request
from diffpcm.solver.questions.time import TimeToGoal
from diffpcm.solver.run.driver import run, run_unjudged
from diffpcm.solver.solve import solve_with_grid

MOST_SAMPLES = 2**20


class Propagation(NamedTuple):
    """This is a time and its first-order uncertainty, in seconds.

    `contributions` are the signed effects of each input's standard deviation.
    """

    time: float
    std: float
    contributions: dict[str, float]


class MonteCarlo(NamedTuple):
    """This is the distribution of a time.

    `first_order` and `total` are Sobol indices: each input's share of the variance.

    `times` holds `inf` for a draw that never finishes. The mean, the standard deviation and the
    indices are of those that do; `interval95` is of all, and may end in `inf`.
    """

    times: np.ndarray
    mean: float
    std: float
    interval95: tuple[float, float]
    first_order: dict[str, float]
    total: dict[str, float]

    @property
    def never_finished(self) -> float:
        """This is the share of the draws that never finish."""
        return float(np.isinf(self.times).mean())


def _slopes(
    problem: Problem, paths: Sequence[str], model: Model | None, until: Goal | None
) -> tuple[float, np.ndarray, np.ndarray]:
    values = require_numbers(problem, paths)
    result, grid = solve_with_grid(problem, model, until)
    if not math.isfinite(result.time):
        raise SolveError(Status.NEVER_FINISHES.message)
    problem, zeros = on_own_clock(problem, paths)
    moving = with_parameters(problem, dict(zip(paths, values - zeros, strict=True)))
    gradient = TimeToGoal(moving, until).answer_and_gradient(grid)[1]
    slopes = [get_parameter(gradient, path) for path in paths]
    return float(result.time), values, np.asarray(slopes, float)


def _slopes_through(
    ties: Formulas,
    problem: Problem,
    values: dict[str, float],
    model: Model | None,
    asked: Goal | Request | None,
) -> tuple[float, np.ndarray]:
    """Find what a change of the result is relative to, and its slopes by these values."""
    if not isinstance(asked, Request):
        paths = ties.paths(problem, values)
        size, _, slopes = _slopes(ties.applied(problem, values), paths, model, asked)

        def result(design: Problem) -> Numeric:
            return sum(
                slope * get_parameter(design, path)
                for path, slope in zip(paths, slopes, strict=True)
            )

    else:
        if len(asked.metrics) > 1:
            raise InputError("Sensitivities are of one metric at a time.")
        check_model(model, "A history")
        found = run(OfHistory(ties.applied(problem, values), asked), model)  # type: ignore[arg-type]
        size = 1.0 if isinstance(asked.metrics[0], Extreme) else float(found.answer.values[0])

        def result(design: Problem) -> Numeric:
            return run_unjudged(OfHistory(design, asked), found.grid).values[0]

    gradient = jax.grad(lambda moving: result(ties.applied(problem, moving)))(values)
    return size, np.array([gradient[name] for name in values], float)


@Program
def _origin_and_differences(problem: Problem) -> tuple[Array, Array]:
    origin = start.origin(problem)
    return origin, start.surrounding_temperatures(problem) - origin


def _driving_difference(problem: Problem) -> float:
    """Find how far the surroundings lie from the melting point, in K.

    A user's surface need not list its surroundings. Its fields in kelvin then stand for them.
    """
    reference, differences = _origin_and_differences(common_precision(problem))
    origin, around = float(reference), list(concrete(differences))
    for face in (face for face in problem.conditions if not face.surroundings()):
        paths = (path for path in parameter_paths(face) if quantity_at(face, path).is_temperature)
        around += [x - origin for path in paths for x in np.ravel(get_parameter(face, path))]
    return float(np.max(np.abs(around), initial=0)) or 1.0


def sensitivities(
    problem: Problem,
    paths: Sequence[str] | None = None,
    model: Model | None = None,
    *,
    until: Goal | None = None,
    metric: Named | None = None,
    end: float | None = None,
    period: float | None = None,
    formulas: Given = None,
) -> dict[str, float]:
    """dln t/dln p for each parameter, largest first; by default for every single number.

    A temperature has no natural zero, so its change is measured against the driving difference
    between the melting point (or a plain solid's start) and the surroundings.

    Args:
        metric, end, period: as for `measure`, in place of the time. A metric that is a temperature
            gives dT/dln p, in K.
        formulas: for parameters that follow others, as for `design.optimize`.

    Example:
        >>> round(pcm.design.sensitivities(ball, ["surface.h"])["surface.h"], 1)
        -0.6
    """
    asked, ties = (
        time_or_metrics(until, metric, end, period),
        formulas_for(problem, formulas, paths or []),
    )
    if paths is None:
        idle = ["initial_time", *FLOW_PROPERTIES * (problem.melt_convection is None)]
        known = [p for p in parameter_paths(problem) if not np.ndim(get_parameter(problem, p))]
        names = dict.fromkeys([*known, *dict(ties.entries)])
        paths = [name for name in names if kind_of(name) not in idle and name not in ties.dependent]
    values = np.array([ties.values(problem, {})[path] for path in paths], float)
    if ties or isinstance(asked, Request):
        size, slopes = _slopes_through(
            ties, problem, dict(zip(paths, values, strict=True)), model, asked
        )
    else:
        size, _, slopes = _slopes(problem, paths, model, asked)
    if size == 0:
        raise SolveError("The result is 0, so it has no relative change.")
    scales = np.where(are_temperatures(problem, paths), _driving_difference(problem), values)
    found = dict(zip(paths, (slopes * scales / size).tolist(), strict=True))
    return dict(sorted(found.items(), key=lambda item: -abs(item[1])))


def _deviations(stds: Mapping[str, float]) -> np.ndarray:
    deviations = list(map(one_float, stds.values()))
    if not stds or not all(0 <= std < math.inf for std in deviations):
        raise InputError("Give a finite standard deviation, 0 or more, for at least one parameter.")
    return np.array(deviations)


def propagate(
    problem: Problem,
    stds: Mapping[str, float],
    model: Model | None = None,
    *,
    until: Goal | None = None,
) -> Propagation:
    """First-order uncertainty, from independent inputs with these standard deviations.

    Example:
        >>> spread = pcm.design.propagate(ball, {"surface.h": 15})
        >>> round(spread.std / spread.time, 2)
        0.06
    """
    deviations = _deviations(stds)
    time, _, slopes = _slopes(problem, list(stds), model, until)
    effects = slopes * deviations
    return Propagation(
        time, float(np.linalg.norm(effects)), dict(zip(stds, effects.tolist(), strict=True))
    )


def monte_carlo(
    problem: Problem,
    stds: Mapping[str, float],
    model: Model | None = None,
    *,
    until: Goal | None = None,
    samples: int = 1024,
    seed: int = 0,
) -> MonteCarlo:
    """The distribution of the time, from (inputs + 2) × `samples` solves.

    Positive inputs are log-normal with the given mean and standard deviation; temperatures and the
    rest are normal. `samples` is rounded up to a power of two.

    Example:
        >>> drawn = pcm.design.monte_carlo(ball, {"surface.h": 15}, pcm.analytic.Refined())
        >>> round(drawn.std / drawn.mean, 2)
        0.06
    """
    from scipy import special, stats

    deviations, paths = _deviations(stds), tuple(stds)
    means = require_numbers(problem, paths)
    model = solve_with_grid(problem, model, until)[1]
    problem, zeros = on_own_clock(problem, paths)
    if not 2 <= samples <= MOST_SAMPLES:
        raise InputError(f"samples is {samples}, but must lie between 2 and {MOST_SAMPLES}.")
    count, size = 2 ** math.ceil(math.log2(samples)), len(paths)
    normal = special.ndtri(stats.qmc.Sobol(2 * size, rng=seed).random(count).clip(1e-12))
    is_log = (means > 0) & ~are_temperatures(problem, paths)
    spread = np.sqrt(np.log1p((deviations / np.where(is_log, means, 1)) ** 2))

    verdicts: list[tuple[np.ndarray, np.ndarray]] = []

    def times_at(z: np.ndarray) -> np.ndarray:
        rows = np.where(is_log, means * np.exp(spread * z - spread**2 / 2), means + deviations * z)
        found = evaluate_rows(
            jnp.asarray(rows - zeros), problem, model, until, paths=paths, gradients=()
        )
        status = np.asarray(found.status)
        if failed := np.count_nonzero(status > Status.NEVER_FINISHES):
            raise SolveError(
                f"{failed} of {count} samples failed. {Status(status.max()).message} "
                "Narrow the uncertainties."
            )
        verdicts.append((status, np.asarray(found.resolved)))
        return np.asarray(found.values, float)

    first, second = normal[:, :size], normal[:, size:]
    f_a, f_b = times_at(first), times_at(second)
    f_ab = np.stack([times_at(np.where(np.arange(size) == i, second, first)) for i in range(size)])
    warn_of_unresolved(*map(np.concatenate, zip(*verdicts, strict=True)))
    return _summarise_draws(paths, f_a, f_b, f_ab)


def _summarise_draws(
    paths: Sequence[str], first: np.ndarray, second: np.ndarray, mixed: np.ndarray
) -> MonteCarlo:
    """Find the statistics of the draws.

    `mixed` has a row for each input, which takes that input from the second set of draws.
    """
    times = np.r_[first, second]
    finite = times[np.isfinite(times)]
    whole = np.isfinite(first + second + mixed.sum(axis=0))
    if whole.sum() < 2:
        raise SolveError(f"Next to none of the samples finish. {Status.NEVER_FINISHES.message}")
    f_a, f_b, f_ab, variance = first[whole], second[whole], mixed[:, whole], finite.var() + 1e-300
    # The estimators of Saltelli (2010) and Jansen (1999).
    first_order = np.mean((f_b - finite.mean()) * (f_ab - f_a), axis=1) / variance
    total = np.mean((f_a - f_ab) ** 2, axis=1) / 2 / variance
    low, high = np.quantile(times, [0.025, 0.975], method="linear" if whole.all() else "nearest")
    return MonteCarlo(
        times,
        float(finite.mean()),
        float(finite.std(ddof=1)),
        (float(low), float(high)),
        dict(zip(paths, first_order.tolist(), strict=True)),
        dict(zip(paths, total.tolist(), strict=True)),
    )
