"""This module lets the solver take arrays that are spread over devices, in each of the ways that
JAX offers.
"""

import functools
import math
from collections.abc import Callable
from typing import ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import Array, PyTree

from diffpcm.core.tracing import Tree

Arguments = ParamSpec("Arguments")


def _mesh_of(tree: PyTree[Array]) -> AbstractMesh | None:
    # Ruling out NumPy's arrays first is much the quicker test.
    leaves = (leaf for leaf in jax.tree.leaves(tree) if type(leaf) not in (np.ndarray, float))
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in arrays)
    return next((mesh for mesh in meshes if not mesh.empty), None)


def is_on_a_mesh(tree: PyTree[Array]) -> bool:
    return _mesh_of(tree) is not None or not jax.sharding.get_abstract_mesh().empty


def varying_axes(tree: PyTree[Array]) -> list[frozenset[str]]:
    """For each leaf, find the axes of a `shard_map` along which it differs between devices."""
    return [jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)]


def varying(tree: Tree) -> Tree:
    """Under `shard_map`, let all leaves differ between devices if one does, as a loop needs."""
    mesh = _mesh_of(tree)
    if mesh is None or not mesh.manual_axes:
        return tree
    every = frozenset().union(*varying_axes(tree))
    return jax.tree.map(
        lambda leaf: lax.pcast(leaf, tuple(every - varying_axes(leaf)[0]), to="varying"), tree
    )


def with_usual_rules(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """Broadcast as NumPy does, whatever the caller has set for their own code."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Tree:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments, **options)

    return call


@with_usual_rules
def on_any_mesh(function: Callable[..., Tree], *arguments: PyTree[Array], **options: bool) -> Tree:
    """Call a compiled function, which need then know nothing of how its arrays are spread."""
    mesh, run = _mesh_of(arguments), functools.partial(function, **options)
    if mesh is None or not mesh.explicit_axes:
        return run(*varying(arguments))
    # Explicit shardings would have to be spelt out at every gather and every loop.
    with jax.sharding.use_abstract_mesh(mesh):
        inside = jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=PartitionSpec())
        return inside(*arguments)


def all_on_the_mesh(tree: Tree) -> Tree:
    """Put every traced number on the mesh.

    Under an explicit mesh, a traced number that lacks it could not be sent a derivative.
    """
    mesh = _mesh_of(tree)
    if mesh is None or not mesh.explicit_axes:
        return tree
    anchor = next(leaf for leaf in jax.tree.leaves(tree) if _mesh_of(leaf) is not None)

    def placed(leaf: Array) -> Array:
        if not isinstance(leaf, jax.core.Tracer) or _mesh_of(leaf) is not None:
            return leaf
        return jnp.where(jnp.all(anchor == anchor), leaf, leaf)

    return jax.tree.map(placed, tree)


def is_spread(tree: PyTree[Array]) -> bool:
    """Tell whether XLA would have to partition the work on these arrays by itself."""
    mesh = _mesh_of(tree)
    return mesh is not None and bool(mesh.auto_axes)


def _can_divide(mesh: AbstractMesh) -> bool:
    """Tell whether rows can be divided among the mesh's devices.

    A `vmap` over an explicit axis of the mesh keeps that axis to itself.
    """
    nothing = PartitionSpec()
    try:
        axes = set(mesh.auto_axes)
        jax.eval_shape(
            jax.shard_map(
                lambda: (), in_specs=nothing, out_specs=nothing, mesh=mesh, axis_names=axes
            )
        )
    except ValueError:
        return False
    return True


def on_each_device(
    function: Callable[[list[Array]], Tree], leaves: list[Array], has_rows: list[bool]
) -> Tree:
    """Run a function on each device.

    Each device takes its own rows, or all if they do not divide evenly.

    XLA cannot partition a fused kernel by itself. The results have rows if any leaf has.
    """
    mesh = _mesh_of(leaves)
    if mesh is None or not mesh.auto_axes or not _can_divide(mesh):
        return function(leaves)
    devices = math.prod(mesh.shape[axis] for axis in mesh.auto_axes)
    divides = any(has_rows) and len(leaves[has_rows.index(True)]) % devices == 0
    rows = PartitionSpec(mesh.auto_axes) if divides else PartitionSpec()
    specs = [rows if has_row else PartitionSpec() for has_row in has_rows]
    return jax.shard_map(
        function,
        mesh=mesh,
        in_specs=(specs,),
        out_specs=rows,
        axis_names=set(mesh.auto_axes),
        check_vma=False,
    )(leaves)
