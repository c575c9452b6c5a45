"""This module runs chunks on local cores and devices, or on a Dask cluster."""

import concurrent.futures
import contextlib
import itertools
import math
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from diffpcm.backend.devices import device_memory, local_devices, local_threads, on_cpu, thread_pool
from diffpcm.core.errors import InputError
from diffpcm.core.precision import in_precision
from diffpcm.design.choices import Choices, with_choices
from diffpcm.design.folder import Columns, fingerprint
from diffpcm.design.formulas import Formulas
from diffpcm.design.rows import Rows, evaluate_rows, on_own_clock
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import Model, SolveError
from diffpcm.solver.goals import Goal
from diffpcm.solver.metrics import name_of
from diffpcm.solver.questions.metrics import Request

if TYPE_CHECKING:
    from distributed import Client, Future

Chunks = Iterator[tuple[int, np.ndarray]]
# What one batch may take on a GPU, however much that has.
MOST_BYTES = 2 * 10**9
# Seconds between looks at a cluster that has gone quiet.
PATIENCE = 3.0


class Job(NamedTuple):
    """A job is all that a worker needs. In a row, a material is its index among the `choices`."""

    problem: Problem
    model: Model
    asked: Goal | Request | None
    paths: tuple[str, ...]
    gradients: tuple[str, ...]
    precision: str
    chunk_size: int
    formulas: Formulas = Formulas()
    choices: Choices | None = None


def _inputs(job: Job, values: np.ndarray) -> tuple[np.ndarray, Problem, Model, Any]:
    problem, asked = job.problem, job.asked
    # A formula reads the user's own clock.
    if not job.formulas:
        problem, (*zeros, zero) = on_own_clock(problem, [*job.paths, "initial_time"])
        values, asked = values - zeros, asked.shifted(zero) if isinstance(asked, Request) else asked
    with np.errstate(over="ignore"):
        given = values, problem, job.model, asked
        return in_precision(jax.tree.map(np.asarray, given), job.precision)


def _options(job: Job) -> dict[str, Any]:
    devices = local_devices()
    shared = {"devices": devices} if len(devices) > 1 else {}
    return {
        "paths": job.paths,
        "gradients": job.gradients,
        "formulas": job.formulas.entries,
        **shared,
    }


def bytes_needed(job: Job, rows: int) -> int:
    """Find the memory for this many rows on each device, from the program that would run them."""
    with jax.enable_x64(job.precision == "float64"):
        inputs = _inputs(job, np.zeros((rows * len(local_devices()), len(job.paths))))
        return evaluate_rows.bytes_needed(*inputs, **_options(job))


