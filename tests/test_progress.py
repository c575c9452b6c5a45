"""Long work says on a terminal what it is doing, and says nothing anywhere else."""

import io
import sys
import threading
import time

import numpy as np
import pytest
from common import COARSE
from reference import SPHERE

import diffpcm as pcm
from diffpcm.core import progress
from diffpcm.design import AtMost, Maximize, optimize
from diffpcm.inverse import fit_times


class Terminal(io.StringIO):
    def isatty(self):
        return True


def on_a_terminal(monkeypatch, patience=0.0):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "PATIENCE", patience)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    return terminal


def wait_for(text, terminal):
    deadline = time.monotonic() + 30
    while text not in terminal.getvalue():
        assert time.monotonic() < deadline, terminal.getvalue()
        time.sleep(0.01)


def test_stages_nest_and_their_text_stays_text(monkeypatch):
    terminal = on_a_terminal(monkeypatch)
    with progress.stage("Fitting"), progress.stage("Solving"):
        progress.report("[bold]h[/nothing]")
        wait_for("Fitting: Solving: [bold]h[/nothing] (", terminal)


def test_an_error_gives_the_terminal_back(monkeypatch):
    terminal, threads = on_a_terminal(monkeypatch), threading.active_count()
    with pytest.raises(KeyboardInterrupt), progress.stage("Solving"):
        wait_for("Solving", terminal)
        raise KeyboardInterrupt
    shows_the_cursor = "\x1b[?25h"
    assert sys.stderr is terminal and shows_the_cursor in terminal.getvalue()
    time.sleep(0.1)
    assert threading.active_count() <= threads


def test_brief_work_shows_nothing(monkeypatch):
    terminal = on_a_terminal(monkeypatch, patience=60.0)
    with progress.stage("Solving"):
        pass
    assert terminal.getvalue() == ""


def test_a_log_file_gets_nothing(monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    with progress.stage("Solving"):
        time.sleep(0.05)
    assert capsys.readouterr() == ("", "")


CALLS = {
    "Solving": lambda: pcm.simulate(SPHERE, np.arange(100.0, 900.0), model=COARSE),
    "Optimising": lambda: optimize(
        SPHERE,
        {"shape.size": (0.005, 0.05)},
        Maximize("mass"),
        [AtMost("time", 1200.0)],
        model=pcm.analytic.Plank(),
    ),
    "Fitting": lambda: fit_times(
        [SPHERE] * 3, [1490.0, 1500.0, 1510.0], {"surface.h": 100}, model=pcm.analytic.Plank()
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CALLS)
def test_long_calls_show_progress(name, monkeypatch):
    terminal, shown = on_a_terminal(monkeypatch), []

    class Stages(list):
        def __delitem__(self, ended):
            shown.append(self[0])
            super().__delitem__(ended)

    begin = progress._Line.__init__

    def watched(line):
        begin(line)
        line.stages = Stages()

    monkeypatch.setattr(progress._Line, "__init__", watched)
    CALLS[name]()
    assert shown[-1] == name and sys.stderr is terminal
