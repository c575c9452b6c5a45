"""This module moves a restart between the mesh, on which it is kept, and the grid of a march.

The grid may be padded, and may be one half of a symmetric body. What is kept is neither.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffpcm.core.errors import InputError
from diffpcm.core.tracing import Flag
from diffpcm.solver.meshes.mesh import Mesh, Padding
from diffpcm.solver.meshes.padding import lengthened
from diffpcm.solver.system.restart import Restart
from diffpcm.solver.system.system import System

OTHER_NODES = "The state does not fit the grid of this problem. Make it from this problem."
# Nodes may differ by this share of their axis, as they do between float32 and float64.
SAME_PLACE = 1e-4


def _on_nodes(function: Callable[[Array], Array], restart: Restart) -> Restart:
    enthalpy, held, zone, solids = jax.tree.map(function, restart[:4])
    return restart._replace(enthalpy=enthalpy, held=held, zone=zone, solids=solids)


def onto_grid(restart: Restart, system: System, padding: Padding, slices: int = 0) -> Restart:
    """Pad a restart for a system. A store has so many real `slices`."""
    tail = (slices,) if slices else ()
    _check_parts(restart, system, (math.prod(padding.mesh_shape), *tail))
    pad = jax.vmap(padding.pad, 1, 1) if slices else padding.pad
    restart = _on_nodes(pad, restart)
    if spare := (system.mass.shape[-1] - slices if slices else 0):
        return jax.tree.map(lambda values: lengthened(values, spare, values.ndim - 1), restart)
    return restart


def _check_parts(restart: Restart, system: System, shape: tuple[int, ...]) -> None:
    needed = (
        any(alone.material.hysteresis is not None for alone in system.each),
        system.has_fronts,
        system.embedded is not None,
        system.trigger is not None,
        len(system.terms),
    )
    parts = restart.held, restart.zone, restart.solids, restart.supercooled
    given = (*(part is not None for part in parts), len(restart.states))
    shapes = {values.shape for values in jax.tree.leaves(restart[:4])}
    others = {values.shape for values in jax.tree.leaves(restart[4:])}
    if given != needed or shapes != {shape} or not others <= {shape[1:]}:
        raise InputError(OTHER_NODES)


def off_grid(restart: Restart, mesh: Mesh, slices: int, grid_shape: tuple[int, ...]) -> Restart:
    """Drop the padding of a restart, and add the other half of a symmetric body."""
    if slices:
        restart = jax.tree.map(lambda values: values[..., :slices], restart)

    def whole(values: Array) -> Array:
        tail = values.shape[1:]
        values = values.reshape(*grid_shape, *tail)[tuple(map(slice, mesh.shape))]
        for axis in mesh.halved:
            image = jnp.flip(jax.lax.slice_in_dim(values, 1, None, axis=axis), axis)
            values = jnp.concatenate([image, values], axis)
        return values.reshape(-1, *tail)

    return _on_nodes(whole, restart)


def lines_of(mesh: Mesh) -> tuple[Array, ...]:
    """Give the positions of a restart's nodes along each axis."""
    return tuple(
        jnp.append(2 * line[0] - line[:0:-1], line) if axis in mesh.halved else line
        for axis, line in enumerate(jax.lax.stop_gradient(mesh.lines))
    )


def has_the_nodes(mesh: Mesh, lines: tuple[Array, ...]) -> Flag:
    own = lines_of(mesh)
    if [line.shape for line in own] != [line.shape for line in lines]:
        raise InputError(OTHER_NODES)
    pairs = zip(own, lines, strict=True)
    return jnp.stack([jnp.abs(a - b).max() <= SAME_PLACE * (a[-1] - a[0]) for a, b in pairs]).all()
