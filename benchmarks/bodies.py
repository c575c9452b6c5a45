"""Bodies in two and three dimensions: accuracy, speed, robustness and growth.

Name parts to run only those. All of them take about a quarter of an hour.
"""

import resource
import subprocess
import sys
import time

import baseline_bodies
import jax
import numpy as np
from cases import table, timed, use_one_core
from reference_bodies import CASES, goals_of, problem_of, random_body

import diffpcm as pcm

value = jax.jit(
    lambda problem, model=None, until=None: pcm.phase_change_time(problem, model, until=until)
)
with_gradient = jax.jit(jax.value_and_grad(pcm.phase_change_time))
KINDS = ("can", "bar", "brick", "vial", "tray", "finned")


def accuracy():
    rows = []
    for kind in KINDS:
        cases = [case for case in CASES if case["name"].startswith(kind)]
        errors = [
            max(
                abs(function(problem_of(case), model, until=goal) / case[key] - 1)
                for case in cases
                for key, goal in goals_of(case).items()
            )
            for function, model in (
                (pcm.phase_change_time, None),
                (value, None),
                (value, pcm.Enthalpy(32, 96)),
            )
        ]
        rows.append([kind, len(cases), *(f"{error:.2%}" for error in errors)])
    print(table(["body", "cases", "plain call", "under jit", "Enthalpy(32, 96)"], rows))


def speed():
    use_one_core()
    costs = np.array([
        [
            timed(baseline_bodies.solve, case, 12, repeats=1)[1],
            timed(pcm.phase_change_time, problem_of(case), repeats=3)[1],
            timed(value, problem_of(case), repeats=3)[1],
            timed(with_gradient, problem_of(case), repeats=3)[1],
        ]
        for case in CASES
    ])  # fmt: skip
    rows = []
    for kind in (*KINDS, ""):
        chosen = costs[[case["name"].startswith(kind) for case in CASES]]
        explicit, plain, jitted, both = np.exp(np.log(chosen).mean(axis=0))
        ratios = (f"{ratio:.2f}" for ratio in (plain / explicit, jitted / explicit, both / jitted))
        rows.append([kind or "all", f"{1e3 * explicit:.1f}", *ratios])
    header = ["body", "baseline, ms", "plain, in baselines", "under jit", "gradient, in values"]
    print(table(header, rows))


def with_fipy(case, cells, steps):
    """Implicit steps on the baseline's cells, with latent heat as a linearised source."""
    import fipy

    lines = baseline_lines(case, cells)
    grid = fipy.CylindricalGrid2D if case["axisymmetric"] else fipy.Grid2D
    mesh = grid(dx=np.diff(lines[0]), dy=np.diff(lines[1]))
    fields, volume, _, skins = baseline_bodies.discretise(case, cells)
    order = np.arange(len(volume)).reshape(len(lines[0]) - 1, -1).T.ravel()
    latent, cold, warm, k_solid, k_liquid = fields[:, order]
    start, step = case["t_initial_K"] - case["material"]["t_melt_K"], case["time_s"] / steps
    excess = fipy.CellVariable(mesh, value=start, hasOld=True)
    heat, k, sink, source = (fipy.CellVariable(mesh, value=1.0) for _ in range(4))
    equation = (
        fipy.ImplicitSourceTerm(heat + sink) == fipy.DiffusionTerm(k.harmonicFaceValue) + source
    )
    liquid, now, pin, solver = (
        np.full(len(volume), 1.0 * (start > 0)),
        0.0,
        1e13 / step,
        fipy.LinearLUSolver(),
    )
    while np.any((liquid == (start < 0)) < (latent > 0)):
        before, old = liquid, excess.value.copy()
        is_liquid = np.where((before > 0) & (before < 1), start < 0, old > 0)
        k.value, heat.value = (
            np.where(is_liquid, k_liquid, k_solid),
            np.where(old > 0, warm, cold) / step,
        )
        film = skins[1] / (1 / skins[3] + skins[2] / k.value[np.argsort(order)][skins[0]])
        edge, drive = (
            np.bincount(skins[0], w, len(volume))[order] / volume[order]
            for w in (film, film * skins[4])
        )
        mushy = (before > 0) & (before < 1)
        for _ in range(30):
            sink.value = edge + pin * mushy
            source.value = drive + heat.value * old + latent * (before - liquid) / step
            equation.solve(excess, solver=solver)
            found = liquid + mushy * pin * excess.value * step / np.maximum(latent, 1)
            enters = (latent > 0) & np.where(liquid == 1, excess.value < -1e-6, excess.value > 1e-6)
            wanted, liquid = (
                np.where(mushy, (found > 0) & (found < 1), enters),
                np.clip(found, 0, 1),
            )
            if (wanted == mushy).all():
                break
            mushy = wanted
        now += step
    return now - step / 2


def baseline_lines(case, cells):
    size, lines = np.array(case["size"]), []
    for axis, length in enumerate(size):
        edges = sorted(
            {0.0, length, *(end for r in case.get("regions", []) for end in r["box"][axis])}
        )
        width = np.sqrt(size.min() * length) / 12
        counts = [max(1, round(span / width)) * cells // 12 for span in np.diff(edges)]
        lines.append(np.interp(np.arange(sum(counts) + 1), np.r_[0, np.cumsum(counts)], edges))
    return lines


def peers():
    use_one_core()
    rows = []
    for case, cells in ((CASES[9], 12), (CASES[19], 24)):
        begun = time.perf_counter()
        found = with_fipy(case, cells, 200)
        spent, ours = time.perf_counter() - begun, timed(value, problem_of(case))[1]
        errors = (f"{own / case['time_s'] - 1:+.2%}" for own in (found, value(problem_of(case))))
        rows.append([case["name"], f"{spent:.1f}", f"{ours:.4f}", *errors, f"{spent / ours:.0f}"])
    print(table(["case", "FiPy, s", "diffpcm, s", "its error", "our error", "times faster"], rows))


def robustness(count=300):
    found = [with_gradient(random_body(seed)) for seed in range(count)]
    good = sum(all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(own)) for own in found)
    print(f"{good} of {count} random bodies have a finite time and finite gradients.")


def one_size(index, cells):
    """In a process of its own, for the sake of the peak memory."""
    problem, model, spans = problem_of(CASES[index]), pcm.Enthalpy(cells, 3 * cells), []
    for function in (value, with_gradient):
        compiled = function.lower(problem, model).compile()
        begun = time.process_time()
        found = jax.block_until_ready(compiled(problem, model))
        spans.append(f"{time.process_time() - begun:.2f}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    error = f"{found[0] / CASES[index]['time_s'] - 1:+.2%}"
    print(table([], [[CASES[index]["name"], cells, *spans, f"{peak:.1f}", error]]).split("\n")[-1])


def growth():
    print(table(["case", "cells a side", "value, s", "with gradient, s", "peak, GB", "error"], []))
    for index, cells in ((9, 64), (9, 128), (9, 256), (5, 24), (5, 48)):
        sys.stdout.flush()
        subprocess.run([sys.executable, __file__, "one_size", str(index), str(cells)], check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["one_size"]:
        one_size(*map(int, sys.argv[2:]))
    else:
        for part in sys.argv[1:] or ("accuracy", "robustness", "growth", "speed", "peers"):
            globals()[part]()
            print(flush=True)
