"""The plots and the report of a fit can be read. Saved fits stand in for new ones."""

import csv
import dataclasses

import numpy as np
from reference import DATA

import diffpcm as pcm


def test_the_model_shows_over_a_dense_log():
    saved = pcm.io.load_fit(DATA / "fit_v3.json")
    trace = saved.traces[0]
    times = np.linspace(trace.times[0], trace.times[-1], 10_000)
    columns = {
        name: np.interp(times, trace.times, getattr(trace, name))
        for name in ("measured", "model", "weight")
    }
    dense = dataclasses.replace(trace, times=times, line=None, **columns)
    dots, line = pcm.plots.fit(dataclasses.replace(saved, traces=[dense])).axes[0].lines[:2]
    assert line.get_zorder() > dots.get_zorder()
    assert np.mean(dots.get_color()) - np.mean(line.get_color()) > 0.3


def test_a_boiling_curve_states_its_units_and_has_a_logarithmic_axis(tmp_path):
    saved = pcm.io.load_fit(DATA / "fit_boiling.json")
    pcm.plots.save_report(saved, tmp_path)
    with open(tmp_path / "fit_curves.csv", encoding="utf-8") as file:
        row = next(csv.DictReader(file))
    assert (row["knot_unit"], row["value_unit"]) == ("K", "W/(m² K)")
    assert pcm.plots.fit(saved).axes[-1].get_yscale() == "log"
