"""This module runs the fit, from first guess to error bars, on grids as fine as the
data deserve.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from diffpcm.backend.devices import on_the_host
from diffpcm.core.errors import InputError
from diffpcm.core.progress import stage
from diffpcm.inverse.checks.verdict import MOST_FINDINGS
from diffpcm.inverse.experiment import Experiment
from diffpcm.inverse.result import Fit
from diffpcm.inverse.search.downweighting import downweight_cliffs
from diffpcm.inverse.search.least_squares import Point, Progress, Search
from diffpcm.inverse.search.starts import along_the_log, starting_points
from diffpcm.inverse.setup.histories import TemperatureObjective
from diffpcm.inverse.setup.objective import Objective
from diffpcm.inverse.setup.unknowns import Guess
from diffpcm.inverse.summary import Evidence, summarise
from diffpcm.inverse.uncertainty import budget, faults
from diffpcm.inverse.uncertainty.covariance import covariance
from diffpcm.inverse.uncertainty.posterior import require_blackjax, sample_posterior
from diffpcm.inverse.uncertainty.profile import profile_intervals
from diffpcm.problem.domains import domain_of
from diffpcm.problem.material_regions import melting
from diffpcm.problem.parameters import unit_of
from diffpcm.problem.problem import Problem, stream_of
from diffpcm.problem.result import Model, SolveError
from diffpcm.solver.enthalpy import Enthalpy, work
from diffpcm.solver.run.grids import default_grid, first_grid, is_quick
from diffpcm.solver.run.refinement import companion, doublings, is_resolved, warn_if_unresolved

# With no more unknowns than this, a finer grid costs less than compiling one grid more.
FEW_UNKNOWNS = 4
# A solve with its Jacobian costs about this many plain ones.
JACOBIAN_WORK = 4
# The error of a grid, as a share of its change from one half as fine: a third at second order.
ERROR_SHARE = 0.4
# Solves for each of several starts.
SCOUTING = 30
# The grid is fine enough once its error is this small beside the others.
GRID_SHARE = 0.6


class Options(NamedTuple):
    robust: bool = False
    profile: bool = False
    samples: int = 0
    progress: Progress | None = None
    known_noise: bool = False
    temperature_unit: str | None = None


def fit(
    experiments: Experiment | Sequence[Experiment],
    unknowns: Mapping[str, Guess],
    *,
    uncertain: Mapping[str, float] | None = None,
    loss: Literal["linear", "robust"] = "linear",
    model: Enthalpy | None = None,
    profile: bool = False,
    samples: int = 0,
    progress: Progress | None = None,
    temperature_unit: Literal["K", "°C", "°F"] | None = None,
) -> Fit:
    """Estimate parameters from logs, by bounded least squares in float64, and check the model.

    It runs on the CPU even beside a GPU, unless it is called within `jax.default_device`.

    Args:
        unknowns: by dotted path, a first guess, an `Unknown` or a `FreeCurve`. A path is shared
            by all experiments unless it starts with `NAME:`. Paths that are joined by an equals
            sign, as in "surface.top.h = surface.outer.h", are one unknown.
        uncertain: by dotted path, the standard deviation of an input that is not fitted.
        loss: "robust" plays down spikes.
        model: a fixed grid, or a tolerance that the fitted histories must meet. By default the grid
            is refined while its error matters beside the noise.
        profile: also find profile-likelihood intervals.
        samples: draw this many from the posterior; needs the `bayes` extra.
        progress: called with a line of text after every solve.
        temperature_unit: for the fit's text, plots and report. Its numbers are always in kelvin.

    Example:
        >>> case = pcm.io.read_case("inverse/water_sphere/case.toml")
        >>> found = pcm.inverse.fit(case.experiment, {"surface.h": 100})
        >>> round(found.parameters["surface.h"].value)
        150
    """
    if temperature_unit not in (None, "K", "°C", "°F"):
        raise InputError(f"temperature_unit is {temperature_unit!r}; choose 'K', '°C' or '°F'.")
    if loss not in ("linear", "robust"):
        raise InputError(f"loss is {loss!r}; choose 'linear' or 'robust'.")
    if not isinstance(model, Enthalpy | None):
        raise InputError("Temperatures need an Enthalpy model; closed forms go with fit_times.")
    if samples:
        require_blackjax()
    experiments = [experiments] if isinstance(experiments, Experiment) else experiments
    # On matrices this small, BLAS threads only fight XLA's for the cores.
    with jax.enable_x64(True), on_the_host(), threadpool_limits(1, "blas"), stage("Fitting"):
        objective = TemperatureObjective(experiments, unknowns, uncertain or {}, loss == "robust")
        grids = _grids(objective, model)
        coarse, fine = sorted(grids[:2], key=lambda grid: grid.cells)
        objective.padded_to[coarse.cells, coarse.steps] = fine
        options = Options(loss == "robust", profile, samples, progress, False, temperature_unit)
        return estimate(objective, grids, options)


def _grids(objective: Objective, model: Enthalpy | None) -> list[Enthalpy]:
    problems = [forward.problem for forward in objective.forwards]
    costliest = max(problems, key=lambda one: (domain_of(one).axes, stream_of(one) is not None))
    first = default_grid(costliest, "fit")
    if model is not None:
        return grids_for_fit(costliest, first_grid(model, first))
    if not is_quick(costliest):
        return grids_for_fit(costliest, first, 1)
    if objective.layout.size <= FEW_UNKNOWNS:
        return grids_for_fit(costliest, first.refined(), 1)
    return grids_for_fit(costliest, first, 2)


def grids_for_fit(problem: Problem, first: Enthalpy, most: int | None = None) -> list[Enthalpy]:
    """List the companion of the `first` grid, and then each grid that a fit may go on to."""

    def work_of_finer(grid: Enthalpy) -> float:
        return JACOBIAN_WORK * work(problem, grid.refined(), 2 * grid.steps)

    return [companion(first), *doublings(first, work_of_finer, most)]


def estimate(objective: Objective, models: Sequence[Model], options: Options) -> Fit:
    """Minimise with the second of `models`, then with later ones while the grid's error matters."""
    search = Search(objective, options.robust, options.progress)
    point, rivals = _best_minimum(search, models[0], models[min(1, len(models) - 1)])
    has_fronts = objective.is_series and any(
        melting(forward.problem) for forward in objective.forwards
    )
    is_knot = objective.layout.is_knot
    for previous, model in list(itertools.pairwise(models)) or [(models[0], models[0])]:
        if previous is not models[0]:
            point = search.minimise(point.coordinates, model)
        for _ in range(2 if len(set(objective.quantity)) > 1 else int(has_fronts)):
            objective.weigh_kinds(point.linear.residual)
            if has_fronts:
                downweight_cliffs(objective, point, previous)
            point = search.minimise(point.coordinates, model)
        has_tolerance = isinstance(model, Enthalpy) and model.tolerance is not None
        if has_tolerance and not _is_last_grid(objective, point, model, model is models[-1]):
            continue
        change = np.nan_to_num(
            point.linear.residual - objective.residual(point.coordinates, previous)
        )
        spread = covariance(search, point, ERROR_SHARE * change, options.known_noise)
        search.progress("checking the model")
        is_sharp = has_fronts and _rests_on_a_cliff(objective, point, spread.gain, models[0])
        found = budget.influences(objective, point, model if is_sharp else models[0])
        assessed = None
        if objective.is_series:
            assessed = faults.assess(search, point, spread.gain, change, found)
            spread = assessed.counted_in(spread)
        share = np.sqrt(
            np.diag(spread.grid) / (np.abs(np.diag(spread.total - spread.grid)) + 1e-300)
        )
        worst = max([*share[~is_knot], np.median(share[is_knot]) if is_knot.any() else 0])
        if has_tolerance or not worst > GRID_SHARE or len(spread.null_space):
            break

    evidence = Evidence(
        found, assessed, rivals, models[0], worst > 1 and not len(spread.null_space)
    )
    result = summarise(search, point, spread, evidence, _settings(objective, model, options))
    if options.profile:
        for name, ends in profile_intervals(search, point, spread, model, result).items():
            result.parameters[name] = dataclasses.replace(result.parameters[name], profile95=ends)
    if options.samples:
        draws, warnings = sample_posterior(search, point, spread, model, options.samples)
        result.samples.update(draws)
        room = max(MOST_FINDINGS - len(result.warnings), 0)
        result.warnings.extend(warnings[:room])
        result.notes.extend(warnings[room:])
    return result


