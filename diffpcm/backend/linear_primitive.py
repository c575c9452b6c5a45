"""This module has the primitive behind `linear_map`, which traces a function only once it is
needed.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from diffpcm.backend.sharding import varying
from diffpcm.core.tracing import Tree

Flat = Callable[[list[Array], list[Array]], list[Array]]


@dataclasses.dataclass(frozen=True, eq=False)
class _Map:
    """These are a linear map and its transpose.

    Each function takes the `count` fixed arrays, and the vector.
    """

    apply: Flat
    transpose: Flat
    plain: Flat
    count: int
    inputs: list[jax.ShapeDtypeStruct]
    outputs: list[jax.ShapeDtypeStruct]


def bound(
    apply: Callable[[PyTree[Array], PyTree[Array]], Tree],
    transpose: Callable[[PyTree[Array], Tree], PyTree[Array]],
    plain: Callable[[PyTree[Array], PyTree[Array]], Tree],
    fixed: PyTree[Array],
    vector: PyTree[Array],
    like: Tree,
) -> Tree:
    """Bind the primitive, with the arguments of `linear_map`."""
    (constants, held), (entries, given) = jax.tree.flatten(fixed), jax.tree.flatten(vector)
    results, returned = jax.tree.flatten(like)

    def flat(function: Callable[..., PyTree[Array]], structure: jax.tree_util.PyTreeDef) -> Flat:
        unflatten = jax.tree.unflatten
        return lambda a, b: jax.tree.leaves(function(unflatten(held, a), unflatten(structure, b)))

    functions = flat(apply, given), flat(transpose, returned), flat(plain, given)
    maps = _Map(*functions, len(constants), _shapes(entries), _shapes(results))
    return jax.tree.unflatten(returned, _bind(maps, constants, entries))


def _shapes(arrays: list[Array]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]


def _bind(maps: _Map, fixed: list[Array], vector: list[Array]) -> list[Array]:
    return _primitive.bind(*varying([*fixed, *vector]), maps=maps)


def evaluate(*operands: Array, maps: _Map) -> list[Array]:
    return maps.apply(list(operands[: maps.count]), list(operands[maps.count :]))


def _abstract(*operands: jax.core.ShapedArray, maps: _Map) -> list[jax.core.ShapedArray]:
    # From an operand, which knows over which devices it varies.
    like = operands[0]
    sharding = like.sharding.update(spec=jax.sharding.PartitionSpec())
    return [
        like.update(shape=out.shape, dtype=out.dtype, weak_type=False, sharding=sharding)
        for out in maps.outputs
    ]


def _transposed(cotangents: list[Array], *operands: Array, maps: _Map) -> list[Array | None]:
    used = [index for index, seed in enumerate(cotangents) if not isinstance(seed, ad.Zero)]

    def kept(values: list[Tree]) -> list[Tree]:
        return [values[index] for index in used]

    def apply(fixed: list[Array], seeds: list[Array]) -> list[Array]:
        given = dict(zip(used, seeds, strict=True))
        return maps.transpose(fixed, list(map(given.get, range(len(cotangents)))))  # type: ignore[arg-type]

    def with_zeros(vector: Sequence[Array | None]) -> list[Array]:
        pairs = zip(vector, maps.inputs, strict=True)
        return [jnp.zeros(like.shape, like.dtype) if x is None else x for x, like in pairs]

    def transpose(fixed: list[Array], vector: list[Array]) -> list[Array]:
        return kept(maps.apply(fixed, with_zeros(vector)))

    def plain(fixed: list[Array], seeds: list[Array]) -> list[Array]:
        zeros = with_zeros([None] * len(maps.inputs))
        return jax.vjp(lambda vector: kept(maps.plain(fixed, vector)), zeros)[1](seeds)[0]

    back = _Map(apply, transpose, plain, maps.count, kept(maps.outputs), maps.inputs)
    found = _bind(back, list(operands[: maps.count]), kept(cotangents))
    pairs = zip(found, operands[maps.count :], strict=True)
    return [None] * maps.count + [x if ad.is_undefined_primal(was) else None for x, was in pairs]


def _differentiated(
    primals: tuple[Array, ...], tangents: tuple[Array, ...], maps: _Map
) -> tuple[list[Array], list[Array]]:
    def plain(*operands: Array) -> list[Array]:
        return maps.plain(list(operands[: maps.count]), list(operands[maps.count :]))

    return jax.jvp(plain, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _batched(
    operands: tuple[Array, ...], axes: tuple[int | None, ...], maps: _Map
) -> tuple[list[Array], list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    vector = [
        jnp.broadcast_to(array, (size, *array.shape))
        if axis is None
        else jnp.moveaxis(array, axis, 0)
        for array, axis in pairs[maps.count :]
    ]

    def wider(shapes: list[jax.ShapeDtypeStruct]) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((size, *shape.shape), shape.dtype) for shape in shapes]

    functions = (maps.apply, maps.transpose, maps.plain)
    apply, transpose, plain = (jax.vmap(f, (list(axes[: maps.count]), 0)) for f in functions)
    mapped = _Map(apply, transpose, plain, maps.count, wider(maps.inputs), wider(maps.outputs))
    return _bind(mapped, list(operands[: maps.count]), vector), [0] * len(maps.outputs)


_primitive = Primitive("linear_map")
_primitive.multiple_results = True
_primitive.def_impl(evaluate)
_primitive.def_abstract_eval(_abstract)
ad.primitive_transposes[_primitive] = _transposed
ad.primitive_jvps[_primitive] = _differentiated
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, mlir.lower_fun(evaluate, multiple_results=True))
