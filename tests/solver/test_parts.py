"""Goals and histories of a body's parts, against series, contact temperatures and differences."""

import dataclasses

import jax
import numpy as np
import pytest
from common import BODY, FINE, TINY
from features import bed
from reference_designs import (
    GEL,
    corner_of_a_parcel,
    heated_axis_time,
    heated_cell,
    plain_brick,
    round_parcel,
    shipping_box,
    slab_surface,
)
from scipy.optimize import brentq

import diffpcm as pcm

GOODS = "shape.inserts.1"
WINDOW = pcm.FirstOf(pcm.Coldest(275.15, "material"), pcm.Hottest(281.15, "material"))
# That of goods at 278.15 K and wax at 275.65 K, by their effusivities.
CONTACT = np.average([278.15, 275.65], weights=np.sqrt([0.3 * 3000 * 600, 0.2 * 2000 * 850]))


@pytest.mark.parametrize("goal", [pcm.Hottest, pcm.CentreTemperature])
def test_a_heated_cylinder_meets_its_series(goal):
    for limit in (305.0, 340.0, 350.0):
        time = pcm.phase_change_time(heated_cell(), until=goal(limit))
        assert time == pytest.approx(heated_axis_time(limit), rel=0.002)
    assert pcm.phase_change_time(heated_cell(), until=goal(353.0)) == np.inf


def test_the_result_says_which_goal_and_where():
    warm = pcm.solve(round_parcel(), until=WINDOW)
    assert (warm.goal, warm.position) == (1, pytest.approx(0.1))
    alone = pcm.phase_change_time(round_parcel(), until=WINDOW.goals[1])
    assert warm.time == pytest.approx(alone, rel=0.002)
    cold = pcm.with_parameters(round_parcel(), {"surface.ambient": 253.15})
    assert pcm.solve(cold, until=WINDOW).goal == 0
    never = pcm.solve(pcm.with_parameters(cold, {"surface.ambient": 280.0}), until=WINDOW)
    assert never.time == np.inf and never.goal == -1 and np.isnan(never.position)
    broken = pcm.solve(pcm.with_parameters(cold, {"initial_temperature": 282.0}), until=WINDOW)
    assert (broken.time, broken.goal) == (0, 1)


@pytest.mark.slow
def test_the_corner_of_a_brick_meets_its_series():
    brick = plain_brick()

    def corner(time):
        return 303.0 - 25 * np.prod([slab_surface(half, time) for half in (0.1, 0.075, 0.05)])

    for limit in (292.0, 298.0):
        found = pcm.solve(brick, until=pcm.Hottest(limit))
        exact = brentq(lambda time, limit=limit: corner(time) - limit, 1, 1e6)
        assert found.time == pytest.approx(exact, rel=0.005)
        np.testing.assert_allclose(found.position, (0.2, 0.15, 0.1))
    history = pcm.simulate(brick, [3000.0])
    assert history.hottest["material"] - 278 == pytest.approx(corner(3000) - 278, rel=0.005)
    np.testing.assert_allclose(history.coldest["material"], history.temperature[:, 0])
    gain = history.stored_heat * history.area / (0.2 * 0.15 * 0.1 * 600 * 3000)
    np.testing.assert_allclose(history.mean_temperature["material"] - 278, gain, rtol=1e-6)


@pytest.mark.slow
def test_a_limit_just_after_the_wax_is_spent_has_its_slope():
    """The temperature leaps there, and steps that leapt with it would lose the slope."""

    def time(limit, model=None):
        return pcm.phase_change_time(round_parcel(), model, until=pcm.Hottest(limit, "material"))

    for limit in (279.5, 280.0, 281.15):
        difference = (time(limit + 0.05, FINE) - time(limit - 0.05, FINE)) / 0.1
        assert jax.grad(time)(limit) == pytest.approx(difference, rel=0.02)


def test_walls_are_read_on_their_faces():
    """In a steady state, the temperatures follow from the resistances in series."""
    walls = [pcm.Wall(0.02, 0.1, 1000, 50, 0.05), pcm.Wall(0.01, 0.5, 1000, 50)]
    inner = pcm.Wall(0.01, 0.1, 1000, 50)
    core = pcm.Material(solid=pcm.Phase(1.0, 1000, 50))
    layers = {"walls": walls, "inner_walls": [inner], "inner_surface": pcm.Convection(10, 400.0)}
    problem = pcm.Problem(core, pcm.Shape.slab(0.03), pcm.Convection(10, 300.0), 300.0, **layers)
    found = pcm.simulate(problem, [1e5], model=pcm.Enthalpy(8, 64))
    faces = 400 - 100 * np.cumsum([0.1, 0.1, 0.03, 0.05, 0.2, 0.02]) / 0.6
    for name, (high, low) in {
        "inner_walls.0": (0, 1),
        "walls.0": (3, 4),
        "walls.1": (4, 5),
    }.items():
        assert found.hottest[name] == pytest.approx(faces[high], abs=1e-6)
        assert found.coldest[name] == pytest.approx(faces[low], abs=1e-6)
    assert found.mean_temperature["material"] == pytest.approx(faces[1:3].mean(), abs=1e-6)


