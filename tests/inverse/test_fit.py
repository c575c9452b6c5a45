"""Fits through the solver find the known answers of their logs."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from reference import DATA, SPHERE, WATER, time_at

import diffpcm as pcm
from diffpcm.inverse import (
    Experiment,
    FreeCurve,
    Probe,
    fit,
    fit_times,
    rank_probe_positions,
)

STUDIES = Path(__file__).parents[2] / "inverse"
pytestmark = pytest.mark.slow


def case_of(name):
    return pcm.io.read_case(STUDIES / name / "case.toml")


@pytest.mark.parametrize("factor", [0.1, 10])
@pytest.mark.parametrize(
    ("name", "h", "probes"),
    [
        ("water_sphere", 150, 2),
        ("water_sphere", 150, 1),
        ("tube_test", 60, 2),
    ],
)
@pytest.mark.heavy
def test_h_from_far_off(name, h, probes, factor):
    experiment = case_of(name).experiment
    problem = pcm.with_parameters(
        experiment.problem, {"material.latent_heat": 200e3} if h == 60 else {}
    )
    # A second probe that is held out keeps the same compiled program.
    used = [
        dataclasses.replace(probe, held_out=index >= probes)
        for index, probe in enumerate(experiment.probes)
    ]
    result = fit(
        dataclasses.replace(experiment, problem=problem, probes=used), {"surface.h": h * factor}
    )
    assert result.converged
    assert result.parameters["surface.h"].value == pytest.approx(h, rel=0.005)
    assert not result.warnings


@pytest.mark.heavy
def test_the_wrong_shape_shows_in_the_residuals():
    experiment = case_of("water_sphere").experiment
    wrong = dataclasses.replace(
        experiment, problem=pcm.with_parameters(experiment.problem, {"shape.phi": 0.5})
    )
    assert any("systematic" in warning for warning in fit(wrong, {"surface.h": 100}).warnings)


@pytest.mark.heavy
def test_a_lumped_plateau_cannot_separate_h_density_and_latent_heat():
    problem = pcm.Problem(WATER, pcm.Shape.sphere(0.002), pcm.Convection(10, 253.15), 275.15)
    times = np.linspace(0, 1500, 300)
    readings = pcm.simulate(problem, times).temperature[:, 0] + np.random.default_rng(0).normal(
        0, 0.1, 300
    )
    unknowns = {"surface.h": 12, "material.liquid.density": 900, "material.latent_heat": 3e5}
    result = fit(Experiment(problem, times, [Probe(readings, 0.0)]), unknowns)
    assert any(
        "not identifiable" in warning and "surface.h" in warning and "density" in warning
        for warning in result.warnings
    )
    assert result.parameters["surface.h"].std == np.inf


@pytest.mark.heavy
def test_a_step_in_h_survives_and_the_band_widens():
    log = pcm.io.read_log(DATA / "synthetic_slab_fan.csv")
    problem = pcm.Problem(WATER, pcm.Shape.slab(0.01), pcm.Convection(50, 248.15), 283.15)
    result = fit(
        Experiment(problem, log.time, [Probe(log["centre"], 0.0), Probe(log["skin"], 0.009)]),
        {"surface.h": FreeCurve(50)},
    )
    curve = result.curves["surface.h"]
    assert result.converged
    for first, last, h in ((300, 2000, 25), (2700, 4000, 80)):
        assert np.interp(np.arange(first, last), curve.knots, curve.values).mean() == pytest.approx(
            h, rel=0.1
        )
    width = np.log(curve.upper / curve.lower)
    assert width[-1] > 5 * np.interp(3000, curve.knots, width)
    assert any("say nothing" in warning for warning in result.warnings)


@pytest.mark.heavy
def test_a_free_curve_finds_the_power_law():
    experiment = case_of("casting_chill").experiment
    curve = fit(experiment, {"surface.h": FreeCurve(4000)}).curves["surface.h"]
    times = np.arange(5, 250.0)
    assert (
        np.sqrt(
            np.mean((np.interp(times, curve.knots, curve.values) / (9000 * times**-0.3) - 1) ** 2)
        )
        < 0.1
    )


def test_fitting_times_alone():
    problems = [
        pcm.with_parameters(SPHERE, {"shape.size": size}) for size in (0.005, 0.01, 0.02, 0.04)
    ]
    model = pcm.analytic.Patino()
    times = [
        time_at(problem, {"surface.h": 90}, pcm.analytic.Patino(phi=1.5)) for problem in problems
    ]
    found = fit_times(
        problems,
        times,
        {"surface.h": 300, "model.phi": 0.3},
        model=model,
        std=0.01 * np.array(times),
    )
    np.testing.assert_allclose(
        [estimate.value for estimate in found.parameters.values()], [90, 1.5], rtol=1e-3
    )
    one = fit_times([SPHERE], [1504.7], {"surface.h": 50}, std=15.047).parameters["surface.h"]
    assert one.value == pytest.approx(150, rel=0.002)
    assert one.std == pytest.approx(1.5 / 0.603, rel=0.02)


def test_probe_ranking_follows_how_well_a_probe_can_be_placed():
    solid = pcm.Problem(
        pcm.Material(solid=WATER.solid), pcm.Shape.sphere(0.02), pcm.Convection(500, 250), 270
    )
    times = np.linspace(0, 400, 200)
    assert rank_probe_positions(solid, times, position_std=0).positions[0] == 0.02
    assert rank_probe_positions(solid, times, position_std=1e-3).positions[0] == 0
