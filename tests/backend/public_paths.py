"""Solves, differentiates, fits and sweeps as with a JAX that is newer than diffpcm."""

import sys
import warnings

import jax
import numpy as np
import pytest
from common import COARSE
from reference import SPHERE, central_difference, time_at

import diffpcm as pcm
from diffpcm.backend import optional
from diffpcm.inverse import Experiment, Probe, fit

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", pcm.ResolutionWarning)
optional.KNOWN_RELEASES = ((0, 1), (0, 2))

with pytest.warns(UserWarning, match="has not been tested with JAX"):
    folder = pcm.use_cache()


def time(h):
    return time_at(SPHERE, {"surface.h": h}, COARSE)


assert abs(time(150.0) / 1504.7 - 1) < 0.002
assert list(folder.glob("jax/*"))
slope = central_difference(time, 150.0, 0.5)
np.testing.assert_allclose(jax.jit(jax.grad(time))(150.0), slope, rtol=0.005)

swept = pcm.sweep(SPHERE, {"surface.h": [150.0, 300.0]}, COARSE)
np.testing.assert_allclose(swept["time"], [time(150.0), time(300.0)], rtol=1e-5)

times = np.linspace(0, 600, 100)
solid = pcm.with_parameters(SPHERE, {"material": pcm.Material(solid=SPHERE.material.solid)})


def centre(h):
    return pcm.simulate(
        pcm.with_parameters(solid, {"surface.h": h}), times, 0.0, COARSE
    ).temperature


@jax.jit
def centre_and_slope(h):
    found, pull = jax.vjp(centre, h)
    return found, pull(np.ones(found.shape))[0]


slope = central_difference(lambda h: centre_and_slope(h)[0], 150.0, 0.5).sum()
readings, found = centre_and_slope(150.0)
np.testing.assert_allclose(found, slope, rtol=0.005)

readings = readings[:, 0] + np.random.default_rng(0).normal(0, 0.05, len(times))
found = fit(Experiment(solid, times, [Probe(readings, 0.0)]), {"surface.h": 100}, model=COARSE)
np.testing.assert_allclose(found.parameters["surface.h"].value, 150, rtol=0.005)

quick = tuple(f"diffpcm.backend.{name}" for name in ("cpu", "eager", "linear_primitive"))
assert not [name for name in sys.modules if name.startswith(quick)]
