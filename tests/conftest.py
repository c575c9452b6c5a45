import functools
import gc
import json
import os
import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import settings

from diffpcm.backend import cache, programs
from diffpcm.backend.cpython import in_one_stack_chunk

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
# These run without this file, which changes JAX's settings.
collect_ignore = ["as_users"]
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
# Past either, a worker lets go of its programs. Linux allows a process 65,530 memory maps.
MOST_MAPS, MOST_BYTES = 30_000, 4e9


def _approx(expected, *arguments, plain=pytest.approx, **options):
    """Newer releases of pytest read `.flat`, which a JAX array refuses."""
    expected = np.asarray(expected)[()] if isinstance(expected, jax.Array) else expected
    return plain(expected, *arguments, **options)


pytest.approx = _approx


def _use_cores(cores):
    if cores:
        os.sched_setaffinity(0, cores)


def _own_cores():
    """Workers that keep to their own cores lose no time to each other's threads."""
    index = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    return CORES[index :: int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))]


def pytest_addoption(parser):
    parser.addoption(
        "--full-size", action="store_true", help="run the tests that have two sizes, at the larger"
    )


def pytest_configure(config):
    """Most tests spend their time tracing and compiling, often what another has compiled."""
    gc.set_threshold(100_000)
    _use_cores(_own_cores())
    # JAX 0.10 still has an older code generator that takes half as long.
    if jax.__version_info__[:2] == (0, 10):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("programs")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--full-size"):
        items[:] = [item for item in items if "sized" in item.fixturenames]
    # The longest tests go first, or one worker would end alone with them.
    items.sort(key=lambda item: item.path.name != "test_manual.py")


def pytest_runtest_setup(item):
    item.runtest = functools.partial(in_one_stack_chunk, item.runtest)


@pytest.fixture
def sized(request):
    """Chooses between the size of a test and that of its benchmark. Both have the same bounds."""
    return lambda quick, full: full if request.config.getoption("--full-size") else quick


@pytest.fixture
def fewer_fin_trials(sized, monkeypatch):
    """Keeps every round of a search for fins, with few trees in each."""
    from diffpcm.design.fins import descent

    stages = tuple((sized(2, trials), rounds) for trials, rounds in descent.STAGES)
    monkeypatch.setattr(descent, "STAGES", stages)
    monkeypatch.setattr(descent, "MORE_TRIALS", sized(1, descent.MORE_TRIALS))
    monkeypatch.setattr(descent, "POLISH_STEPS", sized(2, descent.POLISH_STEPS))
    monkeypatch.setattr(descent, "SPROUTS", sized(1, descent.SPROUTS))


@pytest.fixture
def all_cores():
    """Lets the library share its work among threads, as it does for a user."""
    _use_cores(CORES)
    yield
    _use_cores(_own_cores())


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    jax.config.update(
        "jax_disable_most_optimizations", not request.node.get_closest_marker("heavy")
    )


def _resident_bytes():
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE")


@pytest.fixture(scope="session")
def _memory():
    return SimpleNamespace(limit=MOST_BYTES)


@pytest.fixture(autouse=True)
def _forget_programs(_memory):
    """Traced and compiled programs pile up, in bytes and in memory maps."""
    maps = Path("/proc/self/maps")
    if not maps.exists():
        return
    if maps.read_bytes().count(b"\n") > MOST_MAPS or _resident_bytes() > _memory.limit:
        programs.forget()
        jax.clear_caches()
        gc.collect()
        # The allocator keeps freed memory for reuse, so only further growth counts.
        _memory.limit = max(MOST_BYTES, 1.05 * _resident_bytes())


@pytest.fixture
def compiled(monkeypatch):
    """Gains an entry for each program that a plain call has to compile."""
    entries = []
    monkeypatch.setattr(cache.settings, "on_miss", lambda: entries.append(True))
    return entries


@pytest.fixture(scope="session")
def study():
    """Gives the fit of a worked study, which runs only once."""
    return functools.cache(
        lambda name: runpy.run_path(str(ROOT / "inverse" / name / "run.py"))["result"]
    )


@pytest.fixture
def measured():
    """Other people's measurements, which may not be copied into the project."""
    if not (SHARED / "measured").is_dir():
        pytest.skip("the measured data are not distributed with the project")
    return SHARED / "measured"


@pytest.fixture
def command(capsys, monkeypatch):
    """Runs the command line in this process, and checks its exit code."""
    from diffpcm.cli.main import main

    monkeypatch.setenv("DIFFPCM_CACHE", "off")

    def run(*arguments, code=0):
        earlier = capsys.readouterr().out
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        print(earlier, end="")
        assert stop.value.code == code, err + out[-2000:]
        return SimpleNamespace(
            out=out, err=err, json=json.loads(out) if "--json" in arguments and out else None
        )

    return run