def _is_last_grid(objective: Objective, point: Point, grid: Any, is_finest: bool) -> bool:
    """Tell whether a grid meets its tolerance at this point. The finest is kept, with a warning."""
    change = objective.grid_change(point.coordinates, grid)
    if is_finest:
        warn_if_unresolved("The fitted model", change, grid)
    return is_finest or bool(is_resolved(change, grid))


def _rests_on_a_cliff(objective: Objective, point: Point, gain: np.ndarray, coarse: Model) -> bool:
    """Tell whether a fit rests on readings where a front closes.

    Then the coarse grid has other slopes, since its front closes between other readings.
    """
    if not all(is_quick(forward.problem) for forward in objective.forwards):
        return False
    slopes = objective(point.coordinates, coarse).jacobian
    return bool(np.abs((gain @ (slopes - point.linear.jacobian)).sum(axis=1)).max() > 0.1)


def _best_minimum(search: Search, coarse: Model, model: Model) -> tuple[Point, list[Point]]:
    """Find the lowest minimum from several starts, and the others."""
    starts = starting_points(search, coarse)
    if len(starts) == 1 or len(search.smoother.jumps):
        return search.minimise(along_the_log(search, starts[0], model), model), []
    ends = []
    for start in starts:
        with contextlib.suppress(SolveError):
            ends.append(search.descend(start, model, SCOUTING))
    ends.sort(key=lambda end: search.cost(end.linear))
    return search.minimise(ends[0].coordinates if ends else starts[0], model), ends[1:]


def _settings(objective: Objective, model: Model, options: Options) -> dict[str, str | int]:
    main = max(objective.quantity[objective.count > 0])
    unit = {"temperature": "K", "log_time": "in ln t"}.get(main, unit_of(main))
    settings: dict[str, str | int] = {"model": type(model).__name__, "residual_unit": unit}
    if isinstance(model, Enthalpy):
        settings |= {"cells": model.cells, "steps": model.steps}
    if options.temperature_unit:
        settings["temperature_unit"] = options.temperature_unit
    return settings
