"""A saved state opens whole, or not at all."""

import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import DATA
from reference_states import LOOPED, bed

import diffpcm as pcm

SAMPLE = DATA / "state_v1.json"
# The sample is this store after 600 s, on Enthalpy(8, 32, slices=8).
STORE = bed(LOOPED)


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert all(jax.tree.leaves(jax.tree.map(np.array_equal, first, second)))


@pytest.mark.filterwarnings("ignore::diffpcm.ResolutionWarning")
def test_a_state_of_version_1_goes_on_as_it_did():
    state = pcm.io.load_state(SAMPLE)
    found = pcm.simulate(STORE, [600.0, 1200.0], start=state)
    assert state.time == 600
    assert found.liquid_fraction == pytest.approx(np.array([0.163, 0.4112]), abs=0.002)


def test_a_state_comes_back_to_the_last_digit(tmp_path):
    start = pcm.Profile([0.0, 0.015], [305.0, 290.0])
    ball = pcm.Problem(LOOPED, pcm.Shape.sphere(0.015), pcm.Convection(40.0, 290.0), start)
    state = pcm.initial_state(ball)
    pcm.io.save_state(state, tmp_path / "ball.json")
    assert_same(pcm.io.load_state(tmp_path / "ball.json"), state)


def test_a_file_that_a_tool_has_rewritten_opens(tmp_path):
    record = json.loads(SAMPLE.read_text().replace(" 0.0,", " 0,").replace(" 1.0,", " 1,"))
    text = json.dumps(record, indent=2, sort_keys=True).replace("\n", "\r\n")
    (tmp_path / "pretty.json").write_bytes(text.encode("utf-16"))
    assert_same(pcm.io.load_state(tmp_path / "pretty.json"), pcm.io.load_state(SAMPLE))


@given(st.floats(0, 0.999), st.sampled_from(["", "7", "x", '"', "]"]), st.booleans())
def test_damage_is_refused_or_changes_nothing(tmp_path_factory, share, put, is_cut):
    text, path = SAMPLE.read_text(), tmp_path_factory.mktemp("damaged") / "state.json"
    at = int(share * len(text))
    path.write_text(text[:at] + put + ("" if is_cut else text[at + 1 :]))
    try:
        state = pcm.io.load_state(path)
    except pcm.InputError as error:
        assert str(path) in str(error)
    else:
        assert_same(state, pcm.io.load_state(SAMPLE))


def test_other_files_are_named_for_what_they_are(tmp_path):
    with pytest.raises(pcm.InputError, match="not a saved diffpcm state"):
        pcm.io.load_state(DATA / "fit_v1.json")
    newer = SAMPLE.read_text().replace('"format_version": 1', '"format_version": 2')
    (tmp_path / "newer.json").write_text(newer)
    with pytest.raises(pcm.InputError, match="version 2. Upgrade"):
        pcm.io.load_state(tmp_path / "newer.json")
