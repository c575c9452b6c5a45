"""Times, histories, fronts, fits and optima are all checked, refined and judged alike."""

import dataclasses

import jax
import numpy as np
import pytest
from common import COARSE, FINE
from features import BALL, MELTING

import diffpcm as pcm
from diffpcm.design import AtMost, Maximize, optimize
from diffpcm.inverse import Experiment, Probe, fit, fit_times
from diffpcm.solver.questions.time import TimeToGoal
from diffpcm.solver.run import driver, grids, refinement
from diffpcm.solver.solve import solve_with_grid

ROUGH = pcm.Enthalpy(8, 16, tolerance=0.003)
TIMES = np.arange(50.0, 1200.0, 50.0)


@pytest.fixture
def rough_defaults(monkeypatch):
    """Start every question from a grid that is too coarse, so that refining is cheap to see."""
    monkeypatch.setattr(grids, "USUAL_ERROR", ROUGH.tolerance)
    for purpose in ("time", "history", "fit"):
        monkeypatch.setitem(grids._GRIDS, purpose, ((8, 16),))


def test_a_refined_answer_keeps_its_derivative(rough_defaults):
    grid = solve_with_grid(BALL, ROUGH, None)[1]
    assert grid.cells > ROUGH.cells
    refined = jax.grad(lambda problem: pcm.solve(problem, ROUGH).time)(BALL)
    fixed = jax.grad(pcm.phase_change_time)(BALL, pcm.Enthalpy(grid.cells, grid.steps))
    assert refined.surface.h == pytest.approx(fixed.surface.h, rel=1e-6)


@pytest.mark.slow
def test_a_refined_history_keeps_its_derivative(rough_defaults):
    def reading(problem, model):
        return pcm.simulate(problem, [300.0], 0.018, model).temperature[0, 0]

    refined, fixed = (jax.grad(reading)(BALL, model).surface.h for model in (ROUGH, FINE))
    assert refined == pytest.approx(fixed, rel=0.03)


@pytest.mark.slow
def test_a_fit_meets_its_tolerance_or_warns(rough_defaults, monkeypatch):
    readings = pcm.simulate(BALL, TIMES, 0.018, FINE).temperature[:, 0]
    experiment = Experiment(BALL, TIMES, [Probe(readings, 0.018)])
    found = fit(experiment, {"surface.h": 100}, model=ROUGH)
    grid = dataclasses.replace(ROUGH, cells=found.settings["cells"], steps=found.settings["steps"])
    assert grid.cells > ROUGH.cells
    assert solve_with_grid(BALL, grid, None)[0].resolved
    assert found.parameters["surface.h"].value == pytest.approx(150, rel=0.004)

    monkeypatch.setattr(refinement, "MOST_REFINEMENTS", 0)
    with pytest.warns(pcm.ResolutionWarning, match="The fitted model is not resolved on 8 cells"):
        fit(experiment, {"surface.h": 100}, model=ROUGH)


@pytest.mark.slow
def test_a_fit_of_times_and_an_optimum_meet_their_tolerance(rough_defaults):
    balls = [pcm.with_parameters(BALL, {"shape.size": size}) for size in (0.01, 0.02, 0.03)]
    times = [pcm.phase_change_time(ball, FINE) for ball in balls]
    found = fit_times(balls, times, {"surface.h": 100}, model=ROUGH)
    assert found.settings["cells"] > ROUGH.cells
    assert found.parameters["surface.h"].value == pytest.approx(150, rel=0.004)

    aims = Maximize("mass"), [AtMost("time", float(times[1]))]
    best = optimize(BALL, {"shape.size": (0.005, 0.05)}, *aims, model=ROUGH)
    assert best.variables["shape.size"] == pytest.approx(0.02, rel=0.004)


def test_an_error_is_estimated_where_the_finer_grid_is_out_of_reach(monkeypatch):
    truth = pcm.phase_change_time(BALL, FINE)
    monkeypatch.setattr(driver, "MOST_WORK_FOR_ERROR", 0)
    result = pcm.solve(BALL, COARSE, estimate_error=True)
    assert abs(result.time - truth) < result.error < 0.01 * truth


def test_the_finer_grid_of_a_large_brick_is_not_tried():
    brick = dataclasses.replace(BALL, shape=pcm.Brick(0.02, 0.03, 0.04))
    question = TimeToGoal(brick, None)
    assert driver.finer_answer(question, pcm.Enthalpy(40, 160)) is None


@pytest.mark.slow
def test_a_front_warns_of_a_melt_that_would_circulate():
    melting = dataclasses.replace(MELTING, material=pcm.material("octadecane"))
    with pytest.warns(pcm.RangeWarning, match="would circulate") as caught:
        pcm.front_history(melting, [0.005, 0.01])
    assert [warning.filename for warning in caught] == [__file__]
