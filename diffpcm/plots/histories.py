"""This module draws the figure of a simulation."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from diffpcm.core.arrays import float_array
from diffpcm.core.errors import InputError
from diffpcm.core.units import in_unit, time_unit
from diffpcm.plots.axes import literal, new_figure
from diffpcm.solver.solution import Solution


def timed(times: ArrayLike | Solution, solution: Solution | None) -> tuple[np.ndarray, Solution]:
    """Read the arguments of a plot, which are a solution alone, or times and then a solution."""
    if isinstance(times, Solution):
        times, solution = times.times, times  # type: ignore[assignment]
    if not isinstance(solution, Solution) or times is None:
        raise InputError("This plot needs a Solution, as simulate gives it.")
    if not np.ndim(solution.liquid_fraction):
        raise InputError("This solution is of one step. Stack those of many, as jax.lax.scan does.")
    return float_array(times), solution  # type: ignore[arg-type]


def simulation(
    times: ArrayLike | Solution,
    celsius: Mapping[str, ArrayLike] | None = None,
    solution: Solution | None = None,
) -> Figure:
    """Draw a solution's temperatures, liquid fraction and fluxes against time.

    Give the solution alone, as in `simulation(solution)`. `celsius` then replaces its temperatures
    by others, in °C by name. Other `times` may come first, with the solution last.
    """
    times, solution = timed(times, solution)
    if celsius is None:
        columns = enumerate(in_unit(np.asarray(solution.temperature), "°C").T, 1)
        celsius = {f"position {number}": values for number, values in columns}
    unit, length = time_unit(np.ptp(times))
    times, figure = times / length, new_figure(8, 7)
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[2, 1, 1])
    for name, values in celsius.items():
        top.plot(times, values, label=literal(name))
    top.set(ylabel="temperature, °C")
    if celsius:
        top.legend()
    middle.plot(times, solution.liquid_fraction, "k", label="all")
    if len(solution.liquid_fractions or {}) > 1:
        for name, fraction in (solution.liquid_fractions or {}).items():
            middle.plot(times, fraction, "--", label=name)
        middle.legend(ncols=3)
    middle.set(ylabel="liquid fraction", ylim=(-0.05, 1.05))
    if solution.face_flux:
        for name, flux in solution.face_flux.items():
            bottom.plot(times, flux, label=name)
        bottom.legend(ncols=3)
    else:
        bottom.plot(times, solution.surface_flux, "k", label="surface")
    if np.any(solution.inner_flux) and not solution.face_flux:
        bottom.plot(times, solution.inner_flux, "k--", label="inner surface")
        bottom.legend()
    bottom.set(xlabel=f"time, {unit}", ylabel="flux out, W/m²")
    return figure
