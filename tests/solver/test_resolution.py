"""Thin layers, long series and goals on default settings; and the verdict on a grid."""

import warnings

import jax
import numpy as np
import pytest
from common import FINE, traced
from reference import SPHERE, gradient_table, six_slopes, time_at
from scipy import special

import diffpcm as pcm

K, DAY = 273.15, 86400.0
# Cooled from above, water below 4 °C is stably layered.
STILL_WATER = pcm.with_parameters(pcm.material("water"), {"convection_factor": 1.0})
LAKE = pcm.Problem(STILL_WATER, pcm.Shape.slab(10.0), pcm.FixedTemperature(K - 10), K + 4)
STEEL = pcm.Material(solid=pcm.Phase(30, 600, 7800))
CHIP = pcm.Problem(STEEL, pcm.Shape.slab(0.01), pcm.HeatFlux(1e9), 300.0)


@pytest.mark.parametrize(
    ("model", "limit"),
    [(None, 0.004), pytest.param(FINE, 0.001, marks=pytest.mark.slow)],
)
def test_six_slopes(model, limit):
    problems, times, slopes = gradient_table()
    run = traced(jax.vmap(jax.value_and_grad(lambda p: pcm.phase_change_time(p, model))))
    found, gradient = run(problems)
    np.testing.assert_allclose(found, times, rtol=0.0015)
    np.testing.assert_allclose(six_slopes(problems, found, gradient), slopes, atol=limit)


@pytest.mark.slow
def test_slopes_of_the_flux_and_of_a_temperature_near_the_surface():
    def outputs(h):
        found = pcm.simulate(pcm.with_parameters(SPHERE, {"surface.h": h}), [500.0, 800.0], [0.019])
        return found.surface_flux, found.temperature[:, 0]

    flux, temperature = traced(jax.jacfwd(outputs))(150.0)
    # By central differences on 1500 cells.
    np.testing.assert_allclose(flux, [7.27, 0.34], atol=0.1)
    assert temperature[0] == pytest.approx(-0.052, rel=0.03)


@pytest.mark.parametrize("goal", [pcm.LiquidFraction(0.995), pcm.FrontDepth(0.05)])
def test_thin_ice_takes_neumanns_time(goal):
    assert pcm.phase_change_time(LAKE, until=goal) == pytest.approx(21189, rel=0.005)


def test_thin_layers_at_early_times():
    lake = pcm.simulate(LAKE, [600, 3600])
    np.testing.assert_allclose(10 - lake.front, [8.41e-3, 20.6e-3], rtol=0.005)
    np.testing.assert_allclose(lake.surface_flux, [2639, 1077], rtol=0.005)
    chip = pcm.simulate(CHIP, [1e-5], [0.01], estimate_error=True)
    exact = 2e9 * np.sqrt(1e-5 / (np.pi * 30 * 600 * 7800))
    assert abs(chip.temperature - 300 - exact) < chip.temperature_error < 0.005 * exact


def test_a_limit_on_the_temperature_at_any_point():
    spread = 2 * np.sqrt(30 / (600 * 7800) * 1e-5)
    for depth in (0.0, 1e-5):
        x = depth / spread
        rise = 1e9 / 30 * spread * (np.exp(-(x**2)) / np.sqrt(np.pi) - x * special.erfc(x))
        goal = pcm.PointTemperature(300 + rise, 0.01 - depth)
        assert pcm.phase_change_time(CHIP, until=goal) == pytest.approx(1e-5, rel=0.005)
    with pytest.raises(pcm.InputError, match="until.position.*within the body"):
        pcm.solve(CHIP, until=pcm.PointTemperature(400.0, 0.02))
    with pytest.raises(pcm.InputError, match="thickness"):
        pcm.solve(LAKE, until=pcm.FrontDepth(11.0))


