"""Costly problems start on a coarse grid, and refine only the directions that need it."""

import dataclasses

import jax
import numpy as np
import pytest
from reference import SPHERE
from reference_designs import (
    HOLD_TIME,
    SUPPLY_TIME,
    TOO_COOL,
    TOO_WARM,
    finned_store,
    plain_store,
    shipping_box,
)

import diffpcm as pcm
from diffpcm.solver.enthalpy import slices_of
from diffpcm.solver.run import driver, grids
from diffpcm.solver.solve import solve_with_grid

pytestmark = pytest.mark.slow


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("problem", "goal", "time"),
    [(shipping_box(), TOO_WARM, HOLD_TIME), (finned_store(), TOO_COOL, SUPPLY_TIME)],
    ids=["box", "store"],
)
def test_a_costly_design_is_resolved_without_a_fine_grid(problem, goal, time):
    result, grid = solve_with_grid(problem, None, goal)
    assert result.resolved
    assert result.time == pytest.approx(time, rel=0.005)
    assert grid.cells <= grids.default_grid(problem).cells


@pytest.mark.heavy
def test_a_store_whose_error_lies_along_the_flow_keeps_its_cells(monkeypatch):
    """The salt conducts so well that it is nearly a lump, and the front along the tube is sharp."""
    values = {f"material.{phase}.conductivity": 500.0 for phase in ("solid", "liquid")}
    store = pcm.with_parameters(plain_store(), values | {"inner_surface.length": 100.0})
    monkeypatch.setattr(driver, "WORTH_TRIALS", 0)
    monkeypatch.setitem(grids._STORE_GRIDS, "time", ((8, 64),))
    result, grid = solve_with_grid(store, pcm.Enthalpy(8, 64, tolerance=0.004), TOO_COOL)
    assert result.resolved and grid.cells == 8 and slices_of(grid) > 8
    true = pcm.phase_change_time(store, pcm.Enthalpy(16, 512, slices=256), until=TOO_COOL)
    assert result.time == pytest.approx(true, rel=0.004)


@pytest.mark.heavy
def test_a_bare_gradient_from_a_coarse_start_meets_a_difference():
    def time(flow):
        store = pcm.with_parameters(finned_store(), {"surface.mass_flow": flow})
        return pcm.phase_change_time(store, until=TOO_COOL)

    value, slope = jax.value_and_grad(time)(0.16)
    assert value == pytest.approx(time(0.16), rel=1e-4)
    assert slope == pytest.approx((time(0.165) - time(0.155)) / 0.01, rel=0.02)


@pytest.mark.filterwarnings("ignore::diffpcm.ResolutionWarning")
def test_layers_that_start_apart_converge_at_second_order():
    """The layers span the block, since at a corner the order is 4/3."""
    box = shipping_box()
    layers = [dataclasses.replace(part, box=((0, 0.1), part.box[1])) for part in box.shape.inserts]
    block, faces = (
        pcm.Block((0.1, 0.28), inserts=layers),
        pcm.Faces(top=box.surface, bottom=box.surface),
    )
    section = dataclasses.replace(box, shape=block, surface=faces)
    goal = pcm.PointTemperature(281.0, (0.05, 0.14))
    times = [
        pcm.phase_change_time(section, pcm.Enthalpy(cells, 3 * cells), until=goal)
        for cells in (8, 16, 32)
    ]
    first, second = np.abs(np.diff(times))
    assert first > 3.3 * second


def test_only_the_end_of_a_simple_body_starts_below_its_default_grid():
    can = dataclasses.replace(SPHERE, shape=pcm.Can(0.02, 0.06))
    end, early = (solve_with_grid(can, None, goal)[1] for goal in (None, pcm.LiquidFraction(0.9)))
    assert end.cells < grids.default_grid(can).cells <= early.cells
