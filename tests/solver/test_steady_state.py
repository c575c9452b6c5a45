"""Steady states meet exact ones, and settled cycles meet the reference and plain repetition."""

import dataclasses

import jax
import numpy as np
import pytest
from common import BODY, COARSE, FINE, MEDIUM
from hypothesis import given
from hypothesis import strategies as st
from reference_cycles import CYCLES
from reference_states import (
    LOOPED,
    METAL,
    WAX,
    bed,
    periods_repeated,
    periods_searched,
    repeating,
    settled,
    slow_wall,
)

import diffpcm as pcm

SOLID = pcm.Material(solid=pcm.Phase(2.5, 1000.0, 2500.0))
CELL = pcm.Problem(
    SOLID, pcm.Shape.cylinder(0.009), pcm.Convection(100.0, 295.0), 290.0, heat_source=1.5e6
)
RADII = np.array([0, 0.005, 0.009])


def at_rest(problem, positions=0.0, model=None):
    return pcm.simulate(problem, 0.0, positions, start=pcm.steady_state(problem, model=model))


@given(st.floats(1, 4), st.floats(-1, 2), st.floats(3, 6))
def test_a_cylinder_with_a_source(log_h, log_k, log_source):
    h, k, source = 10**log_h, 10**log_k, 10**log_source
    values = {"surface.h": h, "material.solid.conductivity": k, "heat_source": source}
    found = at_rest(pcm.with_parameters(CELL, values), RADII)
    rise = source * (0.009 / (2 * h) + (0.009**2 - RADII**2) / (4 * k))
    assert found.temperature[0] - 295 == pytest.approx(rise, abs=1e-4 * rise[0])
    assert found.surface_flux == pytest.approx(source * 0.009 / 2, rel=1e-6)


@pytest.mark.slow
def test_a_front_that_stands_between_two_faces_and_its_slope():
    def fraction(hot):
        faces = {"inner_surface": pcm.FixedTemperature(290.0)}
        wall = pcm.Problem(WAX, pcm.Shape.slab(0.02), pcm.FixedTemperature(hot), 290.0, **faces)
        return at_rest(wall).liquid_fraction[0]

    # Each phase is as thick as its share of the Kirchhoff potential, 0.2 × 10 K against 0.3 × 10 K.
    value, slope = jax.value_and_grad(fraction)(310.0)
    assert value == pytest.approx(0.4, abs=1e-4)
    assert slope == pytest.approx(0.024, rel=0.01)


@pytest.mark.slow
def test_an_insulated_body_keeps_its_heat():
    plate = pcm.Insert(((0.0, 0.03), (0.016, 0.02)), METAL, initial_temperature=340.0)
    body = pcm.Problem(WAX, pcm.Block((0.03, 0.02), inserts=[plate]), pcm.Insulated(), 290.0)
    melted = (0.004 * 7800 * 500 * 40 / (0.016 * 880) - 2000 * 10) / 1.8e5
    assert at_rest(body, model=BODY).liquid_fraction[0] == pytest.approx(melted, abs=1e-4)


def test_where_there_is_no_steady_state():
    with pytest.raises(pcm.SolveError, match="no steady state.*way out"):
        pcm.steady_state(pcm.with_parameters(CELL, {"surface.h": 0.0}))
    day = pcm.TimeSeries([0, 43_200], [290.0, 300.0], period=86_400)
    daily = pcm.with_parameters(CELL, {"surface.ambient": day})
    with pytest.raises(pcm.InputError, match="surface.ambient varies in time"):
        pcm.steady_state(daily)
    with pytest.raises(pcm.InputError, match="whole multiple of surface.ambient.period"):
        pcm.steady_state(daily, 100_000.0)
    with pytest.raises(pcm.InputError, match="period is 0"):
        pcm.steady_state(daily, 0.0)
    with pytest.raises(pcm.InputError, match="model="):
        pcm.steady_state(CELL, COARSE)


@pytest.mark.slow
def test_a_body_that_gains_heat_in_every_period_has_no_cycle():
    pulses = pcm.TimeSeries([0, 10], [0.0, 1e4], period=20)
    heated = pcm.with_parameters(CELL, {"surface.h": 0.0, "heat_source": pulses})
    with pytest.raises(pcm.SolveError, match="No cycle that repeats"):
        pcm.steady_state(heated, 20.0, COARSE)
    state = jax.jit(lambda problem: pcm.steady_state(problem, 20.0, COARSE))(heated)
    assert state.status == pcm.Status.NEVER_FINISHES
    with pytest.raises(pcm.InputError, match="failed solve"):
        pcm.simulate(heated, 20.0, start=state)


@pytest.mark.parametrize("case", CYCLES, ids=lambda case: case["name"])
def test_the_settled_cycles_of_the_reference(case):
    found = settled(np.zeros(2), *repeating(case))
    kelvin = np.sort(np.abs(found.temperature[:, 0] - np.array(case["settled_centre_K"])))
    # One reading of this case falls on a closing front.
    assert kelvin[-1 - (case["name"] == "cycle_3")] < 0.01 * np.ptp(case["ambient_K"])
    assert found.liquid_fraction == pytest.approx(np.array(case["settled_fraction"]), abs=0.002)


@pytest.mark.slow
def test_the_slopes_of_settled_cycles():
    def fraction(changes, problem, times):
        return settled(changes, problem, times).liquid_fraction.mean()

    slopes_of = jax.jit(jax.grad(fraction))
    for problem, times in map(repeating, CYCLES):
        moves = 0.01 * np.eye(2)
        apart = np.array(
            [fraction(d, problem, times) - fraction(-d, problem, times) for d in moves]
        )
        found = slopes_of(np.zeros(2), problem, times)
        assert np.linalg.norm(found - apart / 0.02) < 0.02 * np.linalg.norm(found)


