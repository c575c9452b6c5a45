"""Histories against exact solutions and conservation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import COARSE, traced
from hypothesis import given
from hypothesis import strategies as st
from reference import SPHERE, WATER, central_difference, groups
from scipy import optimize, special

import diffpcm as pcm
from diffpcm.solver.marches.to_goal import discretise_for, task_for
from diffpcm.solver.meshes.discretise import Resolution
from diffpcm.solver.stepping.march import attempt_step, begin

STEEL = pcm.Material(solid=pcm.Phase(1.0, 1.0, 1.0))


def series_solution(phi, biot, fourier, positions):
    """(T − ambient)/(start − ambient) for a slab, cylinder or sphere; Bi and Fo on R."""
    order = (1 / phi - 2) / 2

    def mode(z, n=order):
        z = np.maximum(z, 1e-12)
        return special.jv(n, z) / z**order

    def condition(z):
        return z * mode(z, order + 1) - biot * mode(z)

    grid = np.linspace(1e-3, 100, 2000)
    signs = np.flatnonzero(np.diff(np.sign(condition(grid))))
    roots = np.array([optimize.brentq(condition, grid[i], grid[i + 1], xtol=1e-14) for i in signs])
    weights = 2 * biot / (mode(roots) * (roots**2 + biot**2 - 2 * order * biot))
    decay = weights * np.exp(-np.outer(fourier, roots**2))
    return decay @ mode(np.outer(roots, positions))


def orders(errors):
    return np.log2(np.array(errors[:-1]) / np.array(errors[1:]))


def plain_error(phi, model):
    times, positions = np.linspace(0.05, 1, 40), np.array([0.0, 1.0])
    problem = pcm.Problem(STEEL, pcm.Shape(1.0, phi), pcm.Convection(2.0, 300.0), 301.0)
    found = pcm.simulate(problem, times, positions, model)
    error = found.temperature - 300 - series_solution(phi, 2.0, times, positions)
    return np.sqrt(np.mean(error**2)), int(found.steps)


@pytest.mark.parametrize("phi", [1, 1 / 2, 1 / 3])
def test_plain_solids_converge_at_second_order(phi):
    assert orders([plain_error(phi, pcm.Enthalpy(n + 1, 4000))[0] for n in (12, 24)]) > 1.9
    errors, taken = np.transpose([plain_error(phi, pcm.Enthalpy(400, n)) for n in (200, 800)])
    assert orders(errors) / -orders(taken) > 1.8


@pytest.mark.slow
@pytest.mark.heavy
def test_neumann_front_converges():
    stefan, root = 0.5, 1 / np.sqrt(2.0)  # √(α_solid/α_liquid), with k_liquid = 2

    def condition(x):
        liquid = 2 * root * 0.5 / special.erfcx(x * root)
        return np.exp(-(x**2)) / special.erf(x) - liquid - np.sqrt(np.pi) * x / stefan

    times = np.linspace(0.002, 0.012, 200)
    exact = 2 * optimize.brentq(condition, 0.01, 3) * np.sqrt(times)
    problem = pcm.with_parameters(
        groups(1, 1, stefan, 0.5, 2.0), {"surface": pcm.FixedTemperature(290.0)}
    )
    errors = [
        np.sqrt(
            np.mean(
                (1 - pcm.simulate(problem, times, 0, pcm.Enthalpy(n, 8 * n)).front - exact) ** 2
            )
        )
        for n in (100, 400)
    ]
    # A front that sits inside a cell limits any enthalpy method to first order at a given instant.
    assert orders(errors) / 2 > 0.9
    assert errors[-1] < 0.005 * exact.mean()


@given(
    st.floats(1 / 3, 1),
    st.floats(-3, 3),
    st.floats(-2, 1),
    st.floats(0, 5),
    st.floats(-1, 1),
    st.booleans(),
)
def test_energy_closes_and_temperature_stays_in_range(
    phi, log_biot, log_stefan, superheat, log_k, freezing
):
    problem = groups(phi, 10**log_biot, 10**log_stefan, superheat, 10**log_k, 2.0, freezing)
    end = 3 * (1 + 10**-log_biot) * (3 + superheat + 10**-log_stefan)
    solution = pcm.simulate(problem, np.linspace(0, end, 601), [0.0, 1.0])
    total = np.abs(solution.stored_heat).max()
    np.testing.assert_allclose(solution.heat_lost, -solution.stored_heat, atol=1e-9 * total)
    low, high = sorted([problem.initial_temperature, problem.surface.ambient])
    slack = 2e-3 * (high - low)
    assert low - slack <= solution.temperature.min() <= solution.temperature.max() <= high + slack


def test_outputs_agree_with_each_other_and_with_hand_sums():
    times = np.linspace(0, 6000, 601)
    solution = pcm.simulate(SPHERE, times, [0.0, 0.02])
    heat = 1000 * 0.02 / 3 * (4200 * 15 + 334e3 + 2050 * 20)
    assert solution.stored_heat[-1] == pytest.approx(-heat, rel=1e-6)
    assert np.trapezoid(solution.surface_flux, times) == pytest.approx(heat, rel=0.005)
    np.testing.assert_allclose(
        solution.surface_flux, 150 * (solution.temperature[:, 1] - 253.15), atol=1e-6
    )
    np.testing.assert_allclose(solution.front, 0.02 * np.cbrt(solution.liquid_fraction), atol=1e-6)
    assert times[np.argmax(solution.liquid_fraction <= 0)] == 1510


def test_times_may_come_in_any_order():
    times = np.linspace(0, 3000, 601)
    order = np.random.default_rng(0).permutation(601)
    rising = pcm.simulate(SPHERE, times, [0.0, 0.012])
    shuffled = pcm.simulate(SPHERE, np.where(times, times, -5.0)[order], [0.0, 0.012])
    np.testing.assert_array_equal(shuffled.temperature, rising.temperature[order])


def test_a_ramp_and_a_short_pulse_in_the_ambient():
    lump = pcm.Problem(STEEL, pcm.Shape.slab(1e-4), pcm.Convection(1e-6, 300.0), 300.0)  # τ = 100 s
    knots = np.array([0, 5000, 5001, 5020, 5021, 9000, 9500.0])
    ambient = pcm.TimeSeries(knots, 300 + np.array([0, 0, 50, 50, 0, 0, 20.0]))
    times = np.array([5021.0, 5200.0, 9300.0, 9500.0])
    found = pcm.simulate(
        pcm.with_parameters(lump, {"surface.ambient": ambient}), times
    ).temperature[:, 0]
    kinks = np.diff(np.r_[0, np.diff(ambient.values) / np.diff(knots), 0])
    since = np.maximum(times[:, None] - knots, 0)
    np.testing.assert_allclose(
        found - 300, (since + 100 * np.expm1(-since / 100)) @ kinks, rtol=0.005
    )


@pytest.mark.slow
def test_derivatives_in_both_modes_match_finite_differences():
    paths = ["surface.h", "shape.phi", "material.liquid.conductivity", "initial_time"]
    base = np.array([150.0, 0.4, 0.58, 20.0])

    def probe(values):
        problem = pcm.with_parameters(SPHERE, dict(zip(paths, values, strict=True)))
        solution = pcm.simulate(problem, [300.0, 1200.0], 0.015, COARSE)
        return jnp.append(solution.temperature, solution.front * 1e3)

    forward = traced(jax.jacfwd(probe))(base)
    np.testing.assert_allclose(jax.jacrev(probe)(base), forward, rtol=1e-8, atol=1e-12)
    for column, change in zip(forward.T, np.diag(base), strict=True):
        expected = central_difference(lambda s, change=change: probe(base + s * change), 0.0, 1e-7)
        np.testing.assert_allclose(column * change.sum(), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_derivatives_follow_the_trend_and_not_the_steps():
    """Steps that fed back on the front's jerks would make these chaotic."""

    def history(h):
        return pcm.simulate(
            pcm.with_parameters(SPHERE, {"surface.h": h}), np.linspace(0, 1400, 601), [0.0, 0.012]
        ).temperature

    slope = traced(jax.jacfwd(history))
    for h in np.linspace(149, 152, 20):
        trend = central_difference(history, h, 3.0)
        assert np.linalg.norm(slope(h) - trend) < 0.7 * np.linalg.norm(trend)


