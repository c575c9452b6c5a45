"""This question asks for temperatures, the front and heat flows at given times."""

import dataclasses
import functools
from collections.abc import Iterator
from functools import partial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike

from diffpcm.backend.plain_derivatives import WithPlainDerivatives, is_plain_but_for_derivatives
from diffpcm.backend.programs import Program
from diffpcm.backend.sharding import all_on_the_mesh, on_any_mesh
from diffpcm.core.component import as_vector, holds, is_valid
from diffpcm.core.errors import InputError
from diffpcm.core.guard import block_gradients, nan_if
from diffpcm.core.precision import common_precision
from diffpcm.core.rules import FINITE, Rule, all_hold, raise_if_any
from diffpcm.core.tracing import Flag, Vector, concrete, is_traced, numpy_for, without_derivatives
from diffpcm.problem.buoyancy import with_assumed_flow
from diffpcm.problem.clock import clock_is_fine, from_start, rounding_of_series
from diffpcm.problem.domains import domain_of
from diffpcm.problem.functions import TimeSeries
from diffpcm.problem.material_regions import material_regions, melting, sources
from diffpcm.problem.problem import Problem, images_of, stream_of
from diffpcm.problem.result import Status
from diffpcm.solver.enthalpy import MOST_STEPS, Enthalpy, Prepared, prepared, work
from diffpcm.solver.fields import Fields, read_fields
from diffpcm.solver.marches.dense_output import DenseOutput, dense_output
from diffpcm.solver.marches.stores import history_of_store, read_store
from diffpcm.solver.marches.through_time import History, history_of
from diffpcm.solver.meshes.discretise import Discretisation, discretise
from diffpcm.solver.meshes.padding import lengthened, size_for
from diffpcm.solver.meshes.scales import RefinementTarget
from diffpcm.solver.meshes.slices import Slices, in_slices
from diffpcm.solver.questions.history_error import (
    Sizes,
    blur_of_clock,
    for_store,
    hidden_by_walls,
    leeway_of,
    ranges_of,
    relative_change,
)
from diffpcm.solver.run.grids import is_quick
from diffpcm.solver.run.question import Question
from diffpcm.solver.run.validity import in_range
from diffpcm.solver.solution import Solution, StoreHistory
from diffpcm.solver.stepping.events import Elapsed
from diffpcm.solver.stepping.saving import SaveHistory
from diffpcm.solver.stepping.task import Sample

# Passes over the samples of a sharp front, which take most of its ripple out of derivatives.
SMOOTHING = 2
# A shared program has room for at least this many points and steps.
LEAST_POINTS = 8
LEAST_BUFFER = 2**10
# Convection that matters to a time moves the stored heat, at most, and the temperatures, on
# average, by about these shares of their ranges.
HEAT_MATTERS, TEMPERATURE_MATTERS = 0.06, 0.04
# The error on one line, as a share of the change from a grid half as fine. Bodies and stores have
# coarser grids, and count the whole change.
ERROR_SHARE = 0.7


