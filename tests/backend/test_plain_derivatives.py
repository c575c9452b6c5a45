"""A bare `grad` or `jvp` of a program runs as plain calls, and gives what JAX itself would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from diffpcm.backend.plain_derivatives import WithPlainDerivatives
from diffpcm.backend.programs import Program

pytestmark = pytest.mark.newest
X, RATE = np.array([0.3, -0.7, 1.1]), 0.4


def decay(x, rate, steps):
    end = lax.fori_loop(0, steps, lambda _, value: value - rate * jnp.sin(value) / steps, x)
    return {"end": end, "twice": 2 * rate, "count": jnp.sum(x > 0)}


PLAIN = WithPlainDerivatives(Program(decay, static=["steps"]))
TRANSFORMATIONS = {
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
    "jacrev": jax.jacrev,
    "hessian": jax.hessian,
    "twice in reverse": lambda f: jax.jacrev(jax.grad(f)),
    "grad in vmap": lambda f: lambda x: jax.vmap(jax.grad(f))(jnp.stack([x, 2 * x])),
    "a jitted linearisation": lambda f: lambda x: jax.jit(jax.linearize(f, x)[1])(x),
    "a jitted pull-back": lambda f: lambda x: jax.jit(jax.vjp(f, x)[1])(1.5)[0],
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_derivatives_are_those_of_jax(name):
    def of(function):
        def loss(x):
            found = function(x, RATE * x[0], steps=5)
            return jnp.sum(found["end"] ** 2) + found["twice"]

        return TRANSFORMATIONS[name](loss)(jnp.asarray(X))

    np.testing.assert_allclose(of(PLAIN), of(decay), rtol=1e-12)


def test_a_result_that_does_not_move_stays_a_plain_number():
    def loss(x):
        found = PLAIN(x, RATE, steps=5)
        assert float(found["twice"]) == 2 * RATE and int(found["count"]) == 2
        return found["end"].sum()

    assert np.all(jax.grad(loss)(X) > 0)
