"""The core of the library runs as its users run it: in float32, and with JAX's own compiler.

`make test-as-users` runs this file in a process of its own, without conftest.py.
"""

import dataclasses
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from reference import DATA, SPHERE, central_difference, reference_table, time_at
from reference_bodies import CASES as BODIES
from reference_bodies import problem_of as body_of
from reference_stores import CASES as STORES
from reference_stores import problem_of as store_of
from reference_stores import times_of

import diffpcm as pcm

# The library's water has a viscosity, and so takes a longer way than the reference's.
BALL = dataclasses.replace(SPHERE, material=pcm.material("water"))
DEMO = DATA.parents[1] / "inverse/water_sphere/case.toml"


@pytest.fixture(autouse=True)
def _nothing_is_set():
    changed = ("jax_enable_x64", "jax_disable_most_optimizations", "jax_compilation_cache_dir")
    assert not any(map(jax.config.values.get, changed)), "Run these by `make test-as-users`."


def test_a_plain_solve_and_its_slope():
    time, slope = jax.value_and_grad(lambda h: time_at(SPHERE, {"surface.h": h}))(150.0)
    assert time.dtype == np.float32
    np.testing.assert_allclose([time, pcm.solve(SPHERE).time], 1504.7, rtol=0.002)
    np.testing.assert_allclose(slope * 150 / time, -0.603, atol=0.01)


def test_a_batch_of_times_and_slopes_under_jit():
    problems, times, slopes = reference_table()
    with jax.enable_x64(True):
        found, gradient = jax.jit(jax.vmap(jax.value_and_grad(pcm.phase_change_time)))(problems)
        np.testing.assert_allclose(found, times, rtol=0.0015)
        by_h = gradient.surface.h * problems.surface.h / found
    np.testing.assert_allclose(by_h, slopes, atol=0.01)


def test_a_history_of_the_librarys_water_under_jit():
    found = jax.jit(pcm.simulate)(BALL, np.array([600.0, 9000.0]))
    water = BALL.material
    heat = 15 * water.liquid.specific_heat + water.latent_heat + 20 * water.solid.specific_heat
    assert found.resolved
    np.testing.assert_allclose(
        found.stored_heat[1], -heat * water.liquid.density * 0.02 / 3, rtol=1e-4
    )


def test_the_slope_of_a_history_under_a_series_in_both_modes():
    def fraction(h):
        surface = pcm.Convection(h, pcm.TimeSeries([0, 400, 800], [253.15, 263.15, 248.15]))
        problem = dataclasses.replace(SPHERE, surface=surface)
        return pcm.simulate(problem, [900.0], 0.0, pcm.Enthalpy(48, 192)).liquid_fraction[0]

    @jax.jit
    def both_modes(h):
        value, push = jax.linearize(fraction, h)
        return value, push(1.0), jax.linear_transpose(push, h)(1.0)[0]

    true = central_difference(lambda h: both_modes(h)[0], 150.0, 3.0)
    np.testing.assert_allclose(both_modes(150.0)[1:], true, rtol=0.01)


def test_a_body_and_a_store():
    can, bed = BODIES[0], STORES[0]
    np.testing.assert_allclose(pcm.phase_change_time(body_of(can)), can["time_s"], rtol=0.01)
    outlet = pcm.simulate(store_of(bed), times_of(bed)).outlet
    np.testing.assert_allclose(outlet, bed["outlet_K"], atol=0.1)


def test_a_sweep():
    found = pcm.sweep(SPHERE, {"surface.h": np.linspace(50, 150, 41), "shape.size": [0.02, -1]})
    assert found["status"].values.tolist() == [[0, 2]] * 41
    np.testing.assert_allclose(found["time"][-1, 0], 1504.7, rtol=0.002)


def test_the_demo_gives_the_same_fit_again_from_a_damaged_cache(tmp_path):
    def run():
        line = [sys.executable, "-m", "diffpcm", "fit", DEMO, "--json"]
        variables = os.environ | {"DIFFPCM_CACHE": str(tmp_path)}
        return subprocess.run(line, env=variables, capture_output=True, check=True).stdout

    first = run()
    np.testing.assert_allclose(json.loads(first)["parameters"]["surface.h"]["value"], 150, 0.005)
    next(tmp_path.glob("*.stored")).write_bytes(b"damaged")
    assert run() == first
