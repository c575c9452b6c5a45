"""This module turns the minimum and its covariance into a `Fit`."""

import dataclasses
import importlib.metadata
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import diffpcm
from diffpcm.core.component import components
from diffpcm.core.paths import as_in_files, get_parameter, parameter_paths
from diffpcm.inverse.checks import causes, diagnostics
from diffpcm.inverse.checks.verdict import Finding, Weight, judge
from diffpcm.inverse.experiment import SETTINGS
from diffpcm.inverse.result import Estimate, Fit, Trace
from diffpcm.inverse.search.least_squares import Point, Search
from diffpcm.inverse.setup.unknowns import Layout
from diffpcm.inverse.uncertainty.budget import Influence
from diffpcm.inverse.uncertainty.covariance import NORMAL_95, Covariance
from diffpcm.inverse.uncertainty.estimates import estimates_of, half_widths, power_laws
from diffpcm.inverse.uncertainty.faults import Faults
from diffpcm.problem.functions import TimeSeries
from diffpcm.problem.parameters import quantity_at
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import Model

# A minimum with less than this many times the best sum of squares is a rival.
RIVAL = 1.5
# Of a logged ambient, as it is kept for drawing.
MOST_POINTS = 2000


class Evidence(NamedTuple):
    """This is what the checks of a fit found. `others` are the ends of the other starts."""

    influences: list[Influence]
    faults: Faults | None
    others: list[Point]
    coarse: Model
    grid_dominates: bool


def summarise(
    search: Search,
    point: Point,
    covariance: Covariance,
    evidence: Evidence,
    settings: dict[str, str | int],
) -> Fit:
    objective, at = search.objective, point.coordinates
    layout, degrees = objective.layout, str(settings.get("temperature_unit", "K"))
    groups = diagnostics.undetermined(layout, covariance)
    lost = np.array([any(name in group for group in groups) for name in layout.names])
    widths = half_widths(layout, covariance, evidence.influences, evidence.faults, lost)
    estimates, curves = estimates_of(layout, at, covariance, widths)
    fitted = objective.fitted(layout.values(at))
    problems = {name: problem for name, (problem, _) in fitted.items()}
    traces, rms = _traces(search, point)
    rivals = _rivals(search, point, evidence.others, widths.plain)

    # At a true minimum, one more Gauss-Newton step goes nowhere.
    step = covariance.inverse @ point.linear.jacobian.T @ (search.weight * point.linear.residual)
    bounded = {name: estimate for name, estimate in estimates.items() if estimate.at_bound}
    is_still = bool(bounded or curves) or bool((np.abs(step) <= widths.plain + 1e-5).all())
    failures = list(
        diagnostics.on_search(
            search, point, point.converged and is_still, widths.plain, evidence.coarse, degrees
        )
    )
    if failures:
        # Where the search failed, the reason is given once, and not again by its symptoms.
        failed = {name for name in estimates if any(text.startswith(name) for text in failures)}
        groups = [group for group in groups if len(group) > 1 or group[0] not in failed]
        bounded = {name: estimate for name, estimate in bounded.items() if name not in failed}
    moves = partial(diagnostics.moves_the_fit, search, point, evidence.coarse)
    findings = [
        *(Finding(Weight.FAILED, text) for text in failures),
        *diagnostics.on_limits(covariance, point.linear.in_range, evidence.grid_dominates),
        *diagnostics.on_flow(search, point, covariance, evidence.coarse, degrees),
        *diagnostics.on_groups(layout, groups, moves),
        *diagnostics.on_pairs(search, point, covariance, widths.likely, groups),
        *diagnostics.on_bounds(bounded, degrees),
        *causes.on_rivals(rivals, degrees),
    ]
    for name, curve in curves.items():
        findings += diagnostics.on_curve(name, curve, degrees)
    if (faults := evidence.faults) is not None:
        if faults.is_misfit:
            findings += _on_misfit(faults, layout, estimates, traces, problems, degrees)
        findings += diagnostics.on_residuals(traces, search.robust)
    findings = [finding._replace(text=as_in_files(finding.text)) for finding in findings]
    moved = NORMAL_95 * np.sqrt(np.diag(covariance.model))
    judged = judge(layout, findings, moved, widths.typical, widths.informed, degrees)

    libraries = {name: importlib.metadata.version(name) for name in ("jax", "numpy", "scipy")}
    loss = "robust" if search.robust else "linear"
    return Fit(
        parameters=estimates,
        curves=curves | power_laws(problems, layout, at, covariance, widths, traces),
        traces=traces,
        rms=rms,
        converged=not failures,
        warnings=judged.findings,
        correlation=_correlation(covariance.total, lost, ~layout.is_knot),
        inputs={name: _numbers(*parts) for name, parts in fitted.items()},
        settings=settings | {"loss": loss, "solves": search.evaluations},
        versions={"diffpcm": diffpcm.__version__} | libraries,
        samples={},
        typical_errors={influence.name: abs(influence.error) for influence in evidence.influences},
        rivals=rivals,
        verdict=judged.verdict,
        sentence=as_in_files(judged.sentence),
        notes=judged.notes,
        ambients={
            name: found
            for name, problem in problems.items()
            if (found := _ambients(problem, traces))
        },
    )