def rows_that_fit(job: Job) -> int:
    """Find how many of a chunk's rows go to the devices at once. A CPU takes them all."""
    devices = len(local_devices())
    rows = -(-job.chunk_size // devices)
    if not on_cpu():
        # Two chunks are under way at a time, and the allocator needs room to spare.
        room = min(MOST_BYTES, (device_memory() or 4 * MOST_BYTES) // 4)
        while rows > 1 and (needed := bytes_needed(job, rows)) > room:
            rows = max(1, rows >> math.ceil(math.log2(needed / room)))
    return rows * devices


_batch_sizes: dict[tuple[str, tuple[jax.Device, ...]], int] = {}
_sizing = threading.Lock()


def _solve_rows(job: Job, values: np.ndarray) -> Rows:
    """Solve rows in batches of one shape, for one compilation and an equal share on each device."""
    devices, parts, done = local_devices(), [], 0
    key = fingerprint(job), devices
    with _sizing:
        if key not in _batch_sizes:
            _batch_sizes[key] = rows_that_fit(job)
    while done < len(values):
        size = _batch_sizes[key]
        batch = values[done : done + size]
        inputs = _inputs(job, np.pad(batch, ((0, size - len(batch)), (0, 0)), "edge"))
        try:
            with jax.enable_x64(job.precision == "float64"):
                found = evaluate_rows(*inputs, **_options(job))
                parts.append(jax.tree.map(np.asarray, found))
            done += len(batch)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if size <= len(devices):
                raise SolveError(
                    "The device has no room for even one design. Give fewer cells."
                ) from None
            _batch_sizes[key] = size // len(devices) // 2 * len(devices)
    # Only the last batch has spare rows.
    return jax.tree.map(lambda *batch: np.concatenate(batch)[: len(values)], *parts)


def with_materials(job: Job, indices: Sequence[float]) -> Job:
    """Make the job of one combination of materials, which has its share of each chunk."""
    choices = job.choices or {}
    chosen = {path: choices[path][int(at)] for path, at in zip(choices, indices, strict=True)}
    return job._replace(
        problem=with_choices(job.problem, chosen),
        paths=tuple(path for path in job.paths if path not in choices),
        chunk_size=-(-job.chunk_size // math.prod(map(len, choices.values()))),
        choices=None,
    )


def _solve_by_material(job: Job, values: np.ndarray) -> Rows:
    """Solve the rows of each material apart, since their curves may differ in kind."""
    if not job.choices:
        return _solve_rows(job, values)
    is_material = np.array([path in job.choices for path in job.paths])
    kinds, kind_of_row = np.unique(values[:, is_material], axis=0, return_inverse=True)
    groups = [np.flatnonzero(kind_of_row.ravel() == kind) for kind in range(len(kinds))]
    parts = [
        _solve_rows(with_materials(job, kind), values[group][:, ~is_material])
        for kind, group in zip(kinds, groups, strict=True)
    ]
    order = np.argsort(np.concatenate(groups))
    return jax.tree.map(lambda *each: np.concatenate(each)[order], *parts)


def run_chunk(job: Job, index: int, values: np.ndarray) -> tuple[int, Columns]:
    rows, count = _solve_by_material(job, values), len(values)
    columns = {"row": index * job.chunk_size + np.arange(count)}
    columns |= zip(job.paths, values.T, strict=True)
    for path, choices in (job.choices or {}).items():
        columns[path] = np.array([one.label for one in choices], object)[columns[path].astype(int)]
    names = list(map(name_of, job.asked.metrics)) if isinstance(job.asked, Request) else ["time"]
    columns |= zip(names, np.reshape(rows.values, (count, -1)).T, strict=True)
    flags = {"in_range": rows.in_range, "resolved": rows.resolved}
    columns |= {"status": rows.status.astype(np.int8), **flags, **rows.extras}  # type: ignore[dict-item]
    if rows.gradients is not None:
        heads = ["gradient" if name == "time" else f"gradient.{name}" for name in names]
        slopes = map(".".join, itertools.product(heads, job.gradients))
        columns |= zip(slopes, np.reshape(rows.gradients, (count, -1)).T, strict=True)
    return index, columns


def _in_flight(
    chunks: Chunks, submit: Callable[..., Any], wait: Callable[..., Any], most: Callable[[], int]
) -> Iterator[tuple[int, Columns]]:
    """Yield results as they finish, with few chunks under way, so that memory stays flat."""
    pending: set[Any] = set()
    try:
        while pending := pending | {
            submit(*chunk) for chunk in itertools.islice(chunks, max(most() - len(pending), 0))
        }:
            done, pending = wait(pending, return_when="FIRST_COMPLETED")
            yield from (future.result() for future in done)
    finally:
        for future in pending:
            future.cancel()


def run_locally(job: Job, chunks: Chunks) -> Iterator[tuple[int, Columns]]:
    threads = local_threads()
    with thread_pool(threads) as pool:
        yield from _in_flight(
            chunks,
            lambda *chunk: pool.submit(run_chunk, job, *chunk),
            concurrent.futures.wait,
            lambda: 2 * threads,
        )


@contextlib.contextmanager
def _connected(client: "Client | str") -> Iterator["Client"]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A cluster needs Dask: install diffpcm with the 'cluster' extra."
        ) from None
    if not isinstance(client, str):
        yield client
        return
    try:
        connection = distributed.Client(client, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {client}: {error}") from None
    with connection:
        yield connection


def _run_on_worker(job: Job, index: int, values: np.ndarray) -> tuple[int, Columns]:
    try:
        return run_chunk(job, index, values)
    except OSError as error:
        # On the client, this could not be told from a lost connection.
        raise SolveError(f"A Dask worker failed on chunk {index}: {error}") from None


def run_on_dask(job: Job, chunks: Chunks, client: "Client | str") -> Iterator[tuple[int, Columns]]:
    """Run the chunks on a Dask cluster.

    Workers need no shared disk. Dask runs a lost worker's chunks again elsewhere.
    """
    with _connected(client) as connected:
        import distributed

        def submit(index: int, values: np.ndarray) -> "Future":
            return connected.submit(_run_on_worker, job, index, values, pure=False)

        def wait(futures: set["Future"], return_when: str) -> tuple[set["Future"], set["Future"]]:
            said = False
            while True:
                try:
                    with connected.as_current():
                        return distributed.wait(futures, PATIENCE, return_when)
                except TimeoutError:
                    if not (said or threads()):
                        said = True
                        print("Waiting for workers: the Dask scheduler has none.", file=sys.stderr)

        def threads() -> int:
            if connected.status != "running":
                raise ConnectionError
            return sum(connected.nthreads().values())

        try:
            yield from _in_flight(chunks, submit, wait, lambda: 2 * threads() + 2)
        except Exception as error:
            is_cut = isinstance(error, OSError | concurrent.futures.CancelledError)
            if connected.status == "running" and not is_cut:
                raise
            raise SolveError(
                "The Dask scheduler was lost. Chunks that were finished are kept in the sweep's "
                "folder, if it has one: start a scheduler and run the same sweep again to resume."
            ) from None
