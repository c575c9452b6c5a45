"""This module has what the questions about one instant share: their mesh, and how two grids
compare.

One instant has no range of its own. So its errors are judged by the temperatures in play.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from diffpcm.core.tracing import Flag, concrete, numpy_for
from diffpcm.problem.buoyancy import with_assumed_flow
from diffpcm.problem.material_regions import melting
from diffpcm.problem.problem import Problem, stream_of
from diffpcm.problem.result import Status
from diffpcm.solver.enthalpy import Enthalpy, Prepared, work
from diffpcm.solver.marches.dense_output import DenseOutput
from diffpcm.solver.marches.last_state import first_restart
from diffpcm.solver.marches.stores import for_slices
from diffpcm.solver.meshes.discretise import Discretisation, discretise
from diffpcm.solver.meshes.meshers import mesher_for
from diffpcm.solver.meshes.scales import RefinementTarget
from diffpcm.solver.meshes.slices import Slices, in_slices
from diffpcm.solver.questions.history import HEAT_MATTERS, error_share
from diffpcm.solver.questions.history_error import TRANSIT_SHARE, ranges_in_play
from diffpcm.solver.questions.solutions import saving_at, solution_of
from diffpcm.solver.run.question import Question
from diffpcm.solver.solution import Solution, StoreHistory
from diffpcm.solver.states.ending import ENDED_CLASSES, ended, nan_where
from diffpcm.solver.states.state import Ended
from diffpcm.solver.stepping.saving import Reading
from diffpcm.solver.stepping.task import Reached, Sample
from diffpcm.solver.system.restart import restarted, stored_between

Readings = Float[Array, " readings"]

# What a later step will ask is not known, so the mesh is graded for a layer of this share.
LAYER_SHARE = 0.02


class Gauge(NamedTuple):
    """These are the readings by which two grids are compared. The first is the body's enthalpy.

    Each may differ by its `leeway`, and then by the tolerance times its size.
    """

    values: Readings
    sizes: Readings
    leeway: Readings


class Instant(NamedTuple):
    """This is the answer for one instant. Its solution has no axis for the times."""

    solution: Solution
    gauge: Gauge
    ended: Ended


INSTANT_CLASSES = [Instant, Gauge, Solution, StoreHistory, *ENDED_CLASSES]


class AtInstant(Question[Instant]):
    """This is the base of the questions whose answer is a state."""

    purpose = "history"

    @abc.abstractmethod
    def answer(self, model: Prepared) -> Instant: ...

    def start_from(self, default: Enthalpy) -> Enthalpy:
        # What goes on from a state cannot refine its grid.
        return default

    def status(self, answer: Instant) -> Array:
        return answer.solution.status

    def in_range(self, answer: Instant) -> Flag:
        return answer.solution.in_range

    def change(self, answer: Instant, other: Instant) -> Array:
        changes = changes_between(answer, other)
        xp = numpy_for(changes)
        return xp.where(xp.isnan(changes).any(), xp.inf, changes.max()).astype(changes.dtype)

    def error(self, answer: Instant, other: Instant, is_finer: bool) -> Array:
        return error_share(self.problem, is_finer) * self.change(answer, other)

    def work_on(self, finer: Enthalpy, answer: Instant, grid: Enthalpy) -> float:
        return work(self.problem, finer, int(answer.solution.steps) * finer.steps / grid.steps)

    def needs_flow(self, still: Instant, flowing: Instant) -> Flag:
        return changes_between(still, flowing)[0] > HEAT_MATTERS


def changes_between(answer: Instant, other: Instant) -> Readings:
    new, old = concrete((answer.gauge, other.gauge))
    apart = abs(new.values - old.values) - new.leeway - old.leeway
    return numpy_for(apart).maximum(apart, 0) / new.sizes


def set_up(problem: Problem, model: Prepared) -> tuple[Discretisation, Slices | None]:
    resolution, target = model.resolution(), RefinementTarget(share=LAYER_SHARE)
    discrete = discretise(with_assumed_flow(problem, model.flow), resolution, target)
    return discrete, in_slices(problem, discrete, resolution) if stream_of(problem) else None


def instant_of(
    problem: Problem,
    discrete: Discretisation,
    slices: Slices | None,
    reached: Reached,
    time: Array,
    positions: Array,
    status: Array,
    steps: Array,
    inputs: PyTree[Array],
) -> Instant:
    """Read the state that a march has reached at a `time`."""
    system, restart = (slices or discrete).system, reached.restart
    of_one = saving_at(problem, discrete, positions)
    save = of_one if slices is None else for_slices(of_one, slices)
    read = save.read(system, restarted(system, restart)[0])
    read = read._replace(stored=stored_between(system, first_restart(discrete, slices), restart))
    samples = jax.tree.map(
        lambda part: part[None], Sample(time, read, reached.losses, reached.lost)
    )
    as_it_is = DenseOutput(jnp.zeros((1, 1), jnp.int32), jnp.ones((1, 1), time.dtype))
    solution = solution_of(
        problem, discrete, slices, samples, as_it_is, time[None], status, steps, inputs
    )
    solution = _without_times(solution)

    earlier = restart._replace(enthalpy=restart.enthalpy - reached.gain)
    before = save.read(system, restarted(system, earlier)[0])
    gauge = _gauge(problem, discrete, slices, reached, solution, read, before)
    found = ended(problem, discrete, slices, restart)
    failed = solution.status != Status.OK
    return Instant(solution, jax.lax.stop_gradient(gauge), nan_where(failed, found, inputs))


def _without_times(solution: Solution) -> Solution:
    def first(part: object) -> object:
        if isinstance(part, StoreHistory):
            rest = {name: first(history) for name, history in vars(part).items()}
            return StoreHistory(**rest | {"positions": part.positions})  # type: ignore[arg-type]
        return part[0] if getattr(part, "ndim", 0) else part  # type: ignore[index]

    return jax.tree.map(first, solution, is_leaf=lambda part: isinstance(part, StoreHistory))


def _gauge(
    problem: Problem,
    discrete: Discretisation,
    slices: Slices | None,
    reached: Reached,
    solution: Solution,
    now: Reading,
    before: Reading,
) -> Gauge:
    """Choose the readings. `before` is what was read a step earlier than `now`."""
    system, area = (slices or discrete).system, discrete.mesh.heat_area(problem)
    span, flux, heat, *_ = ranges_in_play(discrete, area)
    nothing = jax.tree.map(jnp.zeros_like, reached.restart)
    fluxes = jnp.stack([solution.surface_flux, solution.inner_flux])
    leeway = jnp.zeros_like(solution.temperature)
    if melting(problem):
        # Where a front closes, temperature falls off a cliff. There, only its time is judged.
        moment = mesher_for(problem).timing * heat / flux
        leeway = jnp.abs(now.temperature - before.temperature) * moment / reached.step
    rows: list[tuple[Any, Any, Any]] = [
        (stored_between(system, nothing, reached.restart) / area, heat, 0.0),
        (solution.liquid_fraction, 1.0, 0.0),
        # Fluxes converge at second order, where a temperature may meet a corner.
        (fluxes, 2 * (jnp.abs(fluxes).max() + flux), 0.0),
    ]
    if slices is not None and solution.store is not None and now.along is not None:
        # A cliff in one capsule's temperature could lie anywhere between two slices.
        within = now.along.temperature[:, : slices.last + 1]
        leeway += jnp.abs(jnp.diff(within)).max(axis=-1) / slices.last
        rows.append((solution.outlet, span, _jump_at_the_ends(solution.store.fluid_temperature)))
    rows.append((solution.temperature, span, leeway))
    columns = zip(*(jnp.broadcast_arrays(jnp.ravel(row[0]), *row[1:]) for row in rows), strict=True)
    return Gauge(*(jnp.concatenate(column).astype(area.dtype) for column in columns))


def _jump_at_the_ends(fluid: Float[Array, " places"]) -> Array:
    """Find how much of the fluid's change beside either end is sudden, and not a steady rise."""
    near = round(2 * TRANSIT_SHARE * len(fluid))
    ends = jnp.stack([fluid, fluid[::-1]])
    rise, wider = (jnp.abs(ends[:, count] - ends[:, 0]) for count in (near // 2, 3 * near // 2))
    return jnp.maximum(3 * rise - wider, 0).max()
