"""A run that goes on from a state equals the run that never stopped, and loses no heat."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import COARSE, MEDIUM, TINY
from hypothesis import given
from hypothesis import strategies as st
from reference_cycles import CYCLES, cycling
from reference_states import (
    LOOPED,
    SCHEDULES,
    WAX,
    Schedule,
    ball,
    bed,
    box,
    by_simulate,
    by_step,
    departures,
    stepped_fraction,
)

import diffpcm as pcm

BALL = ball(LOOPED, 290.0)
WARMED = pcm.with_parameters(BALL, {"surface.ambient": 315.0})
SLOW = [pytest.param(name, marks=[pytest.mark.slow] * (name != "hysteresis")) for name in SCHEDULES]
GRIDS = {"a body": pcm.Enthalpy(16, 192)}
ROUGH = pcm.Enthalpy(12, 64)
rough = pytest.mark.filterwarnings("ignore::diffpcm.ResolutionWarning")


@pytest.mark.parametrize("name", SLOW)
def test_a_run_in_pieces_equals_the_whole(name):
    run, model = SCHEDULES[name], GRIDS.get(name)
    whole = pcm.simulate(run.whole, run.ends, run.positions, model)
    for way in (by_simulate, by_step):
        pieces = way(run, model)
        assert max(departures(run, pieces, whole)) < 0.002, way.__name__
        assert pieces.resolved.all()
        assert sum(pieces.face_heat.values()) == pytest.approx(pieces.heat_lost, rel=1e-9, abs=1e-6)


def through_a_file(folder):
    def saved(state):
        pcm.io.save_state(state, folder / "state.json")
        return pcm.io.load_state(folder / "state.json")

    return saved


@rough
@pytest.mark.parametrize("name", SLOW)
def test_no_heat_is_lost_at_a_join_or_in_a_file(name, tmp_path):
    """The body ends as it began, so all the heat that was reported must add up to nothing."""
    run, saved = SCHEDULES[name], through_a_file(tmp_path)
    start = float(run.problem.initial_temperature)
    home = {path: 0.03 if "flow" in path else start * ("source" not in path) for path in run.values}
    state, heats = None, []
    model = GRIDS.get(name)
    for index, end in enumerate(run.ends):
        if index % 2:
            state, now = pcm.step(run.piece(index), saved(state), run.length, run.positions)
        else:
            begin = pcm.initial_state(run.piece(0), model) if state is None else saved(state)
            now = pcm.simulate(run.piece(index), end, start=begin)
            state = now.state
        heats.append(heat_out(now))
    heats.append(heat_out(pcm.simulate(pcm.with_parameters(run.problem, home), 1e8, start=state)))
    assert abs(sum(heats)) < 1e-8 * np.abs(heats).max()


def heat_out(solution):
    if solution.store is not None:
        return float(np.sum(solution.store.heat_delivered + solution.store.heat_lost))
    generated = 0 if solution.heat_generated is None else solution.heat_generated
    return float(np.sum(solution.heat_lost - generated))


@rough
@given(st.lists(st.floats(280, 320), min_size=2, max_size=5), st.floats(-1, 3.5))
def test_steps_of_any_length_conserve_heat_and_stay_in_range(ambients, exponent):
    run = Schedule(BALL, {"surface.ambient": ambients}, 10**exponent, 40, [0.0, 0.008, 0.015])
    found = by_step(run, parts=1)
    assert found.stored_heat == pytest.approx(-found.heat_lost, rel=1e-8, abs=1e-4)
    assert min(*ambients, 290) - 0.04 <= found.temperature.min()
    assert found.temperature.max() <= max(*ambients, 290) + 0.04
    assert found.times == pytest.approx(run.ends)


def test_a_time_counts_from_the_state_and_takes_its_direction():
    whole, first = pcm.solve(WARMED, MEDIUM), pcm.simulate(WARMED, 900.0)
    assert 900 + pcm.solve(WARMED, start=first.state).time == pytest.approx(whole.time, rel=2e-3)

    # Once molten, it freezes as a liquid start of the same mass does.
    molten, dense = pcm.simulate(WARMED, 1e5).state, {"material.liquid.density": 880.0}
    liquid = pcm.with_parameters(BALL, dense | {"initial_temperature": 315.0})
    expected = pcm.solve(liquid, MEDIUM).time
    assert pcm.solve(BALL, start=molten).time == pytest.approx(expected, rel=2e-3)
    assert pcm.solve(WARMED, start=molten).time == np.inf


def test_the_start_of_a_later_problem_counts_for_nothing():
    state = pcm.simulate(WARMED, 900.0).state
    other = dataclasses.replace(BALL, initial_temperature=330.0)
    found = [pcm.simulate(one, 1500.0, start=state).stored_heat for one in (BALL, other)]
    assert found[0] == found[1]


def test_a_face_may_be_shut_but_not_opened():
    first, shut = pcm.simulate(WARMED, 900.0), dataclasses.replace(BALL, surface=pcm.Insulated())
    rested = pcm.simulate(shut, [1000.0, 1e5], [0.0, 0.015], start=first.state)
    assert np.abs(rested.stored_heat).max() < 1e-9 * first.stored_heat[0]
    assert np.ptp(rested.temperature[1]) < 1e-4
    with pytest.raises(pcm.InputError, match="needs a surface from the start"):
        pcm.step(BALL, pcm.initial_state(shut), 60.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": pcm.Shape.sphere(0.02)}, "shape.size is 0.015 in the state, but 0.02 here"),
        ({"shape": pcm.Shape.cylinder(0.015)}, "shape.phi is"),
        ({"shape": pcm.Can(0.015, 0.03)}, "shape is Shape in the state, but is Can here"),
        ({"material": WAX}, "material.freezing is MeltingRange in the state, but is not set"),
        ({"material": dataclasses.replace(LOOPED, latent_heat=2e5)}, "material.latent_heat is"),
        ({"walls": [pcm.wall("glass", 1e-3)]}, "walls.0 is not set in the state"),
        ({"surface": bed().surface}, "surface is not set in the state, but is PackedBed"),
    ],
)
def test_a_state_of_another_problem_is_refused(changes, message):
    state, other = pcm.initial_state(BALL), dataclasses.replace(BALL, **changes)
    for call in (
        lambda: pcm.step(other, state, 60.0, [0.0, 0.008, 0.015]),
        lambda: pcm.simulate(other, 60.0, start=state),
        lambda: pcm.solve(other, start=state),
    ):
        with pytest.raises(pcm.InputError, match=message):
            call()


def test_other_misuse_is_refused():
    state = pcm.simulate(WARMED, 900.0).state
    many = jax.tree.map(lambda leaf: np.stack([leaf] * 2), state)
    for call, message in [
        (lambda: pcm.step(BALL, state, 0.0), "duration is 0.*above 0"),
        (lambda: pcm.step(BALL, state, -60), "duration is -60"),
        (lambda: pcm.step(BALL, state, np.nan), "duration is nan"),
        (lambda: pcm.step(BALL, state, [60.0, 60.0]), "one number"),
        (lambda: pcm.step(BALL, state, 60.0, [0.0, 0.008, 0.02]), "positions is"),
        (lambda: pcm.step(BALL, 290.0, 60.0), "give a State"),
        (lambda: pcm.step(BALL, many, 60.0), "jax.vmap"),
        (lambda: pcm.step(BALL, state, 60.0, model=COARSE), "160 cells.*24 cells"),
        (lambda: pcm.simulate(BALL, 1000.0, 0.0, COARSE, start=state), "another grid"),
        (lambda: pcm.solve(BALL, COARSE, start=state), "another grid"),
        (lambda: pcm.solve(BALL, pcm.analytic.Plank(), start=state), "needs an Enthalpy"),
        (lambda: pcm.simulate(BALL, [0.0, 1000.0], start=state), "not before its time of 900 s"),
    ]:
        with pytest.raises(pcm.InputError, match=message):
            call()


@pytest.mark.slow
def test_a_state_from_anywhere_is_a_carry_for_scan(tmp_path):
    """The limits that one step is given must not stay in the state."""
    grid = pcm.Enthalpy(160, 384, max_steps=20_000, tolerance=0.02)
    states = [pcm.initial_state(WARMED), pcm.simulate(WARMED, 900.0).state]
    states += [through_a_file(tmp_path)(states[1]), pcm.steady_state(WARMED)]

    def ten_minutes(state):
        return jax.lax.scan(lambda at, _: pcm.step(BALL, at, 60.0, model=grid), state, length=10)

    for state in states:
        after, history = jax.eval_shape(ten_minutes, state)
        assert jax.tree.structure(after) == jax.tree.structure(state)
        assert history.liquid_fraction.shape == (10,)


@pytest.mark.slow
def test_a_step_that_runs_out_names_the_model_to_give():
    grid = dataclasses.replace(TINY, max_steps=3)
    with pytest.raises(pcm.SolveError, match=rf"Enthalpy\({TINY.cells}, {TINY.steps}, max_steps"):
        pcm.step(WARMED, pcm.initial_state(WARMED, TINY), 3600.0, model=grid)


@pytest.mark.slow
def test_a_bad_row_fails_alone_and_stays_failed():
    state = pcm.initial_state(WARMED, COARSE)

    def twice(size, duration):
        after = pcm.step(pcm.with_parameters(WARMED, {"shape.size": size}), state, duration)[0]
        after, now = pcm.step(WARMED, after, 60.0)
        return after.status, now.liquid_fraction

    status, fraction = jax.vmap(twice)(jnp.array([0.015, 0.02, 0.015]), jnp.array([600.0, 600, 0]))
    assert list(status) == [pcm.Status.OK, *[pcm.Status.INVALID_INPUT] * 2]
    assert list(np.isnan(fraction)) == [False, True, True]


@pytest.mark.slow
def test_a_loop_warns_once_of_a_coarse_grid():
    state = pcm.initial_state(WARMED, TINY)
    with pytest.warns(pcm.ResolutionWarning, match="Give the first state more") as warned:
        for _ in range(20):
            state, _ = pcm.step(WARMED, state, 150.0)
    assert len(warned) == 1 and not state.resolved


@pytest.mark.slow
def test_a_loop_warns_of_a_melt_that_would_circulate():
    melting = pcm.Problem(pcm.material("RT42"), BALL.shape, pcm.Convection(200.0, 340.0), 300.0)
    state = pcm.initial_state(melting, MEDIUM)
    with pytest.warns(pcm.RangeWarning, match="would circulate") as warned:
        for _ in range(20):
            state, _ = pcm.step(melting, state, 60.0)
    assert len(warned) == 1 and not state.in_range


@rough
@pytest.mark.slow
def test_the_half_of_a_symmetric_body_gives_the_state_of_the_whole():
    warm = pcm.with_parameters(box(), {"surface.top.ambient": 315.0})
    lopsided = dataclasses.replace(warm, heat_source=2e4)
    half = pcm.simulate(warm, 600.0, model=ROUGH).state
    assert jax.tree.structure(half) == jax.tree.structure(pcm.initial_state(warm, ROUGH))
    points = [(0.004, 0.012), (0.026, 0.012)]
    later = pcm.simulate(lopsided, 600.0, points, start=half).temperature
    assert later == pytest.approx(pcm.simulate(warm, 600.0, points, ROUGH).temperature, abs=0.05)


@pytest.mark.slow
@pytest.mark.heavy
def test_seven_hundred_and_twenty_steps_and_their_slopes():
    both = jax.jit(jax.value_and_grad(stepped_fraction), static_argnums=3)
    for case in CYCLES:
        problem, times = cycling(case, always_covered=True)
        mean, slopes = both(np.zeros(2), problem, times[0], 720)
        expected = np.array([case["by_melting_point"], case["by_ln_h"]])
        assert mean == pytest.approx(case["mean_fraction"], abs=0.001)
        assert slopes == pytest.approx(expected, rel=0.05, abs=2e-4)


@rough
@pytest.mark.slow
def test_slopes_pass_through_each_kind_of_join():
    def heat_and_time(x):
        problem = pcm.with_parameters(WARMED, {"surface.h": 40 * x[0], "shape.size": 0.015 * x[1]})
        state = pcm.simulate(problem, 500 * x[2], model=MEDIUM).state
        state, now = pcm.step(
            pcm.with_parameters(problem, {"surface.ambient": 320 * x[3]}), state, 300 * x[4]
        )
        return now.stored_heat / 500 + pcm.solve(problem, start=state).time

    at, compiled = np.ones(5), jax.jit(heat_and_time)
    moves = np.diag([0.01, 0.01, 0.01, 0.001, 0.01])
    expected = [(compiled(at + d) - compiled(at - d)) / (2 * d.sum()) for d in moves]
    assert jax.jit(jax.grad(heat_and_time))(at) == pytest.approx(np.array(expected), rel=0.02)


@pytest.mark.slow
@pytest.mark.newest
def test_a_bare_gradient_passes_through_a_loop_and_by_a_state():
    def heat(ambient, state):
        for duration in (100.0, 200.0):
            state, now = pcm.step(
                pcm.with_parameters(BALL, {"surface.ambient": ambient}), state, duration
            )
        return now.stored_heat

    first = pcm.initial_state(BALL, MEDIUM)
    by_ambient, by_state = jax.grad(heat, (0, 1))(315.0, first)
    assert by_ambient == pytest.approx(heat(315.5, first) - heat(314.5, first), rel=0.01)
    assert by_state.time == 0 and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(by_state))


@pytest.mark.slow
def test_float32_keeps_a_clock_of_unix_stamps(tmp_path):
    stamp = 1.7e9 + 17
    ambient = pcm.TimeSeries(stamp + np.array([0, 500, 1000.0]), [290, 320.0, 300])
    problem = dataclasses.replace(BALL, initial_time=stamp, surface=pcm.Convection(40.0, ambient))
    expected = pcm.simulate(problem, stamp + 900, model=MEDIUM).liquid_fraction
    with jax.enable_x64(False):
        state = pcm.initial_state(problem, MEDIUM)
        for _ in range(100):
            state = pcm.step(problem, state, 7.0)[0]
        found = pcm.simulate(problem, stamp + 900, start=through_a_file(tmp_path)(state))
    assert found.liquid_fraction.dtype == np.float32
    assert np.asarray(found.liquid_fraction) == pytest.approx(expected, abs=3e-4)
