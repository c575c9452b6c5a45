"""The slab with a density change gives the tables of its paper, and of an independent solution."""

import json

import jax
import numpy as np
import pytest
from common import FINEST
from reference import DATA, central_difference, salt_slab

import diffpcm as pcm
from diffpcm.analytic import RodriguezAleman

VALUES = json.loads((DATA / "paper_values.json").read_text())["A_rodriguez_aleman_2021"]
DAY = 86400
BALANCES = {
    "total_xs": ("total", "solid"),
    "local_xs": ("local", "solid"),
    "total_xl": ("total", "liquid"),
    "local_xl": ("local", "liquid"),
    "exact": ("exact", "solid"),
}
# Table, method, balance and row of each misprint, with the value that belongs there.
MISPRINTS = {
    ("Table3", "fem", "local_xs", 1): 0.5741,
    ("Table3", "rhbim", "local_xl", 1): 0.5763,
    ("Table6", "fem", "local_xl", 0): 0.3793,
    ("Table6", "rhbim", "total_xs", 3): 0.9010,
    ("Table6", "rhbim", "total_xl", 0): 0.3705,
}


def slab_of(case):
    held = "liquid" if case["kind"] == "charge" else "solid"
    return salt_slab(case["material"], case["xi0"], case["TH"], case["TC"], held)


def table_cases():
    for method, key in (("fem", "spectral"), ("rhbim", "rhbim")):
        for balance in BALANCES:
            for name, case in VALUES["cases"].items():
                if balance in case[key]:
                    yield name, method, key, balance


@pytest.mark.parametrize(("name", "method", "key", "balance"), list(table_cases()))
@pytest.mark.slow
def test_tables(name, method, key, balance):
    case, model = VALUES["cases"][name], RodriguezAleman(*BALANCES[balance], method)
    expected = case[key][balance]
    heat = np.abs(model.history(slab_of(case), DAY * np.array(expected["days"])).heat) / 1e9
    np.testing.assert_allclose(heat, expected["dh_GJ"], atol=2e-5)
    assert model.completion_time(slab_of(case)) / DAY == pytest.approx(
        expected["days_to_f0999"], abs=0.002
    )
    if printed := expected.get("printed_GJ"):
        table = next(part for part in name.split("_") if part.startswith("Table"))
        printed = [
            MISPRINTS.get((table, method, balance, row), value) for row, value in enumerate(printed)
        ]
        np.testing.assert_allclose(heat, printed, atol=3e-4 if method == "fem" else 1.5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "wall", "printed"),
    [
        ("KNO3_discharge_not_printed", "solid", (9.38, 9.17)),
        ("eutectic_charge_Table5", "liquid", (9.76, 9.58)),
    ],
)
def test_differences_between_the_balances(name, wall, printed):
    for method, expected in zip(("fem", "rhbim"), printed, strict=True):
        total, local = (
            RodriguezAleman(b, wall, method).completion_time(slab_of(VALUES["cases"][name]))
            for b in ("total", "local")
        )
        assert 200 * abs(total - local) / (total + local) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    "balance", [pytest.param(b, marks=() if b == "exact" else pytest.mark.slow) for b in BALANCES]
)
def test_insulated_slabs(balance):
    for case in VALUES["adiabatic"].values():
        slab = salt_slab(case["material"], case["xi0"], case["TH"], case["TC"])
        end = slab.equilibrium()
        np.testing.assert_allclose(
            [1e3 * end.length, end.fraction], [case["dL_eq_mm"], case["f_eq"]], atol=1e-6
        )
        at_melting_point = 607 * (1800 * 1517 * case["xi0"] + 1870 * 1400 * (1 - case["xi0"]))
        assert (at_melting_point - end.sensible) / 1e9 == pytest.approx(case["E0_GJ"], abs=5e-5)
        history = RodriguezAleman(*BALANCES[balance]).history(slab, DAY * np.array(case["days"]))
        np.testing.assert_allclose(1e3 * history.length, case[balance]["dL_mm"], atol=1e-3)
        if not balance.startswith("local"):
            assert np.abs(history.heat).max() < 2e-7 * case["E0_GJ"] * 1e9


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "order"), [(1, 1.8), (2, 3)])
def test_lower_degrees_converge(degree, order):
    case = VALUES["cases"]["eutectic_charge_Table5"]
    expected = case["spectral"]["exact"]
    errors = [
        abs(
            RodriguezAleman(degree=degree, elements=n)
            .history(slab_of(case), DAY * expected["days"][0])
            .heat
            / 1e9
            - expected["dh_GJ"][0]
        )
        for n in (3, 12)  # Two doublings, since the error of degree 2 changes sign in between.
    ]
    assert np.log2(errors[0] / errors[1]) / 2 > order


@pytest.mark.slow
def test_gradient_and_refusals():
    slab = slab_of(VALUES["cases"]["KNO3_discharge_not_printed"])
    model = RodriguezAleman("local", "liquid", "rhbim")

    def time(density):
        return model.completion_time(pcm.with_parameters(slab, {"material.solid.density": density}))

    assert jax.grad(time)(1870.0) == pytest.approx(central_difference(time, 1870.0, 0.1), rel=1e-4)
    assert np.isnan(model.history(slab, DAY * np.array([1, 2, 3, 4, 100.0])).heat).tolist() == [
        False
    ] * 4 + [True]
    with pytest.raises(pcm.InputError, match="liquid_wall is 300.*below the melting point"):
        salt_slab("eutectic", 0.95, 300, 300)


@pytest.mark.parametrize("name", VALUES["cases"])
def test_the_solver_takes_the_volume_change(name):
    case = VALUES["cases"][name]
    slab, expected = slab_of(case), case["spectral"]["exact"]
    point, d = slab.material.melting_point, np.linspace(0, 1, 101)
    x = np.r_[d * slab.front, 1 - d[-2::-1] * (1 - slab.front)]
    start = (
        point
        + np.r_[(case["TH"] - point) * (1 - d**2), (case["TC"] - point) * (1 - d[-2::-1] ** 2)]
    )
    if slab.held == "liquid":  # The held wall is the surface.
        x, start = 1 - x[::-1], start[::-1]
    problem = pcm.Problem(
        slab.material,
        pcm.Shape.slab(1.0),
        pcm.FixedTemperature(start[-1]),
        pcm.Profile(x, start),
        volume_change=True,
    )
    heat = pcm.simulate(problem, DAY * np.array(expected["days"]), 0.0, FINEST).stored_heat
    np.testing.assert_allclose(np.abs(heat) / 1e9, expected["dh_GJ"], rtol=0.002)