@dataclasses.dataclass(frozen=True)
class AtTimes(Question[tuple[Solution, Sizes]]):
    purpose = "history"
    subject = "The history"
    problem: Problem
    times: ArrayLike
    positions: ArrayLike
    fields: bool = False

    def check(self) -> None:
        problem, times, positions = self._inputs
        if not len(times):
            raise InputError("times is empty; give at least one time, in seconds.")
        raise_if_any(_rules(problem, times, positions), "simulate")
        if self.fields and stream_of(problem):
            raise InputError("A store has no fields. Solution.store has its state along the flow.")

    @functools.cached_property
    def _inputs(self) -> tuple[Problem, Vector, Vector]:
        """These are found late, since the default position needs a checked problem."""
        positions = domain_of(self.problem).positions(self.positions)
        return self.problem, as_vector("times", self.times), positions

    def for_comparison(self) -> Self:
        return type(self)(*without_derivatives(self._inputs))

    @property
    def can_be_padded(self) -> bool:
        return is_plain_but_for_derivatives(self._inputs) and not self.fields

    def step_limit(self, grid: Enthalpy, largest: Enthalpy, is_padded: bool) -> int:
        grid = largest if is_padded else grid
        limit = grid.step_limit(self.problem, grid.steps)
        can_retry = not (grid.max_steps or is_traced(self._inputs))
        if self.fields and can_retry and not holds(self.problem, TimeSeries):
            # Fields keep every node of every step, so they start with room for one phase change.
            return min(limit, 3 * grid.steps + 100)
        return limit

    def most_steps(self, largest: Enthalpy) -> int:
        return MOST_STEPS

    def answer(self, model: Prepared) -> tuple[Solution, Sizes]:
        return simulate_on_grid(*self._inputs, model, self.fields)

    def status(self, answer: tuple[Solution, Sizes]) -> Array:
        return answer[0].status

    def in_range(self, answer: tuple[Solution, Sizes]) -> Flag:
        return answer[0].in_range

    def change(self, answer: tuple[Solution, Sizes], other: tuple[Solution, Sizes]) -> Array:
        return self.error(answer, other, is_finer=False)

    def error(
        self, answer: tuple[Solution, Sizes], other: tuple[Solution, Sizes], is_finer: bool
    ) -> Array:
        share = ERROR_SHARE if is_finer and is_quick(self.problem) else 1.0
        compared = without_derivatives((answer, other))
        found = concrete(on_any_mesh(relative_change, *compared, share))
        return numpy_for(found).maximum(found, rounding_of_series(self.problem))

    def work_on(self, finer: Enthalpy, answer: tuple[Solution, Sizes], grid: Enthalpy) -> float:
        return work(self.problem, finer, int(answer[0].steps) * finer.steps / grid.steps)

    def needs_flow(self, still: tuple[Solution, Sizes], flowing: tuple[Solution, Sizes]) -> Flag:
        (before, sizes), (after, _) = concrete((still, flowing))
        # A probe that hardly moves is changed by much of its range, to no harm.
        temperature_range = numpy_for(sizes).maximum(sizes.temperature, 0.3 * sizes.body)
        moved = abs(after.stored_heat - before.stored_heat).max()
        needs = moved > HEAT_MATTERS * abs(before.stored_heat).max()
        if before.temperature.size:
            apart = abs(after.temperature - before.temperature).mean(axis=0).max()
            needs |= apart > TEMPERATURE_MATTERS * temperature_range
        return needs


def _rules(problem: Problem, times: Vector, positions: Vector) -> Iterator[Rule]:
    yield FINITE.rule("times", times)
    yield domain_of(problem).contains("positions", positions)


def simulate_on_grid(
    problem: Problem, times: Vector, positions: Vector, model: Enthalpy, fields: bool = False
) -> tuple[Solution, Sizes]:
    """Make one run, with nothing raised and the grid not judged."""
    if not isinstance(model, Prepared):
        model = prepared(model, model.max_steps)
    solution, sizes = on_any_mesh(
        _simulate,
        *_inputs(problem, times, positions),
        model,
        fields=fields,
    )
    if solution.fields is not None:
        solution = eqx.tree_at(lambda found: found.fields.times, solution, times)
    return solution, sizes


def _inputs(problem: Problem, times: Vector, positions: Vector) -> tuple[Problem, Vector, Vector]:
    problem, zero = from_start(problem)
    problem = common_precision(all_on_the_mesh(problem))
    dtype = jnp.result_type(problem.initial_time)
    return problem, (times - zero).astype(dtype), positions.astype(dtype)


