"""The notebooks, and the Python in the README and the docs, run and give what they say."""

import doctest
import json
import operator
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import diffpcm as pcm
from diffpcm import _api

ROOT = Path(__file__).parents[1]
matplotlib.use("Agg")


def execute(blocks, tmp_path, monkeypatch, folder=""):
    (tmp_path / "inverse").symlink_to(ROOT / "inverse")
    (tmp_path / folder).mkdir(exist_ok=True)
    monkeypatch.chdir(tmp_path / folder)
    names = {}
    for block in blocks:
        exec(re.sub(r"(?m)^%.*", "", block), names)
    return names


@pytest.fixture
def smaller(sized):
    """Replaces the sizes in an example, except at full size."""

    def replace(blocks, changes):
        for old, new in changes.items():
            assert any(old in block for block in blocks), f"No example has {old!r}."
            blocks = [block.replace(old, sized(new, old)) for block in blocks]
        return blocks

    return replace


NOTEBOOK_SIZES = {
    "size_a_capsule": {
        "points=6": "points=4, starts=1, model=pcm.Enthalpy()",
        "h_std=0.15": "h_std=0.15, starts=1, model=pcm.Enthalpy()",
        "1800)]": "1800)], starts=1",
    }
}
CHECKS = {
    "four_gradients": lambda n: n["slopes"]["solver"][3] == pytest.approx(0.379, abs=0.01),
    "log_to_report": lambda n: Path("out/water_sphere/report.html").exists() and n["fit"].converged,
    "model_errors": lambda n: np.abs(n["errors"]["sphere", "Refined"]).max() < 1.5,
    "size_a_capsule": lambda n: (
        n["best"].feasible
        and len(n["front"]) > 3
        and n["radii"]["with convection"] > 1.2 * n["radii"]["conduction alone"]
    ),
    "million_designs": lambda n: n["results"]["time"].size == 10**6 and n["worst"] < 0.015,
}


def cells_of(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def test_notebooks_show_their_results_without_being_run():
    for path in ROOT.glob("notebooks/*.ipynb"):
        cells = cells_of(path)
        assert all(cell["execution_count"] for cell in cells), f"{path.name} was not run"
        kinds = {output["output_type"] for cell in cells for output in cell["outputs"]}
        assert kinds and "error" not in kinds, path.name


# grow_fins takes minutes. `make refresh` runs it, and tests/design/test_fins.py a small case.
@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.heavy] * (name == "log_to_report")) for name in CHECKS],
)
def test_notebook(name, tmp_path, monkeypatch, smaller):
    blocks = ["".join(cell["source"]) for cell in cells_of(ROOT / "notebooks" / f"{name}.ipynb")]
    blocks = smaller(blocks, NOTEBOOK_SIZES.get(name, {}))
    assert CHECKS[name](execute(blocks, tmp_path, monkeypatch, "notebooks"))


def python_in(*pages):
    return [
        block
        for page in pages
        for block in re.findall(
            r"(?s)```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8")
        )
    ]


# The pages build on the README, whose own test runs its whole sweep.
SMALL_SWEEP = {"1000, 50)": "1000, 2)"}


def test_readme(tmp_path, monkeypatch):
    names = execute(python_in("README.md"), tmp_path, monkeypatch)
    assert names["time"] == pytest.approx(1504.7, rel=0.005)
    assert names["grid"]["time"].shape == (50, 40)


@pytest.mark.slow
def test_docs(tmp_path, monkeypatch, smaller):
    pages = python_in(
        "README.md", "docs/python.md", "docs/fitting.md", "docs/design.md", "docs/models.md"
    )
    sizes = SMALL_SWEEP | {
        "0.5e-3},": "0.5e-3}, model=pcm.Enthalpy(24, 64),",
        "monte_carlo(problem, stds": "monte_carlo(problem, stds, samples=64",
        "4096, log": "128, log",
    }
    names = execute(smaller(pages, sizes), tmp_path, monkeypatch)
    assert names["fit"].converged
    assert names["best"].feasible


@pytest.mark.slow
def test_the_pages_on_bodies_and_convection(tmp_path, monkeypatch, smaller):
    pages = python_in("README.md", "docs/bodies.md", "docs/convection.md")
    names = execute(smaller(pages, SMALL_SWEEP), tmp_path, monkeypatch)
    assert names["inside"].resolved and names["inside"].liquid_fraction[-1] == 0


@pytest.mark.slow
def test_the_tutorials_in_python(tmp_path, monkeypatch, smaller):
    pages = python_in("docs/tutorial-design.md", "docs/tutorial-sweep.md")
    sizes = {
        "limits, until": "limits, model=pcm.Enthalpy(8, 24), starts=1, until",
        "2000, 50)": "2000, 10)",
        "0.05, 40)": "0.05, 8)",
    }
    names = execute(smaller(pages, sizes), tmp_path, monkeypatch)
    assert names["best"].feasible and sum(names["best"].solves.values()) < 100
    assert names["best"].variables["shape.fin_thickness"] == pytest.approx(0.0005)
    assert names["trusted"].all() and names["result"].time < 3600


