"""`diffpcm simulate` saves a state, goes on from one, and starts from the steady or cyclic one."""

import numpy as np
import pytest

CELL = """
heat_source = 1.5e6

[material]
solid = { conductivity = 2.5, specific_heat = 1000, density = 2500 }

[shape]
kind = "cylinder"
size = "9 mm"

[surface]
h = 100
ambient = "295 K"

[initial]
temperature = "290 K"
"""
CENTRE = 295 + 1.5e6 * (0.009 / 200 + 0.009**2 / 10)


@pytest.fixture
def cell(tmp_path):
    (tmp_path / "cell.toml").write_text(CELL)
    return tmp_path / "cell.toml"


def test_a_run_goes_on_from_its_saved_state(command, cell, tmp_path):
    saved = tmp_path / "state.json"
    whole = command("simulate", cell, "--end", "200", "--json").json
    command("simulate", cell, "--end", "80", "--save-state", saved)
    rest = command("simulate", cell, "--end", "200", "--start", saved, "--json").json
    assert rest["time"][0] == 80
    assert rest["temperature"][-1] == pytest.approx(whole["temperature"][-1], abs=0.01)

    before = saved.read_bytes()
    for line, message in [
        (["--start", saved, "--save-state", saved, "--end", "200"], "is an input"),
        (["--save-state", cell], "is an input"),
        (["--save-state", tmp_path], "is a folder"),
        (["--out", tmp_path, "--save-state", tmp_path / "simulation.csv"], "writes"),
        (["--start", saved, "--end", "60"], "goes on from that of the state"),
        (["--start", saved, "--steady"], "not both"),
        (["--start", cell], "not a saved diffpcm state"),
    ]:
        assert message in " ".join(command("simulate", cell, *line, code=2).err.split())
    assert saved.read_bytes() == before and cell.read_text() == CELL


def test_the_steady_state(command, cell, tmp_path):
    found = command("simulate", cell, "--steady", "--json", "--out", tmp_path / "out").json
    assert found["time"] == [0] and found["temperature"][0][0] == pytest.approx(CENTRE, abs=0.01)


@pytest.mark.slow
def test_the_settled_cycle(command, cell):
    series = '{ times = [0, "5 min"], values = ["285 K", "305 K"], period = "10 min" }'
    cell.write_text(CELL.replace('"295 K"', series))
    for flags, end in ((["--steady"], 600), (["--period", "20 min"], 1200)):
        found = command("simulate", cell, *flags, "--json").json
        centre = np.array(found["temperature"])[:, 0]
        assert found["time"][-1] == end and centre[-1] == pytest.approx(centre[0], abs=0.02)
        assert centre[1:].mean() == pytest.approx(CENTRE, abs=0.02)