@pytest.mark.slow
def test_a_goal_just_beyond_a_profiles_front():
    start = pcm.Profile([0, 1.8, 1.8001, 2], [K, K, K - 0.005, K - 10], [1, 1, 0, 0])
    pond = pcm.with_parameters(LAKE, {"shape.size": 2.0, "initial_temperature": start})
    goal = pcm.LiquidFraction((1800 - 0.917) / (1800 + 0.2 * 917))
    # The front starts at the speed of the straight profile, and only slows to the quasi-steady one.
    quasi_steady = 917 * (334e3 + 2050 * 5) * (0.201**2 - 0.2**2) / (2 * 2.2 * 10)
    straight = quasi_steady * 334e3 / (334e3 + 2050 * 5)
    assert straight < pcm.phase_change_time(pond, until=goal) < (straight + quasi_steady) / 2


def test_a_short_pulse_in_a_long_log():
    seconds = np.arange(DAY + 1)
    flux = pcm.HeatFlux(pcm.TimeSeries(seconds, np.where(seconds == 43207, 1e5, 0.0)))
    solid = pcm.Material(solid=pcm.Phase(1.0, 1000, 2000))
    found = pcm.simulate(
        pcm.Problem(solid, pcm.Shape.slab(0.005), flux, 300.0), [43204, 43207], 0.005
    )
    peak = 4e5 / 3 / np.sqrt(np.pi * 2e6)
    np.testing.assert_allclose(found.temperature[:, 0] - 300, [0, peak], atol=0.01 * peak)


@pytest.mark.slow
@pytest.mark.heavy
def test_years_of_weather_keep_their_daily_cycle():
    times = np.arange(0, 5 * 365 * DAY + 1, 3600)
    air = K + 5 + 12 * np.cos(2 * np.pi * times / (365 * DAY)) + 6 * np.sin(2 * np.pi * times / DAY)
    soil = pcm.Material(solid=pcm.Phase(2.0, 950, 1900))
    problem = pcm.Problem(
        soil, pcm.Shape.slab(3.0), pcm.Convection(15, pcm.TimeSeries(times, air)), K + 5
    )
    surface = pcm.simulate(problem, times[-240:], 3.0).temperature[:, 0]
    amplitude = 2 * abs(
        np.mean((surface - surface.mean()) * np.exp(2j * np.pi * times[-240:] / DAY))
    )
    depth = np.sqrt(2 * 2.0 / (1900 * 950) * DAY / (2 * np.pi))
    straight_lines = np.sinc(1 / 24) ** 2
    assert amplitude == pytest.approx(
        6 * straight_lines / abs(1 + 2 * (1 + 1j) / (15 * depth)), rel=0.01
    )


@pytest.mark.slow
@pytest.mark.heavy
def test_a_year_of_weather_on_a_wall_with_a_board(sized):
    days = sized(73, 365)
    times = np.arange(0, days * DAY + 1, 3600)
    day = 2 * np.pi * times / DAY
    outside, inside = (
        K + 22 + 5 * np.sin(day / days) + 10 * np.sin(day),
        K + 23 + 3 * np.sin(day - 1),
    )
    phase, melting = pcm.Phase(0.18, 1200, 800), pcm.MeltingRange(K + 22, K + 24)
    problem = pcm.Problem(
        pcm.Material(solid=phase, liquid=phase, latent_heat=33e3, melting=melting),
        pcm.Shape.slab(0.0125),
        pcm.Convection(25, pcm.TimeSeries(times, outside)),
        K + 20,
        walls=[pcm.Wall(0.09, 0.04, 840, 30), pcm.Wall(0.1, 0.8, 840, 1800)],
        inner_surface=pcm.Convection(8, pcm.TimeSeries(times, inside)),
        inner_walls=[pcm.Wall(0.0125, 0.16, 1090, 800)],
    )
    found = pcm.simulate(problem, times)
    resistance = 1 / 25 + 0.1 / 0.8 + 0.09 / 0.04 + 0.0125 / 0.18 + 0.0125 / 0.16 + 1 / 8
    assert found.surface_flux[48:].mean() == pytest.approx(1 / resistance, rel=0.03)


