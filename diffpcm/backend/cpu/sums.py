"""This module speeds up the sums over the nodes that JAX writes when it transposes a broadcast.

There is one for every number of a problem that a step reads. XLA would take each in scalar code,
and compute all that leads up to it again. Here they wait until nothing else can be done. Their
terms are then computed together, and added up in vector instructions.
"""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, PyTree

from diffpcm.backend.cpu.passes import FOLD, in_one_pass, total
from diffpcm.core.tracing import Tree

# LLVM does not vectorise a pass that gives many more arrays.
AT_ONCE = 12


def with_quick_sums(function: Callable[..., Tree]) -> Callable[..., Tree]:
    def call(*arguments: PyTree[Array]) -> Tree:
        leaves = jax.tree.leaves(arguments)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        flat = jax.make_jaxpr(lambda leaves: _inlined(traced, leaves))(leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), _with_sums_last(flat, leaves))

    return call


class _Values(dict[Var, Array]):
    """These are the values of a jaxpr's variables, as far as it has been evaluated."""

    def __init__(self, traced: ClosedJaxpr, arguments: list[Array]) -> None:
        variables = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
        super().__init__(zip(variables, [*traced.consts, *arguments], strict=True))

    def read(self, atoms: list[Var | Literal]) -> list[Array]:
        return [atom.val if isinstance(atom, Literal) else self[atom] for atom in atoms]

    def can_evaluate(self, equation: JaxprEqn) -> bool:
        return all(isinstance(atom, Literal) or atom in self for atom in equation.invars)

    def evaluate(self, equation: JaxprEqn) -> None:
        primitive, inputs = equation.primitive, self.read(equation.invars)
        if primitive.name == "jit":
            found: Any = _inlined(equation.params["jaxpr"], inputs)
        else:
            with equation.ctx.manager:
                found = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
        results = found if primitive.multiple_results else [found]
        self.update(zip(equation.outvars, results, strict=True))


def _inlined(traced: ClosedJaxpr, arguments: list[Array]) -> list[Array]:
    values = _Values(traced, arguments)
    for equation in traced.jaxpr.eqns:
        values.evaluate(equation)
    return values.read(traced.jaxpr.outvars)


def _with_sums_last(traced: ClosedJaxpr, arguments: list[Array]) -> list[Array]:
    values, waiting = _Values(traced, arguments), traced.jaxpr.eqns
    while waiting:
        equations, waiting = waiting, []
        sums: dict[object, list[JaxprEqn]] = collections.defaultdict(list)
        for equation in equations:
            if not values.can_evaluate(equation):
                waiting.append(equation)
            elif _is_long_sum(equation):
                sums[equation.invars[0].aval].append(equation)
            else:
                values.evaluate(equation)
        for alike in sums.values():
            for first in range(0, len(alike), AT_ONCE):
                group = alike[first : first + AT_ONCE]
                terms = in_one_pass(values.read([equation.invars[0] for equation in group]))
                for equation, term in zip(group, terms, strict=True):
                    values[equation.outvars[0]] = total.bind(term)
    return values.read(traced.jaxpr.outvars)


def _is_long_sum(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "reduce_sum" or tuple(equation.params["axes"]) != (0,):
        return False
    terms: Any = equation.invars[0].aval
    return terms.shape[0] >= 2 * FOLD and jnp.issubdtype(terms.dtype, jnp.floating)
