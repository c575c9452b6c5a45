"""In float32, which is JAX's default, a result is right or else it is flagged."""

import dataclasses

import jax
import numpy as np
import pytest
from common import COARSE, traced
from reference_cycles import CYCLES, cycling, mean_fraction

import diffpcm as pcm

DAY = 86_400


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


def after_a_pulse(start, length, ramp):
    """An insulated cell gets 25 MJ/m³, which warms it by 10 K."""
    times = [0, start, start + ramp, start + length, start + length + ramp]
    pulse = pcm.TimeSeries(times, np.array([0, 0, 1, 1, 0]) * 2.5e7 / length)
    solid = pcm.Material(solid=pcm.Phase(2.5, 1000, 2500))
    cell = pcm.Problem(solid, pcm.Shape.cylinder(0.009), pcm.Insulated(), 295.0, heat_source=pulse)
    return pcm.simulate(cell, [start / 2, 2 * start + 100], 0.0, pcm.Enthalpy(24, 128, 2000))


@pytest.mark.parametrize("pulse", [(30 * DAY, 60.0, 1.0), (DAY, 1.0, 1 / 64)])
def test_a_late_pulse_gives_its_heat(pulse):
    found = after_a_pulse(*pulse)
    np.testing.assert_allclose(found.temperature[:, 0], [295, 305], atol=0.01)
    assert found.resolved


def test_a_pulse_that_the_clock_cannot_hold_is_flagged():
    with pytest.warns(pcm.ResolutionWarning, match="float64"):
        assert not after_a_pulse(30 * DAY, 4.1, 1.0).resolved


@pytest.mark.slow
def test_a_metal_melts_behind_insulation_as_one_lump():
    """Its Biot number is 1e-5. Float64 gives 610,379 s, and its latent heat alone 604,000 s."""
    metal = dataclasses.replace(pcm.material("aluminium"), convection_factor=1.0)
    foam, oven = pcm.Wall(0.067, 0.008, 1400, 35), pcm.FixedTemperature(940.15)
    # Rounding falls differently from each start.
    for start in np.linspace(932.35, 932.4, 20):
        rod = pcm.Problem(metal, pcm.Shape.cylinder(0.005), oven, start, walls=[foam])
        assert pcm.phase_change_time(rod, COARSE) == pytest.approx(610_379, rel=0.01)


@pytest.mark.slow
def test_a_front_closes_daily_for_a_month():
    """By the end, the steps that it asks for are shorter than the rounding of the clock."""
    case = CYCLES[0]
    value, slopes = traced(jax.value_and_grad(mean_fraction))(np.zeros(2), *cycling(case))
    assert value == pytest.approx(case["mean_fraction"], abs=0.002)
    np.testing.assert_allclose(slopes, [case["by_melting_point"], case["by_ln_h"]], rtol=0.03)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_series_of_millions_of_rows_does_not_drift():
    """A month of one reading a second. In each whole day, the source takes what it gives."""
    times = np.arange(30.0 * DAY + 1)
    source = pcm.TimeSeries(times, 1000 * np.cos(2 * np.pi * times / DAY))
    solid = pcm.Material(solid=pcm.Phase(2.5, 1000, 2500))
    cell = pcm.Problem(solid, pcm.Shape.slab(0.01), pcm.Insulated(), 295.0, heat_source=source)
    found = pcm.simulate(cell, [29.25 * DAY, 30 * DAY], 0.0, pcm.Enthalpy(8, 256))
    swing = 1000 * DAY / (2 * np.pi) / 2.5e6
    np.testing.assert_allclose(found.temperature[:, 0], [295 + swing, 295], atol=0.02)
