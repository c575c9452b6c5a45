"""Only one side of a plane of symmetry is solved, and that changes no result and no derivative."""

import dataclasses

import jax
import numpy as np
import pytest
from reference import central_difference
from reference_designs import GEL, shipping_box

import diffpcm as pcm
from diffpcm.problem.problem import planes_of
from diffpcm.problem.symmetry import with_symmetry
from diffpcm.solver.run import driver

pytestmark = pytest.mark.filterwarnings("ignore::diffpcm.ResolutionWarning")
GRID = pcm.Enthalpy(8, 24)
AIR = pcm.Convection(20.0, 300.0)
CORE = pcm.Insert(((0.02, 0.08), (0.02, 0.04)), pcm.Phase(0.5, 3000, 900), heat_source=2e3)
PACKS = [
    pcm.Insert(((0.02, 0.08), span), material=GEL, initial_temperature=265.0)
    for span in ((0.01, 0.02), (0.04, 0.05))
]
TRAY = pcm.Problem(
    pcm.Material(solid=pcm.Phase(0.1, 1300, 100)),
    pcm.Block((0.1, 0.06), inserts=[CORE, *PACKS]),
    AIR,
    280.0,
)
WARM = pcm.PointTemperature(285.0, (0.04, 0.025))


def planes(problem, values=None):
    return planes_of(with_symmetry(pcm.with_parameters(problem, values or {})))


def test_the_planes_are_those_that_everything_shares():
    assert planes(shipping_box()) == (0, 1, 2)
    assert planes(TRAY) == (0, 1)
    assert planes(TRAY, {"shape.inserts.1.initial_temperature": 265.001}) == (0,)
    assert planes(TRAY, {"shape.inserts.2.material.latent_heat": 3e5}) == (0,)
    assert planes(TRAY, {"shape.inserts.0.box.0.0": 0.020001}) == (1,)
    assert planes(TRAY, {"shape.size.1": 0.061}) == (0,)


def test_faces_and_patches_must_be_symmetric_too():
    def with_faces(**others):
        faces = dict.fromkeys(("inner", "outer", "bottom", "top"), AIR) | others
        return planes(dataclasses.replace(TRAY, surface=pcm.Faces(**faces)))

    assert with_faces() == (0, 1)
    assert with_faces(top=pcm.Convection(21.0, 300.0)) == (0,)
    assert with_faces(top=pcm.Patch(((0.03, 0.07),), AIR)) == (0,)
    assert with_faces(top=pcm.Patch(((0.03, 0.06),), AIR)) == ()


def test_inserts_that_cover_each_other_must_do_so_on_both_sides():
    wide = [pcm.with_parameters(PACKS[0], {"box.1.1": 0.025}), CORE]
    wide.append(pcm.with_parameters(PACKS[1], {"box.1.0": 0.035}))
    assert planes(dataclasses.replace(TRAY, shape=pcm.Block((0.1, 0.06), inserts=wide))) == (0,)


def test_gravity_leaves_no_level_plane_in_a_melt_that_circulates():
    block = pcm.Block((0.1, 0.06), inserts=[CORE])
    wax = pcm.Problem(pcm.material("octadecane"), block, pcm.Convection(50, 330.0), 295.0)
    assert planes(wax) == (0,)
    assert planes(wax, {"material.convection_factor": 1.0}) == (0, 1)


@pytest.mark.slow
def test_a_quarter_gives_the_history_and_the_fields_of_the_whole(monkeypatch):
    """No edges coincide here, since the cells of no width between such edges are not mirrored."""
    spans = {f"shape.inserts.{index}.box.0": (0.0, 0.1) for index in (1, 2)}
    apart = pcm.with_parameters(TRAY, spans | {"shape.inserts.0.box.1": (0.022, 0.038)})

    def history():
        points = [(0.01, 0.005), (0.04, 0.015), (0.07, 0.045)]
        return pcm.simulate(apart, [600.0, 3000.0, 9000.0], points, GRID, fields=True)

    quarter = history()
    monkeypatch.setattr(driver, "with_symmetry", lambda problem: problem)
    whole = history()
    np.testing.assert_allclose(quarter.temperature, whole.temperature, atol=0.005)
    np.testing.assert_allclose(quarter.fields.temperature, whole.fields.temperature, atol=0.005)
    for name in ("stored_heat", "heat_lost", "heat_generated", "area", "surface_flux"):
        np.testing.assert_allclose(getattr(quarter, name), getattr(whole, name), rtol=1e-3)
    for name in ("face_flux", "liquid_fractions"):
        assert getattr(quarter, name).keys() == getattr(whole, name).keys()
        for key, values in getattr(whole, name).items():
            np.testing.assert_allclose(getattr(quarter, name)[key], values, rtol=1e-3)


@pytest.mark.slow
def test_a_goal_may_name_either_twin(monkeypatch):
    def melted(index):
        goal = pcm.LiquidFraction(0.5, of=f"shape.inserts.{index}")
        return pcm.phase_change_time(TRAY, GRID, until=goal)

    lower, upper = melted(1), melted(2)
    monkeypatch.setattr(driver, "with_symmetry", lambda problem: problem)
    np.testing.assert_allclose([lower, upper], melted(1), rtol=1e-3)


@pytest.mark.slow
def test_each_twin_keeps_its_own_derivative():
    """The probe is nearer to the lower pack, so the two slopes differ."""
    values = {f"shape.inserts.{index}.material.latent_heat": 310e3 for index in (1, 2)}
    values |= {"shape.inserts.0.box.0.0": 0.02, "surface.h": 20.0}

    def time(values):
        return pcm.phase_change_time(pcm.with_parameters(TRAY, values), GRID, until=WARM)

    slopes = jax.grad(time)(values)
    for path, value in values.items():
        expected = central_difference(lambda x, path=path: time({path: x}), value, value / 100)
        assert slopes[path] * value == pytest.approx(expected * value, abs=0.01 * float(time({})))
    by_h = jax.grad(time)({"surface.h": 20.0})
    assert by_h["surface.h"] == pytest.approx(slopes["surface.h"], rel=2e-3)
