"""This question asks when the front passes given depths, how fast, and with what gradient."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpcm.backend.programs import Program, is_plain
from diffpcm.backend.sharding import on_any_mesh
from diffpcm.core.component import Component, is_valid, number
from diffpcm.core.guard import block_gradients, nan_if
from diffpcm.core.precision import common_precision
from diffpcm.core.quantities import COORDINATE, LENGTH
from diffpcm.core.rules import Rule
from diffpcm.core.tracing import Flag, Numeric, Vector, is_traced, numpy_for, without_derivatives
from diffpcm.problem.buoyancy import with_assumed_flow
from diffpcm.problem.checks import require_line
from diffpcm.problem.clock import from_start
from diffpcm.problem.domains import domain_of
from diffpcm.problem.material_regions import is_compound
from diffpcm.problem.problem import Problem, line_of, stream_of
from diffpcm.problem.result import Front, NotApplicableError, SolveError, Status
from diffpcm.solver.enthalpy import Enthalpy, Prepared, work
from diffpcm.solver.marches.through_time import history_of
from diffpcm.solver.meshes.discretise import discretise
from diffpcm.solver.meshes.radial import area_at
from diffpcm.solver.meshes.scales import RefinementTarget
from diffpcm.solver.run.question import Question
from diffpcm.solver.run.refinement import relative_difference
from diffpcm.solver.run.validity import in_range, time_needs_flow
from diffpcm.solver.stepping.events import Grown
from diffpcm.solver.stepping.saving import SaveFront
from diffpcm.solver.system.readings import bracket

# An answer is the front, its status, and whether it is in range.
FrontAnswer = tuple[Front, Array, Flag]
# Rates come from a parabola fitted around each depth.
_OFFSETS = np.linspace(-1, 1, 81)
_PARABOLA = np.polynomial.polynomial.polyfit(
    _OFFSETS, np.eye(81), 2, w=np.cos(_OFFSETS * np.pi / 2)
)


class _Depths(Component):
    usual_path: ClassVar[str] = "front_history"
    rank: ClassVar[int] = 1
    depths: Vector = number(LENGTH, checked=False)
    extent: tuple[Numeric, Numeric] = number(COORDINATE, checked=False, converter=tuple)

    def rules(self) -> Iterator[Rule]:
        inside = (self.depths > 0) & (self.depths < self.extent[1] - self.extent[0])
        yield Rule("depths", self.depths, inside, "lie between the surface and the centre")


@dataclasses.dataclass(frozen=True)
class AtDepths(Question[FrontAnswer]):
    purpose = "front"
    subject = "The front's history"
    problem: Problem
    depths: Vector

    def check(self) -> None:
        problem, material = self.problem, self.problem.material
        require_line(problem, "front_history")
        if material.melting_point is None or material.freezing or problem.inner_surface:
            raise NotApplicableError(
                "front_history needs a sharp melting point and no inner_surface."
            )
        if is_compound(problem) or stream_of(problem):
            raise NotApplicableError(
                "front_history takes no layer, source or stream. Use simulate."
            )
        _Depths(jnp.ravel(self.depths), domain_of(problem).box[0])

    def for_comparison(self) -> Self:
        return type(self)(*without_derivatives((self.problem, self.depths)))

    @property
    def can_be_padded(self) -> bool:
        return is_plain((self.problem, self.depths))

    def step_limit(self, grid: Enthalpy, largest: Enthalpy, is_padded: bool) -> int:
        return largest.step_limit(self.problem, largest.steps)

    def answer(self, model: Prepared) -> FrontAnswer:
        inputs = from_start(self.problem)[0], self.depths, model
        return on_any_mesh(_front, *common_precision(inputs))

    def status(self, answer: FrontAnswer) -> Array:
        return answer[1]

    def in_range(self, answer: FrontAnswer) -> Flag:
        return answer[2]

    def needs_flow(self, still: FrontAnswer, flowing: FrontAnswer) -> Flag:
        return time_needs_flow(still[0].time, flowing[0].time).any()

    def change(self, answer: FrontAnswer, other: FrontAnswer) -> Array:
        new, old = answer[0], other[0]
        changes = relative_difference(old.time, new.time), relative_difference(old.speed, new.speed)
        return numpy_for(changes).maximum(*changes).max()

    def work_on(self, finer: Enthalpy, answer: FrontAnswer, grid: Enthalpy) -> float:
        return work(self.problem, finer, 2 * finer.steps)

    def raise_if_failed(self, answer: FrontAnswer) -> None:
        if not is_traced(status := self.status(answer)) and status == Status.STEP_LIMIT:
            raise SolveError(
                "The front does not get that deep, or needs Enthalpy(max_steps=...) raised."
            )
        super().raise_if_failed(answer)


@partial(Program, results=[Front])
def _front(problem: Problem, depths: Array, model: Prepared) -> FrontAnswer:
    inputs, flat = (problem, depths), depths.ravel()
    valid = is_valid((problem, _Depths(flat, domain_of(problem).box[0])))
    problem, flat = block_gradients((problem, flat), valid)
    refinement = RefinementTarget(jax.lax.stop_gradient(flat.min()))
    discrete = discretise(with_assumed_flow(problem, model.flow), model.resolution(), refinement)
    system, material, size = discrete.system, discrete.system.material, line_of(problem).size
    reach = jnp.minimum(0.1 * flat, 0.9 * (size - problem.inner_position - flat))
    around = flat[:, None] + reach[:, None] * _OFFSETS.astype(flat.dtype)

    deepest = discrete.mesh.shell_volume(problem, jax.lax.stop_gradient(around.max()))
    event, save = Grown(discrete.growth, deepest), SaveFront(discrete.growth)
    at_start, limit = save.read(system, discrete.first), model.step_limit(problem, int(model.steps))
    samples, (status, *_), *_ = history_of(
        discrete, event, save, at_start, valid, int(model.steps), limit, model.capacity(limit, 1)
    )
    reached = size - discrete.mesh.front_position(problem, samples.read[0])
    after, share = bracket(jax.lax.cummax(reached), around)

    def parabola(values: Array) -> tuple[Array, Array]:
        near = values[after - 1] + share * (values[after] - values[after - 1])
        terms = near @ _PARABOLA.T.astype(flat.dtype)
        return terms[:, 0], terms[:, 1] / reach

    time, slowness = parabola(samples.time)
    # All the sensible heat that the starting phase loses goes into the front.
    flux = -parabola(samples.read[1])[1] / slowness / area_at(problem, size - flat)
    slopes = material.melting.potential_slope / jnp.maximum(
        material.melting.temperature_slope, 1e-30
    )
    gradient = flux / jnp.where(discrete.freezing, slopes[-1], slopes[0])
    parts = (
        nan_if(status != Status.OK, x, inputs).reshape(depths.shape)
        for x in (time, 1 / slowness, gradient)
    )
    return Front(*parts), status, in_range(problem)
