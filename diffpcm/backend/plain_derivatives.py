"""This module lets a bare `jax.grad` or `jax.jvp` of a `Program` run as plain calls do.

By itself JAX would compile the whole function twice, forwards and backwards, with all the set-up
that a plain call leaves to NumPy. Here the value, the Jacobian's product with a tangent, and the
product with a cotangent are each a `Program`, so only their marches are compiled.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, PyTree

from diffpcm.backend.linear_map import linear_map
from diffpcm.backend.optional import has_internals
from diffpcm.backend.programs import Program, is_plain
from diffpcm.backend.sharding import with_usual_rules
from diffpcm.core.progress import stage
from diffpcm.core.tracing import Tree, is_traced, without_derivatives

# For each leaf of a pytree, whether it has a derivative.
Mask = tuple[bool, ...]
Options = tuple[tuple[str, Hashable], ...]


def is_plain_but_for_derivatives(arguments: PyTree[Array]) -> bool:
    """Tell whether a call is outside `jit` and `vmap`."""
    return is_plain(without_derivatives(arguments))


class WithPlainDerivatives(Generic[Tree]):
    """This is a `Program` whose derivatives are programs too."""

    def __init__(self, program: Program[Tree]) -> None:
        self.program, self.function = program, program.function
        name = self.function.__module__, self.function.__qualname__
        static = "moving", "moved", "options"
        self._find_moving = Program(self._moved_outputs, static, closure=name)
        self._push = Program(self._pushed, static, closure=name)
        self._pull = Program(self._pulled, static, closure=name)

    def __call__(self, *arguments: PyTree[Array], **static: Hashable) -> Tree:
        is_bare = is_traced(arguments) and is_plain_but_for_derivatives(arguments)
        if not (is_bare and has_internals()):
            return self.program(*arguments, **static)
        function = jax.custom_jvp(lambda arguments: self.program(*arguments, **static))
        function.defjvp(functools.partial(self._rule, tuple(static.items())), symbolic_zeros=True)
        return function(arguments)

    @with_usual_rules
    def _rule(
        self, options: Options, primals: tuple[PyTree[Array]], tangents: tuple[PyTree[Array]]
    ) -> tuple[Tree, Tree]:
        (arguments,), changes = primals, jax.tree.leaves(tangents)
        result = self(*arguments, **dict(options))
        outputs = jax.tree.leaves(result)
        moving = _has_tangent(changes)
        # An output that depends on nothing that moves must stay a plain array.
        found = self._find_moving(
            without_derivatives(arguments), moving=moving, moved=(), options=options
        )
        moved = tuple(map(bool, np.asarray(found)))
        known = {"moving": moving, "moved": moved, "options": options}
        slopes = linear_map(
            apply=functools.partial(_shown, self._push, **known),
            transpose=functools.partial(_shown, self._pull, **known),
            plain=functools.partial(self._push.jitted, **known),
            fixed=arguments,
            vector=_chosen(changes, moving),
            like=_chosen(outputs, moved),
        )
        zeros = [zero_from_primal(output, symbolic_zeros=True) for output in outputs]
        return result, jax.tree.unflatten(jax.tree.structure(result), _merged(zeros, slopes, moved))

    def _of_moving(
        self, arguments: PyTree[Array], moving: Mask, options: Options
    ) -> tuple[Callable[[list[Array]], list[Array]], list[Array]]:
        """Give the function from the leaves that move to those of its result, and the former."""
        leaves, structure = jax.tree.flatten(arguments)

        def function(values: list[Array]) -> list[Array]:
            given = jax.tree.unflatten(structure, _merged(leaves, values, moving))
            return jax.tree.leaves(self.function(*given, **dict(options)))

        return function, _chosen(leaves, moving)

    def _moved_outputs(
        self, arguments: PyTree[Array], *, moving: Mask, moved: Mask, options: Options
    ) -> Array:
        function, values = self._of_moving(arguments, moving, options)
        found: list[bool] = []

        def rule(primals: tuple[list[Array], ...], tangents: tuple[list[Array], ...]) -> object:
            found.extend(_has_tangent(tangents[0]))
            return (), ()

        probe = jax.custom_jvp(lambda outputs, values: ())
        probe.defjvp(rule, symbolic_zeros=True)  # type: ignore[arg-type]
        jax.jvp(lambda values: probe(function(values), values), (values,), (values,))
        return jnp.array(found)

    def _pushed(
        self,
        arguments: PyTree[Array],
        changes: list[Array],
        *,
        moving: Mask,
        moved: Mask,
        options: Options,
    ) -> list[Array]:
        function, values = self._of_moving(arguments, moving, options)
        return jax.jvp(lambda values: _chosen(function(values), moved), (values,), (changes,))[1]

    def _pulled(
        self,
        arguments: PyTree[Array],
        seeds: list[Array | None],
        *,
        moving: Mask,
        moved: Mask,
        options: Options,
    ) -> list[Array]:
        function, values = self._of_moving(arguments, moving, options)
        used = tuple(seed is not None for seed in seeds)
        _, pull = jax.vjp(lambda values: _chosen(_chosen(function(values), moved), used), values)
        return pull(_chosen(seeds, used))[0]


def _shown(program: Program[Tree], *arguments: PyTree[Array], **static: Hashable) -> Tree:
    with stage("Finding the derivatives"):
        return program(*arguments, **static)


def _has_tangent(changes: Sequence[Array]) -> Mask:
    return tuple(
        not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
        for change in changes
    )


def _chosen(values: Sequence[Tree], mask: Mask) -> list[Tree]:
    return [value for value, is_chosen in zip(values, mask, strict=True) if is_chosen]


def _merged(values: Sequence[Tree], chosen: Sequence[Tree], mask: Mask) -> list[Tree]:
    others = iter(chosen)
    pairs = zip(values, mask, strict=True)
    return [next(others) if is_chosen else value for value, is_chosen in pairs]
