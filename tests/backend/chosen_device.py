"""Run by test_devices.py with two simulated devices, which must be asked for before JAX starts."""

import jax
import jax.numpy as jnp
import numpy as np
from reference import SPHERE

import diffpcm as pcm
from diffpcm.backend.devices import thread_pool
from diffpcm.design import workers

PLANK, second = pcm.analytic.Plank(), jax.devices()[1]
used, evaluate = set(), workers.evaluate_rows


def watched(*arguments, **options):
    found = evaluate(*arguments, **options)
    used.update(*(leaf.devices() for leaf in jax.tree.leaves(found)))
    return found


workers.evaluate_rows = watched
with jax.default_device(second):
    pcm.sweep(SPHERE, {"surface.h": np.linspace(50, 500, 32)}, PLANK, chunk_size=8)
    with thread_pool(2) as pool:
        used.update(*pool.map(lambda count: jnp.ones(count).devices(), range(1, 5)))
assert used == {second}, used

placed = jax.device_put(SPHERE, second)
assert pcm.phase_change_time(placed).devices() == {second}
assert pcm.simulate(placed, [500.0], model=pcm.Enthalpy(24, 64)).temperature.devices() == {second}
assert jax.grad(pcm.phase_change_time)(placed, PLANK).surface.h.devices() == {second}
