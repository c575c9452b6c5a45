"""States: runs in pieces, settled cycles, the cost of steps, and how a step judges its grid."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from cases import table, timed, use_one_core
from reference_cycles import CYCLES, cycling, mean_fraction
from reference_states import (
    LOOPED,
    SCHEDULES,
    WAX,
    ball,
    bed,
    by_simulate,
    by_step,
    departures,
    periods_repeated,
    periods_searched,
    repeating,
    settled,
    slow_wall,
    stepped_fraction,
)

import diffpcm as pcm

GRID, ZERO = pcm.Enthalpy(160, 384), np.zeros(2)
# A difference needs a short step where a front closes, and then a fine grid against its noise.
FINE, MOVE = pcm.Enthalpy(1280, 6144), 0.005


def pieces():
    rows = []
    for name, run in SCHEDULES.items():
        model = pcm.Enthalpy(16, 192) if name == "a body" else None
        whole = pcm.simulate(run.whole, run.ends, run.positions, model)
        found = [departures(run, way(run, model), whole) for way in (by_simulate, by_step)]
        rows.append([name, *(f"{kelvin:.3%}, {heat:.3%}" for kelvin, _, heat in found)])
    print(table(["Temperature and heat", "By simulate", "By step"], rows))


def cycles():
    def fraction(changes, problem, times, model=None):
        return settled(changes, problem, times, model).liquid_fraction.mean()

    rows, slopes_of, fine = [], jax.jit(jax.grad(fraction)), jax.jit(partial(fraction, model=FINE))
    for case in CYCLES:
        problem, times = repeating(case)
        found = settled(ZERO, problem, times)
        kelvin = np.sort(np.abs(found.temperature[:, 0] - np.array(case["settled_centre_K"])))
        liquid = np.abs(found.liquid_fraction - np.array(case["settled_fraction"])).max()
        apart = [fine(d, problem, times) - fine(-d, problem, times) for d in MOVE * np.eye(2)]
        ratios = slopes_of(ZERO, problem, times) / (np.array(apart) / (2 * MOVE))
        worst = (f"{one:.2%}" for one in kelvin[-2:] / np.ptp(case["ambient_K"]))
        rows.append([case["name"], *worst, f"{liquid:.4f}", np.round(ratios, 4)])
    print(table(["Settled", "Second worst", "Worst", "Fraction", "Slope over difference"], rows))


def searches(count=60):
    random = np.random.default_rng(1)
    cases = [(repeating(case)[0], case["period_s"]) for case in CYCLES]
    cases += [slow_wall(random) for _ in range(count)]
    found = np.array(
        [[way(*c, GRID) for way in (periods_searched, periods_repeated)] for c in cases]
    )
    print("Periods searched and repeated, of the reference:", found[: len(CYCLES)].tolist())
    slow = found[found[:, 1] > 30]
    print(f"Of the {len(slow)} slow cases:", sorted(slow.tolist(), key=lambda row: row[1]))
    print(f"Their worst share is {np.max(slow[:, 0] / slow[:, 1]):.2f}.")


def scans():
    def of_series(changes, problem, times):
        return stepped_fraction(changes, problem, times[0], 720)

    def of_jumps(changes, problem, times):
        ambients = problem.surface.ambient(times - times[0] / 2)
        first = pcm.with_parameters(problem, {"surface.ambient": ambients[0]})
        return stepped_fraction(changes, first, times[0], 720, ambients=ambients)

    ways = [(jax.jit(way), jax.jit(jax.grad(way))) for way in (mean_fraction, of_series, of_jumps)]
    rows = []
    for case in CYCLES:
        inputs = ZERO, *cycling(case, always_covered=True)
        costs = np.array([[timed(one, *inputs, repeats=2)[1] for one in way] for way in ways])
        for name, (value, slopes), cost in zip(
            ("series", "jumps"), ways[1:], costs[1:], strict=True
        ):
            error = value(*inputs) - case["mean_fraction"]
            found = np.round(slopes(*inputs), 5), [case["by_melting_point"], case["by_ln_h"]]
            rows.append([case["name"], name, f"{error:.5f}", *found, np.round(cost / costs[0], 2)])
    print(table(["720 steps", "By", "Error", "Slopes", "Reference", "Cost, and gradient's"], rows))


def loop(count=200):
    for name, problem in {"a wax": bed(), "RT42": bed(pcm.material("RT42"), inlet=335.0)}.items():
        first = pcm.initial_state(problem)

        def in_python(state, problem=problem):
            for _ in range(count):
                state, now = pcm.step(problem, state, 60.0)
            return now

        def compiled(state, problem=problem):
            return jax.lax.scan(lambda at, _: pcm.step(problem, at, 60.0), state, None, count)

        ways = in_python, jax.jit(compiled), jax.jit(lambda state: compiled(state)[1].outlet)
        (start, plain), (_, whole), (_, bare) = (timed(way, first, repeats=3) for way in ways)
        times = (f"{1e3 * one / count:.2f}" for one in (plain, whole, bare))
        print(
            name, "in ms a step: {} in Python, {} compiled, {} for the outlet alone".format(*times)
        )
        print(f"The first call takes {start - plain:.0f} s.")


def judging(count=100, steps=60):
    """Count the steps that `resolved` misses, and those that it flags in vain."""
    random, drawn = np.random.default_rng(2), {}
    drawn["shape.size"] = 10 ** random.uniform(-2.3, -1, count)
    drawn["shape.phi"] = random.choice([1, 0.5, 1 / 3], count)
    drawn["surface.h"] = 10 ** random.uniform(0.7, 3.3, count)
    drawn["initial_temperature"] = random.uniform(285, 315, count)
    drawn["material.latent_heat"] = 10 ** random.uniform(4.5, 5.5, count)
    lengths = 1e7 * drawn["shape.size"] ** 2 * 10 ** random.uniform(-2.5, -0.3, count)
    ambients = random.uniform(280, 320, (count, steps // 4)).repeat(4, axis=1)

    def history(model, material, values, length, ambients):
        problem = pcm.with_parameters(ball(material, 290.0), values)

        def one(state, ambient):
            own = pcm.with_parameters(problem, {"surface.ambient": ambient})
            state, now = pcm.step(own, state, length, problem.shape.size * np.array([0, 0.7, 1]))
            return state, (jnp.append(now.temperature / 40, now.liquid_fraction), now.resolved)

        return jax.lax.scan(one, pcm.initial_state(problem, model), ambients)[1]

    rows = []
    for name, material in {"sharp": WAX, "hysteresis": LOOPED}.items():
        grids = [pcm.Enthalpy(640, 1536), GRID, pcm.Enthalpy(24, 64), pcm.Enthalpy(10, 32)]
        (true, _), *found = (
            jax.jit(jax.vmap(partial(history, grid, material)))(drawn, lengths, ambients)
            for grid in grids
        )
        for grid, (values, resolved) in zip(grids[1:], found, strict=True):
            error = np.abs(values - true).max(axis=-1)
            is_wrong = error > 0.01
            missed, in_vain = is_wrong & resolved, ~resolved[error < 0.005]
            rows.append([name, grid.cells, is_wrong.sum(), missed.sum(), f"{in_vain.mean():.2%}"])
            rows[-1] += [
                f"{error[resolved].max():.1%}",
                f"{np.quantile(error[resolved], 0.999):.2%}",
            ]
    header = ["Material", "Cells", "Over 1 %", "Unflagged", "Flagged, of those under 0.5 %"]
    print(table([*header, "Worst unflagged", "Its 99.9th percentile"], rows))


if __name__ == "__main__":
    use_one_core()
    warnings.simplefilter("ignore", pcm.RangeWarning)
    for part in (pieces, cycles, searches, scans, loop, judging):
        part()
