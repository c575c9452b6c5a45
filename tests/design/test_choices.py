"""Formulas, materials and metrics in searches and sweeps, and a search that is watched."""

import dataclasses
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import COARSE, MEDIUM, environment
from features import BALL
from reference import DATA
from reference_designs import heated_cell

import diffpcm as pcm
from diffpcm import plots
from diffpcm.core.arithmetic import evaluate
from diffpcm.design import AtLeast, AtMost, Maximize, Minimize, open_sweep

EXAMPLES = Path(__file__).parents[2] / "examples"
PLANK = pcm.analytic.Plank()


def test_random_formulas_mean_what_python_makes_of_them():
    rng, values = np.random.default_rng(0), {"a.0.b": 1.5, "wax": 0.25}

    def formula(depth):
        if not depth:
            name = rng.choice([*values, "2e-1", "3", ".5"])
            return name, values.get(name) or float(name)
        (left, a), (right, b) = formula(depth - 1), formula(rng.integers(depth))
        options = [(f"({left}) + {right}", a + b), (f"({left}) * -({right})", -a * b)]
        options += [(f"max({left}, {right})", max(a, b)), (f"({left})^2 / sqrt (4)", a**2 / 2)]
        return options[rng.integers(4)]

    for text, expected in (formula(3) for _ in range(200)):
        assert evaluate(text, values.__getitem__) == pytest.approx(expected)
    assert evaluate("9^9^9", None) == np.inf


@pytest.mark.parametrize(
    "text",
    [
        "",
        "2 +",
        "open('x')",
        "a[0]",
        "'a'",
        "2 mm",
        "2mm",
        "1j",
        "0x10",
        "min(1)",
        "a # b",
        "a < 1",
    ],
)
def test_a_formula_is_arithmetic_alone(text):
    with pytest.raises(pcm.InputError, match="cannot be read"):
        evaluate(text, lambda _: 1.0)


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ({"shape.size": "2 * y"}, "unknown 'y'"),
        ({"shape.size": "x + surface.h", "surface.h": "shape.size"}, "circle"),
        ({"shape.sise": "x"}, "Did you mean 'shape.size'"),
        ({"shape.size": "0.02"}, "no parameter 'x'"),
        ({"x": "shape.size"}, "cannot be varied"),
    ],
)
def test_bad_formulas_are_refused(formulas, message):
    with pytest.raises(pcm.InputError, match=message):
        pcm.sweep(BALL, {"x": [0.01]}, PLANK, formulas=formulas)


def plank(size, h):
    return float(
        pcm.phase_change_time(
            pcm.with_parameters(BALL, {"shape.size": size, "surface.h": h}), PLANK
        )
    )


def test_formulas_serve_sweeps_and_sensitivities(tmp_path):
    formulas = {"shape.size": "d / 2", "surface.h": lambda values: 3 / values["shape.size"]}
    found = pcm.sweep(
        BALL, {"d": [0.02, 0.06]}, PLANK, formulas=formulas, gradients=True, out=tmp_path
    )
    np.testing.assert_allclose(found["time"], [plank(0.01, 300), plank(0.03, 100)])
    # At one Biot number, the time goes as the square of the size.
    np.testing.assert_allclose(found["gradient.d"], 2 * found["time"] / found["d"])
    slopes = pcm.design.sensitivities(BALL, model=PLANK, formulas=formulas | {"d": 0.05})
    assert slopes["d"] == pytest.approx(2) and "shape.size" not in slopes
    other = formulas | {"surface.h": lambda values: 4 / values["shape.size"]}
    with pytest.raises(pcm.InputError, match="another sweep"):
        pcm.sweep(BALL, {"d": [0.02, 0.06]}, PLANK, formulas=other, gradients=True, out=tmp_path)


@pytest.mark.slow
def test_a_sweep_of_materials_whose_curves_differ_in_kind(tmp_path):
    held = pcm.with_parameters(
        BALL, {"initial_temperature": 330.0, "material.convection_factor": 1}
    )
    own = dataclasses.replace(pcm.material("lauric_acid"), latent_heat=1e5, convection_factor=1)
    materials = {"RT42": "rt 42", "octadecane": "octadecane", "$mine$": own}
    axes = {"surface.h": [50.0, 150.0], "material": materials}
    found = pcm.sweep(held, axes, COARSE, out=tmp_path / "grid", chunk_size=4)
    assert found.equals(open_sweep(tmp_path / "grid")) and list(found["material"]) == list(
        materials
    )
    for label, one in materials.items():
        one = own if one is own else dataclasses.replace(pcm.material(one), convection_factor=1)
        alone = pcm.phase_change_time(dataclasses.replace(held, material=one), COARSE)
        assert found["time"].sel({"surface.h": 150, "material": label}) == pytest.approx(
            alone, rel=1e-4
        )
    table = pd.DataFrame(
        {"material": ["octadecane", "RT42", "octadecane"], "surface.h": [150, 50, 50]}
    )
    rows = pcm.sweep(held, table, COARSE)
    np.testing.assert_allclose(rows["time"], found["time"].values[[1, 0, 0], [1, 0, 1]], rtol=1e-6)
    for results in (found, rows, found.isel({"surface.h": 0})):
        plots.save(plots.sweep(results), tmp_path / "sweep.png")