@pytest.mark.slow
@pytest.mark.heavy
def test_the_pages_on_stores(tmp_path, monkeypatch, smaller):
    pages = python_in("README.md", "docs/stores.md", "docs/tutorial-store.md")
    sizes = SMALL_SWEEP | {"limits, until": "limits, model=pcm.Enthalpy(12, 48), starts=1, until"}
    names = execute(smaller(pages, sizes), tmp_path, monkeypatch)
    assert names["cycle"].resolved and names["cycle"].liquid_fraction.min() < 0.8
    assert names["best"].feasible and names["best"].objective > names["first"].energy_delivered


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffpcm.ResolutionWarning")
def test_the_pages_on_states(tmp_path, monkeypatch, smaller):
    pages = python_in("docs/tutorial-control.md", "docs/states.md")
    sizes = {
        "initial_state(tank)": "initial_state(tank, pcm.Enthalpy(12, 48))",
        "[0.01, 0.02, 0.04])": "[0.02], model=pcm.Enthalpy(12, 48))",
    }
    names = execute(smaller(pages, sizes), tmp_path, monkeypatch)
    assert names["starts"] > 2 and np.sum(np.abs(names["mixed"] - 308.15) < 1) > 80
    assert names["best"].success and names["best"].x[3] > 0.99 and names["best"].x[0] < 0.01
    assert names["table"].charge_error < 0.2 and np.ptp(names["day"].liquid_fraction) > 0.3


@pytest.mark.slow
def test_the_page_on_limits(tmp_path, monkeypatch):
    names = execute(python_in("docs/limits.md"), tmp_path, monkeypatch)
    assert names["held"].goal == 1 and names["peak"] > 281.15
    assert names["too_warm"] == pytest.approx(72 * 3600 - names["held"].time, rel=0.01)


def test_the_reference_names_all_that_is_exported():
    page = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert set(re.findall(r"auto(?:class|function):: diffpcm\.(\w+)\n", page)) == set(_api.__all__)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_tutorial_on_fitting(command, tmp_path, monkeypatch):
    page = (ROOT / "docs/tutorial-fit.md").read_text(encoding="utf-8")
    execute([], tmp_path, monkeypatch)
    Path("ball.toml").write_text(re.search(r"(?s)```toml\n(.*?)```", page)[1], encoding="utf-8")
    for line in re.findall(r"```sh\ndiffpcm (.*)", page):
        assert "Warning" not in command(*line.split()).err
    low, high = pcm.io.load_fit("ball/fit.json").parameters["surface.h"].typical95
    # The typical errors of the latent heat, the conductivity and the density come to about 10 %.
    assert (low, high) == pytest.approx((150 / 1.1, 150 * 1.1), rel=0.02)


# In an order in which each finds what it needs.
ENTRY_POINTS = [
    "Problem",
    "phase_change_time",
    "solve",
    "simulate",
    "initial_state",
    "step",
    "steady_state",
    "measure",
    "Hottest",
    "Coldest",
    "FirstOf",
    "front_history",
    "sweep",
    "material",
    "food",
    "wall",
    "get_parameter",
    "with_parameters",
    "material_from_enthalpy",
    "material_from_partial_enthalpies",
    "use_cache",
    "design.open_sweep",
    "design.sensitivities",
    "design.propagate",
    "design.monte_carlo",
    "design.compare",
    "design.patino_error_sources",
    "design.optimize",
    "design.pareto",
    "design.grow_fins",
    "design.power_map",
    "inverse.fit",
    "inverse.fit_times",
    "inverse.rank_probe_positions",
    "io.read_case",
    "io.read_log",
    "io.read_dsc",
    "io.save_fit",
    "io.load_fit",
    "io.save_state",
    "io.load_state",
    "io.save_fields",
    "io.save_outline",
]


def test_every_entry_point_has_its_example_run():
    for package in ("", "design", "inverse", "io"):
        module = getattr(pcm, package) if package else pcm
        for name in (name for name in module.__all__ if name.islower()):
            assert f"{package}.{name}".lstrip(".") in ENTRY_POINTS


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.usefixtures("fewer_fin_trials")
def test_the_examples_in_docstrings(tmp_path, monkeypatch):
    monkeypatch.setenv("DIFFPCM_CACHE", "off")
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    names = execute(["import numpy as np; import diffpcm as pcm"], tmp_path, monkeypatch)
    runner = doctest.DocTestRunner(verbose=False)
    for name in ENTRY_POINTS:
        text = operator.attrgetter(name)(pcm).__doc__
        example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
        assert runner.run(example, clear_globs=False).attempted, f"{name} has no example"
        names = example.globs
    assert not runner.failures


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
