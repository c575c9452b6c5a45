"""This module draws figures of sensitivities, draws, Pareto fronts and sweeps."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from diffpcm.design.choices import is_choice
from diffpcm.design.optimum import Optimum
from diffpcm.design.sensitivity import MonteCarlo, Propagation
from diffpcm.plots.axes import label_of, literal, new_figure, scale_for
from diffpcm.plots.bodies import draw_body
from diffpcm.problem.geometry.bodies import Body
from diffpcm.problem.parameters import unit_of
from diffpcm.problem.problem import Problem

if TYPE_CHECKING:
    import xarray

# Panels side by side, and lines in one panel.
MOST_ACROSS, MOST_LINES = 3, 6


def tornado(effects: Propagation | Mapping[str, float], label: str = "dln t/dln p") -> Figure:
    """Draw a bar for the effect of each input on the time, from `sensitivities` or `propagate`.

    The sensitivities of another metric need their own `label`.
    """
    bars = effects.contributions if isinstance(effects, Propagation) else effects
    names = sorted(bars, key=lambda name: abs(bars[name]))
    values = np.array([bars[name] for name in names])
    figure = new_figure(8, 1.3 + 0.32 * len(names))
    axis = figure.subplots()
    axis.barh(list(map(literal, names)), values, label="input higher")
    if bars is not effects:
        axis.barh(list(map(literal, names)), -values, label="input lower")
        axis.legend(loc="lower right")
    axis.axvline(0, color="k", linewidth=0.6)
    axis.set_xlabel(
        literal(label) if bars is effects else "change in time for one standard deviation, s"
    )
    return figure


def histogram(drawn: MonteCarlo) -> Figure:
    """Draw the spread of the times from `monte_carlo`, with their mean and their 95 % interval."""
    figure = new_figure(7, 4)
    axis = figure.subplots()
    finite = drawn.times[np.isfinite(drawn.times)]
    axis.axvspan(*np.minimum(drawn.interval95, finite.max()), color="0.9", label="95 % of samples")
    axis.hist(finite, 50)
    if drawn.never_finished:
        axis.set_title(f"{drawn.never_finished:.1%} of the samples never finish", fontsize=10)
    axis.axvline(drawn.mean, color="k", label=f"mean, {drawn.mean:.4g} s")
    axis.set(xlabel="time, s", ylabel="samples")
    axis.legend()
    return figure


def pareto(front: Sequence[Optimum], first: str, second: str) -> Figure:
    """Draw the front that `design.pareto` found, with the names of its two metrics on the axes."""
    figure = new_figure(6.5, 4.5)
    axis = figure.subplots()
    across = [one.constraints[0].value for one in front]
    axis.plot(across, [one.objective for one in front], "o-")
    axis.set(xlabel=label_of(second), ylabel=label_of(first), xscale=scale_for(across))
    return figure


def optimum(
    first: Problem,
    best: Optimum,
    objective: str = "objective",
    units: Mapping[str, str] | None = None,
) -> Figure:
    """Draw every design of the search and, for a body, the `first` design beside the best.

    `units` are those of any variables that are no parameters of the problem.
    """
    is_body, names = isinstance(first.shape, Body), list(best.variables)
    rows = 1 + is_body + -(-len(names) // MOST_ACROSS)
    figure = new_figure(9, 3.3 * rows)
    *above, whole = figure.subfigures(
        1 + is_body, 1, height_ratios=[1] * is_body + [rows - is_body], squeeze=False
    )[:, 0]
    for part in above:
        pair = part.subplots(1, 2, sharex=True, sharey=True)
        for axis, problem, title in zip(
            pair, (first, best.problem), ("First", "Best"), strict=True
        ):
            draw_body(problem, axis, {})
            axis.set_title(f"{title} design", fontsize=10)
    grid = whole.add_gridspec(rows - is_body, min(len(names), MOST_ACROSS))
    top = whole.add_subplot(grid[0, :])
    _draw_trials(top, best, range(1, len(best.trials) + 1))
    leaders = [
        (at, one.objective) for at, one in enumerate(best.trials, 1) if one.is_best and one.feasible
    ]
    if leaders:
        top.step(
            *zip(*leaders, (len(best.trials), leaders[-1][1]), strict=True),
            "k",
            where="post",
            linewidth=1,
            label="best so far",
        )
    top.set(xlabel="design, in the order of the search", ylabel=label_of(objective))
    top.set_yscale(scale_for([one.objective for one in best.trials]))
    top.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    if best.trials:
        top.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    for index, name in enumerate(names):
        axis = whole.add_subplot(grid[1 + index // MOST_ACROSS, index % MOST_ACROSS], sharey=top)
        _draw_trials(axis, best, values := [one.variables[name] for one in best.trials])
        value, unit = best.variables[name], (units or {}).get(name, unit_of(name))
        star = axis.plot(value, best.objective, "k*", markersize=12)
        axis.legend(star, [f"best at {value:.4g} {unit}"], fontsize=8)
        axis.set(xlabel=literal(f"{name}, {unit}".strip(", ")), xscale=scale_for(values))
        axis.set_ylabel(label_of(objective) if index % MOST_ACROSS == 0 else "")
    return figure


def _draw_trials(axis: Axes, best: Optimum, across: Sequence[float]) -> None:
    """Mark each trial, in the colour of its materials or else of its stage."""
    groups: dict[str, list[tuple[float, float, bool]]] = {}
    for at, one in zip(across, best.trials, strict=True):
        label = ", ".join(one.materials.values()) or one.stage
        groups.setdefault(label, []).append((at, one.objective, one.feasible))
    size = 6 if len(across) < 200 else 3
    for index, (label, points) in enumerate(groups.items()):
        x, y, is_met = np.transpose(points)
        style = {"color": f"C{index}", "markersize": size, "linestyle": "", "marker": "o"}
        axis.plot(x[is_met > 0], y[is_met > 0], label=literal(label), **style)  # type: ignore[arg-type]
        axis.plot(x[is_met == 0], y[is_met == 0], fillstyle="none", **style)  # type: ignore[arg-type]
    if not all(one.feasible for one in best.trials):
        axis.plot([], [], "ko", fillstyle="none", label="breaks a constraint")


def sweep(results: "xarray.Dataset", name: str = "time") -> Figure:
    """Draw lines or contours for a grid, at the middle of any further axes; otherwise a scatter.

    A sweep of metrics has no time, so by default its first metric is drawn.
    """
    if name == "time" and name not in results:
        name = str(next(iter(results.data_vars)))
    values = results[name].where(results["status"] == 0)
    label = literal(name) if name.startswith("gradient.") else label_of(name)
    if "row" in values.dims:
        paths, some = list(map(str, results.coords)), values[:5000]
        figure = new_figure(1 + 3.2 * len(paths), 3.8)
        for axis, path in zip(
            figure.subplots(1, len(paths), sharey=True, squeeze=False)[0], paths, strict=True
        ):
            axis.plot(_along(axis, some[path]), some, ".", markersize=3, alpha=0.5)
            axis.set_yscale(scale_for(some.values))
        figure.axes[0].set_ylabel(label)
        return figure

    # Materials get a line each, unless they are the only axis.
    paths = sorted(map(str, values.dims), key=lambda path: (is_choice(path), -values.sizes[path]))
    paths[1:] = sorted(paths[1:], key=lambda path: not is_choice(path))
    values = values.isel({path: values.sizes[path] // 2 for path in paths[2:]})
    numbers = [path for path in paths[:2] if not is_choice(path)]
    values = (values.sortby(numbers) if numbers else values).transpose(*paths[:2])
    figure = new_figure(7, 4.8)
    axis = figure.subplots()
    across = _along(axis, values[paths[0]])
    held = [f"{path} = {_text(values[path].item())} {unit_of(path)}".strip() for path in paths[2:]]
    axis.set_title(", ".join(held), fontsize=10)
    is_few = values.ndim == 1 or len(numbers) < 2 or values.shape[1] <= MOST_LINES
    if is_few or not float(values.max()) > float(values.min()):
        axis.plot(across, values.values, "o" if not numbers else ".-" if len(across) < 40 else "-")
        axis.set(ylabel=label, yscale=scale_for(values.values))
        if values.ndim == 2:
            shown = values[paths[1]].values[: None if is_few else MOST_LINES]
            axis.legend(list(map(_text, shown)), title=_label(values[paths[1]]))
        return figure
    up, is_log = values[paths[1]].values, scale_for(values.values) == "log"
    options: dict[str, Any] = (
        {"norm": LogNorm(), "locator": ticker.LogLocator(subs=(1, 2, 5))}
        if is_log
        else {"levels": 12}
    )
    filled = axis.contourf(across, up, values.values.T, **options)
    axis.set(ylabel=_label(values[paths[1]]), yscale=scale_for(up))
    figure.colorbar(filled, label=label, format="%g", ticks=filled.levels)
    return figure


def _text(value: str | float) -> str:
    return literal(value) if isinstance(value, str) else f"{value:.4g}"


def _label(coordinate: "xarray.DataArray") -> str:
    unit = coordinate.attrs.get("units")
    return literal(f"{coordinate.name}, {unit}") if unit else label_of(str(coordinate.name))


def _along(axis: Axes, coordinate: "xarray.DataArray") -> Any:
    """Set up the horizontal axis for a coordinate, and give the values to plot along it."""
    axis.set_xlabel(_label(coordinate))
    if is_choice(str(coordinate.name)):
        return list(map(_text, coordinate.values))
    axis.set_xscale(scale_for(coordinate.values))
    return coordinate.values
