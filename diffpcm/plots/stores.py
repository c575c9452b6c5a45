"""This module draws the figure of a store."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from diffpcm.core.errors import InputError
from diffpcm.core.units import in_unit, time_unit
from diffpcm.plots.axes import new_figure
from diffpcm.plots.histories import timed
from diffpcm.solver.solution import Solution


def store(times: ArrayLike | Solution, solution: Solution | None = None) -> Figure:
    """Draw a store's inlet, outlet and power, above maps of its state by position and time.

    Give the solution alone, as in `store(solution)`. Other `times` may come before it.
    """
    times, solution = timed(times, solution)
    if (history := solution.store) is None or solution.outlet is None:
        raise InputError("This solution is of no store. That needs a PackedBed or a Channel.")
    order = np.argsort(times)
    unit, length = time_unit(np.ptp(times))
    times = times[order] / length

    def celsius(kelvin: ArrayLike) -> np.ndarray:
        return in_unit(np.asarray(kelvin)[order], "°C")

    colours: dict[str, str | int] = {"cmap": "inferno"}
    maps = [("fluid, °C", celsius(history.fluid_temperature), colours)]
    if np.ptp(fraction := np.asarray(history.liquid_fraction)[order]) > 0:
        maps.append(("liquid fraction", fraction, {"cmap": "viridis", "vmin": 0, "vmax": 1}))
    figure = new_figure(8, 4 + 2 * len(maps))
    ends, power, *rest = figure.subplots(2 + len(maps), sharex=True)
    ends.plot(times, celsius(history.inlet), "--", color="0.4", label="inlet")
    ends.plot(times, celsius(solution.outlet), label="outlet")
    ends.set(ylabel="temperature, °C")
    ends.legend()
    power.axhline(0, color="0.7", linewidth=0.6)
    power.plot(times, np.asarray(history.power)[order] / 1e3, "k")
    power.set(ylabel="power to the fluid, kW")
    # Stacked steps each have the positions.
    positions = np.atleast_2d(history.positions)[0]
    for axis, (label, values, colours) in zip(rest, maps, strict=True):
        mesh = axis.pcolormesh(times, positions, values.T, shading="gouraud", **colours)
        figure.colorbar(mesh, ax=axis, label=label)
        axis.set(ylabel="position, m")
    rest[-1].set(xlabel=f"time, {unit}")
    return figure
