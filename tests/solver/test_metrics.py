"""Metrics of a history, against exact lumps, dense samples and differences."""

import jax
import numpy as np
import pytest
from common import MEDIUM
from features import bed
from reference_designs import limits_and_metrics, plain_brick, pulsed_sink, slopes_and_differences

import diffpcm as pcm

# This slab conducts so well that it is a lump, whose time constant is 400 s.
LUMP = pcm.Material(solid=pcm.Phase(2e4, 1000.0, 2000.0))
PHASES = np.linspace(0, 2 * np.pi, 720, endpoint=False)


def swinging(period, mean=300.0):
    air = pcm.TimeSeries(period * PHASES / 2 / np.pi, mean + 10 * np.sin(PHASES), period=period)
    return pcm.Problem(LUMP, pcm.Shape.slab(0.01), pcm.Convection(50.0, air), mean)


def test_the_cycle_of_a_lump():
    rng = np.random.default_rng(0)
    for period, share in zip(rng.uniform(500, 20000, 4), rng.uniform(-0.9, 0.9, 4), strict=True):
        swing = 10 / np.hypot(1, 2 * np.pi * 400 / period)
        limit, above = 300 + share * swing, period * np.arccos(share) / np.pi
        metrics = ["peak_temperature", "lowest_temperature", "heat_in", pcm.HeatOut("outer")]
        metrics += [pcm.TimeAbove(limit), pcm.TimeBelow(limit, position=0.0)]
        found = pcm.measure(swinging(period), metrics, period=period)
        # The slab has two faces, and 20 kJ/(m² K) behind each.
        exact = [swing, -swing, 8e4 * swing, 8e4 * swing, above, period - above]
        np.testing.assert_allclose(found.value - np.r_[300, 300, 0, 0, 0, 0], exact, rtol=2e-3)
        assert found.resolved and found.status == pcm.Status.OK


def test_a_peak_at_a_corner_needs_no_samples():
    """The peak comes as a pulse ends, and a history finds it only if it is asked for that time."""
    sink = pulsed_sink()
    peak, heat_in, heat_out = pcm.measure(
        sink, ["peak_temperature", pcm.HeatIn("inner"), "heat_out"], end=1500.0
    ).value
    dense = pcm.simulate(sink, np.r_[np.linspace(1259, 1262, 301), 1500])
    assert peak == pytest.approx(dense.hottest["inner_walls.0"].max(), abs=0.03)
    assert heat_in == pytest.approx(3 * 60 * 8000, rel=1e-4)
    assert heat_in - heat_out == pytest.approx(dense.stored_heat[-1], rel=2e-3)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("name", [name for name in limits_and_metrics() if name != "a brick"])
def test_slopes_meet_differences(name):
    """A slope counts against its own size, or against a tenth of the metric's largest."""
    slopes, differences, sizes = slopes_and_differences(name)
    np.testing.assert_array_less(np.abs(slopes - differences), 0.02 * sizes)


@pytest.mark.slow
def test_a_batch_of_gradients_in_float32_and_a_bad_row():
    def peak(h):
        lump = pcm.with_parameters(swinging(3000.0), {"surface.h": h})
        return pcm.measure(lump, "peak_temperature", MEDIUM, end=90_000.0).value - 300

    hs = np.array([-1.0, 200.0, 800.0], np.float32)
    with jax.enable_x64(False):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(peak)))(hs)
    lag = 2 * np.pi * 2e4 / hs[1:] / 3000
    assert np.isnan(values[0]) and np.isnan(slopes[0])
    np.testing.assert_allclose(values[1:], 10 / np.hypot(1, lag), rtol=2e-3)
    assert slopes[1] == pytest.approx(10 * lag[0] ** 2 / 200 / np.hypot(1, lag[0]) ** 3, rel=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffpcm.RangeWarning", "ignore::diffpcm.ResolutionWarning")
def test_heats_are_joules_of_a_whole_body_or_store_and_go_on_from_a_state():
    grid, brick = pcm.Enthalpy(8, 96), plain_brick()
    history = pcm.simulate(brick, [3000.0], model=grid)
    heats = pcm.measure(brick, ["heat_in", pcm.HeatIn("top")], grid, end=3000.0).value
    lost = np.r_[history.heat_lost, history.face_heat["top"]] * history.area
    np.testing.assert_allclose(heats, -lost, rtol=0.01)
    later = pcm.measure(brick, "heat_in", end=6000.0, start=history.state).value
    whole = pcm.measure(brick, "heat_in", grid, end=6000.0).value
    assert heats[0] + later == pytest.approx(whole, rel=0.01)
    store = pcm.simulate(bed(), [3000.0], model=grid)
    taken = pcm.measure(bed(), "heat_in", grid, end=3000.0).value
    assert taken == pytest.approx(store.stored_heat[0] * store.area, rel=0.005)


@pytest.mark.parametrize(
    ("metric", "span", "message"),
    [
        ("peak", {"end": 1.0}, "peak_temperature, lowest_temperature, heat_in, heat_out, time_a"),
        ("time_above", {"end": 1.0}, "needs its limit"),
        ("heat_in", {}, "one of end and period"),
        ("heat_in", {"end": 1.0, "period": 600.0}, "one of end and period"),
        ("heat_in", {"end": 0.0}, "after the start"),
        ("heat_in", {"end": [1.0, 2.0]}, "one number"),
        ("heat_in", {"period": 700.0}, "whole multiple"),
        ([], {"end": 1.0}, "at least one"),
        (pcm.HeatIn("top"), {"end": 1.0}, "faces inner, outer"),
        (pcm.PeakTemperature(of="walls.0"), {"end": 1.0}, "material, inner_walls.0"),
        (pcm.PeakTemperature(position=1.0), {"end": 1.0}, "within the body"),
    ],
)
def test_bad_requests_are_refused(metric, span, message):
    with pytest.raises(pcm.InputError, match=message):
        pcm.measure(pulsed_sink(), metric, **span)
