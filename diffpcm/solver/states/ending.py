"""This module reads where a march has ended, and gathers that of each grid into a state."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from diffpcm.core.guard import nan_if
from diffpcm.core.precision import in_precision
from diffpcm.core.tracing import Flag, Numeric, concrete, is_traced, numpy_for
from diffpcm.problem import start
from diffpcm.problem.material_regions import alone, material_regions
from diffpcm.problem.problem import Outset, Problem, resumption_of, stream_of
from diffpcm.problem.stores import store_of
from diffpcm.solver.curves.front_zone import FrontZone
from diffpcm.solver.curves.material_model import Held
from diffpcm.solver.enthalpy import Enthalpy
from diffpcm.solver.meshes.discretise import Discretisation
from diffpcm.solver.meshes.restarts import lines_of, off_grid
from diffpcm.solver.meshes.slices import Slices
from diffpcm.solver.run.driver import Run
from diffpcm.solver.states.description import described
from diffpcm.solver.states.state import (
    Contents,
    Ended,
    GridSize,
    OnGrid,
    State,
    Verdicts,
    contents_of,
)
from diffpcm.solver.system.restart import Restart, restarted
from diffpcm.solver.system.system import System

# These are the classes in `Ended`, as a `Program` must list them.
ENDED_CLASSES = [Ended, OnGrid, Outset, Restart, Held, FrontZone]


def ended(
    problem: Problem, discrete: Discretisation, slices: Slices | None, restart: Restart
) -> Ended:
    system = (slices or discrete).system
    extremes = lax.stop_gradient(_extremes(system, restart) + discrete.origin)
    span = lax.stop_gradient(jnp.append(discrete.span + discrete.origin, extremes))
    count = 0 if slices is None else slices.last + 1
    nodes = OnGrid(
        off_grid(restart, discrete.mesh, count, system.grid.shape), lines_of(discrete.mesh)
    )
    return Ended(nodes, _outset(problem, discrete), extremes, jnp.stack([span.min(), span.max()]))


def _extremes(system: System, restart: Restart) -> Array:
    now = restarted(system, restart)[0]
    values, is_real = now.temperature, system.mass > 0
    if system.stream is not None:
        values = jnp.vstack([values, now.fluid])
        is_real = jnp.pad(is_real, ((0, 1), (0, 0)), constant_values=True)
        is_real &= system.stream.weights > 0
    return jnp.stack([way * jnp.where(is_real, way * values, -jnp.inf).max() for way in (-1, 1)])


def _outset(problem: Problem, discrete: Discretisation) -> Outset:
    if resumption := resumption_of(problem):
        return resumption.outset
    assert discrete.scales is not None
    freezing = {
        region.path: start.freezes(alone(problem, region)).astype(discrete.origin.dtype)
        for region in material_regions(problem, with_images=True)
    }
    fluid = store_of(problem).fluid_temperature if stream_of(problem) else None
    return Outset(freezing, fluid, tuple(discrete.scales))


def nan_where(failed: Flag, found: Ended, inputs: PyTree[Array]) -> Ended:
    """Make the nodes NaN after a failure, as `nan_if` does."""
    blemish = nan_if(failed, jnp.zeros_like(found.span[0]), inputs)
    restart = jax.tree.map(lambda values: values + blemish, found.nodes.restart)
    return found._replace(nodes=found.nodes._replace(restart=restart))


def state_after(problem: Problem, found: Run[Any], clock: tuple[Numeric, Numeric]) -> State:
    """Give the state in which a run has ended. Its answers have a `solution` and an `ended`."""
    runs = [(grid, answer.ended) for grid, answer in found.runs]
    verdicts = Verdicts(found.answer.solution.status, found.resolved, found.in_range)
    return state_of(problem, found.question.start, clock, runs, verdicts)


def state_of(
    problem: Problem,
    before: State | None,
    clock: tuple[Numeric, Numeric],
    runs: Sequence[tuple[Enthalpy, Ended]],
    verdicts: Verdicts,
) -> State:
    """Gather the runs on each grid. The time is the sum of the two numbers of the `clock`."""
    last = runs[0][1]
    dtype, nodes = last.span.dtype, [found.nodes for _, found in runs]
    if problem.melt_convection is None:
        # A still melt may have shared the program of one that flows.
        nodes[:2] = (one._replace(restart=one.restart._replace(heating=None)) for one in nodes[:2])
    if before is None:
        description, numbers = described(problem)
        grids = tuple(size_of(grid) for grid, _ in runs)
        first = problem.initial_temperature, problem.initial_liquid_fraction
    else:
        old = contents_of(before)
        description, numbers = old.description, old.numbers
        # The limits of one call are not kept, or a loop's carry would change its structure.
        grids = old.grids
        first = old.initial_temperature, old.initial_liquid_fraction
        verdicts = _joined(concrete(old.verdicts), concrete(verdicts))
    time, remainder = sum_in_two_parts(*clock, dtype)
    contents = Contents(
        remainder,
        Verdicts(*(numpy_for(one).asarray(one, dtype) for one in concrete(verdicts))),
        *in_precision(first, dtype),
        last.outset,
        last.extremes,
        last.span,
        numbers.astype(dtype),
        tuple(nodes),
        grids,
        description,
    )
    return State(time, contents)


def size_of(grid: Enthalpy) -> GridSize:
    """Give a grid's fields as plain numbers, which NumPy's own need not be."""
    counts = grid.max_steps and int(grid.max_steps), grid.slices and int(grid.slices)
    tolerance = grid.tolerance and float(grid.tolerance)
    return GridSize(int(grid.cells), int(grid.steps), counts[0], tolerance, counts[1])


def _joined(old: Verdicts, new: Verdicts) -> Verdicts:
    """Keep the first failure, and any doubt."""
    status = numpy_for(old, new).where(old.status != 0, old.status, new.status)
    return Verdicts(status, (old.resolved > 0) & new.resolved, (old.in_range > 0) & new.in_range)


def sum_in_two_parts(large: Numeric, small: Numeric, dtype: np.dtype) -> tuple[Array, Array]:
    """Round a sum, and find what that has taken from it (Knuth's two-sum)."""
    xp = numpy_for(large, small)
    first = xp.asarray(large, dtype)
    # A plain number may have more digits than the state.
    small = small + (0.0 if is_traced(large) else np.float64(large) - np.float64(dtype.type(large)))
    second = xp.asarray(small, dtype)
    if xp is np:
        time = first + second
    else:
        # The compiler would otherwise cancel the terms below, if one is a constant.
        first, second = lax.optimization_barrier((first, second))
        time = first + second
    added = time - first
    remainder = (first - (time - added)) + (second - added)
    return jax.device_put(time), xp.asarray(concrete(remainder), dtype)
