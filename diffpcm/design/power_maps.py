"""This module tabulates a store's power against its state of charge, its inlet and its flow.

Such a table forgets where in the store the heat lies. So it is made from whole charges and
discharges, and then tried against the full model on partial ones.
"""

import itertools
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from diffpcm.backend.sharding import with_usual_rules
from diffpcm.core.component import as_vector, components
from diffpcm.core.errors import InputError, RangeWarning, warn
from diffpcm.core.paths import with_parameters
from diffpcm.core.progress import report, stage
from diffpcm.core.rules import KELVIN, POSITIVE, raise_if_any
from diffpcm.core.tracing import is_traced
from diffpcm.problem.checks import check_problem
from diffpcm.problem.functions import TimeSeries
from diffpcm.problem.problem import Problem, stream_of
from diffpcm.problem.result import ResolutionWarning, SolveError
from diffpcm.problem.stores import store_of
from diffpcm.solver.enthalpy import Enthalpy
from diffpcm.solver.questions.history import Answer, AtTimes
from diffpcm.solver.questions.steady import what_varies
from diffpcm.solver.run import driver
from diffpcm.solver.simulate import simulate, with_verdicts
from diffpcm.solver.solution import Solution
from diffpcm.solver.states.state import State, on_clock
from diffpcm.solver.step import initial_state

if TYPE_CHECKING:
    import xarray

MOST_RUNS = 1000
MOST_LEVELS = 1001
# A charge is read at so many times, from this share of the fluid's way through the store.
READINGS, FIRST_SHARE = 1000, 1e-3
# It is first followed for so many such ways, and then for as many times longer until it rests.
LONGER, MOST_TRIES = 1000, 4
# At rest, the later half of the time has moved less than this share of the heat.
AT_REST = 1e-4
# A run's first entry is read this share of the way to its second.
INSET = 0.05
# The trial has so many spells, each of so many readings.
SPELLS, SPELL_READINGS = 24, 100
# Each spell would move between these shares of the capacity, in a store that was empty or full.
LEAST_MOVED, MOST_MOVED = 0.15, 0.7


class _AtTheEnds(AtTimes):
    """This history is not judged by the flux at the capsules, which the table does not use."""

    def error(self, answer: Answer, other: Answer, is_finer: bool) -> Array:
        sizes = answer.sizes._replace(flux=np.full_like(answer.sizes.flux, np.inf))  # type: ignore[arg-type]
        return super().error(answer._replace(sizes=sizes), other, is_finer)


class _Run(NamedTuple):
    """This is a run to rest, with times from its start. Powers are in W, and the energy in J."""

    times: np.ndarray
    energy: np.ndarray
    power: np.ndarray
    loss: np.ndarray
    solution: Solution


# For each inlet and flow, these are the runs from an empty store and from a full one.
_Runs = dict[tuple[float, float], list[_Run]]


@with_usual_rules
def power_map(
    problem: Problem,
    inlets: ArrayLike,
    mass_flows: ArrayLike,
    levels: int = 41,
    model: Enthalpy | None = None,
) -> "xarray.Dataset":
    """Tabulate a store's power for a planner that needs a simple model, and find its error.

    The state of charge is 0 for a store at rest with the coldest of the `inlets`, and 1 with the
    hottest. The simple model is d(state_of_charge)/dt = −(power + loss)/capacity.

    Args:
        inlets: two or more temperatures, in K.
        mass_flows: kg/s, each above 0.
        levels: how many even states of charge the table has.
        model: the grid, as for `initial_state`.

    Returns:
        `power`, the W that the fluid gains, and `loss`, the W that leave otherwise, by
        `state_of_charge`, `inlet` and `mass_flow`. `capacity` is in J. The `trial_` variables
        follow both models through random partial charges. They give `charge_error`, the greatest
        error of the state of charge, and `power_error`, the rms error over the rms power.

    Example:
        >>> bed = pcm.PackedBed(0.3, 0.6, 0.4, fluid="water", mass_flow=0.05, inlet=293.15)
        >>> rock = pcm.Material(solid=pcm.Phase(2.5, 850, 2600))
        >>> tank = pcm.Problem(rock, pcm.Shape.sphere(0.02), bed, 293.15)
        >>> table = pcm.design.power_map(tank, [293.15, 333.15], [0.05])
        >>> table.power.shape
        (41, 2, 1)
    """
    inlets, flows = _checked(problem, inlets, mass_flows, levels)
    with stage("Mapping the store"), warnings.catch_warnings():
        # Each is said once, for the whole table.
        warnings.simplefilter("ignore", ResolutionWarning)
        warnings.simplefilter("ignore", RangeWarning)
        both = TimeSeries(np.arange(2.0), inlets[[0, -1]])
        first = initial_state(_fed(problem, both, flows[-1]), model)
        empty = _to_rest(problem, inlets[0], flows[-1], first).solution.state
        charge = _to_rest(problem, inlets[-1], flows[-1], empty)
        full, capacity = charge.solution.state, charge.energy[-1]
        runs: _Runs = {}
        for inlet, flow in itertools.product(inlets, flows):
            report(f"{len(runs) + 1} of {len(inlets) * len(flows)}")
            runs[inlet, flow] = [_to_rest(problem, inlet, flow, start) for start in (empty, full)]
        table = _table(runs, capacity, np.linspace(0, 1, levels), inlets, flows)
        trial = _trial(problem, table, runs, empty)
    solutions = [run.solution for pair in runs.values() for run in pair]
    _warn_once(solutions)
    return table.merge(trial)


