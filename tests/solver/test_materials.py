"""Ranges, tables, hysteresis and supercooling, each against an independent answer."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from common import FINE, traced
from reference import SPHERE, WATER, central_difference, time_at
from scipy import integrate

import diffpcm as pcm

# So conductive that the body is lumped, and its time is a single integral.
SOLID, LIQUID = pcm.Phase(1e4, 2000.0, 1000.0), pcm.Phase(1e4, 4000.0, 1000.0)
MASS_OVER_H = 1000 * 0.01 / 50


def lump(material, start=290.0, ambient=250.0, **options):
    return pcm.Problem(
        material, pcm.Shape.slab(0.01), pcm.Convection(50.0, ambient), start, **options
    )


def material(**options):
    return pcm.Material(solid=SOLID, liquid=LIQUID, latent_heat=3e5, **options)


def lumped_time(enthalpy, start, end, ambient):
    temperature = np.linspace(start, end, 400_001)
    middle = (temperature[1:] + temperature[:-1]) / 2
    return MASS_OVER_H * np.sum(np.diff(enthalpy(temperature)) / (ambient - middle))


def mixture(fraction, reference):
    return lambda t: (t - reference) * (2000 + 2000 * fraction(t)) + 3e5 * fraction(t)


def test_a_narrowing_range_tends_to_the_sharp_front():
    def time(width):
        melting = pcm.MeltingRange(273.15 - width / 2, 273.15 + width / 2)
        return time_at(
            SPHERE, {"material": dataclasses.replace(WATER, melting_point=None, melting=melting)}
        )

    errors = np.abs([time(width) / 1504.7 - 1 for width in (4.0, 0.5, 0.05, 0.0)])
    assert (np.diff(errors[:3]) < 0).all()
    assert errors[2:].max() < 0.005


def test_goals_in_a_range():
    problem = lump(material(melting=pcm.MeltingRange(270.0, 274.0)))
    enthalpy = mixture(lambda t: np.clip((t - 270) / 4, 0, 1), 272)
    for goal, end in [
        (None, 270),
        (pcm.LiquidFraction(0.25), 271),
        (pcm.CentreTemperature(252.0), 252),
    ]:
        expected = lumped_time(enthalpy, 290, end, 250)
        assert pcm.phase_change_time(problem, until=goal) == pytest.approx(expected, rel=0.005)
    assert pcm.phase_change_time(problem, until=pcm.CentreTemperature(240.0)) == np.inf
    assert time_at(problem, {"surface.ambient": 271.0}) == np.inf


@pytest.mark.parametrize(
    ("goal", "value", "step"),
    [(pcm.LiquidFraction, 0.3, 1e-7), (pcm.CentreTemperature, 263.15, 1e-6)],
)
@pytest.mark.slow
def test_goals_on_a_sharp_front_agree_with_the_history(goal, value, step):
    def time(value):
        return pcm.phase_change_time(SPHERE, until=goal(value))

    times = np.linspace(0, 1800, 601)
    solution = pcm.simulate(SPHERE, times, [0.0, 0.012])
    history = solution.liquid_fraction if goal is pcm.LiquidFraction else solution.temperature[:, 0]
    assert time(value) == pytest.approx(np.interp(-value, -history, times), rel=0.005)
    assert jax.grad(time)(value) == pytest.approx(central_difference(time, value, step), rel=1e-3)


def test_freeze_concentration():
    problem = lump(material(melting=pcm.FreezeConcentration(272.15)))
    enthalpy = mixture(lambda t: 1 / np.maximum(273.15 - t, 1), 273.15)
    found = pcm.phase_change_time(problem, until=pcm.CentreTemperature(255.15))
    assert found == pytest.approx(lumped_time(enthalpy, 290, 255.15, 250), rel=0.005)


def test_an_enthalpy_table_and_partial_enthalpies_are_reproduced():
    edges = np.arange(269.5, 276)
    bars = np.array([2e3, 22e3, 60e3, 150e3, 30e3, 4e3])
    table = np.cumsum(np.r_[0, bars])
    expected = lumped_time(lambda t: np.interp(t, edges, table), 275.5, 269.5, 250)
    for made in (
        pcm.material_from_enthalpy(edges, table + 1e5, solid=SOLID, liquid=LIQUID),
        pcm.material_from_partial_enthalpies(edges[1:] - 0.5, bars, solid=SOLID, liquid=LIQUID),
    ):
        found = pcm.phase_change_time(lump(made, 275.5), until=pcm.CentreTemperature(269.5))
        assert found == pytest.approx(expected, rel=0.005)


def test_properties_that_vary_with_temperature():
    solid = pcm.Phase(
        pcm.TemperatureTable([300, 500], [1, 3]), pcm.TemperatureTable([300, 500], [400, 900]), 1.0
    )
    hot, cold = pcm.FixedTemperature(500.0), pcm.FixedTemperature(300.0)
    problem = pcm.Problem(
        pcm.Material(solid=solid), pcm.Shape.slab(1.0), cold, 300.0, inner_surface=hot
    )
    steady = pcm.simulate(problem, 1e4, 0.5)

    def rise(x):
        return 100 * (np.sqrt(1 + 8 * x) - 1)

    assert steady.surface_flux[0] == pytest.approx(400, rel=0.005)
    assert steady.temperature[0, 0] - 300 == pytest.approx(rise(0.5), rel=0.005)
    heat = integrate.quad(lambda x: 400 * rise(x) + 1.25 * rise(x) ** 2, 0, 1)[0]
    assert steady.stored_heat[0] == pytest.approx(heat, rel=0.005)


LOOP = material(melting=pcm.MeltingRange(274.0, 278.0), freezing=pcm.MeltingRange(270.0, 274.0))


def test_hysteresis_follows_each_curve():
    for start, ambient, solidus, end in [(290, 250, 270, 270), (260, 300, 274, 278)]:
        enthalpy = mixture(lambda t, solidus=solidus: np.clip((t - solidus) / 4, 0, 1), 276)
        expected = lumped_time(enthalpy, start, end, ambient)
        assert pcm.phase_change_time(lump(LOOP, start, ambient)) == pytest.approx(
            expected, rel=0.005
        )


@pytest.mark.filterwarnings("ignore::diffpcm.ResolutionWarning")  # Energy closes on any grid.
def test_a_hundred_partial_cycles_conserve_energy():
    knots = np.arange(201) * 1500.0
    ambient = np.r_[260, np.where(np.arange(200) % 2, 262.0, 286.0)]
    series = pcm.TimeSeries(np.r_[knots, knots[-1] + 1], np.r_[ambient, 260])
    wax = dataclasses.replace(
        LOOP, solid=pcm.Phase(0.6, 2000, 1000), liquid=pcm.Phase(0.3, 4000, 1000)
    )
    times = np.r_[np.linspace(0, knots[-1], 2000), 2e6]
    solution = pcm.simulate(
        lump(wax, 260.0, series), times, 0.0, pcm.Enthalpy(24, 32, max_steps=20_000)
    )
    partial = solution.liquid_fraction[1000:-1]
    assert np.ptp(partial) > 0.03
    assert partial.max() < 0.9
    latent = 3e5 * 10
    np.testing.assert_allclose(solution.heat_lost, -solution.stored_heat, atol=1e-8 * latent)
    assert abs(solution.heat_lost[-1]) < 1e-8 * latent  # Back where it began.


@pytest.mark.slow
def test_between_the_curves_the_fraction_is_held():
    series = pcm.TimeSeries([0, 2e4, 2e4 + 1], [276.0, 276.0, 273.0])
    solution = pcm.simulate(lump(LOOP, 260.0, series, initial_time=-1e5), [2e4, 2e5])
    np.testing.assert_allclose(solution.temperature[:, 0], [276, 273], atol=1e-3)
    np.testing.assert_allclose(solution.liquid_fraction, 0.5, rtol=0.005)


@pytest.mark.parametrize("by", ["temperature", "time"])
@pytest.mark.slow
def test_recalescence(by):
    nucleates = MASS_OVER_H * 4000 * np.log(40 / 15)
    value = {"temperature": 265.0, "time": nucleates}[by]
    problem = lump(material(melting_point=273.0), supercooling=pcm.Nucleation(**{by: value}))
    solution = pcm.simulate(problem, nucleates * np.array([0.998, 1.002]))
    ice = 4000 * 8 / 3e5
    np.testing.assert_allclose(solution.temperature[:, 0], [265, 273], atol=0.05)
    since = 23 * 0.002 * nucleates / MASS_OVER_H / 3e5
    np.testing.assert_allclose(
        1 - solution.liquid_fraction, [0, ice + since], rtol=0.005, atol=1e-12
    )
    time, slopes = jax.value_and_grad(pcm.phase_change_time)(problem)
    assert time == pytest.approx(nucleates + MASS_OVER_H * 3e5 * (1 - ice) / 23, rel=0.005)
    expected = {"temperature": MASS_OVER_H * 4000 * (1 / 23 - 1 / 15), "time": 1 - 15 / 23}[by]
    assert getattr(slopes.supercooling, by) == pytest.approx(expected, rel=0.02)
    if by == "temperature":
        for ambient in (268.0, 265.0):
            assert time_at(problem, {"surface.ambient": ambient}) == np.inf


@pytest.mark.slow
def test_degenerate_problems_stay_finite():
    base = lump(material(melting=pcm.MeltingRange(273.15, 273.15)))
    cases = [
        {},
        {"material.latent_heat": 0.0},
        {
            "material.melting.solidus": 250.0,
            "material.melting.liquidus": 252.0,
            "surface.ambient": 230.0,
        },
        {"initial_temperature": 273.15, "surface.ambient": 273.15},
    ]
    times = []
    history = traced(jax.value_and_grad(lambda p: pcm.simulate(p, [9.0, 900.0]).temperature.sum()))
    for values in cases:
        problem = pcm.with_parameters(base, values)
        time, slopes = jax.value_and_grad(pcm.phase_change_time)(problem)
        assert np.isfinite(jax.tree.leaves((slopes, history(problem)))).all()
        times.append(time)
    assert times[1] == pytest.approx(MASS_OVER_H * 4000 * np.log(40 / 23.15), rel=0.005)
    assert np.isfinite(times[:3]).all()
    assert times[3] == np.inf  # Nothing drives it, so it never finishes.


@pytest.mark.slow
@pytest.mark.heavy
def test_all_commercial_materials(measured):
    def curve(table):
        temperatures, fractions = np.array(table["T_C"]) + 273.15, table["liquid_fraction"]
        pad = (0, 19 - len(fractions))  # One length, for one compilation.
        return pcm.FractionCurve(np.pad(temperatures, pad, "edge"), np.pad(fractions, pad, "edge"))

    problems = []
    for entry in json.loads((measured / "pcm_curves.json").read_text()).values():
        curves = [curve(entry[key]) for key in ("melting", "solidification") if entry.get(key)]
        solid, liquid = (
            pcm.Phase(entry[f"conductivity_{p}"], entry[f"cp_{p}_a_b"][0], entry[f"density_{p}"])
            for p in ("solid", "liquid")
        )
        made = pcm.Material(
            solid=solid,
            liquid=liquid,
            latent_heat=entry["latent_J_kg"],
            melting=curves[0],
            freezing=curves[-1],
        )
        ends = (curves[-1].temperatures[0] - 10, curves[0].temperatures[-1] + 10)
        problems += [lump(made, *ends), lump(made, *ends[::-1])]
    assert len(problems) == 2 * 153
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    times, slopes = traced(jax.vmap(jax.value_and_grad(pcm.phase_change_time)))(stacked)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((times, slopes)))
    assert (slopes.surface.h < 0).all()
    fine = traced(jax.vmap(lambda p: pcm.phase_change_time(p, FINE)))(stacked)
    np.testing.assert_allclose(times, fine, rtol=0.005)
