"""The jobs that users wait for, beside the release edfffc4, which git must be able to find.

Each runs in a fresh process, with no stored programs. Name parts to run only those: `jobs`,
`warm_call` or `million`.
"""

import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from cases import ROOT, SPHERE, table, use_one_core
from reference_designs import (
    HOLD_TIME,
    SUPPLY_TIME,
    TOO_COOL,
    TOO_WARM,
    corner_of_a_parcel,
    finned_store,
    plain_store,
    shipping_box,
)

import diffpcm as pcm

RELEASE = "edfffc4"
MILLION = """
material = { name = "water", convection_factor = 1 }
shape = { kind = "sphere", size = 0.02 }
surface = { h = 150, ambient = "-20 degC" }
initial = { temperature = "15 degC" }

[sweep]
sobol = { "surface.h" = [10, 1000], "shape.size" = [0.005, 0.05] }
count = 1000000
log = ["surface.h"]
gradients = true
"""


def hold_time():
    return pcm.phase_change_time(shipping_box(), until=TOO_WARM)


def supply_time():
    return pcm.phase_change_time(finned_store(), until=TOO_COOL)


def parcel_with_fields():
    times, grid = np.linspace(0, 120 * 3600, 241), pcm.Enthalpy(6, 24)
    history = pcm.simulate(corner_of_a_parcel(), times, [(0, 0, 0)], grid, fields=True)
    return history.temperature[-1, 0]


def store_gradient():
    def mean_outlet(store):
        return pcm.simulate(store, np.linspace(0, 1500, 51)).outlet.mean()

    return jax.grad(mean_outlet)(plain_store()).inner_surface.length


def median_call(spheres):
    use_one_core()
    spans = []
    for sphere in spheres:
        begun = time.perf_counter()
        pcm.phase_change_time(sphere).block_until_ready()
        spans.append(time.perf_counter() - begun)
    return np.median(spans)


def same_sphere():
    return median_call([SPHERE] * 200)


def other_h():
    return median_call([pcm.with_parameters(SPHERE, {"surface.h": 100.0 + n}) for n in range(200)])


def other_sizes():
    sizes = np.linspace(0.01, 0.03, 200).tolist()
    return median_call([pcm.with_parameters(SPHERE, {"shape.size": size}) for size in sizes])


def python(tree, *arguments, cwd=None):
    variables = os.environ | {"PYTHONPATH": str(tree), "DIFFPCM_CACHE": "off"}
    line = [sys.executable, *arguments]
    return subprocess.run(line, env=variables, cwd=cwd, check=True, capture_output=True).stdout


def apart(job, tree):
    """Give a job's answer, its processor time and its peak memory in GB."""
    return json.loads(python(tree, __file__, "alone", job.__name__))


def alone(name):
    warnings.simplefilter("ignore")
    answer = float(globals()[name]())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(json.dumps([answer, time.process_time(), peak]))


def jobs(release):
    unit, rows = apart(store_gradient, release)[1], []
    known = {hold_time: HOLD_TIME, supply_time: SUPPLY_TIME}
    for job in (hold_time, supply_time, parcel_with_fields, store_gradient):
        answer, seconds, peak = apart(job, ROOT)
        error = f"{answer / known[job] - 1:+.2%}" if job in known else ""
        costs = f"{seconds:.1f}", f"{seconds / unit:.2f}", f"{peak:.2f}"
        rows.append([job.__name__, f"{answer:.6g}", error, *costs])
    print(table(["job", "answer", "error", "s", "in units", "GB"], rows))
    print(f"\nThe unit is store_gradient at {RELEASE}, which takes {unit:.1f} s.")


def warm_call(release):
    rows = []
    for job in (same_sphere, other_h, other_sizes):
        now, then = (apart(job, tree)[0] for tree in (ROOT, release))
        rows.append([job.__name__, f"{1e3 * now:.1f}", f"{1e3 * then:.1f}", f"{now / then:.2f}"])
    print(table(["a warm plain call", "ms", f"at {RELEASE}", "ratio"], rows))


def million(release):
    for name, tree in (("now", ROOT), (f"at {RELEASE}", release)):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "case.toml").write_text(MILLION)
            begun = time.perf_counter()
            python(tree, "-m", "diffpcm", "sweep", "case.toml", "--out", "out", cwd=folder)
            print(f"A million solves with gradients, {name}: {time.perf_counter() - begun:.0f} s")


def main(parts):
    line = ["git", "archive", RELEASE, "diffpcm"]
    archive = subprocess.run(line, cwd=ROOT, check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as release:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(release, filter="data")
        # An installed package has its bytecode.
        python(release, "-m", "compileall", release, ROOT / "diffpcm")
        for part in parts:
            globals()[part](release)
            print(flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["alone"]:
        alone(sys.argv[2])
    else:
        main(sys.argv[1:] or ("jobs", "warm_call", "million"))