def test_bad_materials_are_refused_before_any_solve():
    with pytest.raises(pcm.InputError, match="no material 'RT43'.*'RT42'"):
        pcm.sweep(BALL, {"material": ["RT43"]})
    with pytest.raises(pcm.InputError, match="With glass: The material is a plain solid"):
        pcm.sweep(BALL, {"material": ["water", "glass"]})
    with pytest.raises(pcm.InputError, match="materials or their names"):
        pcm.sweep(BALL, {"material": [1.0]})
    with pytest.raises(pcm.InputError, match="no bounds"):
        pcm.design.Sobol({"material": (0, 1)}, 4)


def test_a_folder_of_version_3_opens_whole():
    found = open_sweep(DATA / "sweep_v3")
    assert list(found["material"]) == ["RT42", "octadecane"] and "time" not in found
    assert found["peak_temperature"].attrs["units"] == "K"
    np.testing.assert_allclose(found["heat_in(inner)"], 60 * 8000, rtol=1e-3)
    assert found["gradient.peak_temperature.shape.size"].shape == (2, 2)


def test_an_unknown_metric_gets_the_list():
    with pytest.raises(pcm.InputError, match="Did you mean 'peak_temperature'.*time, .*time_below"):
        pcm.design.optimize(BALL, {"surface.h": (10, 100)}, Minimize("peak_temp"))


@pytest.mark.slow
def test_metrics_serve_constraints_fronts_and_sensitivities():
    """The axis of a heated cell settles q R/2h + q R²/4k above the air."""
    cell, span = heated_cell(), {"end": 1e5, "model": MEDIUM, "starts": 2}
    bounds, rise = {"surface.h": (10, 500)}, 2e5 * 0.016**2 / 4 / 0.7
    limit = [AtMost("peak_temperature", 330.0)]
    best = pcm.design.optimize(cell, bounds, Minimize("surface.h"), limit, **span)
    h = 1600 / (32 - rise)
    assert best.feasible and best.objective == pytest.approx(h, rel=2e-3)
    assert best.constraints[0].gain == pytest.approx(h**2 / 1600, rel=0.01)
    aims = Minimize("surface.h"), Minimize(pcm.PeakTemperature(of="material"))
    front = pcm.design.pareto(cell, bounds, aims, points=3, **span)
    hs, peaks = np.transpose([(one.objective, one.constraints[0].value) for one in front])
    np.testing.assert_allclose(peaks - 298, 1600 / hs + rise, rtol=2e-3)
    assert len(front) == 3 and hs.max() > 400 and hs.min() < 10.1
    slopes = pcm.design.sensitivities(cell, metric="peak_temperature", end=1e5)
    assert slopes["surface.h"] == pytest.approx(-1600 / 45, rel=1e-3)


@pytest.mark.slow
def test_a_limit_that_is_never_reached_holds_for_long_enough():
    limits = [AtLeast("time", 1e6)]
    options = {"until": pcm.Hottest(340.0), "model": COARSE, "starts": 2}
    best = pcm.design.optimize(
        heated_cell(), {"surface.h": (80, 500)}, Minimize("surface.h"), limits, **options
    )
    assert best.feasible and best.objective == pytest.approx(80)


def test_a_search_goes_on_without_a_material_that_never_melts():
    warm = pcm.with_parameters(BALL, {"initial_temperature": 290.0, "surface.ambient": 320.0})
    variables = {"material": ["tin", "gallium"], "surface.h": (10, 100)}
    with pytest.warns(UserWarning, match="tin is left out"):
        best = pcm.design.optimize(warm, variables, Minimize("time"), model=PLANK)
    assert best.materials == {"material": "gallium"} and best.variables[
        "surface.h"
    ] == pytest.approx(100)


def test_an_interrupted_search_keeps_its_best_design(tmp_path):
    seen, question = (
        [],
        ({"shape.size": (0.005, 0.05)}, Maximize("material.mass"), [AtMost("time", 600)]),
    )

    def watch(trial):
        seen.append(trial)
        if len(seen) == 40:
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted"):
        early = pcm.design.optimize(BALL, *question, model=PLANK, callback=watch)
    assert early.interrupted and early.feasible and early.trials == seen
    assert early.objective == max(one.objective for one in seen if one.feasible)
    size = early.problem.shape.size
    assert early.objective == pytest.approx(4 / 3 * np.pi * size**3 * BALL.material.liquid.density)
    assert plank(size, 150) == pytest.approx(early.constraints[0].value)
    whole = pcm.design.optimize(BALL, *question, model=PLANK)
    assert {one.stage for one in whole.trials} == {"start", "search", "finish"}
    marks = plots.optimum(BALL, whole).axes[0].lines
    assert sum(len(line.get_xdata()) for line in marks if line.get_marker() == "o") == len(
        whole.trials
    )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It sends a signal.")
