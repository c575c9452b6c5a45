"""This module draws figures of a body in two or three dimensions, and of the fields in it."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from diffpcm.core.arrays import float_array
from diffpcm.core.errors import InputError
from diffpcm.core.units import time_unit
from diffpcm.files import atomic, expanded
from diffpcm.plots.axes import literal, new_figure
from diffpcm.plots.sections import Section, level_of
from diffpcm.problem.domains import domain_of
from diffpcm.problem.geometry.regions import side_of
from diffpcm.problem.material_regions import melting
from diffpcm.problem.problem import Problem
from diffpcm.problem.start import freezes
from diffpcm.problem.surfaces.combined import Patch
from diffpcm.problem.surfaces.conditions import Convection
from diffpcm.problem.surfaces.surface import Surface
from diffpcm.solver.solution import Solution, fields_of

MOST_FRAMES = 60


def body(problem: Problem, probes: Mapping[str, Sequence[float]] | None = None) -> Figure:
    """Draw the body with its solids, the faces that exchange heat, and any points by name.

    A body in three dimensions is cut twice through its middle, with the points projected. With
    inserts, and one end of an axis insulated, the cut lies on that plane of symmetry.
    """
    views = max(domain_of(problem).axes - 1, 1)
    figure = new_figure(2.5 + 4.5 * views, 5)
    for up, axis in enumerate(figure.subplots(1, views, squeeze=False)[0], 1):
        draw_body(problem, axis, probes or {}, up)
    entries = {
        label: line
        for axis in figure.axes
        for line, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=2, fontsize=9)
    return figure


def draw_body(
    problem: Problem, axis: Axes, probes: Mapping[str, Sequence[float]], up: int = 1
) -> None:
    section = Section(problem, axis, up)
    section.draw_solids()
    plane = section.grid(section.geometry.box)
    for index, (name, surface) in enumerate(domain_of(problem).faces.items()):
        across, side = side_of(name)
        on_axis = (
            name == "inner" and section.geometry.coordinates != "planar" and not plane[0].min()
        )
        if across in (0, up) and not on_axis:
            edge = [np.take(part, -side, min(across, 1)) for part in plane]
            for copy, line in enumerate(section.copies(*edge)):
                label = None if copy else f"{name}: {_describe(surface)}"
                axis.plot(*line, f"C{index}", linewidth=3, label=label, clip_on=False)
    marks = (region for region in section.geometry.regions if region.is_mark)
    for (name, patch), mark in zip(domain_of(problem).patches, marks, strict=True):
        across, side = side_of(name)
        if across in (0, up):
            edge = [np.take(part, -side, min(across, 1)) for part in section.grid(mark.box)]
            for copy, line in enumerate(section.copies(*edge)):
                label = None if copy else f"patch on {name}: {_describe(patch.surface)}"
                axis.plot(
                    *line, "k", linewidth=6, label=label, clip_on=False, solid_capstyle="butt"
                )
    names_at: dict[tuple[float, float], list[str]] = {}
    for name, point in probes.items():
        x, y = section.copies(np.array(point[0]), np.array(point[up]))[0]
        names_at.setdefault((float(x), float(y)), []).append(name)
    for place, names in names_at.items():
        axis.plot(*place, "o", color="k", markerfacecolor="w", clip_on=False)
        axis.annotate(literal(", ".join(names)), place, (5, 5), textcoords="offset points")


def _describe(surface: Surface) -> str:
    if isinstance(surface, Patch):
        return _describe(surface.rest)
    if isinstance(surface, Convection) and isinstance(surface.h, float):
        return f"h = {surface.h:.4g} W/(m² K)"
    return type(surface).__name__


def _plane(problem: Problem, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Pick a plane of values.

    In three dimensions, that is the layer of nodes nearest to the section.
    """
    if points.shape[-1] < 3:
        return values
    line = points[0, 0, :, 2]
    return values[:, :, np.argmin(np.abs(line - level_of(problem, 2)))]


