"""A study is a design question, as compiled functions on the unit cube of its variables."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from diffpcm.backend.programs import Program
from diffpcm.core.arrays import one_float
from diffpcm.core.component import check
from diffpcm.core.errors import InputError
from diffpcm.core.paths import field_path, parameter_paths, suggestion, with_parameters
from diffpcm.core.precision import common_precision
from diffpcm.core.progress import report
from diffpcm.core.tracing import Numeric
from diffpcm.design.filler import Filler
from diffpcm.design.metrics import METRICS, Design, Metric, Solved
from diffpcm.design.rows import are_temperatures, freezes, require_numbers
from diffpcm.design.variants import with_h_scaled
from diffpcm.problem.checks import check_problem
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import Model
from diffpcm.solver.goals import Goal
from diffpcm.solver.solve import judged_for_flow


@dataclasses.dataclass(frozen=True)
class _Aim:
    """An aim is an objective or a constraint.

    `metric` is one of `METRICS`, a parameter's path, or a JAX function of a `Design`.
    """

    sign: ClassVar[int]
    metric: Metric

    @property
    def name(self) -> str:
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


class Study:
    """A study evaluates the metrics of designs.

    `solves` counts the evaluations of each kind of model.
    """

    def __init__(
        self,
        problem: Problem,
        variables: Mapping[str, tuple[float, float]],
        aims: Sequence[_Aim],
        until: Goal | None,
        filler: Filler | None,
        reverse: Mapping[str, Numeric] | None,
        h_std: float | None,
    ) -> None:
        check_problem(problem)
        self.problem, self.aims, self.until, self.filler, self.reverse = (
            problem,
            aims,
            until,
            filler,
            reverse,
        )
        self.paths = list(variables)
        if not self.paths or ("filler.fraction" in variables and filler is None):
            raise InputError(
                "Give at least one variable with its bounds; filler.fraction needs a filler."
            )
        require_numbers(problem, [path for path in self.paths if path != "filler.fraction"])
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
        known = [*METRICS, *self.paths, *parameter_paths(problem)]
        for aim in aims:
            if isinstance(aim.metric, str) and field_path(aim.metric) not in map(field_path, known):
                raise InputError(
                    f"There is no metric {aim.metric!r}. {suggestion(aim.metric, known)}"
                )
        self.h_factors = [_h_factor(aim, h_std) for aim in aims]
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
        filler = self.filler
        if "filler.fraction" in variables:
            filler = with_parameters(filler, {"fraction": variables["filler.fraction"]})
        return with_parameters(self.problem, of_problem), filler

    def design(
        self,
        unit: Array | np.ndarray,
        model: Model,
        h_factor: float = 1.0,
        solves: list[Solved] | None = None,
    ) -> Design:
        variables = dict(zip(self.paths, self.values(unit), strict=True))
        problem, filler = self._placed(variables)
        reverse = self.reverse
        if h_factor != 1:
            problem = with_h_scaled(problem, h_factor)
            reverse = reverse and {
                p: v * h_factor if p.endswith(".h") else v for p, v in reverse.items()
            }
        filled = filler.mixed_into(problem) if filler else problem
        return Design(
            filled,
            variables,
            model,
            self.until,
            reverse,
            filler,
            problem,
            [] if solves is None else solves,
            self.freezes,
        )

    def _metrics(
        self, unit: Array, model: Model, judges_flow: bool = False
    ) -> tuple[Array, tuple[Array, Array]]:
        solves: list[Solved] = []
        designs = {
            factor: self.design(unit, model, factor, solves) for factor in set(self.h_factors)
        }
        found = [
            designs[factor][aim.metric]
            if isinstance(aim.metric, str)
            else aim.metric(designs[factor])
            for aim, factor in zip(self.aims, self.h_factors, strict=True)
        ]
        values = jnp.stack([jnp.asarray(value, float).reshape(()) for value in found])
        results = [
            judged_for_flow(result, problem, model, until) if judges_flow else result
            for result, problem, until in solves
        ]
        return values, (values, jnp.array([result.in_range for result in results], bool))

    def _program(
        self, function: Callable[..., PyTree[Array]], slopes: bool
    ) -> Callable[..., PyTree[Array]]:
        question = (
            [aim.metric for aim in self.aims],
            self.h_factors,
            self.paths,
            self.low,
            self.high,
        )
        others = self.until, self.filler, dict(self.reverse or {}), self.reverse is None, slopes
        return Program(function, closure=(self.problem, question, others))

    def applies(self, model: Model) -> None:
        """Raise `NotApplicableError` if the model cannot answer this question."""
        jax.eval_shape(lambda unit: self._metrics(unit, model), np.full(len(self.paths), 0.5))

    def evaluate(
        self, units: np.ndarray, model: Model, slopes: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find for each point the metrics, their slopes on the unit cube, and whether it is in
        range.
        """
        if slopes not in self._compiled:
            # Only a finished design, which needs no slopes, is worth a solve with convection.
            function: Any = partial(self._metrics, judges_flow=True)
            if slopes:
                function = jax.jacfwd(self._metrics, has_aux=True)
            batched = jax.vmap(function, (0, None))
            self._compiled[slopes] = self._program(batched, slopes)
        jacobian, (values, in_range) = jax.tree.map(
            np.asarray, self._compiled[slopes](units, model)
        )
        name = type(model).__name__
        self.solves[name] = self.solves.get(name, 0) + in_range.size
        report(f"{sum(self.solves.values())} solves")
        return values, jacobian, in_range.all(axis=1)


def _h_factor(aim: _Aim, h_std: float | None) -> float:
    """Find the factor on h at which a constraint with a probability is judged.

    Time falls steadily as h rises, so a quantile of the time is the time at a quantile of h.
    """
    from scipy import special

    if not isinstance(aim, _Limit) or aim.probability is None:
        return 1.0
    rises_with_h = {"time": -1, "freezing_time": -1, "melting_time": -1, "power_per_volume": 1}
    if aim.metric not in rises_with_h or h_std is None or not 0 < h_std < math.inf:
        raise InputError(
            "A probability needs a limit on a time or on the power, and h_std above 0."
        )
    spread = math.sqrt(math.log1p(h_std**2))
    return math.exp(
        aim.sign * rises_with_h[str(aim.metric)] * spread * special.ndtri(aim.probability)
        - spread**2 / 2
    )