@pytest.mark.slow
def test_a_cold_mould():
    sand, surface = (0.1, 0.6, 1100, 1500), pcm.Convection(10, K + 25)
    plate = pcm.material("aluminium"), pcm.Shape.slab(0.01), surface
    own = pcm.Problem(*plate, K + 700, walls=[pcm.Wall(*sand, initial_temperature=K + 25)])
    profile = pcm.Profile([0, 0.01, 0.01 + 1e-7, 0.11], [K + 700, K + 700, K + 25, K + 25])
    chvorinov = np.pi / 4 * (23.68 * (397.5e3 + 1086 * 40) / 635) ** 2 / (0.6 * 1100 * 1500)
    for problem in (own, pcm.Problem(*plate, profile, walls=[pcm.Wall(*sand)])):
        assert pcm.phase_change_time(problem) == pytest.approx(chvorinov, rel=0.02)


def test_a_thick_wall_round_a_thin_body_has_its_exact_resistance():
    water = pcm.with_parameters(pcm.material("water"), {"solid.specific_heat": 1.0})
    for phi, radius, thickness in ((1 / 2, 0.003, 0.1), (1 / 2, 0.01, 1.0), (1 / 3, 0.002, 0.1)):
        outer = radius + thickness
        wall = radius / 0.04 * (np.log(outer / radius) if phi == 1 / 2 else 1 - radius / outer)
        walls = [pcm.Wall(thickness, 0.04, 1, 1e-3)]
        problem = pcm.Problem(water, pcm.Shape(radius, phi), LAKE.surface, K, walls=walls)
        plank = 334e6 * phi * radius / 10 * (wall + radius / (2 * 2.2))
        assert pcm.phase_change_time(problem) == pytest.approx(plank, rel=0.003)


def test_an_enthalpy_table_holds_whatever_the_specific_heats():
    table = K + np.array([-20, 20, 20.5, 100]), [0.01, 33400, 70000, 137000]
    for heat in (500, 835, 1200, 2500):
        phase = pcm.Phase(0.18, heat, 800)
        board = pcm.material_from_enthalpy(*table, solid=phase, liquid=phase)
        problem = pcm.Problem(board, pcm.Shape.slab(0.01), pcm.Convection(10, K + 30), K + 10)
        assert pcm.simulate(problem, [2e5]).stored_heat[0] / 8 == pytest.approx(52956, rel=1e-4)
        # By an explicit solver on the table itself.
        assert pcm.phase_change_time(problem) == pytest.approx(4420, rel=0.005)


@pytest.mark.slow
def test_unix_stamps_in_float32():
    times, bath = np.array([0, 200, 400, 3000.0]), K + np.array([15, -20, -25, -20.0])

    def problem(zero):
        series = pcm.TimeSeries(zero + times, bath)
        return pcm.with_parameters(SPHERE, {"surface.ambient": series, "initial_time": zero})

    with jax.enable_x64(False):
        assert pcm.phase_change_time(problem(1.7e9)) == pytest.approx(1406.7, rel=0.002)
        late, early = (pcm.simulate(problem(zero), zero + times).temperature for zero in (1.7e9, 0))
        np.testing.assert_array_equal(late, early)
        swept = pcm.sweep(problem(1.7e9), {"initial_time": [1.7e9]})
        assert swept["time"].item() == pytest.approx(1406.7, rel=0.002)
        # As an argument of jit, the stamps are rounded before the solver sees them.
        assert not jax.jit(pcm.solve)(problem(1.7e9)).resolved
        with pytest.raises(pcm.InputError, match="float32, shape.size"):
            time_at(SPHERE, {"shape.size": 1e-60})


def test_liquid_in_pores_does_not_convect():
    solution = pcm.with_parameters(
        SPHERE.material,
        {"melting_point": None, "melting": pcm.FreezeConcentration(K - 1), "convection_factor": 50},
    )
    faces = pcm.FixedTemperature(K - 20), pcm.FixedTemperature(K - 10)
    problem = pcm.Problem(solution, pcm.Shape.slab(0.02), faces[0], K - 15, inner_surface=faces[1])
    conductivity = 2.2 - (2.2 - 0.58) * np.log(2) / 10
    assert pcm.simulate(problem, 2e4).surface_flux[0] == pytest.approx(
        500 * conductivity, rel=0.002
    )


