"""A store's map of power meets the exact one of a lump, and knows its own error."""

import numpy as np
import pytest
from reference_states import WAX, ball, bed

import diffpcm as pcm

GRID = pcm.Enthalpy(24, 128)


@pytest.mark.slow
def test_a_store_that_is_one_lump_has_an_exact_map():
    """The flow is so quick, and the metal conducts so well, that all is at one temperature."""
    metal, gas = pcm.Material(solid=pcm.Phase(400.0, 400.0, 9000.0)), pcm.Phase(0.03, 1000.0, 1.0)
    stream = pcm.PackedBed(0.3, 0.1, 0.4, fluid=gas, mass_flow=1.0, inlet=300.0, h=10.0)
    lump = pcm.Problem(metal, pcm.Shape.sphere(0.01), stream, 300.0)
    table = pcm.design.power_map(lump, [320.0, 300.0, 340.0], [2.0, 4.0], levels=11, model=GRID)

    volume = np.pi * 0.15**2 * 0.1
    carried = 1000 * table.mass_flow
    passed = carried * (1 - np.exp(-10 * 0.6 * volume * 300 / carried))
    exact = passed * (300 + 40 * table.state_of_charge - table.inlet)
    assert float(table.capacity) == pytest.approx(40 * volume * (0.6 * 3.6e6 + 400), rel=1e-4)
    inner = {"state_of_charge": slice(0.05, 0.95)}
    assert abs(table.power - exact).sel(inner).max() < 0.003 * abs(exact).max()
    assert table.charge_error < 0.003 and table.power_error < 0.01


@pytest.mark.slow
def test_a_bed_of_wax_loses_heat_and_reports_its_error():
    tank = bed(tank_h=2.0, ambient=285.0)
    with pytest.warns(pcm.ResolutionWarning, match="of the 4 runs") as warned:
        table = pcm.design.power_map(tank, [285.0, 315.0], [0.03], model=pcm.Enthalpy(8, 32))
    assert len(warned) == 1
    shell = np.pi * 0.3 * (0.5 + 0.15)
    assert table.loss[-1, -1, 0] == pytest.approx(2 * shell * 30, rel=0.02)
    full, simple = table.trial_charge.values
    assert 0.01 < table.charge_error == np.abs(full - simple).max() < 0.2
    assert np.ptp(full) > 0.5


@pytest.mark.parametrize(
    ("problem", "inlets", "flows", "message"),
    [
        (ball(WAX, 290.0), [290, 310], [0.03], "needs a store"),
        (bed(), [300, 300], [0.03], "two or more inlets"),
        (bed(), [290, 310], [0, 0.03], "mass_flows is"),
        (bed(), np.linspace(290, 310, 2000), [0.03], "up to 1000 pairs"),
        (bed(h=pcm.TimeSeries([0, 60], [10, 20])), [290, 310], [0.03], "surface.h varies"),
    ],
)
def test_bad_input_is_refused(problem, inlets, flows, message):
    with pytest.raises(pcm.InputError, match=message):
        pcm.design.power_map(problem, inlets, flows)