@pytest.mark.slow
def test_the_search_takes_a_third_of_the_periods_of_repetition():
    random = np.random.default_rng(0)
    cases = [slow_wall(random) for _ in range(14)]
    found = np.array(
        [[way(*c, FINE) for way in (periods_searched, periods_repeated)] for c in cases]
    )
    slow = found[found[:, 1] > 30]
    assert len(slow) >= 3 and (slow[:, 0] <= slow[:, 1] / 3).all()


@pytest.mark.slow
@pytest.mark.parametrize("start", [290.0, 310.0])
def test_a_core_that_stays_within_its_hysteresis_settles_as_repetition_does(start):
    day = pcm.TimeSeries([0, 43_200], [293.0, 305.0], period=86_400)
    times = np.arange(1, 25) * 3600.0

    def fraction(h, is_direct):
        wall = pcm.Problem(LOOPED, pcm.Shape.slab(0.08), pcm.Convection(h, day), start)
        state = pcm.steady_state(wall, 86_400.0, MEDIUM) if is_direct else None
        later = times + (0 if is_direct else 600 * 86_400)
        return pcm.simulate(wall, later, model=MEDIUM, start=state).liquid_fraction.mean()

    value, slope = jax.value_and_grad(fraction)(10.0, True)
    low, high = fraction(9.7, False), fraction(10.3, False)
    assert value == pytest.approx((low + high) / 2, abs=0.001)
    assert slope == pytest.approx((high - low) / 0.6, rel=0.05)


@pytest.mark.slow
def test_pulses_far_shorter_than_the_body_can_follow():
    """Over 10,000 periods would be needed. The mean of a linear cycle is the steady state."""
    pulse = pcm.TimeSeries([0, 1e-3, 0.025, 0.026], [0, 6e6, 6e6, 0], period=0.1)
    pulsed = pcm.with_parameters(CELL, {"heat_source": pulse})
    times = np.linspace(0, 0.1, 51)[1:]
    found = pcm.simulate(pulsed, times, RADII, start=pcm.steady_state(pulsed, 0.1))
    assert found.temperature.mean(0) == pytest.approx(at_rest(CELL, RADII).temperature[0], abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffpcm.ResolutionWarning")
def test_a_store_whose_flow_reverses_repeats_its_cycle():
    hour, grid = [0, 1790, 1800, 3590.0], pcm.Enthalpy(12, 96)
    flow = pcm.TimeSeries(hour, [0.01, 0.01, -0.01, -0.01], period=3600)
    store = bed(mass_flow=flow, inlet=pcm.TimeSeries(hour, [315, 315, 285, 285.0], period=3600))
    times = np.arange(1, 12) * 300.0 - 50
    found = pcm.simulate(store, times, start=pcm.steady_state(store, 3600.0, grid))
    late = pcm.simulate(store, 25 * 3600 + times, start=pcm.initial_state(store, grid))
    assert found.outlet == pytest.approx(late.outlet, abs=0.1)
    assert found.liquid_fraction == pytest.approx(late.liquid_fraction, abs=0.002)


@given(st.floats(-3, 3), st.floats(0.3, 1.0), st.floats(1.2, 4.5))
def test_a_series_with_a_period_equals_one_that_is_written_out(start, last, periods):
    times, values = 600 * (start + np.array([0, 0.1, 0.2, last])), np.array([290, 330, 300, 290.0])
    once = pcm.TimeSeries(times, values, period=600)
    every = (times[: 3 if last > 0.999 else 4] + 600 * np.arange(-5, 10)[:, None]).ravel()
    out = pcm.TimeSeries(every, np.resize(values[: len(every) // 15], len(every)))
    asked = np.linspace(0, 600 * periods, 9)
    assert once(asked) == pytest.approx(out(asked), abs=0.1)
    found, expected = (
        pcm.simulate(pcm.with_parameters(CELL, {"surface.ambient": one}), asked, RADII, FINE)
        for one in (once, out)
    )
    assert found.temperature == pytest.approx(expected.temperature, abs=0.05)


@pytest.mark.slow
def test_a_sawtooth_brings_its_exact_heat_and_has_a_slope_by_its_period():
    def heat(period):
        saw = pcm.TimeSeries(period * np.array([0, 1.0]), [0.0, 1e3], period=period)
        heated = dataclasses.replace(CELL, surface=pcm.HeatFlux(saw), heat_source=None)
        return pcm.simulate(heated, 1050.0, model=MEDIUM).stored_heat[0]

    # Ten whole teeth, and the first 1050 − 10 × period seconds of the next.
    value, slope = jax.value_and_grad(heat)(100.0)
    assert value == pytest.approx(10 * 5e4 + 500 * 50**2 / 100, rel=1e-3)
    assert slope == pytest.approx(10 * 500 - 10 * 500 - 500 * 50**2 / 100**2, abs=25)


def test_a_period_must_cover_its_series():
    with pytest.raises(pcm.InputError, match="period is 100.*cover the times"):
        pcm.TimeSeries([0, 200], [290.0, 300.0], period=100)


@pytest.mark.slow
def test_a_goal_in_surroundings_that_repeat():
    pulses = pcm.TimeSeries([0, 1, 2], [0.0, 3e6, 0.0], period=2)
    pulsed, until = pcm.with_parameters(CELL, {"heat_source": pulses}), pcm.PointTemperature(360, 0)
    expected = pcm.solve(CELL, until=until).time
    assert pcm.solve(pulsed, until=until).time == pytest.approx(expected, abs=2)
    with pytest.raises(pcm.SolveError, match="may never be met"):
        pcm.solve(pulsed, pcm.Enthalpy(max_steps=50_000), until=pcm.PointTemperature(400, 0))