@WithPlainDerivatives
@partial(Program, static=["fields"], results=[Solution, StoreHistory, Fields, Sizes])
def _simulate(
    problem: Problem, times: Array, positions: Array, model: Prepared, fields: bool
) -> tuple[Solution, Sizes]:
    inputs = (problem, times, positions)
    valid = is_valid(problem) & all_hold(_rules(problem, times, positions))
    problem, times, positions = block_gradients(inputs, valid)
    elapsed = times - problem.initial_time
    started, elapsed = elapsed >= 0, jnp.where(elapsed >= 0, elapsed, 0)
    end = jax.lax.stop_gradient(elapsed.max())
    last = jnp.where(end > 0, end, 1e30)
    first = jnp.where(elapsed > 0, elapsed, last).min()
    discrete = discretise(
        with_assumed_flow(problem, model.flow),
        model.resolution(),
        RefinementTarget(None, first, last),
    )
    slices = in_slices(problem, discrete, model.resolution()) if stream_of(problem) else None
    samples, steps, status, _ = _march(
        problem, discrete, slices, positions, end, valid, model, fields
    )
    system, mesh, count = discrete.system, discrete.mesh, len(positions)
    samples = samples._replace(
        read=samples.read._replace(temperature=samples.read.temperature[:, :count])
    )

    at_times = dense_output(samples.time, elapsed, SMOOTHING if system.has_fronts else 0)
    temperature = at_times(samples.read.temperature) + discrete.origin
    status = jnp.where(
        (status == Status.OK) & jnp.any(temperature <= 0), Status.NOT_CONVERGED, status
    )
    area = mesh.heat_area(problem)
    histories = {"temperature": temperature} | _totals(
        problem, discrete, samples, at_times, started
    )
    if slices is not None:
        read = read_store(problem, discrete, slices, samples, at_times, times, count)
        histories["outlet"], histories["store"] = read
    solution = Solution(
        **jax.tree.map(lambda history: nan_if(status != Status.OK, history, inputs), histories),
        status=status,
        in_range=in_range(problem),
        steps=steps,
        area=mesh.whole_area if slices is None else slices.area * area,
        fields=read_fields(problem, discrete, times, samples, at_times, status) if fields else None,
    )
    leeway = leeway_of(problem, samples, elapsed) if melting(problem) else 0 * temperature
    ranges = ranges_of(discrete, solution, samples, elapsed, area)
    blur = blur_of_clock(samples, elapsed, ranges[0], leeway)
    unseen = jnp.where(clock_is_fine(problem, first), blur, jnp.inf)
    if slices is None:
        grown = at_times(samples.read.grown)
        unseen += hidden_by_walls(problem, discrete, solution, grown, ranges[-1])
    sizes = Sizes(*ranges, leeway, elapsed > 0, unseen)
    if slices is not None:
        sizes = for_store(sizes, problem, slices, samples, at_times, elapsed)
    return solution, jax.lax.stop_gradient(sizes)


def _march(
    problem: Problem,
    discrete: Discretisation,
    slices: Slices | None,
    positions: Array,
    end: Array,
    valid: Flag,
    model: Prepared,
    fields: bool,
) -> History:
    if discrete.is_padded and (count := len(positions)):
        positions = lengthened(positions, size_for(count, LEAST_POINTS, 4) - count)
    solids = discrete.memory.solids and discrete.memory.solids[0]
    points = discrete.points(problem, positions)
    save = SaveHistory(points, discrete.growth, discrete.first.enthalpy, solids, fields)
    limit = model.step_limit(problem, int(model.steps))
    limits = valid, int(model.steps), limit, model.capacity(limit, LEAST_BUFFER)
    if slices is not None:
        return history_of_store(discrete, slices, end, save, *limits)
    # Until the first step, a wall with a temperature of its own has not met the material.
    at_start = save.read(discrete.system, discrete.first)._replace(stored=jnp.zeros_like(end))
    return history_of(discrete, Elapsed(end), save, at_start, *limits)


def _totals(
    problem: Problem,
    discrete: Discretisation,
    samples: Sample,
    at_times: DenseOutput,
    started: Array,
) -> dict[str, object]:
    """Read the histories of the whole body, under the names that `Solution` gives them."""
    mesh, read, lost = discrete.mesh, samples.read, at_times(samples.lost)
    # The sources come after the faces.
    faces, area = len(mesh.openings), mesh.heat_area(problem)
    generated = -lost[:, faces : len(discrete.system.faces)].sum(axis=1) / area
    losses = jnp.where(started[:, None], at_times(samples.losses)[:, :faces], 0)
    fluxes = mesh.fluxes(problem, losses)
    each = zip(material_regions(problem), read.fractions, strict=False)
    fractions = {region.path: at_times(values) for region, values in each if region.material.melts}
    images = images_of(problem).items()
    fractions |= {path: fractions[image] for path, image in images if image in fractions}
    return {
        "front": mesh.front_position(problem, at_times(read.grown)),
        "liquid_fraction": at_times(read.fraction),
        "surface_flux": fluxes.surface,
        "inner_flux": fluxes.inner,
        "stored_heat": at_times(read.stored) / area,
        "heat_lost": lost[:, :faces].sum(axis=1) / area,
        "heat_generated": generated if sources(problem) else None,
        "liquid_fractions": fractions or None,
        "face_flux": fluxes.by_name,
    }
