"""How good are second derivatives? This compares two ways to the Hessian's row for ln h.

One is `jax.jvp` of `jax.grad`, and the other a central difference of `jax.grad`. Both use the
default grid, and the reference is such a difference on a fine one. The problems are those of
`slopes.py`. An error is relative to the problem's largest first or second derivative.
"""

import dataclasses

import jax
import numpy as np
import slopes
from cases import table

import diffpcm as pcm

COUNT, STEP = 8, 0.05
ALONG = np.eye(slopes.INPUTS)[0]


def solid_in_cycles(x, model):
    """Nothing melts, so the enthalpy has no kink."""
    problem, times = slopes.cycling(x, 10, "sharp")
    solid = dataclasses.replace(problem, material=pcm.Material(solid=problem.material.solid))
    centre = pcm.simulate(solid, times[1:] / 10, 0.0, model).temperature
    return (((centre - slopes.POINT) / x["drive"]) ** 2).mean()


FAMILIES = [
    slopes.Family(slopes.one_time, COUNT, slopes.FINE_TIME),
    slopes.Family(solid_in_cycles, COUNT, slopes.FINE_HISTORY),
    slopes.Family(slopes.one_history, COUNT, slopes.FINE_HISTORY),
    slopes.Family(slopes.goal_in_cycles, COUNT, slopes.FINE_TIME),
]


def row_of(function):
    return lambda at, x: jax.jvp(lambda own: jax.grad(function)(own, x), (at,), (ALONG,))


def difference(gradient, x):
    return (gradient(STEP * ALONG, x) - gradient(-STEP * ALONG, x)) / (2 * STEP)


def errors_of(family):
    automatic = slopes.compiled(family, None, row_of)
    default, fine = (slopes.compiled(family, own, jax.grad) for own in (None, family.fine))
    rng = np.random.default_rng(0)
    for _ in range(family.count):
        x = slopes.draw(rng)
        first, second = automatic(np.zeros(slopes.INPUTS), x)
        true = difference(fine, x)
        scale = np.abs([first, true]).max()
        yield [np.abs(found - true).max() / scale for found in (second, difference(default, x))]


def row(family):
    ways = np.transpose(list(errors_of(family)))
    cells = [f"{np.median(errors):.1%} / {errors.max():.1%}" for errors in ways]
    return [family.answer.__name__.replace("_", " "), *cells]


if __name__ == "__main__":
    print(table(["median / worst error", "jvp of grad", "difference of grad"], map(row, FAMILIES)))