def test_the_command_saves_its_best_design_as_it_goes_and_when_interrupted(tmp_path):
    # A job in the background inherits a signal that is ignored, so its handler is put back.
    code = "import signal, diffpcm.cli.main as cli; signal.signal(2, signal.default_int_handler)"
    arguments = "optimize", EXAMPLES / "heat_sink.toml", "--out", tmp_path
    line = [sys.executable, "-c", f"{code}; cli.program()", *arguments]
    env = environment(DIFFPCM_CACHE="off")
    with subprocess.Popen(line, env=env, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not (tmp_path / "best_so_far.json").exists():
            time.sleep(0.05)
        first = json.loads((tmp_path / "best_so_far.json").read_text())
        process.send_signal(signal.SIGINT)
    saved = json.loads((tmp_path / "optimum.json").read_text())
    assert process.returncode == 130 and saved["interrupted"]
    assert saved["objective"] <= first["objective"] and (tmp_path / "optimum.png").exists()


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("name", "variable", "expected", "objective"),
    [
        ("heat_sink", "shape.size", (1.31e-3, 0.05), (322.98, 5e-4)),
        ("parcel", "wax", (0.0302, 0.01), (0.747, 0.01)),
        ("wall", "melting_point", (297.05, 0.002), (3.2095e7, 1e-3)),
    ],
)
def test_the_worked_examples(name, variable, expected, objective, command, tmp_path):
    """The expected optima are those of the scans in benchmarks/worked_designs.py."""
    run = command("optimize", EXAMPLES / f"{name}.toml", "--json", "--out", tmp_path)
    assert run.json["feasible"] and run.json["in_range"] and "Warning" not in run.err
    assert run.json["variables"][variable] == pytest.approx(expected[0], rel=expected[1])
    assert run.json["objective"] == pytest.approx(objective[0], rel=objective[1])
    assert run.json["materials"] == ({"material": "RT35HC"} if name == "heat_sink" else {})


def edited(tmp_path, name, *changes):
    text = (EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    (tmp_path / "case.toml").write_text(text, encoding="utf-8")
    return tmp_path / "case.toml"


def test_a_case_file_works_out_its_formulas(tmp_path):
    case = pcm.io.read_case(
        edited(tmp_path, "parcel", ('"50 mm"', '"= shape.inserts.1.box.0.1 / 2 + 1in"'))
    )
    assert case.problem.shape.size[0] == pytest.approx(0.1 + 0.02 + 0.05 + 0.0254)
    assert case.units == {"wax": "m"} and isinstance(case.until, pcm.FirstOf)
    wall = pcm.io.read_case(EXAMPLES / "wall.toml").problem
    assert wall.material.melting.solidus == pytest.approx(294.15)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"20 mm"', '"= 2 * wax"', "circle"),
        ('"20 mm"', '"20 ± 1 mm"', "does not follow a fit"),
        ("+ foam", "+ fome", "Did you mean 'foam'"),
        ("+ foam", "+ 5 degC", "in K"),
        ("+ foam", "+ 5 mm^2", "Name it in"),
        ("+ foam", "+ 5 parsnips", "parsnips"),
        ("[parameters]", "[parameters]\nspare = 1", "parameters.spare"),
        ('hottest = "8 degC"', "liquid_fraction = 0.5", r"its own \[\[until\]\]"),
        ('hottest = "8 degC"', "hottest = 8", "needs its unit"),
        (
            "[until]",
            '[[until]]\ntemperature = "9 degC"\nposition = [0, 0, "= wax"]\n[[until]]',
            "takes no formula",
        ),
    ],
)
def test_a_case_file_refuses_what_it_cannot_follow(tmp_path, old, new, message):
    with pytest.raises(pcm.InputError, match=message):
        pcm.io.read_case(edited(tmp_path, "parcel", (old, new)))


@pytest.mark.slow
def test_the_commands_report_metrics_and_goals(command, tmp_path):
    solver = "[solver]\ncells = 24\nsteps = 128\n[until]\nhottest = '45 degC'\n[simulate]"
    changes = ('"4 h"', '"30 min"'), ("count = 60", "count = 2"), ("[simulate]", solver)
    few = (
        '[sweep.grid]\nmaterial = ["octadecane", "RT35HC", "RT42", "lauric_acid"]',
        '[sweep.grid]\nmaterial = ["RT42", '
        '{ name = "RT42", latent_heat = 1e5, convection_factor = 1 }]',
    )
    case = edited(tmp_path, "heat_sink", *changes, few)
    found = command("simulate", case, "--json", "--sensitivity").json
    assert found["metrics"]["peak_temperature"] >= max(found["hottest"]["inner_walls.0"])
    assert found["sensitivities"]["peak_temperature"]["material.latent_heat"] < 0
    assert "Ended by: hottest = 45 °C, at the position (-0.001)" in command("time", case).out
    text = command("sweep", case, "--out", tmp_path / "out", "--format", "csv").out
    table = pd.read_csv(tmp_path / "out/sweep.csv")
    assert list(table["material"]) == ["RT42", "RT42", "RT42 1", "RT42 1"]
    assert f"peak_temperature from {table['peak_temperature'].min():.5g}" in text
    assert (table["peak_temperature"][2:].values > table["peak_temperature"][:2].values).all()