def test_a_face_between_unlike_starts_takes_the_contact_temperature():
    parcel = round_parcel()
    history = pcm.simulate(parcel, [0.0, 1.0])
    np.testing.assert_allclose(history.coldest["material"], [278.15, CONTACT], atol=0.01)
    np.testing.assert_allclose(history.hottest["walls.0"], [275.65, CONTACT], atol=0.01)
    passed = pcm.solve(parcel, until=pcm.Coldest(CONTACT + 0.05, "material"))
    assert passed.time == 0 and passed.resolved and passed.position == pytest.approx(0.1)
    assert pcm.phase_change_time(parcel, until=pcm.Coldest(CONTACT - 0.3, "material")) == np.inf


@pytest.mark.slow
def test_a_state_at_the_start_has_that_face_too_but_a_steady_one_does_not():
    parcel = round_parcel()
    fresh = pcm.simulate(parcel, [0.0], start=pcm.initial_state(parcel))
    assert fresh.hottest["walls.0"] == pytest.approx(275.65)
    steady = pcm.simulate(parcel, [0.0, 0.01], start=pcm.steady_state(parcel))
    for histories in (steady.hottest, steady.coldest, steady.mean_temperature):
        np.testing.assert_allclose(list(histories.values()), 303.15, atol=1e-3)


