"""This module reads a `Solution` from the samples of a march."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from diffpcm.core.guard import nan_if
from diffpcm.problem.material_regions import material_regions, sources
from diffpcm.problem.problem import Problem, images_of
from diffpcm.problem.result import Status
from diffpcm.solver.marches.dense_output import DenseOutput
from diffpcm.solver.marches.stores import read_store
from diffpcm.solver.meshes.discretise import Discretisation
from diffpcm.solver.meshes.padding import size_for
from diffpcm.solver.meshes.parts import PartsOnMesh
from diffpcm.solver.meshes.slices import Slices
from diffpcm.solver.nodes import positive
from diffpcm.solver.run.validity import in_range
from diffpcm.solver.solution import Solution
from diffpcm.solver.stepping.saving import SaveHistory
from diffpcm.solver.stepping.task import Sample

LEAST_PARTS = 2


def saving_at(
    problem: Problem,
    discrete: Discretisation,
    positions: Array,
    fields: bool = False,
    with_parts: bool = True,
) -> SaveHistory:
    """Choose what a solution needs of each step, for one body or one capsule."""
    solids = discrete.memory.solids and discrete.memory.solids[0]
    points = discrete.points(problem, positions)
    on_mesh = PartsOnMesh(problem, discrete)
    # Lines share a program whether or not they have walls.
    is_shared = discrete.is_padded and discrete.system.grid.is_line
    count = size_for(len(on_mesh.names), LEAST_PARTS, 2) if is_shared else 0
    parts = on_mesh.each(count) if with_parts else None
    return SaveHistory(points, discrete.growth, discrete.first.enthalpy, solids, parts, fields)


def solution_of(
    problem: Problem,
    discrete: Discretisation,
    slices: Slices | None,
    samples: Sample,
    at_times: DenseOutput,
    times: Array,
    status: Array,
    steps: Array,
    inputs: PyTree[Array],
) -> Solution:
    """Read every history. After a failure they are NaN, as are their slopes by the `inputs`."""
    temperature = at_times(samples.read.temperature) + discrete.origin
    status = jnp.where(
        (status == Status.OK) & jnp.any(temperature <= 0), Status.NOT_CONVERGED, status
    )
    started = times >= problem.initial_time
    histories = {"temperature": temperature} | _totals(
        problem, discrete, samples, at_times, started
    )
    if samples.read.parts is not None:
        histories |= _of_parts(problem, discrete, samples, at_times, times)
    area = discrete.mesh.whole_area
    if slices is not None:
        count = temperature.shape[1]
        read = read_store(problem, discrete, slices, samples, at_times, times, count)
        histories["outlet"], histories["store"] = read
        area = slices.area * discrete.mesh.heat_area(problem)
    return Solution(
        **jax.tree.map(lambda history: nan_if(status != Status.OK, history, inputs), histories),
        status=status,
        in_range=in_range(problem),
        steps=steps,
        area=area,
    )


def _of_parts(
    problem: Problem, discrete: Discretisation, samples: Sample, at_times: DenseOutput, times: Array
) -> dict[str, object]:
    on_mesh = PartsOnMesh(problem, discrete)
    read = jax.tree.map(lambda each: at_times(each[:, : len(on_mesh.names)]), samples.read.parts)
    read = on_mesh.corrected(read, positive(times - problem.initial_time))
    # A part that later inserts cover altogether has no temperature.
    is_there = on_mesh.each(0).weights.sum(axis=0) > 0
    read = jax.tree.map(lambda values: jnp.where(is_there, values, jnp.nan), read)
    return {
        kind: dict(zip(on_mesh.names, (discrete.origin + values).T, strict=True))
        for kind, values in zip(("hottest", "coldest", "mean_temperature"), read, strict=True)
    }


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
        "face_heat": mesh.by_face(lost[:, :faces] / area),
    }
