"""The optima of the worked case files, beside scans on finer grids, and the time of each."""

import json
import os
import subprocess
import sys
import time

import jax
import numpy as np
from cases import ROOT, table

import diffpcm as pcm
from diffpcm.io.case.tasks import sweep_request

jax.config.update("jax_enable_x64", True)


def optimum(path):
    """Run the command in a fresh process, with nothing compiled."""
    line, begun = [sys.executable, "-m", "diffpcm", "optimize", path, "--json"], time.perf_counter()
    run = subprocess.run(
        line, env=os.environ | {"DIFFPCM_CACHE": "off"}, stdout=subprocess.PIPE, check=True
    )
    return json.loads(run.stdout), time.perf_counter() - begun


def least_metric(case):
    designs, _, (metrics, end, _) = sweep_request(case)
    found = pcm.sweep(case.problem, designs, metrics=list(metrics), end=end, formulas=case.formulas)
    values = next(iter(found.data_vars.values()))
    best = values.isel(values.argmin(...))
    return {path: best[path].item() for path in best.coords}, float(best)


def least_wax(case):
    waxes, grid = np.linspace(0.028, 0.032, 4), pcm.Enthalpy(20, 64)
    found = pcm.sweep(case.problem, {"wax": waxes}, grid, until=case.until, formulas=case.formulas)
    wax, goods = np.interp(72 * 3600, found["time"], waxes), np.array([0.1, 0.075, 0.075])
    return {"wax": wax}, 850 * (np.prod(goods + wax) - np.prod(goods))


def described(values):
    return ", ".join(x if isinstance(x, str) else f"{x:.5g}" for x in values.values())


rows = []
for name, scan in (("heat_sink", least_metric), ("parcel", least_wax), ("wall", least_metric)):
    found, spent = optimum(path := ROOT / "examples" / f"{name}.toml")
    place, least = scan(pcm.io.read_case(path))
    optimal = described(found["materials"] | found["variables"]), f"{found['objective']:.6g}"
    rows.append([name, *optimal, described(place), f"{least:.6g}", f"{spent:.0f}"])
print(table(["case", "optimum", "objective", "best of the scan", "objective", "time, s"], rows))
