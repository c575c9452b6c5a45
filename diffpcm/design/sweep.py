"""A sweep solves many designs, in chunks of one size, on whatever hardware there is."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

import diffpcm
from diffpcm.backend.devices import local_devices, local_threads, on_cpu
from diffpcm.core.component import check
from diffpcm.core.errors import InputError, RangeWarning
from diffpcm.core.paths import field_path
from diffpcm.core.progress import counted
from diffpcm.design.choices import is_choice, naming, variants
from diffpcm.design.designs import Designs, Grid, Table
from diffpcm.design.folder import Columns, SweepFolder, dataset
from diffpcm.design.formulas import Given, formulas_for
from diffpcm.design.rows import time_or_metrics, warn_of_unresolved
from diffpcm.design.workers import Job, rows_that_fit, run_locally, run_on_dask, with_materials
from diffpcm.files import expanded
from diffpcm.problem.buoyancy import could_be_missed
from diffpcm.problem.checks import check_body, check_problem
from diffpcm.problem.parameters import quantity_at
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import Model
from diffpcm.solver.enthalpy import Enthalpy, check_model, work
from diffpcm.solver.goals import Goal, check_goal
from diffpcm.solver.meshes.meshers import check_size, mesher_for
from diffpcm.solver.metrics import Named, name_of
from diffpcm.solver.questions.metrics import OfHistory, Request
from diffpcm.solver.run.grids import default_grid
from diffpcm.solver.run.validity import LEFT_OUT_NOTE, warn_of_omissions

if TYPE_CHECKING:
    import xarray
    from distributed import Client


def sweep(
    problem: Problem,
    designs: Mapping[str, Any] | Designs,
    model: Model | None = None,
    *,
    until: Goal | None = None,
    gradients: bool | Sequence[str] = False,
    out: str | Path | None = None,
    precision: Literal["float32", "float64"] | None = None,
    chunk_size: int | None = None,
    client: "Client | str | None" = None,
    progress: bool | None = None,
    metrics: Named | list[Named] | None = None,
    end: float | None = None,
    period: float | None = None,
    formulas: Given = None,
) -> "xarray.Dataset":
    """The "time", "status", "in_range" and "resolved" of every design, on all cores or devices.

    A store also gives its "energy_delivered" and any "pressure_drop".

    A sweep cannot refine its grid. Where some rows are not resolved it warns, and a smaller
    `tolerance` or a finer grid in `model` resolves more of them.

    Args:
        designs: a dict of values by dotted path for a grid; a `Sobol`; a `Table` or pandas frame.
            The path of a material takes names from the library, materials, or a dict of them.
        gradients: True adds "gradient.PATH", dt/dp, for each swept path; or list the paths.
        out: a folder that takes each chunk as it finishes. Run the same sweep again to resume.
        precision: by default, whatever JAX is set to.
        chunk_size: rows that are saved together. On a GPU they are solved in batches that fit its
            memory, and a batch that runs out of it is halved.
        client: a Dask client, or the address of a scheduler.
        progress: a bar on standard error; by default only if that is a terminal.
        metrics, end, period: as for `measure`. The metrics take the place of the time, and their
            slopes are "gradient.METRIC.PATH".
        formulas: for parameters that follow others, as for `design.optimize`.

    Example:
        >>> pcm.sweep(ball, {"surface.h": [50, 150, 500]}, out="three")["time"].shape
        (3,)
    """
    asked = time_or_metrics(until, metrics, end, period)
    running = out, precision, chunk_size, client, progress
    manifest, chunks, saved = start_sweep(
        problem, designs, model, asked, gradients, *running, formulas
    )
    if saved is not None:
        for chunk in chunks:
            saved.write(*chunk)
    found = dataset(manifest, chunks if saved is None else saved.chunks())
    if "resolved" in found:
        warn_of_unresolved(found["status"].values, found["resolved"].values)
    outside = np.count_nonzero((found["status"].values == 0) & ~found["in_range"].values)
    has_materials = any(map(is_choice, manifest["paths"]))
    if (
        outside
        and (has_materials or could_be_missed(problem))
        and isinstance(model, Enthalpy | None)
    ):
        warnings.warn(
            f"{outside:,} of {found['status'].size:,} designs are not in_range. {LEFT_OUT_NOTE}",
            RangeWarning,
            stacklevel=2,
        )
    return found


def start_sweep(
    problem: Problem,
    designs: Any,
    model: Model | None,
    asked: Goal | Request | None,
    gradients: bool | Sequence[str],
    out: str | Path | None,
    precision: str | None,
    chunk_size: int | None,
    client: "Client | str | None",
    progress: bool | None,
    formulas: Given = None,
    units: Mapping[str, str] | None = None,
) -> tuple[dict[str, Any], Iterator[tuple[int, Columns]], SweepFolder | None]:
    """Check a sweep, and give the manifest, the chunks still to be computed, and the folder if
    there is one. `units` are those of any new names in the formulas.
    """
    if not isinstance(designs, Designs):
        designs = Table(designs) if hasattr(designs, "columns") else Grid(designs)
    check_problem(problem)
    if model is None:
        model = default_grid(problem, "metric" if isinstance(asked, Request) else "time")
    numbers = tuple(path for path in designs.paths if path not in designs.choices)
    if isinstance(gradients, bool):
        gradients = numbers if gradients else ()
    gradients = (gradients,) if isinstance(gradients, str) else tuple(gradients)
    precision = precision or ("float64" if jax.config.jax_enable_x64 else "float32")  # type: ignore[attr-defined]
    if precision not in ("float32", "float64"):
        raise InputError(f"precision is {precision!r}; choose 'float32' or 'float64'.")
    if chunk_size is not None and not 1 <= chunk_size <= 2**24:
        raise InputError(f"chunk_size is {chunk_size}, but must lie between 1 and {2**24}.")
    check(model)
    for labels, variant in variants(problem, designs.choices):
        with naming(labels):
            _check_question(variant, model, asked)
            others = [
                path for path in gradients if field_path(path) not in map(field_path, numbers)
            ]
            ties = formulas_for(variant, formulas, [*numbers, *others])
        warn_of_omissions(variant)

    job = Job(
        problem,
        model,
        asked,
        designs.paths,
        gradients,
        precision,
        chunk_size or 0,
        ties,
        designs.choices,
    )
    if isinstance(asked, Request) and isinstance(model, Enthalpy):
        # The series and the times are still plain numbers here, and tell how many steps it takes.
        most = 2 * OfHistory(problem, asked).step_limit(model, model, False)
        job = job._replace(model=dataclasses.replace(model, max_steps=model.max_steps or most))
    manifest = {
        "diffpcm": diffpcm.__version__,
        "model": type(model).__name__,
        "precision": precision,
        "paths": list(designs.paths),
        "units": [
            (units or {}).get(path, quantity_at(problem, path).unit) for path in designs.paths
        ],
        "shape": [len(axis) for axis in designs.axes] if isinstance(designs, Grid) else None,
        "rows": designs.rows,
        "chunk_size": chunk_size or default_chunk_size(job, designs.rows),
    }
    if isinstance(asked, Request):
        manifest["metrics"] = list(map(name_of, asked.metrics))
    identity: tuple = (
        problem,
        model,
        asked,
        designs.paths,
        designs.definition(),
        gradients,
        precision,
    )
    if ties or designs.choices:
        identity += designs.choices, ties.entries, _first_problems(job, designs)
    saved = None if out is None else SweepFolder.claim(expanded(out), manifest, identity)
    manifest = saved.manifest if saved else manifest
    job = job._replace(chunk_size=manifest["chunk_size"])
    done = {index for index in range(saved.count) if saved.has(index)} if saved else set()
    todo = ((i, values) for i, values in enumerate(designs.chunks(job.chunk_size)) if i not in done)
    results = run_locally(job, todo) if client is None else run_on_dask(job, todo, client)
    total = -(-designs.rows // job.chunk_size)
    results = counted(results, "Sweeping", total, len(done), progress)
    return manifest, results, saved


def _check_question(problem: Problem, model: Model, asked: Goal | Request | None) -> None:
    if isinstance(asked, Request):
        check_model(model, "A history")
        OfHistory(problem, asked).check()
    else:
        check_goal(problem, asked)
    check_body(problem, model)
    if isinstance(model, Enthalpy):
        check_size(problem, model.cells)


def _first_problems(job: Job, designs: Designs) -> list[Problem]:
    """Make the first few designs, which tell one function from another of the same name."""
    found = []
    for row in next(designs.chunks(8)):
        values = dict(zip(job.paths, row, strict=True))
        one = with_materials(job, [values.pop(path) for path in designs.choices])
        # Another processor may round a formula otherwise.
        with jax.enable_x64(True):
            found.append(jax.tree.map(np.float32, job.formulas.applied(one.problem, values)))
    return found


def default_chunk_size(job: Job, rows: int) -> int:
    """Choose a fraction of a second of work, within memory, and no more than shares out a small
    sweep.
    """
    most = 2**16
    if isinstance(job.model, Enthalpy):
        budget = 2**22 if on_cpu() else 2**24 * len(local_devices())
        if not on_cpu():
            # A GPU needs as many rows side by side, however long each takes.
            budget *= mesher_for(job.problem).node_work
        # The limit on the steps of a history is some twenty times their number, at the least.
        steps = job.model.max_steps / 20 if isinstance(job.asked, Request) else job.model.steps  # type: ignore[operator]
        most = max(int(budget // work(job.problem, job.model, steps)), 1)
    size = 2 ** math.ceil(math.log2(max(min(most, rows / local_threads()), 1)))
    first = with_materials(job, [0] * len(job.choices or {}))
    return size if on_cpu() else rows_that_fit(first._replace(chunk_size=size))
