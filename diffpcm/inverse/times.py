"""This module fits any model of the phase change time to measured times alone."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from diffpcm.backend.devices import on_the_host
from diffpcm.backend.programs import Program
from diffpcm.core.arrays import float_array
from diffpcm.core.errors import InputError
from diffpcm.core.paths import with_parameters
from diffpcm.core.progress import stage
from diffpcm.inverse.fitting import Options, estimate, grids_for_fit
from diffpcm.inverse.result import Fit
from diffpcm.inverse.search.least_squares import Progress
from diffpcm.inverse.setup.forward import ForwardModel, assign
from diffpcm.inverse.setup.objective import Objective
from diffpcm.inverse.setup.readings import Readings
from diffpcm.inverse.setup.targets import Target, locate, place
from diffpcm.inverse.setup.unknowns import Scales, Unknown, make_slot
from diffpcm.problem.checks import check_problem
from diffpcm.problem.domains import domain_of
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import Model
from diffpcm.solver.enthalpy import Enthalpy
from diffpcm.solver.goals import Goal, check_goal
from diffpcm.solver.questions.time import TimeToGoal
from diffpcm.solver.run.grids import default_grid, first_grid
from diffpcm.solver.run.question import Question
from diffpcm.solver.solve import solve_on_grid


def fit_times(
    problems: Sequence[Problem],
    times: ArrayLike,
    unknowns: Mapping[str, float | Unknown],
    *,
    model: Model | None = None,
    until: Goal | None = None,
    std: ArrayLike | None = None,
    uncertain: Mapping[str, float] | None = None,
    profile: bool = False,
    progress: Progress | None = None,
) -> Fit:
    """Estimate parameters from one measured time, in seconds, for each problem.

    Errors are taken as relative. The other arguments are those of `fit`; problems are named by
    their index, and `model.phi` names a parameter of the model itself.

    Args:
        model: any model; by default the solver, refined while its error matters. A closed form's
            own error is not in the error bars.
        std: of each time, in seconds. Without it the scatter of the fit is used.

    Example:
        >>> balls = [pcm.with_parameters(ball, {"shape.size": size}) for size in (0.01, 0.02, 0.03)]
        >>> timed = pcm.inverse.fit_times(
        ...     balls, [540, 1340, 2400], {"surface.h": 100}, model=pcm.analytic.Refined()
        ... )
        >>> round(timed.parameters["surface.h"].value, -1)
        160.0
    """
    with on_the_host(), jax.enable_x64(True), stage("Fitting"):
        objective = _TimeObjective(problems, times, unknowns, model, until, std, uncertain or {})
        models: Sequence[Model]
        if model is None:
            models = grids_for_fit(problems[0], default_grid(problems[0], "fit of times"), 2)
        elif isinstance(model, Enthalpy):
            models = grids_for_fit(problems[0], first_grid(model, default_grid(problems[0])))
        else:
            models = [model]
        return estimate(
            objective,
            models,
            Options(profile=profile, progress=progress, known_noise=std is not None),
        )


@partial(Program, static=["targets"])
def _log_times(
    values: Array,
    forwards: list[ForwardModel],
    model: Model,
    until: Goal | None,
    *,
    targets: tuple[Target, ...],
) -> tuple[Array, ...]:
    def flat(values: Array) -> tuple[Array, tuple[Array, ...]]:
        of_model = {
            target.paths[0].removeprefix("model."): values[index]
            for index, target in enumerate(targets)
            if not target.owners
        }
        problems = [forward.problem for forward in place(forwards, targets, values)]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems)
        result = jax.vmap(lambda p: solve_on_grid(p, with_parameters(model, of_model), until))(
            stacked
        )
        logs = jnp.log(result.time)
        return logs, (logs, result.status.max(), result.in_range.all())

    slopes, (logs, status, in_range) = jax.jacfwd(flat, has_aux=True)(values)
    return logs, slopes, status, in_range


class _TimeObjective(Objective):
    is_series = False

    def __init__(
        self,
        problems: Sequence[Problem],
        times: ArrayLike,
        unknowns: Mapping[str, float | Unknown],
        model: Model | None,
        until: Goal | None,
        std: ArrayLike | None,
        uncertain: Mapping[str, float],
    ) -> None:
        times = np.atleast_1d(float_array(times).astype(float))
        relative = np.ones_like(times) if std is None else float_array(std) / times
        if times.shape != (len(problems),) or not np.all(
            (times > 0) & (times < np.inf) & (relative > 0)
        ):
            raise InputError("Give one finite time above 0 for each problem, and any std above 0.")
        if len({jax.tree.structure(problem) for problem in problems}) != 1:
            raise InputError("The problems may differ in their numbers only, not in their parts.")
        self.names, self.until = [str(index) for index in range(len(times))], until
        column, order = np.log(times)[:, None], np.arange(len(times), dtype=float)
        self.readings = [
            Readings(
                "0",
                ["time"],
                ["log_time"],
                order,
                column,
                relative[:, None] ** -2,
                np.zeros(1),
                np.zeros(1, bool),
            )
        ]
        forwards, slots = [ForwardModel(problem, order[:0], {}) for problem in problems], []
        size = float(domain_of(problems[0]).size)
        for name, unknown in unknowns.items():
            paths, owners = ((name,), ()) if name.startswith("model.") else locate(name, self.names)
            unknown = unknown if isinstance(unknown, Unknown) else Unknown(unknown)
            scales = Scales(times.max(), (0, size), size, 1.0)
            root = problems[0] if owners else {"model": model}
            slots.append(make_slot(name, paths, owners, unknown, scales, root))
            for index, path in itertools.product(owners, paths):
                forwards[index] = assign(forwards[index], path, slots[-1].guess)
        for forward in forwards:
            check_problem(forward.problem)
            check_goal(forward.problem, until)
        self.define(forwards, slots, uncertain)

    def question(self, forward: ForwardModel) -> Question[Any]:
        return TimeToGoal(forward.problem, self.until)

    def evaluate(
        self, values: np.ndarray, model: Model, forwards: list[ForwardModel], slopes: bool
    ) -> tuple[Array, ...]:
        return _log_times(values, forwards, model, self.until, targets=self.targets)
