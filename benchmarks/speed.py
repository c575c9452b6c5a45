"""The solver beside the compiled baseline, and how its cost grows."""

import sys
import time
from functools import partial

import baseline
import jax
import numpy as np
from cases import ROOT, SPHERE, groups, reference_table, table, timed, use_one_core

import diffpcm as pcm


def batch(rows):
    return jax.device_put(jax.tree.map(lambda x: np.resize(x, rows), reference_table()[0]))


def solver(model=None, gradient=False):
    def one(problem):
        return pcm.phase_change_time(problem, model)

    return jax.jit(jax.vmap(jax.value_and_grad(one) if gradient else one))


def unlike(count):
    """Draw problems around the reference cases, and give the baseline's groups for each."""
    rng = np.random.default_rng(0)
    cases = baseline.read_table(ROOT / "tests/data/phase_change_times.csv")[0]
    cases = cases[rng.integers(len(cases), size=count)]
    cases[:, 1:] *= np.exp(rng.uniform(-0.3, 0.3, (count, 5)))
    phi, (biot, *others) = 1 / (1 + cases[:, 0]), cases.T[1:]
    return jax.device_put(groups(phi, biot * phi, *others, rng.random(count) < 0.5)), cases


def against_baseline(count=2000):
    problems, cases = unlike(count)
    runs = {
        "baseline (Numba)": (baseline.batch, cases),
        "diffpcm": (solver(), problems),
        "diffpcm in float32": (solver(), jax.tree.map(lambda x: x.astype("float32"), problems)),
        "diffpcm, with every gradient": (solver(gradient=True), problems),
    }
    # In turns, so that a busy moment of the machine falls on all alike.
    rounds = np.array([[timed(*run, repeats=2) for run in runs.values()] for _ in range(5)])
    costs, truth = rounds[..., 1].min(axis=0), solver(pcm.Enthalpy(96, 384))(problems)
    found = (jax.tree.leaves(function(given))[0] for function, given in runs.values())
    errors = [f"{np.abs(times / truth - 1).max():.2%}" for times in found]
    rows = [
        [name, f"{first - cost:.1f}", f"{cost / count * 1e6:.0f}", f"{cost / costs[0]:.2f}", worst]
        for name, first, cost, worst in zip(runs, rounds[0, :, 0], costs, errors, strict=True)
    ]
    print(table(["no two alike", "compile, s", "µs a solve", "× baseline", "worst error"], rows))
    print(f"\nA value with its gradient costs {costs[3] / costs[1]:.2f} values.\n")


def capsules(count=512):
    """To compare with another commit, put its folder first on PYTHONPATH."""
    capsule = pcm.Problem(
        pcm.material("RT42"),
        pcm.Shape.sphere(0.02),
        pcm.Convection(200.0, 335.0),
        298.0,
        walls=[pcm.Wall(1e-3, 0.4, 1900, 950)],
        melt_convection=pcm.MeltConvection(),
    )
    rng = np.random.default_rng(0)
    values = {
        "surface.h": rng.uniform(50, 500, count),
        "shape.size": rng.uniform(0.01, 0.04, count),
    }
    run = jax.jit(jax.vmap(lambda own: pcm.phase_change_time(pcm.with_parameters(capsule, own))))
    print(f"A capsule of RT42 in a batch: {timed(run, values)[1] / count * 1e6:.0f} µs")
    alone = timed(jax.jit(pcm.phase_change_time), jax.device_put(SPHERE), repeats=200)[1]
    print(f"One solve under jit: {alone * 1e6:.0f} µs\n")


def growth():
    rows = []
    for cells, steps, size in [
        (24, 64, 1),
        (24, 64, 90),
        (24, 64, 9000),
        (96, 64, 90),
        (384, 64, 90),
        (24, 256, 90),
        (24, 1024, 90),
    ]:
        first, cost = timed(solver(pcm.Enthalpy(cells, steps)), batch(size), repeats=3)
        rows.append([cells, steps, size, f"{first - cost:.1f}", f"{cost / size * 1e6:.0f}"])
    print(table(["cells", "steps", "batch", "compile, s", "µs a solve"], rows), end="\n\n")
    rows = []
    for knots in (2, 50, 1000):
        problem = jax.device_put(
            pcm.with_parameters(
                SPHERE,
                {"surface.h": pcm.TimeSeries(np.linspace(0, 2000, knots), np.full(knots, 150.0))},
            )
        )
        costs = [
            timed(jax.jit(f), problem)[1]
            for f in (pcm.phase_change_time, jax.grad(pcm.phase_change_time))
        ]
        rows.append([knots, *(f"{cost * 1e3:.2f}" for cost in costs)])
    print(table(["knots of h(t)", "value, ms", "gradient by all, ms"], rows))


def weather():
    """A wall of wax under hourly weather, on one grid."""
    rng, rows, costs = np.random.default_rng(0), [], []
    for years in (1, 10):
        hours = np.arange(8760 * years + 1.0)
        air = 305 + 8 * np.sin(2 * np.pi * hours / 24) + 8 * np.sin(2 * np.pi * hours / 8760)
        ambient = pcm.TimeSeries(3600 * hours, air + rng.normal(0, 0.5, len(hours)))
        problem = pcm.Problem(
            pcm.material("RT42"), pcm.Shape.slab(0.02), pcm.Convection(10, ambient), 300.0
        )
        run = jax.jit(partial(pcm.simulate, model=pcm.Enthalpy(16, 32))).lower(
            problem, 3600 * hours
        )
        compiled, start = run.compile(), time.process_time()
        assert compiled(problem, 3600 * hours).status == 0
        costs.append((time.process_time() - start) / years)
        rows.append([years, f"{costs[-1] * years:.1f}", f"{costs[-1] / costs[0]:.2f}"])
    print("\n" + table(["years of hourly weather", "s", "cost of a year, relative"], rows))


if __name__ == "__main__":
    use_one_core()
    for part in sys.argv[1:] or ("against_baseline", "capsules", "growth", "weather"):
        globals()[part]()
