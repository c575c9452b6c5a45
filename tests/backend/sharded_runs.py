"""Run by test_devices.py with four simulated devices, which must be asked for before JAX starts."""

import jax
import numpy as np
from common import TINY
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from reference import SPHERE

import diffpcm as pcm

jax.config.update("jax_enable_x64", True)
ROWS = PartitionSpec("x")


def results(h):
    def time_at(h):
        return pcm.phase_change_time(pcm.with_parameters(SPHERE, {"surface.h": h}), TINY)

    problem, (time, slope) = (
        pcm.with_parameters(SPHERE, {"surface.h": h}),
        jax.value_and_grad(time_at)(h),
    )
    history = pcm.simulate(problem, [500.0], 0.0, TINY).stored_heat[0]
    return time, slope, history, pcm.solve(problem, pcm.analytic.Refined()).time


h, rows = np.linspace(100, 200, 8), jax.jit(jax.vmap(results))
with jax.numpy_rank_promotion("raise"):
    expected = rows(h)
automatic, explicit = Mesh(np.array(jax.devices()), ("x",)), jax.make_mesh((4,), ("x",))
mapped = jax.jit(jax.shard_map(jax.vmap(results), mesh=automatic, in_specs=ROWS, out_specs=ROWS))
for function, mesh in [(rows, automatic), (rows, explicit), (mapped, automatic)]:
    found = function(jax.device_put(h, NamedSharding(mesh, ROWS)))
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    print(len(found[0].sharding.device_set), flush=True)
with jax.set_mesh(explicit):
    whole = jax.grad(lambda problem: pcm.phase_change_time(problem, TINY))
    slopes = jax.jit(jax.vmap(lambda h: whole(pcm.with_parameters(SPHERE, {"surface.h": h}))))
    np.testing.assert_allclose(slopes(jax.device_put(h, ROWS)).surface.h, expected[1], rtol=1e-9)
