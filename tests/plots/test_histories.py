"""A solution is drawn against its own times, or against those that are given."""

import jax
import numpy as np
import pytest
from reference_states import LOOPED, ball, bed

import diffpcm as pcm
from diffpcm import plots

TIMES = np.array([300.0, 600.0, 1200.0])


def lines_of(figure):
    return [line.get_xydata().tolist() for axis in figure.axes for line in axis.lines]


def test_a_solution_alone_gives_the_same_plot_as_with_its_times():
    history = pcm.simulate(ball(LOOPED, 310.0), TIMES)
    celsius = {"centre": history.temperature[:, 0] - 273.15}
    assert lines_of(plots.simulation(history)) == lines_of(
        plots.simulation(TIMES, celsius, history)
    )
    with pytest.raises(pcm.InputError, match="needs a Solution"):
        plots.simulation(TIMES, celsius)


@pytest.mark.slow
def test_stacked_steps_of_a_store_are_drawn_and_one_alone_is_refused():
    first = pcm.initial_state(bed(), pcm.Enthalpy(8, 32))
    history = jax.lax.scan(lambda state, _: pcm.step(bed(), state, 600.0), first, length=4)[1]
    minutes, outlet = np.transpose(lines_of(plots.store(history))[1])
    assert minutes == pytest.approx([10, 20, 30, 40])
    assert outlet == pytest.approx(history.outlet - 273.15)
    with pytest.raises(pcm.InputError, match="of one step"):
        plots.store(jax.tree.map(lambda values: values[0], history))