def _draw_temperature(
    problem: Problem, solution: Solution, index: int, axis: Axes, scale: ScalarMappable
) -> Section:
    fields, section = fields_of(solution), Section(problem, axis)
    points = np.asarray(fields.points)
    celsius, liquid = (
        _plane(problem, np.asarray(field[index]), points)
        for field in (fields.temperature - 273.15, fields.liquid_fraction)
    )
    for plane in section.copies(*np.moveaxis(_plane(problem, points, points), -1, 0)[:2]):
        mesh = axis.pcolormesh(*plane, celsius, shading="gouraud", cmap=scale.cmap)
        mesh.set_clim(scale.get_clim())
        if np.nanmin(liquid) < 0.5 < np.nanmax(liquid):
            axis.contour(*plane, liquid, [0.5], colors="k", linewidths=1.5)
    section.outline_solids("0.25")
    unit, length = time_unit(float(np.ptp(fields.times)) or float(fields.times[0]))
    title = f"{float(fields.times[index]) / length:.3g} {unit}"
    melted = f", {float(solution.liquid_fraction[index]):.0%} liquid" if melting(problem) else ""
    axis.set_title(title + melted, fontsize=10)
    return section


def _scale(solution: Solution) -> ScalarMappable:
    celsius = np.asarray(fields_of(solution).temperature) - 273.15
    return ScalarMappable(Normalize(celsius.min(), celsius.max()), "coolwarm")


def _aspect(problem: Problem) -> float:
    return float(np.clip(Section(problem, Figure().subplots()).aspect, 0.3, 1.8))


def field(problem: Problem, solution: Solution, times: Sequence[float] | None = None) -> Figure:
    """Draw the temperature and the front, from `simulate(..., fields=True)`.

    Args:
        times: s; each shows the nearest time of the solution. By default, four through the change.
    """
    known = np.asarray(fields_of(solution).times)
    if times is None:
        changed = np.asarray(fields_of(solution).change_time)
        span = np.nanmax(changed) if np.isfinite(changed).any() else np.ptp(known)
        times = list(float(problem.initial_time) + span * np.array([0.05, 0.25, 0.5, 0.85]))
    indices = list(
        dict.fromkeys(int(np.argmin(np.abs(known - time))) for time in float_array(times))
    )
    aspect, scale = _aspect(problem), _scale(solution)
    columns = min(len(indices), 2 if aspect < 0.8 else 4)
    rows, width = -(-len(indices) // columns), 4.2 if aspect < 0.8 else 2.4
    figure = new_figure(1.6 + width * columns, 0.6 + rows * (0.5 + 0.9 * width * aspect))
    axes = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True).ravel()
    for index, axis in zip(indices, axes, strict=False):
        _draw_temperature(problem, solution, index, axis, scale)
        axis.label_outer()
    for axis in axes[len(indices) :]:
        axis.set_visible(False)
    figure.colorbar(scale, ax=axes, label="temperature, °C")
    return figure


def change_times(problem: Problem, solution: Solution) -> Figure:
    """Draw a map of when each point freezes or melts, from `simulate(..., fields=True)`."""
    fields, figure = fields_of(solution), new_figure(7, 1.2 + min(5 * _aspect(problem), 5))
    points, section = np.asarray(fields.points), Section(problem, figure.subplots())
    times = _plane(problem, np.asarray(fields.change_time), points)
    if not np.isfinite(times).any():
        raise InputError("No point has changed phase by the last time. Simulate for longer.")
    unit, length = time_unit(np.nanmax(times))
    section.draw_solids()
    levels = MaxNLocator(12).tick_values(0, np.nanmax(times) / length)
    for plane in section.copies(*np.moveaxis(_plane(problem, points, points), -1, 0)[:2]):
        filled = section.axis.contourf(*plane, times / length, levels, cmap="viridis")
    section.outline_solids("0.25")
    change = "freezes" if freezes(problem) else "melts"
    figure.colorbar(filled, label=f"when the point {change}, {unit}")
    return figure


def save_animation(problem: Problem, solution: Solution, path: str | Path) -> None:
    """Write a GIF of the temperature and the front, at up to 60 of the solution's times."""
    from PIL import Image

    path, known = expanded(path), np.asarray(fields_of(solution).times)
    if path.suffix != ".gif":
        raise InputError(f"{path} must end in .gif.")
    chosen = np.unique(np.linspace(0, len(known) - 1, MOST_FRAMES).round().astype(int))
    figure, scale = new_figure(6, 1.2 + min(4.2 * _aspect(problem), 4.2)), _scale(solution)
    axis, frames = figure.subplots(), []
    figure.colorbar(scale, ax=axis, label="temperature, °C")
    canvas = FigureCanvasAgg(figure)
    for index in np.argsort(known)[chosen]:
        axis.clear()
        _draw_temperature(problem, solution, int(index), axis, scale)
        canvas.draw()
        # Every frame keeps the layout of the first.
        figure.set_layout_engine("none")
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    with atomic(path) as scratch:
        frames[0].save(scratch, save_all=True, append_images=frames[1:], duration=120, loop=0)