def test_sunshine_is_a_warmer_ambient():
    sunny = time_at(SPHERE, {"surface": pcm.Convection(150.0, 251.15, flux=300.0)})
    assert sunny == pytest.approx(1504.7, rel=0.002)
    with pytest.raises(pcm.NotApplicableError, match="absorbed flux"):
        time_at(SPHERE, {"surface.flux": 1.0}, pcm.analytic.Plank())


@pytest.mark.slow
def test_a_coarse_grid_warns_or_carries_a_flag():
    coarse = pcm.Enthalpy(4, 2)
    with pytest.warns(pcm.ResolutionWarning, match="4 cells"):
        assert abs(pcm.phase_change_time(SPHERE, coarse) / 1504.7 - 1) > 0.01
    with pytest.warns(pcm.ResolutionWarning, match="1 of 1"):
        assert not pcm.sweep(SPHERE, {"surface.h": [150.0]}, coarse)["resolved"].item()
    with pytest.warns(pcm.ResolutionWarning, match="history"):
        assert not pcm.simulate(SPHERE, [1000.0], 0.015, coarse).resolved
    assert pcm.solve(SPHERE).resolved


@pytest.mark.slow
@pytest.mark.heavy
def test_a_tolerance_is_met():
    result = pcm.solve(SPHERE, pcm.Enthalpy(tolerance=1e-4))
    assert result.resolved
    assert result.time == pytest.approx(1504.7, rel=1e-4)
    with pytest.raises(pcm.InputError, match="tolerance"):
        pcm.Enthalpy(tolerance=0.0)


def test_draws_that_never_finish_are_counted():
    marginal = pcm.with_parameters(SPHERE, {"surface.ambient": K - 1})
    drawn = pcm.design.monte_carlo(marginal, {"surface.ambient": 1.0}, pcm.analytic.Plank())
    assert drawn.never_finished == pytest.approx(special.ndtr(-1), abs=0.005)
    assert np.isfinite([drawn.mean, drawn.interval95[0]]).all()
    assert drawn.interval95[1] == np.inf


@pytest.mark.parametrize("h", [100.0, 400.0, 1000.0])
def test_a_good_time_of_a_library_wax_is_not_flagged(h):
    wax = pcm.with_parameters(pcm.material("RT42"), {"convection_factor": 1.0})
    ball = pcm.Problem(wax, pcm.Shape.sphere(0.02), pcm.Convection(h, 283.15), 328.15)
    usual = pcm.solve(ball, pcm.Enthalpy())
    assert usual.resolved
    assert usual.time == pytest.approx(pcm.phase_change_time(ball, FINE), rel=0.005)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_melt_too_thin_to_show_behind_a_wall_is_flagged():
    """Both grids hold the face on the melting point, and so agree."""
    wax = pcm.Material(
        melting_point=300.0,
        latent_heat=7e4,
        solid=pcm.Phase(0.3, 900, 2280),
        liquid=pcm.Phase(0.18, 540, 2060),
        convection_factor=1,
    )
    wall = pcm.Wall(0.0023, 1.84, 1500, 2150)
    slab = pcm.Problem(wax, pcm.Shape.slab(0.024), pcm.Convection(350, 303.0), 298.5, walls=[wall])
    times = np.arange(10.0, 60.0)
    true = pcm.simulate(slab, [*times, 900.0], 0.024, pcm.Enthalpy(2000, 1500)).temperature
    with warnings.catch_warnings(action="ignore", category=pcm.ResolutionWarning):
        found = [pcm.simulate(slab, [10.0, t, 900.0], 0.024, pcm.Enthalpy(160, 384)) for t in times]
    errors = np.abs(np.array([one.temperature[1, 0] for one in found]) - true[:-1, 0]) / 4
    assert errors.max() > 0.01
    assert errors[np.array([one.resolved for one in found])].max() < 0.01