def _on_misfit(
    faults: Faults,
    layout: Layout,
    estimates: dict[str, Estimate],
    traces: list[Trace],
    problems: dict[str, Problem],
    degrees: str,
) -> Iterator[Finding]:
    """Word the findings on a misfit. It also notes in `estimates` how far each h varied."""
    shapes = list(causes.on_shapes(traces, problems, degrees))
    drifts = causes.varying(faults)
    # Beside a fault of the model's very shape, linear causes are only its shadows.
    if any(finding.weight >= Weight.SHAPE for finding in shapes):
        yield from shapes
        return
    if not drifts:
        yield from shapes
    for drift in drifts:
        name = layout.names[drift.coordinate]
        estimate = estimates[name]
        values = [*(estimate.varied or ()), *(estimate.value * drift.extremes)]
        estimates[name] = dataclasses.replace(
            estimate, varied=(float(min(values)), float(max(values)))
        )
        yield causes.on_drift(name, estimate.value, estimate.unit or "", drift)
    yield from causes.on_misfit(faults, traces, degrees)


def _ambients(problem: Problem, traces: list[Trace]) -> dict[str, np.ndarray]:
    series = {path: part for path, part in components(problem) if isinstance(part, TimeSeries)}
    return {
        path: _points_of(part, traces)
        for path, part in series.items()
        if quantity_at(problem, path).is_temperature
    }


def _points_of(series: TimeSeries, traces: list[Trace]) -> np.ndarray:
    """Give the times and the values to draw. A series that repeats is sampled over the readings."""
    if series.period is None:
        return np.array([series.times, series.values])[:, :: 1 + len(series.times) // MOST_POINTS]
    read = np.concatenate([trace.times for trace in traces])
    times = np.linspace(read.min(), read.max(), MOST_POINTS)
    return np.array([times, series(times)])


def _rivals(
    search: Search, best: Point, others: list[Point], half_width: np.ndarray
) -> list[dict[str, float]]:
    """List the values at minima that lie outside the intervals, yet fit nearly as well."""
    layout, kept = search.objective.layout, [best]
    for other in others:
        apart = all(
            (np.abs(other.coordinates - known.coordinates) > half_width + 0.01).any()
            for known in kept
        )
        if (
            other.converged
            and apart
            and search.cost(other.linear) < RIVAL * search.cost(best.linear)
        ):
            kept.append(other)
    return [
        dict(zip(layout.names, layout.values(rival.coordinates).tolist(), strict=True))
        for rival in kept[1:]
    ]


def _correlation(covariance: np.ndarray, lost: np.ndarray, kept: np.ndarray) -> np.ndarray:
    std = np.sqrt(np.maximum(np.diag(covariance), 0)) + 1e-150
    correlation = np.where(lost[:, None] | lost, np.nan, covariance / np.outer(std, std))
    return correlation[np.ix_(kept, kept)]


def _traces(search: Search, point: Point) -> tuple[list[Trace], float]:
    objective, traces, squares, readings = search.objective, [], 0.0, 0.0
    main = max(objective.quantity[objective.count > 0])
    share = search.weight / np.maximum(objective.count * objective.precision, 1e-300)
    blocks = map(
        objective.blocks, (point.linear.predicted, np.where(objective.count > 0, share, 1))
    )
    for log, predicted, weights in zip(objective.readings, *blocks, strict=True):
        for probe, (name, quantity) in enumerate(zip(log.names, log.quantities, strict=True)):
            used, held_out = log.counts[:, probe] > 0, bool(log.held_out[probe])
            model, measured, times = (
                predicted[used, probe],
                log.values[used, probe],
                log.times[used],
            )
            count = log.counts[used, probe] if objective.is_series else np.ones(used.sum())
            trace_squares = count @ (model - measured) ** 2 + log.scatter[probe]
            within = (log.times >= times[0]) & (log.times <= times[-1])
            line = (
                np.array([log.times, predicted[:, probe]])[:, within]
                if within.sum() > used.sum()
                else None
            )
            rms = float(np.sqrt(trace_squares / count.sum()))
            traces.append(
                Trace(
                    log.experiment,
                    name,
                    times,
                    measured,
                    model,
                    weights[used, probe],
                    rms,
                    held_out,
                    quantity,
                    line,
                )
            )
            if quantity == main and not held_out:
                squares, readings = squares + trace_squares, readings + count.sum()
    return traces, float(np.sqrt(squares / readings))


def _numbers(problem: Any, probes: dict[str, dict[str, Any]]) -> dict[str, Any]:
    numbers: dict[str, Any] = {}
    for path in parameter_paths(problem):
        value = np.asarray(get_parameter(problem, path))
        numbers[path] = (
            value.tolist()
            if value.size <= 64
            else f"{value.size} values from {value.min():g} to {value.max():g}"
        )
    return numbers | {
        f"probe.{name}.{key}": float(v)
        for name, settings in probes.items()
        for key, v in settings.items()
        if key in SETTINGS
    }