def _checked(
    problem: Problem, inlets: ArrayLike, flows: ArrayLike, levels: int
) -> tuple[np.ndarray, np.ndarray]:
    check_problem(problem)
    if is_traced((problem, inlets, flows)):
        raise InputError("power_map makes a table, so it cannot be used under jit, vmap or grad.")
    if stream_of(problem) is None:
        raise InputError("power_map needs a store, with a PackedBed or a Channel.")
    inlets, flows = (
        np.unique(as_vector("inlets", inlets)),
        np.unique(as_vector("mass_flows", flows)),
    )
    raise_if_any([KELVIN.rule("inlets", inlets), POSITIVE.rule("mass_flows", flows)])
    if len(inlets) < 2 or not 0 < len(inlets) * len(flows) <= MOST_RUNS:
        raise InputError(
            f"Give two or more inlets, and one or more mass_flows, in up to {MOST_RUNS} pairs."
        )
    if not (isinstance(levels, int | np.integer) and 2 <= levels <= MOST_LEVELS):
        raise InputError(f"levels is {levels!r}, but must be a whole number, 2 to {MOST_LEVELS}.")
    if path := what_varies(_fed(problem, inlets[0], flows[0])):
        raise InputError(f"power_map needs constant surroundings, but {path} varies in time.")
    return inlets, flows


def _fed(problem: Problem, inlet: float | TimeSeries, flow: float | TimeSeries) -> Problem:
    path = next(path for path, part in components(problem) if part is stream_of(problem))
    return with_parameters(problem, {f"{path}.inlet": inlet, f"{path}.mass_flow": flow})


def _at_time_zero(state: State | None) -> State:
    """Start the clock anew, or the first moments of a run would be lost in its rounding."""
    assert state is not None
    return on_clock(state, 0 * state.time)


def _to_rest(problem: Problem, inlet: float, flow: float, start: State | None) -> _Run:
    problem, store = _fed(problem, inlet, flow), store_of(problem)
    transit = float(store.passage.fluid_volume * store.fluid.density / flow)
    for tries in range(1, MOST_TRIES + 1):
        times = transit * np.geomspace(FIRST_SHARE, LONGER**tries, READINGS)
        question = _AtTheEnds(problem, times, 0.0, start=_at_time_zero(start))
        solution = with_verdicts(question, driver.run(question, None))
        assert solution.store is not None
        energy = np.asarray(solution.store.stored_energy)
        late = energy[-1] - np.interp(times[-1] / 2, times, energy)
        # A kelvin of the fluid alone is the scale for a store that starts at rest.
        least = transit * flow * float(store.fluid.specific_heat)
        if abs(late) <= AT_REST * (abs(energy[-1]) + least):
            power = np.asarray(solution.store.power)
            leaving = np.asarray(solution.store.heat_lost, float)
            if solution.heat_generated is not None:
                leaving -= np.asarray(solution.area) * np.asarray(solution.heat_generated)
            return _Run(times, energy, power, np.gradient(leaving, times), solution)
    raise SolveError(f"The store does not come to rest with {flow:g} kg/s at {inlet:g} K.")


