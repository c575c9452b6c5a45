"""This module defines what can be asked of one candidate design."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffpcm.core.errors import InputError
from diffpcm.core.paths import choices, field_path, get_parameter, parameter_paths, suggestion
from diffpcm.core.tracing import Flag, Numeric
from diffpcm.design.contents import Contents, contents_of, part_contents
from diffpcm.design.filler import Filler
from diffpcm.design.variants import opposite
from diffpcm.problem.parts import part_names
from diffpcm.problem.problem import Problem, stream_of
from diffpcm.problem.result import Model, NotApplicableError, Result
from diffpcm.problem.stores import store_of
from diffpcm.solver.enthalpy import Enthalpy
from diffpcm.solver.goals import Goal
from diffpcm.solver.metrics import KINDS, HistoryMetric, as_metric
from diffpcm.solver.questions.metrics import OfHistory, Request, Values, request_for
from diffpcm.solver.run.driver import run_unjudged, with_flow_judged
from diffpcm.solver.solve import judged_for_flow, solve_on_grid

METRICS = (
    "time",
    "freezing_time",
    "melting_time",
    "energy_per_volume",
    "energy_per_mass",
    "power_per_volume",
    "volume",
    "mass",
    "metal_share",
    "energy_delivered",
    "pressure_drop",
)


_OF_PARTS = ("mass", "volume")


@dataclasses.dataclass
class Design:
    """This is what a user's own metric is called with. `design["surface.h"]` reads a parameter.

    It reads any metric too, as in `design["peak_temperature"]` or `design[pcm.HeatOut("inner")]`.
    `problem` has the variables in place, and the filler mixed in.
    """

    problem: Problem
    variables: Mapping[str, Numeric]
    _model: Model
    _until: Goal | None
    _reverse: Mapping[str, Numeric] | None
    _filler: Filler | None
    _unfilled: Problem
    _span: tuple[float | None, float | None]
    _freezes: bool
    # Each tells whether a solve is in range, and judges the melt's convection too if asked to.
    _in_range: list[Callable[[bool], Flag]] = dataclasses.field(default_factory=list)

    def __getitem__(self, name: str | HistoryMetric) -> Numeric:
        if isinstance(name, HistoryMetric) or name in KINDS:
            return self._measured(request_for(name, *self._span)).values[0]
        if name in METRICS:
            return getattr(self, name)
        if name in _part_metrics(self.problem):
            part, _, kind = name.rpartition(".")
            return part_contents(self.problem, part)[_OF_PARTS.index(kind)]
        return self.variables[name] if name in self.variables else get_parameter(self.problem, name)

    def _solved(self, problem: Problem, until: Goal | None) -> Result:
        result = solve_on_grid(problem, self._model, until)

        def in_range(judges_flow: bool) -> Flag:
            judged = judged_for_flow(result, problem, self._model, until) if judges_flow else result
            return judged.in_range

        self._in_range.append(in_range)
        return result

    def _measured(self, request: Request) -> Values:
        if not isinstance(grid := self._model, Enthalpy):
            raise NotApplicableError(
                f"A history needs an Enthalpy model, not {type(grid).__name__}."
            )
        question = OfHistory(self.problem, request)
        found = run_unjudged(question, grid)

        def in_range(judges_flow: bool) -> Flag:
            judged = found.in_range, question.for_comparison(), found, grid, grid
            return with_flow_judged(*judged) if judges_flow else found.in_range

        self._in_range.append(in_range)
        return found

    @functools.cached_property
    def _result(self) -> Result:
        return self._solved(self.problem, self._until)

    @property
    def energy_delivered(self) -> Array:
        """J: the heat or the cold that a store's fluid has carried off by the goal."""
        if (energy := self._result.energy_delivered) is None:
            raise InputError("energy_delivered needs a PackedBed or a Channel.")
        return energy

    @property
    def pressure_drop(self) -> Array:
        """Pa, through a store at its largest flow."""
        store = (
            store_of(jax.tree.map(jnp.asarray, self.problem)) if stream_of(self.problem) else None
        )
        if store is None or (drop := store.pressure_drop(store.largest_flow)) is None:
            raise InputError("pressure_drop needs a PackedBed or a Channel, and a viscosity.")
        return drop

    @property
    def _heat(self) -> Array:
        return self.energy_delivered if stream_of(self.problem) else self._contents.heat

    @property
    def time(self) -> Array:
        """Of the problem as given, whichever way it goes."""
        return self._result.time

    @functools.cached_property
    def _reverse_time(self) -> Array:
        problem = opposite(self._unfilled, self._reverse)
        filled = self._filler.mixed_into(problem) if self._filler else problem
        return self._solved(filled, None).time

    def _one_way(self, freezing: bool) -> Array:
        return self.time if self._freezes == freezing else self._reverse_time

    @property
    def freezing_time(self) -> Array:
        return self._one_way(True)

    @property
    def melting_time(self) -> Array:
        return self._one_way(False)

    @functools.cached_property
    def _contents(self) -> Contents:
        return contents_of(self.problem, self._until)

    @property
    def volume(self) -> Array:
        """m³, with walls and inserts. An endless shape counts per metre, and a slab per m².

        A store counts whole, with its fluid.
        """
        return self._contents.volume

    @property
    def mass(self) -> Array:
        """kg, of the same volume."""
        return self._contents.mass

    @property
    def metal_share(self) -> Array:
        """The share of the volume that walls, fins and other inserts take."""
        return self._contents.solid_volume / self.volume

    @property
    def energy_per_volume(self) -> Array:
        """J/m³: the heat of the material and its inserts from the start to the finish.

        For a store, it is the `energy_delivered`.
        """
        return self._heat / self.volume

    @property
    def energy_per_mass(self) -> Array:
        return self._heat / self.mass

    @property
    def power_per_volume(self) -> Array:
        """The mean over the phase change, in W/m³."""
        return self.energy_per_volume / self.time


Metric = str | HistoryMetric | Callable[[Design], Any]


def _part_metrics(problem: Problem) -> list[str]:
    return [f"{part}.{kind}" for part in part_names(problem) for kind in _OF_PARTS]


def resolved(metric: Metric, problem: Problem, names: list[str]) -> Metric:
    """Check a metric's name, and make a metric of a history from its own. `names` are allowed."""
    if isinstance(metric, HistoryMetric) or (isinstance(metric, str) and metric in KINDS):
        return as_metric(metric)
    if isinstance(metric, type) or not (isinstance(metric, str) or callable(metric)):
        raise InputError(f"{metric!r} is no metric. Give a name, or one such as PeakTemperature().")
    known = [*METRICS, *KINDS, *_part_metrics(problem), *names, *parameter_paths(problem)]
    if isinstance(metric, str) and field_path(metric) not in map(field_path, known):
        hint = suggestion(metric, known)
        raise InputError(
            f"There is no metric {metric!r}. {hint + ' ' if hint.endswith('?') else ''}The metrics "
            f"are {choices([*METRICS, *KINDS])}; the mass or the volume of a part, as in "
            '"material.mass"; and any parameter by its path.'
        )
    return metric