def test_a_point_between_the_material_and_a_wall_starts_as_the_material():
    parcel = pcm.with_parameters(round_parcel(), {"walls.0.initial_temperature": 255.15})
    assert pcm.phase_change_time(parcel, until=pcm.PointTemperature(275.15, 0.1)) == 0
    # Just within the pack, the same temperature is reached as the pack warms.
    assert pcm.phase_change_time(parcel, until=pcm.PointTemperature(275.15, 0.1001)) > 3600
    with pytest.raises(pcm.InputError, match="two parts that meet.*Move the point"):
        pcm.solve(parcel, until=pcm.PointTemperature(275.15, 0.12))
    with pytest.raises(pcm.InputError, match="two parts that meet"):
        pcm.solve(corner_of_a_parcel(), until=pcm.PointTemperature(277.0, (0.1, 0.02, 0.02)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffpcm.ResolutionWarning")
def test_an_insert_does_not_start_as_what_shares_its_nodes():
    parcel, grid = corner_of_a_parcel(), pcm.Enthalpy(8, 24)
    limits = pcm.FirstOf(pcm.Coldest(275.8, GOODS), pcm.Hottest(281.15, GOODS))
    found = pcm.solve(parcel, grid, until=limits)
    assert found.goal == 1 and found.time / 3600 == pytest.approx(44.6, rel=0.02)
    np.testing.assert_allclose(found.position, (0.1, 0.075, 0.075))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffpcm.ResolutionWarning")
def test_fields_and_places_tell_an_insert_from_its_mirror_image():
    box, grid = shipping_box(), pcm.Enthalpy(8, 24)
    history = pcm.simulate(box, [0.0, 3e4], model=grid, fields=True)
    fields = history.fields
    assert fields.part_names == ("material", *(f"shape.inserts.{i}" for i in range(3)))
    for index, insert in enumerate(box.shape.inserts, 1):
        name, is_in = fields.part_names[index], np.asarray(fields.part) == index
        points = np.asarray(fields.points)[is_in]
        np.testing.assert_allclose(np.c_[points.min(0), points.max(0)], insert.box, atol=2e-5)
        assert history.hottest[name][0] == pytest.approx(insert.initial_temperature)
        assert history.hottest[name][1] == pytest.approx(
            fields.temperature[1][is_in].max(), abs=0.02
        )
    # The goods touch the pack, but cannot take it that far at once.
    lower = pcm.solve(box, grid, until=pcm.Hottest(265.0, "shape.inserts.1"))
    assert lower.time > 0 and lower.position[1] <= 0.075 + 1e-9


def dipped_plate(ambient=295.0):
    """A cold plate of wax has a molten coat."""
    phases = {"solid": pcm.Phase(0.25, 2000, 900), "liquid": pcm.Phase(0.17, 2300, 900)}
    wax = pcm.Material(**phases, latent_heat=180e3, melting_point=330.0, convection_factor=1)
    coat = pcm.Layer(0.002, wax, initial_temperature=345.0)
    return pcm.Problem(wax, pcm.Shape.slab(0.01), pcm.Convection(25, ambient), 310.0, walls=[coat])


def test_the_surroundings_tell_which_way_a_mixed_start_goes():
    # This time is from explicit enthalpy on 48 cells.
    assert pcm.phase_change_time(dipped_plate()) == pytest.approx(220, rel=0.01)
    warm = dipped_plate(350.0)
    melted = pcm.phase_change_time(warm, until=pcm.LiquidFraction(1.0))
    assert pcm.phase_change_time(warm) == pytest.approx(melted, rel=0.01)
    # With no surroundings to speak of, the cold of the plate decides.
    shut = pcm.with_parameters(warm, {"surface.h": 0.0, "initial_temperature": 290.0})
    frozen = pcm.phase_change_time(shut, until=pcm.LiquidFraction(0.0))
    assert pcm.phase_change_time(shut) == pytest.approx(frozen, rel=0.01) and frozen < 2000
    with pytest.raises(pcm.InputError, match="one part freeze while another melts.*goal"):
        changes = {"material": GEL, "initial_temperature": 260.0}
        pcm.phase_change_time(pcm.with_parameters(dipped_plate(), changes))


@pytest.mark.slow
def test_a_frozen_insert_thaws_and_a_goal_that_it_never_meets_is_told():
    ground = pcm.Material(
        solid=pcm.Phase(2.4, 950, 2000),
        liquid=pcm.Phase(1.7, 1300, 2000),
        latent_heat=45e3,
        melting=pcm.MeltingRange(272.15, 273.15),
        convection_factor=1,
    )
    lump = pcm.Insert(((0.4, 0.6), (0.3, 0.5)), material=ground, initial_temperature=267.15)
    faces = pcm.Faces(inner=pcm.FixedTemperature(281.15))
    problem = pcm.Problem(ground, pcm.Block((1.2, 0.8), inserts=[lump]), faces, 281.15)
    # This time is from explicit enthalpy, and is good to 2 %.
    assert pcm.phase_change_time(problem) == pytest.approx(66600, rel=0.02)
    assert pcm.phase_change_time(problem, TINY, until=pcm.Coldest(268.0, "material")) == np.inf


@pytest.mark.slow
def test_the_centre_of_a_heated_body_is_its_middle_or_is_refused():
    can, goal = dataclasses.replace(heated_cell(), shape=pcm.Can(0.016, 0.06)), 335.0
    hottest = pcm.phase_change_time(can, BODY, until=pcm.Hottest(goal))
    centre = pcm.phase_change_time(can, BODY, until=pcm.CentreTemperature(goal))
    assert centre == pytest.approx(hottest, rel=0.002)
    lopsided = dataclasses.replace(can, surface=pcm.Faces(outer=can.surface, top=can.surface))
    with pytest.raises(pcm.InputError, match="no definite centre.*Hottest"):
        pcm.solve(lopsided, until=pcm.CentreTemperature(goal))
    time = jax.jit(lambda p: pcm.phase_change_time(p, TINY, until=pcm.CentreTemperature(goal)))
    assert np.isnan(time(lopsided))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffpcm.RangeWarning")
def test_a_store_watches_its_worst_slice():
    found = pcm.solve(
        bed(), until=pcm.FirstOf(pcm.OutletTemperature(333.0), pcm.Hottest(330.0, "material"))
    )
    history = pcm.simulate(bed(), [found.time], 0.02)
    assert found.goal == 1 and history.hottest["material"] == pytest.approx(330, abs=0.05)
    assert history.store.temperature.max() == pytest.approx(330, abs=0.05)


def test_bad_goals_are_refused():
    with pytest.raises(pcm.InputError, match="no part.*material, walls.0, walls.1"):
        pcm.solve(round_parcel(), until=pcm.Hottest(281.0, of="shape.inserts.0"))
    parcel = corner_of_a_parcel()
    hidden = pcm.with_parameters(parcel, {"shape.inserts": parcel.shape.inserts[::-1]})
    with pytest.raises(pcm.InputError, match="leave some of shape.inserts.0 uncovered"):
        pcm.solve(hidden, until=pcm.Hottest(281.0, of="shape.inserts.0"))
    for goals in ([], [281.0], [WINDOW]):
        with pytest.raises(pcm.InputError, match="one or more other goals"):
            pcm.FirstOf(*goals)