def _table(
    runs: _Runs,
    capacity: float,
    levels: np.ndarray,
    inlets: np.ndarray,
    flows: np.ndarray,
) -> "xarray.Dataset":
    import xarray

    # At the very start, the outlet is still the fluid that stood there, however little it holds.
    inset = INSET * levels[1]

    def column(rising: _Run, falling: _Run, name: str) -> np.ndarray:
        """Read the charge up to where it rests, and the discharge beyond."""
        up = np.maximum.accumulate(rising.energy / capacity)
        down = np.minimum.accumulate(1 + falling.energy / capacity)
        charging = np.interp(np.maximum(levels, inset), up, getattr(rising, name))
        discharging = np.interp(-np.minimum(levels, 1 - inset), -down, getattr(falling, name))
        return np.where(levels <= up[-1], charging, discharging)

    axes = "state_of_charge", "inlet", "mass_flow"
    variables = {"capacity": ((), capacity, {"units": "J"})}
    for name in ("power", "loss"):
        columns = np.stack([column(up, down, name) for up, down in runs.values()], axis=1)
        variables[name] = axes, columns.reshape(len(levels), len(inlets), -1), {"units": "W"}  # type: ignore[assignment]
    coordinates = {
        "state_of_charge": levels,
        "inlet": ("inlet", inlets, {"units": "K"}),
        "mass_flow": ("mass_flow", flows, {"units": "kg/s"}),
    }
    return xarray.Dataset(variables, coordinates)


def _trial(
    problem: Problem,
    table: "xarray.Dataset",
    runs: _Runs,
    empty: State | None,
) -> "xarray.Dataset":
    """Follow both models through spells that charge and discharge in turn."""
    import xarray

    random, capacity = np.random.default_rng(0), float(table.capacity)
    halves, state = np.array_split(table.inlet.values, 2), _at_time_zero(empty)
    level, full_level, rows = 0.0, 0.0, []
    for spell in range(SPELLS):
        inlet, flow = random.choice(halves[1 - spell % 2]), random.choice(table.mass_flow.values)
        run = runs[inlet, flow][spell % 2]
        moved = np.maximum.accumulate(np.abs(run.energy))
        length = np.interp(random.uniform(LEAST_MOVED, MOST_MOVED) * moved[-1], moved, run.times)
        times = float(state.time) + length * np.linspace(0, 1, SPELL_READINGS + 1)[1:]
        solution = simulate(_fed(problem, inlet, flow), times, start=state)
        assert solution.store is not None and solution.state is not None
        charges = full_level + np.asarray(solution.store.stored_energy) / capacity
        simple = _followed(table.sel(inlet=inlet, mass_flow=flow), level, length / SPELL_READINGS)
        rows.append([times, charges, np.asarray(solution.store.power), *simple])
        state, full_level, level = solution.state, charges[-1], simple[0][-1]
    times, charge, power, map_charge, map_power = np.concatenate(rows, axis=1)
    spans = np.diff(times, prepend=0)
    squares = [np.sum(spans * values**2) for values in (map_power - power, power)]
    axes = "trial_model", "trial_time"
    return xarray.Dataset(
        {
            "charge_error": np.abs(map_charge - charge).max(),
            "power_error": np.sqrt(squares[0] / squares[1]),
            "trial_charge": (axes, [charge, map_charge]),
            "trial_power": (axes, [power, map_power], {"units": "W"}),
        },
        {"trial_model": ["full", "map"], "trial_time": ("trial_time", times, {"units": "s"})},
    )


def _followed(column: "xarray.Dataset", level: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Integrate the simple model over one spell. Give its state of charge and its power."""
    from scipy.integrate import odeint

    levels, power = column.state_of_charge.values, column.power.values
    rates = -(power + column.loss.values) / float(column.capacity)
    times = step * np.arange(SPELL_READINGS + 1)
    charges = odeint(lambda at, _: np.interp(at, levels, rates), level, times)[1:, 0]
    return charges, np.interp(charges, levels, power)


def _warn_once(solutions: list[Solution]) -> None:
    runs = f"of the {len(solutions)} runs behind this map"
    if count := sum(not solution.resolved for solution in solutions):
        message = f"{count} {runs} are not resolved. Give the model more cells and steps."
        warn(message, ResolutionWarning)
    if count := sum(not solution.in_range for solution in solutions):
        warn(
            f"In {count} {runs}, a correlation is outside its range, or the melt would circulate "
            "and has no melt_convection.",
            RangeWarning,
        )
