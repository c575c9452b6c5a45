"""This module lays each material of a problem on its own nodes, with its curves, its start and its
front.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffpcm.core.component import holds
from diffpcm.core.extremes import max_of
from diffpcm.core.tracing import Flag
from diffpcm.problem import start
from diffpcm.problem.functions import TemperatureTable
from diffpcm.problem.material_regions import alone, material_regions
from diffpcm.problem.materials.transition import MeltingRange
from diffpcm.problem.problem import Problem
from diffpcm.solver.curves.curve import Curve, Local
from diffpcm.solver.curves.material_model import MaterialModel, Memory, build_material_model
from diffpcm.solver.meshes.initial import initial_condition
from diffpcm.solver.meshes.mesh import Mesh, OnNodes, Padding
from diffpcm.solver.system.system import ZoneGeometry

# On no more cells than this, Newton's method does not cycle, and needs no help onto the plateau.
FEW_CELLS = 64


class FirstState(NamedTuple):
    """This is a material's starting state.

    `enthalpy` is padded, with the solids' at their nodes. `densities` are on the mesh.
    """

    enthalpy: Array
    memory: Memory
    densities: OnNodes
    zone: ZoneGeometry | None


def starting_density(problem: Problem, freezing: Flag) -> Array:
    solid, liquid = problem.material.phases
    return jnp.where(freezing, liquid.density, solid.density)


def model_of(
    problem: Problem, origin: Array, span: Array, padding: Padding, cells: int
) -> MaterialModel:
    """Build the model of `problem.material`, with temperatures above `origin`, which may be
    another's.
    """
    freezing = start.freezes(problem)
    material_origin = start.origin(problem) if problem.material.melts else origin
    density, offset = starting_density(problem, freezing), material_origin - origin
    model = build_material_model(problem, material_origin, freezing, density, span - offset)
    if cells <= FEW_CELLS:
        model = dataclasses.replace(model, plateau=None if padding.shape is None else 0 * origin)

    def moved(part: object) -> object:
        if isinstance(part, Curve):
            return dataclasses.replace(part, temperature=part.temperature + offset)
        return part._replace(temperature=part.temperature + offset) if type(part) is Local else part

    return jax.tree.map(moved, model, is_leaf=lambda part: isinstance(part, Curve | Local))


def first_state_of(
    problem: Problem, model: MaterialModel, mesh: Mesh, padding: Padding, origin: Array
) -> FirstState:
    freezing = start.freezes(problem)
    first = initial_condition(problem, model, mesh, padding, origin, freezing)
    return FirstState(*first, _zone_geometry(problem, model, mesh, padding, freezing))


def _zone_geometry(
    problem: Problem, model: MaterialModel, mesh: Mesh, padding: Padding, freezing: Flag
) -> ZoneGeometry | None:
    """Describe the front's zone, for a melting point or a plain range.

    Other curves are taken to be wide enough.
    """
    material = problem.material
    is_plain = isinstance(material.melting, MeltingRange) and not holds(material, TemperatureTable)
    if material.freezing is not None or (material.melting_point is None and not is_plain):
        return None
    outside = jnp.stack([model.solidus - model.margin, model.liquidus + model.margin])
    return ZoneGeometry(
        inner_share=tuple(map(padding.pad, mesh.inner_share)),
        taper=tuple(padding.pad(taper, 1.0) for taper in mesh.taper),
        edges=model.melting.at(outside, model.margin),
        freezing=freezing.astype(outside.dtype),
        off_planes=mesh.off_planes and tuple(map(padding.pad, mesh.off_planes)),
    )


class OnMesh(NamedTuple):
    """This is one material on a mesh. `mesh` has that material's own volumes and links."""

    melts: bool
    model: MaterialModel
    mesh: Mesh
    start: FirstState
    mass: OnNodes


def materials_on(
    problem: Problem, mesh: Mesh, padding: Padding, span: Array, cells: int
) -> list[OnMesh]:
    """Lay each material of a problem on its mesh, the problem's own first."""
    origin = start.origin(problem)
    problems = [alone(problem, region) for region in material_regions(problem)]
    models = [model_of(one, origin, span, padding, cells) for one in problems]
    if len(models) > 1:
        # Heat that is rounded in one material passes into the next.
        margin = max_of(jnp.stack([model.margin for model in models]))
        models = [dataclasses.replace(model, margin=margin) for model in models]
    meshes = [mesh, *(dataclasses.replace(mesh, **other._asdict()) for other in mesh.others)]
    found = []
    for one, model, part in zip(problems, models, meshes, strict=True):
        first = first_state_of(one, model, part, padding, origin)
        found.append(OnMesh(one.material.melts, model, part, first, part.volume * first.densities))
    return found
