"""Grown fins, their drawings, and the pictures and files of a body."""

import dataclasses
import json
from xml.etree import ElementTree

import ezdxf
import numpy as np
import pytest
import shapely
import xarray
from reference import DATA

import diffpcm as pcm
from diffpcm.design.fins import canvas, checkpoint, descent, metal, seeds, tree
from diffpcm.problem.geometry.drawings import Drawing

WAX, METAL = pcm.material("octadecane"), pcm.material("aluminium_alloy").solid
CELL = pcm.Problem(
    WAX, pcm.Block((0.02, 0.01)), pcm.Faces(inner=pcm.Convection(2000, 281.15)), 302.15
)
CASE = """
material.name = "SP26E"
shape = { kind = "block", size = ["20 mm", "10 mm"] }
surface.inner = { h = 2000, ambient = "5 degC" }
initial.temperature = "28 degC"
material.convection_factor = 1
until.liquid_fraction = 0.1
grow_fins = { metal = "aluminium_alloy", volume_share = "12 %", cells = 16, iterations = 12 }
"""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"volume_share": 1.2}, "volume_share is 1.2"),
        ({"volume_share": 0}, "volume_share is 0"),
        ({"smallest_feature": 1e-4}, "smallest_feature is 0.0001 m, smaller than a cell"),
        ({"objective": "cost"}, "objective is 'cost'"),
        ({"cells": 1000}, "cells is 1000"),
        ({"problem": pcm.with_parameters(CELL, {"shape": pcm.Brick(1, 1, 1)})}, "two axes"),
        ({"checkpoint": DATA / "fit_v1.json"}, "not a checkpoint"),
        ({"checkpoint": DATA / "fin_search_v1.json"}, "another search"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(pcm.InputError, match=message):
        pcm.design.grow_fins(**{"problem": CELL, "metal": METAL, "volume_share": 0.1} | options)


def test_a_checkpoint_of_version_1_gives_its_trees_and_is_kept_whole(monkeypatch, tmp_path):
    monkeypatch.setattr(checkpoint, "matches", lambda *_: True)
    checkpoint.resume(DATA / "fin_search_v1.json", ()).save(tmp_path / "later.json")
    search = checkpoint.resume(tmp_path / "later.json", ())
    assert search.earlier == json.loads((DATA / "fin_search_v1.json").read_text())
    assert [len(own.nodes) for own in search.inherited] == [10]


def test_a_checkpoint_of_version_2_opens(monkeypatch):
    monkeypatch.setattr(checkpoint, "matches", lambda *_: True)
    search = checkpoint.resume(DATA / "fin_search_v2.json", ())
    assert min(trial.time for trial in search.trials) == search.history[-1]


def test_a_checkpoint_that_has_lost_a_number_is_refused(tmp_path):
    record = json.loads((DATA / "fin_search_v1.json").read_text())
    record["trials"][0]["tree"][0][0][0] = None
    (tmp_path / "search.json").write_text(json.dumps(record))
    with pytest.raises(pcm.InputError, match="damaged"):
        checkpoint.resume(tmp_path / "search.json", ())


def test_probes_that_lie_behind_one_another_share_a_label():
    brick = pcm.with_parameters(CELL, {"shape": pcm.Brick(0.2, 0.1, 0.04)})
    side, above = pcm.plots.body(brick, {"a": (0.1, 0.02, 0.05), "b": (0.1, 0.03, 0.05)}).axes
    assert [[text.get_text() for text in own.texts] for own in (side, above)] == [
        ["a", "b"],
        ["a, b"],
    ]


def ring_canvas():
    wall = pcm.Insert(((0.005, 0.006), (0, np.pi / 5)), METAL)
    ring = pcm.with_parameters(CELL, {"shape": pcm.Sector(0.005, 0.026, np.pi / 5, [wall])})
    return canvas.canvases_for(ring, METAL, 0.15, 1.5e-3, 32)[0]


def read_back(problem, folder):
    """The metal as CAD sees it, in mm."""
    pcm.io.save_outline(problem, folder / "fins.dxf")
    drawing = ezdxf.readfile(folder / "fins.dxf")
    assert drawing.units == ezdxf.units.MM
    whole = shapely.Polygon()
    for line in drawing.modelspace():
        loop = shapely.Polygon([(point.x, point.y) for point in line.points()])
        assert line.is_closed and loop.is_valid
        whole ^= loop
    return whole


def too_thin(whole, thickness, tube):
    """The area that a disc of that diameter cannot reach, with the fins on their tube."""
    whole |= shapely.Point(0, 0).buffer(tube + 0.01, quad_segs=90)
    return (whole - whole.buffer(-thickness / 2).buffer(thickness / 2 + 0.01)).area


@pytest.mark.parametrize("seed", range(6))
def test_any_tree_is_drawn_with_its_volume_and_no_thin_place(seed, tmp_path):
    own, rng = ring_canvas(), np.random.default_rng(seed)
    grown = tree.split(own, tree.bent(own, seeds.sprout(own, 0.15, 0.05, seed)))
    grown = tree.moved(own, grown, rng.normal(0, [0.5, 0.5, 0.1], (len(grown.nodes), 3)))
    problem = own.with_pattern(
        metal.drawn(own, metal.with_drawn_share(own, grown, 0.15)[0], 0.15)[0]
    )
    whole = read_back(problem, tmp_path)
    assert whole.area == pytest.approx(0.15 * np.pi * (26**2 - 6**2), rel=0.005)
    assert too_thin(whole, 1.5, 6) < 1e-3 * whole.area
    assert all(part.distance(shapely.Point(0, 0)) < 6.01 for part in shapely.get_parts(whole))
    pixels = problem.shape.inserts[0].pattern.share
    radii = np.linspace(6, 26, len(pixels))
    assert np.average(pixels.mean(axis=1), weights=radii) == pytest.approx(0.15, abs=0.01)
    pcm.io.save_outline(problem, tmp_path / "fins.svg")
    assert "Z" in ElementTree.parse(tmp_path / "fins.svg").getroot()[0].get("d")


def test_a_joint_changes_no_metal_and_a_twig_that_shrinks_dies():
    own = ring_canvas()
    plain = seeds.straight(own, 0.15, 0).only(np.arange(8) < 2)
    plain.nodes[1, 0] = 0.9
    jointed, forked = tree.bent(own, plain), tree.split(own, plain)
    shares = [metal.share_and_slopes(own, each)[0] for each in (plain, jointed, forked)]
    assert (
        len(jointed.nodes) == 3 and shares[0] == pytest.approx(shares[1]) and shares[2] > shares[0]
    )
    forked.nodes[-1] = forked.nodes[-2]
    assert len(tree.pruned(own, forked).nodes) == len(forked.nodes) - 1


RING = pcm.Problem(
    WAX,
    pcm.Shape.annulus(0.006, 0.016),
    pcm.Insulated(),
    302.15,
    inner_surface=pcm.Convection(2000, 281.15),
    inner_walls=[pcm.wall("aluminium_alloy", 1e-3)],
)


@pytest.mark.slow
def test_a_drawn_fin_that_slants_across_the_grid_is_a_straight_fin():
    goal, fins = (
        pcm.LiquidFraction(0.05),
        pcm.LengthwiseFinnedTube(0.005, 0.016, 6, 0.008, 1e-3, METAL, 1e-3),
    )
    expected = pcm.phase_change_time(pcm.Problem(WAX, fins, RING.inner_surface, 302.15), until=goal)
    own = canvas.canvases_for(RING, METAL, 0.1, 1e-3, 64)[0]
    assert own.box[1, 1] == pytest.approx(np.pi / 3)
    radii = np.linspace(0.006, 0.014, 30)
    sides = [np.c_[radii, np.pi / 6 + way * np.arcsin(5e-4 / radii)] for way in (-1, 1)]
    loop = (np.vstack([sides[0], sides[1][::-1]]) - own.box[:, 0]) / np.ptp(own.box, axis=1)
    drawn = own.with_pattern(metal.Drawing([loop.clip(0, 1)], cells=(33, 55)))
    assert pcm.phase_change_time(drawn, until=goal) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("fewer_fin_trials")
def test_fins_for_a_whole_cycle_around_a_tube(tmp_path, monkeypatch, sized):
    monkeypatch.setattr(canvas, "REPEATS", sized(canvas.REPEATS[-2:], canvas.REPEATS))
    monkeypatch.setattr(descent, "SPROUTS", 0)
    reverse = {"inner_surface.ambient": 321.15, "initial_temperature": 300.15}
    options = {"until": pcm.LiquidFraction(0.05), "smallest_feature": 1.3e-3, "iterations": 4}
    fins = pcm.design.grow_fins(
        RING, METAL, 0.1, objective="cycle_time", reverse=reverse, **options
    )
    # The ring was filled with liquid, whose mass it keeps.
    warm = {"surface.inner.ambient": 321.15, "initial_temperature": 300.15}
    warm |= {"material.solid.density": WAX.liquid.density, "melt_convection": pcm.MeltConvection()}
    melting = pcm.solve(pcm.with_parameters(fins.problem, warm), until=pcm.LiquidFraction(0.95))
    assert melting.resolved and fins.objective == pytest.approx(fins.time + melting.time)
    assert fins.objective == pytest.approx(fins.history[-1], rel=0.05)
    assert fins.history[-1] < fins.history[0]
    whole = read_back(fins.problem, tmp_path)
    assert whole.area == pytest.approx(0.1 * np.pi * (16**2 - 6**2), rel=0.005)
    assert too_thin(whole, 1.3, 6) < 1e-3 * whole.area


@pytest.mark.slow
@pytest.mark.usefixtures("fewer_fin_trials", "all_cores")
def test_a_killed_run_resumes_to_the_same_layout(command, tmp_path, monkeypatch):
    (tmp_path / "case.toml").write_text(CASE)
    monkeypatch.setattr(descent, "SPROUTS", 1)
    saved, save = [], checkpoint.Search.save
    monkeypatch.setattr(
        checkpoint.Search,
        "save",
        lambda search, path: (save(search, path), saved.append(path.read_text())),
    )
    found = command("grow-fins", tmp_path / "case.toml", "--out", tmp_path / "whole", "--json").json
    assert found["volume_share"] == pytest.approx(0.12, abs=0.01)
    assert found["history"][-1] <= found["history"][7] and found["time"] == pytest.approx(
        found["history"][-1], rel=0.1
    )

    (tmp_path / "killed").mkdir()
    (tmp_path / "killed/checkpoint.json").write_text(saved[9])
    assert (
        command("grow-fins", tmp_path / "case.toml", "--out", tmp_path / "killed", "--json").json
        == found
    )
    shape = (tmp_path / "killed/fins.toml").read_text()
    assert shape == (tmp_path / "whole/fins.toml").read_text()
    lines = [line for line in CASE.splitlines() if not line.startswith("shape")]
    (tmp_path / "grown.toml").write_text("\n".join([*lines, shape]))
    case = pcm.io.read_case(tmp_path / "grown.toml")
    assert pcm.phase_change_time(case.problem, until=case.until) == pytest.approx(
        found["time"], rel=1e-9
    )


@pytest.mark.slow
def test_an_old_case_file_of_a_can_gives_its_true_time_and_its_pictures(command, tmp_path):
    text = CASE.replace(
        '"block", size = ["20 mm", "10 mm"]', '"finite_cylinder", size = 0.01, length = 0.02'
    )
    text = text.replace("surface.inner", "surface").replace('name = "SP26E"', 'name = "octadecane"')
    case = tmp_path / "case.toml"
    case.write_text(text.replace("until.liquid_fraction = 0.1", "").replace("28 degC", "30 degC"))
    true, short = (command("time", case, "--json", *more) for more in ((), ("--model", "refined")))
    assert "too short" in short.err and 0.75 < short.json["time"] / true.json["time"] < 0.9
    assert "equivalent shape" in command("compare", case).out

    case.write_text(case.read_text() + "solver = { cells = 12, steps = 64 }")
    command("simulate", case, "--fields", "--out", tmp_path)
    assert {"body.png", "field.png", "change_times.png", "animation.gif"} < {
        p.name for p in tmp_path.iterdir()
    }
    with xarray.open_dataset(tmp_path / "fields.nc") as fields:
        last = fields["change_time"].sel(r=0, y=0.01, method="nearest")
        assert (
            float(last)
            == float(fields["change_time"].max())
            == pytest.approx(true.json["time"], rel=0.01)
        )
        np.testing.assert_allclose(fields["temperature"][0], 303.15)
        assert len(ElementTree.parse(tmp_path / "fields.pvd").getroot()[0]) == fields.sizes["time"]


def test_stored_fields_name_their_parts():
    with xarray.open_dataset(DATA / "fields_v2.nc") as fields:
        assert fields.attrs["format_version"] == 2
        assert fields["part"].attrs["flag_meanings"] == "material walls.0"
        assert (
            fields["part"].sel(r=0, y=0.025, method="nearest") == 0 and fields["part"][-1, 0] == 1
        )


def test_stored_fields_open():
    with xarray.open_dataset(DATA / "fields_v1.nc") as fields:
        assert fields.attrs["format_version"] == 1 and fields["temperature"].dims == (
            "time",
            "r",
            "y",
        )


def plane_cell():
    return pcm.Problem(
        pcm.material("octadecane"),
        pcm.Block((0.03, 0.02)),
        pcm.Faces(inner=pcm.Convection(2000, 281.15)),
        302.15,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffpcm.ResolutionWarning")
def test_a_fin_does_not_gain_by_where_its_root_lies_within_a_cell():
    """The fin is moved across one cell. Its time should hardly change."""
    cell, times = plane_cell(), []
    for middle in 0.01 + np.linspace(0, 5e-4, 5):
        corners = np.array([(0, -1e-3), (0.024, -1e-3), (0.024, 1e-3), (0, 1e-3)])
        loops = [(corners + np.array([0, middle])) / (0.03, 0.02)]
        fin = pcm.Insert(
            ((0, 0.03), (0, 0.02)),
            pcm.material("aluminium_alloy"),
            pattern=Drawing(loops, cells=(50, 34)),
        )
        finned = dataclasses.replace(cell, shape=pcm.Block((0.03, 0.02), inserts=[fin]))
        times.append(
            pcm.phase_change_time(finned, pcm.Enthalpy(16, 24), until=pcm.LiquidFraction(0.05))
        )
    assert np.ptp(times) < 0.045 * np.mean(times)


@pytest.mark.slow
@pytest.mark.heavy
def test_grown_fins_in_a_plane_cell_beat_the_best_straight_fin(fewer_fin_trials):
    cell, goal, aluminium = plane_cell(), pcm.LiquidFraction(0.05), pcm.material("aluminium_alloy")
    fins = pcm.design.grow_fins(cell, aluminium, 0.08, until=goal, cells=32, iterations=12)
    assert fins.smallest_feature == pytest.approx(1.5e-3)
    # The best straight fin takes 2017 s, by benchmarks/plane_fins.py.
    assert fins.time < 0.88 * 2017
