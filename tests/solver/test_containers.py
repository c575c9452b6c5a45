"""Walls, faces, hollow shapes and surfaces, each against an independent answer."""

import dataclasses

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from common import traced
from reference import SPHERE, WATER, central_difference, time_at
from scipy import integrate

import diffpcm as pcm

# With no sensible heat to speak of, freezing is quasi-steady.
SLOW = pcm.Material(
    melting_point=273.0,
    latent_heat=3e5,
    solid=pcm.Phase(2.0, 1.0, 1000.0),
    liquid=pcm.Phase(0.5, 1.0, 1000.0),
)
SCALE = 1000 * 3e5 / 20
COPPER = pcm.Material(solid=pcm.Phase(4e4, 400.0, 9000.0))
CAPACITY = 9000 * 400 * 0.01


def lump(surface, start=900.0, **options):
    return pcm.Problem(COPPER, pcm.Shape.slab(0.01), surface, start, **options)


def test_layered_steady_state():
    walls = [pcm.Wall(0.002, 15.0, 500.0, 8000.0, 1e-3), pcm.Wall(0.01, 0.2, 1500.0, 900.0, 2e-3)]
    problem = pcm.Problem(
        pcm.Material(solid=WATER.solid),
        pcm.Shape.slab(0.03),
        pcm.Convection(20.0, 250.0),
        260.0,
        walls=walls,
        inner_surface=pcm.Convection(100.0, 300.0),
        inner_walls=walls[:1],
    )
    resistance = np.cumsum(
        [1 / 100, 0.002 / 15 + 1e-3, 0.03 / 2.2, 1e-3 + 0.002 / 15 + 2e-3 + 0.05, 1 / 20]
    )
    flux = 50 / resistance[-1]
    steady = pcm.simulate(problem, 1e6, [-0.002, 0.0, 0.03, 0.042])
    np.testing.assert_allclose(300 - steady.temperature[0], flux * resistance[:-1], rtol=1e-6)
    np.testing.assert_allclose([steady.surface_flux[0], -steady.inner_flux[0]], flux, rtol=1e-6)
    assert steady.heat_lost[0] == pytest.approx(-float(steady.stored_heat[0]), rel=1e-9)


def test_quasi_steady_sphere_with_a_wall():
    wall = pcm.Wall(0.004, 0.3, 1.0, 1.0, 2e-3)
    problem = pcm.Problem(
        SLOW, pcm.Shape.sphere(0.02), pcm.Convection(80.0, 253.0), 273.0, walls=[wall]
    )
    outside = 2e-3 + 0.02**2 * ((1 / 0.02 - 1 / 0.024) / 0.3 + 1 / (80 * 0.024**2))
    assert pcm.phase_change_time(problem) == pytest.approx(
        SCALE * (0.02 / 3 * outside + 0.02**2 / 12), rel=0.005
    )


@pytest.mark.slow
def test_quasi_steady_annulus():
    inner, outer = 0.005, 0.04
    problem = pcm.Problem(
        SLOW,
        pcm.Shape.annulus(inner, outer),
        pcm.Insulated(),
        273.0,
        inner_surface=pcm.Convection(500.0, 253.0),
        inner_walls=[pcm.Wall(0.001, 1.0, 1.0, 1.0)],
    )

    def time_to(r):
        ring = r**2 - inner**2
        tube = 1 / (500 * 0.004) + np.log(5 / 4)
        return SCALE * (ring / 2 * tube + (r**2 / 2 * np.log(r / inner) - ring / 4) / 2)

    assert pcm.phase_change_time(problem) == pytest.approx(time_to(outer), rel=0.005)
    assert pcm.simulate(problem, time_to(0.02), outer).front[0] == pytest.approx(0.02, rel=0.005)


@pytest.mark.slow
def test_two_fronts_meet_in_a_slab():
    problem = pcm.Problem(
        SLOW,
        pcm.Shape.slab(0.04),
        pcm.FixedTemperature(253.0),
        273.0,
        inner_surface=pcm.Convection(100.0, 253.0),
    )
    depth = (0.06**2 - 0.02**2) / (2 * 0.06)  # Where s² = (0.06 − s)² − (k/h)² holds, mirrored.
    assert pcm.phase_change_time(problem) == pytest.approx(SCALE * depth**2 / 4, rel=0.005)
    assert pcm.simulate(problem, SCALE * 0.01**2 / 4).front[0] == pytest.approx(0.03, rel=0.005)


def test_a_partly_frozen_start():
    profile = pcm.Profile([0, 0.0101, 0.0102, 0.02], [273, 273, 273, 260], [1, 1, 0, 0])
    problem = pcm.Problem(SLOW, pcm.Shape.slab(0.02), pcm.FixedTemperature(253.0), profile)
    assert pcm.phase_change_time(problem) == pytest.approx(
        SCALE * (0.02**2 - 0.00985**2) / 4, rel=0.005
    )


def test_melt_convection_multiplies_the_liquid_conductivity():
    stirred = dataclasses.replace(SLOW, convection_factor=3.0)
    problem = pcm.Problem(stirred, pcm.Shape.slab(0.02), pcm.FixedTemperature(293.0), 273.0)
    assert pcm.phase_change_time(problem) == pytest.approx(SCALE * 0.02**2 / 3, rel=0.005)


