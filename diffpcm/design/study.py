"""A study is a design question, as compiled functions on the unit cube of its variables."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from diffpcm.backend.programs import Program
from diffpcm.core.arrays import one_float
from diffpcm.core.component import check
from diffpcm.core.errors import InputError
from diffpcm.core.paths import has_parameter, with_parameters
from diffpcm.core.precision import common_precision
from diffpcm.core.tracing import Numeric
from diffpcm.design.filler import Filler
from diffpcm.design.formulas import Given, formulas_for
from diffpcm.design.metrics import Design, Metric, resolved
from diffpcm.design.rows import are_temperatures, freezes
from diffpcm.design.variants import with_h_scaled
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import Model
from diffpcm.solver.goals import Goal
from diffpcm.solver.metrics import Extreme, HistoryMetric, name_of
from diffpcm.solver.questions.metrics import OfHistory, request_for
from diffpcm.solver.run.refinement import relative_difference


@dataclasses.dataclass(frozen=True)
class _Aim:
    """An aim is an objective or a constraint.

    `metric` is a metric or its name, a parameter's path, or a JAX function of a `Design`.
    """

    sign: ClassVar[int]
    metric: Metric

    @property
    def name(self) -> str:
        if isinstance(self.metric, HistoryMetric):
            return name_of(self.metric)
        return (
            self.metric
            if isinstance(self.metric, str)
            else getattr(self.metric, "__name__", "metric")
        )


class Minimize(_Aim):
    """This objective is to be made small: a metric's name, a parameter's path, or a JAX function of
    a `Design`.
    """

    sign = 1


class Maximize(_Aim):
    """This objective is to be made large: a metric's name, a parameter's path, or a JAX function of
    a `Design`.
    """

    sign = -1


@dataclasses.dataclass(frozen=True)
class _Limit(_Aim):
    limit: float
    probability: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "limit", one_float(self.limit))
        if not math.isfinite(self.limit) or not (
            self.probability is None or 0 < self.probability < 1
        ):
            raise InputError(
                f"The limit on {self.name} must be finite, and any probability between 0 and 1."
            )

    @property
    def label(self) -> str:
        chance = "" if self.probability is None else f" with probability {self.probability:g}"
        return f"{self.name} {'≤' if self.sign > 0 else '≥'} {self.limit:g}{chance}"


class AtMost(_Limit):
    """This constraint is an upper limit.

    With a `probability`, a time or power must hold that often under `h_std`.

    The `limit` is in the metric's SI unit.
    """

    sign = 1


class AtLeast(_Limit):
    """This constraint is a lower limit.

    With a `probability`, a time or power must hold that often under `h_std`.

    The `limit` is in the metric's SI unit.
    """

    sign = -1


class Setting(NamedTuple):
    """These are the arguments of `optimize` that say what a metric means."""

    until: Goal | None
    filler: Filler | None
    reverse: Mapping[str, Numeric] | None
    h_std: float | None
    end: float | None
    period: float | None
    formulas: Given


class Evaluated(NamedTuple):
    """These are the metrics of some designs, as [design, aim], and their slopes on the unit cube.

    The error of a value counts against its size.
    """

    values: np.ndarray
    slopes: np.ndarray
    sizes: np.ndarray
    in_range: np.ndarray


class Study:
    """A study evaluates the metrics of designs.

    Attributes:
        request: the aims that are metrics of a history, which one march gives. It may be None.
        solves: counts the evaluations of each kind of model.
    """

    def __init__(
        self,
        problem: Problem,
        variables: Mapping[str, tuple[float, float]],
        aims: Sequence[_Aim],
        setting: Setting,
    ) -> None:
        self.problem, self.aims, self.setting, self.paths = problem, aims, setting, list(variables)
        if not self.paths or ("filler.fraction" in variables and setting.filler is None):
            raise InputError(
                "Give at least one variable with its bounds; filler.fraction needs a filler."
            )
        of_problem = [path for path in self.paths if path != "filler.fraction"]
        self.formulas = formulas_for(problem, setting.formulas, of_problem)
        bounds = [tuple(map(one_float, ends)) for ends in variables.values()]
        for path, ends in zip(variables, bounds, strict=True):
            if len(ends) != 2 or not -math.inf < ends[0] < ends[1] < math.inf:
                raise InputError(f"{path} needs finite bounds (low, high), not {ends}.")
        self.low, self.high = np.array(bounds).T
        self.is_log = (
            (self.low > 0) & (self.high > 3 * self.low) & ~are_temperatures(problem, self.paths)
        )
        for corner in (self.low, self.high):
            check(self._placed(dict(zip(self.paths, corner, strict=True))))
        named = [*self.paths, *dict(self.formulas.entries)]
        self.metrics = [resolved(aim.metric, problem, named) for aim in aims]
        of_history = [metric for metric in self.metrics if isinstance(metric, HistoryMetric)]
        self.request = request_for(of_history, setting.end, setting.period) if of_history else None
        if self.request is not None:
            OfHistory(problem, self.request).check()
        self.is_temperature = np.array([isinstance(one, Extreme) for one in self.metrics])
        self.h_factors = [_h_factor(aim, setting.h_std) for aim in aims]
        self.freezes = bool(freezes(common_precision(problem)))
        self.solves: dict[str, int] = {}
        self._compiled: dict[bool, Callable[[np.ndarray, Model], PyTree[Array]]] = {}

    def values(self, unit: Any) -> Any:
        ratio = np.where(self.is_log, self.high, 1) / np.where(self.is_log, self.low, 1)
        # A sum rather than a choice, so that NumPy and JAX arrays both work.
        return self.low * ratio**unit + ~self.is_log * (self.high - self.low) * unit

    def value_slopes(self, unit: np.ndarray) -> np.ndarray:
        ratio = np.where(self.is_log, self.high, 1) / np.where(self.is_log, self.low, 1)
        return np.where(self.is_log, self.values(unit) * np.log(ratio), self.high - self.low)

    def _placed(self, variables: Mapping[str, Numeric]) -> tuple[Problem, Filler | None]:
        of_problem = {path: value for path, value in variables.items() if path != "filler.fraction"}
        filler = self.setting.filler
        if "filler.fraction" in variables:
            filler = with_parameters(filler, {"fraction": variables["filler.fraction"]})
        return self.formulas.applied(self.problem, of_problem), filler

    def design(self, unit: Array | np.ndarray, model: Model, h_factor: float = 1.0) -> Design:
        variables = dict(zip(self.paths, self.values(unit), strict=True))
        problem, filler = self._placed(variables)
        values, reverse = self.formulas.values(self.problem, variables), self.setting.reverse
        named = (name for name, _ in self.formulas.entries if not has_parameter(problem, name))
        variables |= {name: values[name] for name in named}
        if h_factor != 1:
            problem = with_h_scaled(problem, h_factor)
            reverse = reverse and {
                p: v * h_factor if p.endswith(".h") else v for p, v in reverse.items()
            }
        until, _, _, _, end, period, _ = self.setting
        filled, span = filler.mixed_into(problem) if filler else problem, (end, period)
        return Design(filled, variables, model, until, reverse, filler, problem, span, self.freezes)

    def _metrics(
        self, unit: Array, model: Model, judges_flow: bool = False
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        designs = {factor: self.design(unit, model, factor) for factor in set(self.h_factors)}
        of_history: Iterator[tuple[Array, Array]] = iter(())
        if self.request is not None:
            measured = designs[1.0]._measured(self.request)
            of_history = zip(measured.values, measured.sizes, strict=True)

        def value_and_size(metric: Metric, design: Design) -> tuple[Array, Array]:
            if isinstance(metric, HistoryMetric):
                return next(of_history)
            found = design[metric] if isinstance(metric, str) else metric(design)
            value = jnp.asarray(found, float).reshape(())
            return value, jnp.abs(value)

        pairs = map(value_and_size, self.metrics, map(designs.__getitem__, self.h_factors))
        values, sizes = map(jnp.stack, zip(*pairs, strict=True))
        flags = [flag(judges_flow) for design in designs.values() for flag in design._in_range]
        return values, (values, sizes, jnp.array(flags, bool))

    def _program(
        self, function: Callable[..., PyTree[Array]], slopes: bool
    ) -> Callable[..., PyTree[Array]]:
        until, filler, reverse, _, end, period, _ = self.setting
        question = self.metrics, self.h_factors, self.paths, self.low, self.high
        others = until, filler, dict(reverse or {}), reverse is None, slopes
        closure = self.problem, question, others, end, period, self.formulas.entries
        return Program(function, closure=closure)

    def applies(self, model: Model) -> None:
        """Raise `NotApplicableError` if the model cannot answer this question."""
        jax.eval_shape(lambda unit: self._metrics(unit, model), np.full(len(self.paths), 0.5))

    def evaluate(self, units: np.ndarray, model: Model, slopes: bool = True) -> Evaluated:
        if slopes not in self._compiled:
            # Only a finished design, which needs no slopes, is worth a solve with convection.
            function: Any = partial(self._metrics, judges_flow=True)
            if slopes:
                function = jax.jacfwd(self._metrics, has_aux=True)
            batched = jax.vmap(function, (0, None))
            self._compiled[slopes] = self._program(batched, slopes)
        found = self._compiled[slopes](units, model)
        jacobian, (values, sizes, in_range) = jax.tree.map(np.asarray, found)
        name = type(model).__name__
        self.solves[name] = self.solves.get(name, 0) + in_range.size
        return Evaluated(values, jacobian, sizes, in_range.all(axis=1))

    def change(self, finer: np.ndarray, working: Evaluated) -> Array:
        """Find the greatest relative change of one design's values, from a finer grid."""
        values, sizes = working.values[0], working.sizes[0]
        of_history = np.array([isinstance(metric, HistoryMetric) for metric in self.metrics])
        with np.errstate(invalid="ignore"):
            by_size = np.abs(finer - values) / np.where(sizes > 0, sizes, 1)
        by_size = np.nan_to_num(by_size, nan=np.inf)
        return np.where(of_history, by_size, relative_difference(finer, values)).max()


def _h_factor(aim: _Aim, h_std: float | None) -> float:
    """Find the factor on h at which a constraint with a probability is judged.

    Time falls steadily as h rises, so a quantile of the time is the time at a quantile of h.
    """
    from scipy import special

    if not isinstance(aim, _Limit) or aim.probability is None:
        return 1.0
    rises_with_h = {"time": -1, "freezing_time": -1, "melting_time": -1, "power_per_volume": 1}
    if aim.name not in rises_with_h or h_std is None or not 0 < h_std < math.inf:
        raise InputError(
            "A probability needs a limit on a time or on the power, and h_std above 0."
        )
    spread = math.sqrt(math.log1p(h_std**2))
    return math.exp(
        aim.sign * rises_with_h[aim.name] * spread * special.ndtri(aim.probability) - spread**2 / 2
    )
