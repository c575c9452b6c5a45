"""Every entry point traces, with every feature and library material, under every transformation.

`jax.eval_shape` compiles nothing, and still meets any NumPy call on a tracer.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from features import BALL, FEATURES, Feature
from reference import STEEL, casting, salt_slab

import diffpcm as pcm
from diffpcm import analytic
from diffpcm.problem.materials.library import LIBRARY

pytestmark = pytest.mark.newest
TIMES = np.array([100.0, 1000.0])
PRECISIONS = [np.float32, np.float64]


@pytest.fixture
def names(precision, sized):
    """The transformations that run in this precision. Each of them is under `jit` as well."""
    return sized(["vmap", "grad"] if precision == np.float32 else ["jvp"], TRANSFORMATIONS)


def sum_of_numbers(result):
    leaves = map(jnp.asarray, jax.tree.leaves(result))
    return sum(leaf.sum() for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating))


def time(problem, row):
    return pcm.phase_change_time(problem, until=row.until)


def solve(problem, row):
    return pcm.solve(problem, until=row.until)


def simulate(problem, row):
    return pcm.simulate(problem, TIMES, row.position)


def front_history(problem, row):
    return pcm.front_history(problem, np.array([0.002, 0.005]))


def in_steps(problem, row):
    state, now = pcm.step(problem, pcm.initial_state(problem), 60.0, row.position)
    return now, state.time


def from_the_cycle(problem, row):
    return pcm.solve(problem, until=row.until, start=pcm.steady_state(problem, 1800.0))


def metrics(problem, row):
    at = row.position[0] if isinstance(row.position, list) else row.position
    asked = ["peak_temperature", "heat_out", pcm.TimeBelow(280.0, position=at)]
    return pcm.measure(problem, asked, end=1000.0)


def stacked(tree):
    return jax.tree.map(lambda leaf: np.stack([leaf] * 2), tree)


TRANSFORMATIONS = {
    "jit": lambda function, at: jax.eval_shape(jax.jit(function), at),
    "vmap": lambda function, at: jax.eval_shape(jax.vmap(function), stacked(at)),
    "grad": lambda function, at: jax.eval_shape(jax.grad(function), at),
    "jvp": lambda function, at: jax.eval_shape(lambda own: jax.jvp(function, (own,), (own,)), at),
}


def assert_traces(entry, row, precision, names=TRANSFORMATIONS):
    """The whole problem is traced once. Each transformation then sees one number of it."""
    with jax.enable_x64(precision == np.float64):
        problem = jax.tree.map(lambda leaf: np.asarray(leaf, precision), row.problem)

        def of_number(number):
            return sum_of_numbers(entry(pcm.with_parameters(problem, {row.path: number}), row))

        found = [jax.eval_shape(lambda own: sum_of_numbers(entry(own, row)), problem)]
        number = np.asarray(pcm.get_parameter(problem, row.path))
        found += [TRANSFORMATIONS[name](of_number, number) for name in names]
    assert {leaf.dtype for leaf in jax.tree.leaves(found)} == {np.dtype(precision)}


@pytest.mark.slow
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", FEATURES)
def test_a_feature(name, precision, names):
    for entry in (time, solve, simulate):
        assert_traces(entry, FEATURES[name], precision, names)


@pytest.mark.slow
@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_with_a_state(name, sized):
    """These take long to trace, so each feature gets one of them, and in one precision."""
    index = list(FEATURES).index(name)
    for entry in sized([[in_steps, from_the_cycle][index % 2]], [in_steps, from_the_cycle]):
        for precision in sized([PRECISIONS[index // 2 % 2]], PRECISIONS):
            assert_traces(entry, FEATURES[name], precision, sized(["grad"], TRANSFORMATIONS))


@pytest.mark.slow
@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_with_metrics(name, sized):
    index = list(FEATURES).index(name)
    for precision in sized([PRECISIONS[index % 2]], PRECISIONS):
        assert_traces(metrics, FEATURES[name], precision, sized(["grad"], TRANSFORMATIONS))


@pytest.mark.parametrize("entry", [solve, simulate])
def test_a_liquid_with_a_viscosity(entry):
    """This row of the table is quick enough for every run."""
    assert_traces(entry, FEATURES["water"], np.float64, ["vmap"])


@pytest.mark.slow
@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_librarys_materials(precision, names):
    """Materials of one structure share their traces, so each structure is transformed once."""
    seen = set()
    for material in map(pcm.material, LIBRARY):
        until = None if material.melts else pcm.CentreTemperature(260.0)
        row = Feature(dataclasses.replace(BALL, material=material), "surface.h", until)
        structure = jax.tree.structure(material)
        for entry in [time, solve, simulate] + [front_history] * (
            material.melting_point is not None
        ):
            assert_traces(entry, row, precision, ["jit"] if structure in seen else names)
        seen.add(structure)


PLANE = casting(2000.0)
HELD = dataclasses.replace(PLANE, surface=pcm.FixedTemperature(298.15))
CLOSED_FORMS = [
    *((own(), BALL) for own in (analytic.Lumped, analytic.Plank, analytic.Pham, analytic.Patino)),
    (analytic.Refined(), BALL),
    (analytic.Neumann(), HELD),
    (analytic.Biot(), HELD),
    (analytic.GarciaClyne(STEEL), PLANE),
    (analytic.SantosJunior(), PLANE),
]


@pytest.mark.slow
@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_closed_forms(precision):
    for model, problem in CLOSED_FORMS:
        assert_traces(
            lambda own, _, model=model: pcm.solve(own, model), Feature(problem), precision
        )
    slab = Feature(salt_slab("eutectic", 0.5, 520.0, 480.0), "thickness")
    assert_traces(lambda own, _: analytic.RodriguezAleman().history(own, TIMES), slab, precision)