def test_wall_and_extra_heat_capacity_slow_a_lump():
    wall = pcm.Wall(0.002, 4e4, 500.0, 8000.0)
    problem = lump(pcm.Convection(50.0, 300.0), walls=[wall], extra_heat_capacity=100.0)
    expected = (CAPACITY * 1.25 + 8000) / 50 * np.log(600 / 50)
    assert pcm.phase_change_time(problem, until=pcm.CentreTemperature(350.0)) == pytest.approx(
        expected, rel=0.005
    )


BOILING = pcm.TemperatureTable([380.0, 450.0, 600.0], [300.0, 3000.0, 100.0])
AIR = pcm.FreeConvection("air", "plate", length=0.2)
AIR_H = jax.jit(lambda *temperatures: AIR(*temperatures))
SURFACES = {
    "radiation": (
        pcm.Convection(0.0, 300.0, emissivity=0.8),
        lambda t, T: 0.8 * 5.670374e-8 * (T**4 - 300**4),
    ),
    "sky and contact": (
        pcm.Convection(10.0, 300.0, emissivity=0.5, radiant_temperature=200.0, contact=20.0),
        lambda t, T: 30 * (T - 300) + 0.5 * 5.670374e-8 * (T**4 - 200**4),
    ),
    "power law": (
        pcm.Convection(pcm.PowerLaw(500.0, -0.3), 300.0),
        lambda t, T: 500 * max(t, 1) ** -0.3 * (T - 300),
    ),
    "fan": (
        pcm.Convection(pcm.TimeSeries([200, 201], [25, 80]), 300.0),
        lambda t, T: np.interp(t, [200, 201], [25, 80]) * (T - 300),
    ),
    "boiling": (
        pcm.Convection(BOILING, 300.0),
        lambda t, T: np.interp(T, BOILING.temperatures, BOILING.values) * (T - 300),
    ),
    "flux": (pcm.HeatFlux(pcm.TimeSeries([0, 400], [0, -4e4])), lambda t, T: min(100 * t, 4e4)),
    "still air": (pcm.Convection(AIR, 300.0), lambda t, T: AIR_H(T, 300.0) * (T - 300)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(own, marks=[pytest.mark.slow] * (own != "radiation")) for own in SURFACES]
)
def test_lumped_cooling(name):
    surface, loss = SURFACES[name]

    def arrives(t, T):
        return T[0] - 400

    arrives.terminal = True
    exact = integrate.solve_ivp(
        lambda t, T: -loss(t, T[0]) / CAPACITY, (0, 1e5), [900.0], events=arrives, rtol=1e-9
    )
    found = pcm.phase_change_time(lump(surface), until=pcm.CentreTemperature(400.0))
    assert found == pytest.approx(exact.t_events[0][0], rel=0.005)


def test_an_ambient_that_warms_again_never_finishes():
    assert (
        time_at(SPHERE, {"surface.ambient": pcm.TimeSeries([0, 600, 700], [253, 253, 280])})
        == np.inf
    )


@pytest.mark.slow
def test_gradients_with_every_feature_at_once():
    material = pcm.Material(
        solid=pcm.Phase(pcm.TemperatureTable([250, 270], [2.4, 2.2]), 2050.0, 1000.0),
        liquid=WATER.liquid,
        latent_heat=2e5,
        melting=pcm.FractionCurve([272.0, 274.0, 275.0], [0, 0.3, 1]),
        freezing=pcm.MeltingRange(270.5, 273.0),
        convection_factor=2.0,
    )
    flow = pcm.ForcedConvection("air", "sphere", 5.0)
    surface = pcm.Convection(
        flow, pcm.TimeSeries([0, 900], [260, 245]), emissivity=0.9, contact=5.0
    )
    wall = pcm.Wall(1e-3, 1.0, 800.0, 2200.0, 1e-3)
    problem = pcm.Problem(
        material,
        SPHERE.shape,
        surface,
        288.0,
        pcm.Nucleation(temperature=268.0),
        walls=[wall],
        extra_heat_capacity=90.0,
    )
    flat, rebuild = jax.flatten_util.ravel_pytree(problem)
    direction = np.random.default_rng(0).normal(size=len(flat)) * np.where(flat > 200, 1, flat / 20)
    direction = np.where((flat == 1) | (flat == 1 / 3), 0, direction)

    def time(distance):
        return pcm.phase_change_time(rebuild(flat + distance * direction))

    # Under a series the slope is that on fixed steps. A difference also moves the steps, and so
    # takes in the change of their error, which many steps make small.
    def probe(distance):
        return pcm.simulate(
            rebuild(flat + distance * direction), jnp.array([2500.0]), 0.015, pcm.Enthalpy(16, 1920)
        ).temperature[0, 0]

    for function in (time, probe):
        run = traced(jax.value_and_grad(function))
        expected = central_difference(lambda x, run=run: run(x)[0], 0.0, 1e-6)
        assert run(0.0)[1] == pytest.approx(expected, rel=1e-3)
