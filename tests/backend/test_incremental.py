"""A plain call that follows another repeats only what has changed, and never a stale number."""

import gc
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from diffpcm.backend.programs import Program


def mixed(a, b, c):
    table = jnp.cumsum(jnp.exp(a)).at[0].set(c)
    return table, lax.cond(c > 0, lambda: table * b, lambda: -b), jnp.zeros(3).at[1].add(b.sum())


def expected(a, b, c):
    table = np.r_[c, np.cumsum(np.exp(a))[1:]]
    return table, table * b if c > 0 else -b, [0, b.sum(), 0]


MIXED = Program(mixed)


@given(st.lists(st.tuples(st.integers(0, 2), st.sampled_from([-1.0, 0.0, 0.5, 2.0])), min_size=2))
def test_any_sequence_of_changes_gives_fresh_results(changes):
    """The arguments are changed in place, and earlier results must stay as they were."""
    arguments, results = [np.ones(3), np.ones(3), np.ones(())], []
    for index, value in changes:
        arguments[index].flat[0] = value
        results.append((MIXED(*arguments), expected(*map(np.copy, arguments))))
    for found, right in results:
        np.testing.assert_allclose(found, right, rtol=1e-12)


def test_threads_do_not_share_their_numbers():
    def check(seed):
        arguments = np.ones(3), np.full(3, float(seed)), np.float64(seed % 3 - 1)
        np.testing.assert_allclose(MIXED(*arguments), expected(*arguments), rtol=1e-12)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(check, range(400)))


def test_planning_leaves_the_garbage_collector_as_it_was():
    def fails(x):
        assert not gc.isenabled()
        raise ValueError

    with pytest.raises(ValueError):
        Program(fails)(1.0)
    assert gc.isenabled()
