"""This module computes values, gradients and a status for each row of a table of parameters."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffpcm.backend.devices import shard_rows
from diffpcm.backend.programs import Program
from diffpcm.core.errors import InputError
from diffpcm.core.paths import field_path
from diffpcm.design.formulas import Formula, Formulas
from diffpcm.problem import start
from diffpcm.problem.clock import clock_paths, from_start
from diffpcm.problem.parameters import quantity_at
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import Model, ResolutionWarning, Status, extras_of
from diffpcm.solver.goals import Goal
from diffpcm.solver.measure import measure
from diffpcm.solver.metrics import Named
from diffpcm.solver.questions.metrics import Request, request_for
from diffpcm.solver.solve import solve

freezes = Program(start.freezes)


class Rows(NamedTuple):
    """`values` has the time of each row, or else its metrics."""

    values: Float[Array, "rows ..."]
    status: Int[Array, " rows"]
    in_range: Bool[Array, " rows"]
    resolved: Bool[Array, " rows"]
    gradients: Float[Array, "rows ... paths"] | None
    extras: dict[str, Float[Array, " rows"]]


def time_or_metrics(
    until: Goal | None, metrics: Named | list[Named] | None, end: object, period: object
) -> Goal | Request | None:
    """Find what is asked of each design."""
    if metrics is None:
        if end is not None or period is not None:
            raise InputError("An end or a period goes with a metric of a history. Name one.")
        return until
    if until is not None:
        raise InputError("A metric of a history runs to its end or over its period, with no until.")
    return request_for(metrics, end, period)


def are_temperatures(problem: Problem, paths: Sequence[str]) -> np.ndarray:
    return np.array([quantity_at(problem, path).is_temperature for path in paths], bool)


def warn_of_unresolved(status: np.ndarray, resolved: np.ndarray) -> None:
    if count := np.count_nonzero((status <= Status.NEVER_FINISHES) & ~resolved):
        warnings.warn(
            f"{count:,} of {status.size:,} solves are not resolved on this grid. Give more cells "
            "and steps.",
            ResolutionWarning,
            stacklevel=3,
        )


def on_own_clock(problem: Problem, paths: Sequence[str]) -> tuple[Problem, np.ndarray]:
    """Give the problem with its times counted from its start, and what to subtract at each path."""
    moved, zero = from_start(problem)
    return moved, np.array([zero * (field_path(path) in clock_paths(problem)) for path in paths])


@partial(Program, static=["paths", "gradients", "formulas", "devices"], results=[Rows], whole=True)
def evaluate_rows(
    values: Float[Array, "rows varied"],
    problem: Problem,
    model: Model | None,
    asked: Goal | Request | None,
    *,
    paths: tuple[str, ...],
    gradients: tuple[str, ...],
    formulas: tuple[tuple[str, Formula], ...] = (),
    devices: tuple[jax.Device, ...] = (),
) -> Rows:
    """Solve each row of a table, for the time to a goal or for some metrics.

    With several `devices`, the rows are shared out evenly among them.
    """
    ties = Formulas(formulas)

    def block(values: Array, shared: tuple[Problem, Model | None, Goal | Request | None]) -> Rows:
        problem, model, asked = shared

        def one(row: Array) -> Rows:
            varied = dict(zip(map(field_path, paths), row, strict=True))

            def solved(moving: list[Array]) -> tuple[Array, Rows]:
                moved = dict(zip(map(field_path, gradients), moving, strict=True))
                found = _row(ties.applied(problem, varied | moved), model, asked)
                return found.values, found

            if not gradients:
                return solved([])[1]
            present = ties.values(problem, varied)
            now = [jnp.asarray(present[path], row.dtype) for path in gradients]
            slopes, found = jax.jacrev(solved, has_aux=True)(now)
            return found._replace(gradients=jnp.stack(slopes, axis=-1))

        return jax.vmap(one)(values)

    return shard_rows(block, devices)(values, (problem, model, asked))


def _row(problem: Problem, model: Any, asked: Goal | Request | None) -> Rows:
    if isinstance(asked, Request):
        measured = measure(problem, list(asked.metrics), model, end=asked.end, period=asked.period)
        flags = measured.status, measured.in_range, jnp.asarray(measured.resolved)
        return Rows(measured.value, *flags, None, {})
    result = solve(problem, model, until=asked)
    extras = extras_of(result)
    if result.goal is not None and result.position is not None:
        places = {f"position.{axis}": x for axis, x in enumerate(result.position.ravel())}
        extras |= {"goal": result.goal} | places
    flags = result.status, result.in_range, jnp.asarray(result.resolved)
    return Rows(result.time, *flags, None, extras)
