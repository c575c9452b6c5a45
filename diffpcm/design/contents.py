"""This module finds what a container holds: its heat, its mass and its volume."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffpcm.core.tracing import Scalar
from diffpcm.problem.geometry.shape import Wall
from diffpcm.problem.material_regions import material_regions
from diffpcm.problem.parts import solids_of
from diffpcm.problem.problem import Problem, line_of, stream_of
from diffpcm.problem.stores import store_of
from diffpcm.solver.goals import Goal, as_goal
from diffpcm.solver.marches.aims import Aim
from diffpcm.solver.meshes.body_mesh import BodyMesh
from diffpcm.solver.meshes.discretise import Discretisation, Resolution, discretise
from diffpcm.solver.meshes.parts import PartsOnMesh
from diffpcm.solver.meshes.slices import whole_area


class Contents(NamedTuple):
    """These are the contents of a container.

    `heat` moves from the start to the finish. The others include walls and inserts.
    """

    heat: Array
    mass: Array
    volume: Array
    solid_volume: Array


def contents_of(problem: Problem, until: Goal | None) -> Contents:
    """Find what a container holds.

    A store counts whole, with its fluid. Its `heat` is NaN, since only a solve can tell it.
    """
    problem = jax.tree.map(jnp.asarray, problem)
    discrete = discretise(problem, Resolution(16, 1))
    if stream_of(problem) is None:
        each = _per_area(problem, discrete, as_goal(until).aim_of_all(problem, discrete))
        area = discrete.mesh.reference_area(problem)
        return Contents(*(area * part for part in each))
    store, area = store_of(problem), whole_area(problem, discrete)
    heat, mass, volume, solid = (area * part for part in _per_area(problem, discrete, None))
    fluid = store.passage.fluid_volume
    return Contents(heat, mass + fluid * store.fluid.density, volume + fluid, solid)


def part_contents(problem: Problem, name: str) -> tuple[Array, Array]:
    """Find the mass and the volume of one part."""
    problem = jax.tree.map(jnp.asarray, problem)
    discrete = discretise(problem, Resolution(4, 1))
    parts, paths = PartsOnMesh(problem, discrete), [one.path for one in material_regions(problem)]
    volume = parts.volumes[index := parts.index(name)]
    if name in paths:
        mass = discrete.masses[paths.index(name)].sum()
    else:
        mass = volume * solids_of(problem)[index].density
    area = (
        whole_area(problem, discrete)
        if stream_of(problem)
        else discrete.mesh.reference_area(problem)
    )
    return area * mass, area * volume


def _per_area(problem: Problem, discrete: Discretisation, aim: Aim | None) -> Contents:
    """Find the contents per unit of the mesh's reference area."""
    mesh, mass = discrete.mesh, discrete.mass
    heat = jnp.asarray(jnp.nan)
    if aim is not None:
        heat = aim.sign * mass @ (discrete.first.enthalpy - aim.level)
    if not isinstance(mesh, BodyMesh):
        return _with_walls(problem, heat, mass.sum())
    volume, solids = mesh.cell_volume, mesh.contents
    if aim is not None and not problem.walls:
        # Inserts store heat for the user. Walls do not count, in any number of dimensions.
        heat += aim.sign * mesh.capacity @ (mesh.solid_start - discrete.origin - aim.temperature)
    solid = jnp.sum(volume * (1 - solids.fill))
    whole_mass = mass.sum() + jnp.sum(volume * solids.density)
    return Contents(heat, whole_mass, volume.sum(), solid)


def _with_walls(problem: Problem, heat: Array, mass: Array) -> Contents:
    """Add the walls, starting from the material's values per unit of area at `shape.size`."""
    shape = line_of(problem)
    size, phi, solid = shape.size, shape.phi, jnp.zeros_like(mass)

    def volume(position: Scalar) -> Array:
        return phi * size * jnp.sign(position) * jnp.abs(position / size) ** (1 / phi)

    sides = (problem.walls, size, 1), (problem.inner_walls, problem.inner_position, -1)
    for walls, face, way in sides:
        for wall in walls:
            layer = way * (volume(face + way * wall.thickness) - volume(face))
            # A layer's mass is among that of the materials.
            mass += wall.density * layer if isinstance(wall, Wall) else 0
            solid, face = solid + layer, face + way * wall.thickness
    return Contents(heat, mass, shape.volume_per_area + solid, solid)
