"""This module reads the state at every node, at the times asked for."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from diffpcm.problem.domains import domain_of
from diffpcm.problem.parts import part_names
from diffpcm.problem.problem import Problem, images_of
from diffpcm.problem.result import Status
from diffpcm.solver.marches.dense_output import DenseOutput
from diffpcm.solver.meshes.discretise import Discretisation
from diffpcm.solver.meshes.parts import PartsOnMesh
from diffpcm.solver.nodes import safe_ratio
from diffpcm.solver.stepping.task import Sample


class Fields(eqx.Module):
    """What `simulate(..., fields=True)` finds at each node of the grid, walls included.

    Nodes lie on the edges of every solid, and two share a place where two edges do.

    Attributes:
        points: the coordinates of each node, as `simulate` takes them, on the last axis.
        times: s, as they were asked for.
        temperature: K.
        liquid_fraction: of the material around each node; NaN where there is none.
        change_time: s since the start, when half of that material had changed phase. NaN where
            it had not by the last of the times.
        part: each node's index in `part_names`, which has the paths of the parts. A node on the
            face of a solid insert counts as in it, and one on a wall's as in the material.
    """

    points: Float[Array, "... axes"]
    times: Float[Array, " times"]
    temperature: Float[Array, "times ..."]
    liquid_fraction: Float[Array, "times ..."]
    change_time: Float[Array, "..."]
    part: Int[Array, "..."] | None = None
    part_names: tuple[str, ...] = eqx.field(default=(), static=True)


def _change_times(
    times: Float[Array, " steps"], fractions: Float[Array, "steps nodes"], last: Array
) -> Float[Array, " nodes"]:
    gap = (fractions - 0.5) * jnp.sign(fractions[0] - 0.5)
    after = jnp.argmax(gap <= 0, axis=0)
    early, late = (jnp.take_along_axis(gap, (after - back)[None], 0)[0] for back in (1, 0))
    time = times[after - 1] + safe_ratio(early, early - late) * (times[after] - times[after - 1])
    return jnp.where((after > 0) & (time <= last), time, jnp.nan)


def read_fields(
    problem: Problem,
    discrete: Discretisation,
    times: Array,
    samples: Sample,
    at_times: DenseOutput,
    status: Array,
) -> Fields:
    warmth, liquid = samples.read.fields
    changed = _change_times(samples.time, liquid, times.max() - problem.initial_time)
    system = discrete.system
    melts = (system.mass_share if system.melting_share is None else system.melting_share) > 0
    values = [
        at_times(warmth) + discrete.origin,
        jnp.where(melts, at_times(liquid), jnp.nan),
        jnp.where(melts, changed[None], jnp.nan),
    ]
    values = [jnp.where(status == Status.OK, value, jnp.nan) for value in values]
    on_mesh = PartsOnMesh(problem, discrete)
    values.append(on_mesh.labels()[None])
    points, (temperature, fraction, change_time, part) = discrete.mesh.unfolded(problem, values)
    part = _with_images(problem, points, part[0])
    return Fields(points, times, temperature, fraction, change_time[0], part, tuple(on_mesh.names))


def _with_images(problem: Problem, points: Array, part: Array) -> Array:
    """Give its own index to each insert that was solved as its mirror image."""
    names, domain = part_names(problem), domain_of(problem)
    for path, image in images_of(problem).items():
        low, high = jnp.array(domain.parts[path].bounds, points.dtype).T  # type: ignore[union-attr]
        slack = 1e-4 * (high - low)
        inside = jnp.all((points >= low - slack) & (points <= high + slack), axis=-1)
        part = jnp.where(inside & (part == names.index(image)), names.index(path), part)
    return part