@pytest.mark.slow
def test_a_bad_row_in_a_batch():
    def run(size):
        return pcm.simulate(
            pcm.with_parameters(SPHERE, {"shape.size": size}),
            np.linspace(0, 3000, 601),
            [0.0, 0.012],
        )

    batch = jax.jit(jax.vmap(run))(jnp.array([0.02, -1.0, np.nan, 0.01]))
    assert batch.status.tolist() == [0, 2, 2, 2]
    assert np.isnan(batch.temperature[1:]).all()
    np.testing.assert_allclose(batch.temperature[0], jax.jit(run)(0.02).temperature, atol=1e-7)
    with pytest.raises(pcm.InputError, match="positions.*within the body"):
        run(0.01)


def test_error_estimate_follows_the_error():
    times, positions = np.linspace(0.05, 1, 40), np.array([0.0, 1.0])
    problem = pcm.Problem(STEEL, pcm.Shape.sphere(1.0), pcm.Convection(2.0, 300.0), 301.0)
    solution = pcm.simulate(problem, times, positions, pcm.Enthalpy(12, 48), estimate_error=True)
    error = np.abs(solution.temperature - 300 - series_solution(1 / 3, 2.0, times, positions)).max()
    assert error < solution.temperature_error.max() < 2 * error


@pytest.mark.parametrize("cells", [32, 1000])
def test_one_step_across_the_whole_phase_change(cells):
    @jax.jit
    def leap(problem):
        goal = pcm.CentreTemperature(260.0)
        discrete = discretise_for(problem, goal, Resolution(cells, 1))
        task = task_for(problem, discrete, goal, jnp.asarray(True), 1, 1)
        task = task._replace(state=task.state._replace(next_step=jnp.asarray(1e4)))
        step = attempt_step(task, begin(task), 0.0)[1]
        enthalpy = step.solution
        return enthalpy, step.solved, task.system.mass @ (task.state.enthalpy - enthalpy)

    enthalpy, solved, released = leap(SPHERE)
    assert solved
    assert enthalpy.max() < 0
    assert released == pytest.approx(
        1e4 * 150 * (float(enthalpy[-1]) / WATER.solid.specific_heat + 20), rel=1e-10
    )
