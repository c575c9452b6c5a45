"""`measure` gives metrics of a history, such as its peak temperature."""

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from diffpcm.backend.sharding import with_usual_rules
from diffpcm.core.tracing import Scalar
from diffpcm.problem.problem import Problem
from diffpcm.solver.enthalpy import Enthalpy, check_model
from diffpcm.solver.metrics import Named
from diffpcm.solver.questions.metrics import OfHistory, request_for
from diffpcm.solver.run.driver import run
from diffpcm.solver.states.resuming import check_kind
from diffpcm.solver.states.state import State


class Measured(eqx.Module):
    """This is the `value` of a metric in SI units, or an array of several; NaN after a failure.

    The flags are those of a `Result`, and hold for all of the metrics together.
    """

    value: Float[Array, "..."]
    status: Int[Array, ""]
    in_range: Bool[Array, ""]
    resolved: Bool[Array, ""]


@with_usual_rules
def measure(
    problem: Problem,
    metrics: Named | list[Named],
    model: Enthalpy | None = None,
    *,
    end: Scalar | None = None,
    period: Scalar | None = None,
    start: State | None = None,
) -> Measured:
    """Find one metric of a history, or a list of them, from every step of the solver.

    Args:
        metrics: a `PeakTemperature`, `LowestTemperature`, `HeatIn`, `HeatOut`, `TimeAbove` or
            `TimeBelow`. The first four may be named instead, as in "peak_temperature".
        model: a grid or a tolerance. By default a plain call refines to 1 %.
        end: s, on the clock of `problem.initial_time`. The history runs from the start until then.
        period: s, in place of an end. The history is one period of the cycle that repeats.
        start: a `State` to go on from, as for `simulate`.

    Example:
        >>> cold, heat = pcm.measure(ball, ["lowest_temperature", pcm.HeatOut()], end=600).value
        >>> round(float(cold)), round(float(heat) / 1000)
        (266, 8)
    """
    check_model(model, "measure")
    if start is not None:
        check_kind(start, "start")
    found = run(OfHistory(problem, request_for(metrics, end, period), start), model)
    values = found.answer.values
    value = values if isinstance(metrics, list | tuple) else values[0]
    return Measured(value, found.answer.status, found.in_range, found.resolved)
