"""Bodies in two and three dimensions, against references, exact solutions and the chain."""

import dataclasses

import jax
import numpy as np
import pytest
from common import BODY, FINE, FINE_BODY, time_on_grid, traced
from reference import SPHERE, WATER, central_difference, time_at
from reference_bodies import CASES, goals_of, problem_of, random_body
from scipy import optimize, special

import diffpcm as pcm
from diffpcm.core.paths import parameter_paths
from diffpcm.design.contents import contents_of
from diffpcm.solver.linear import krylov, preconditioners, stencil
from diffpcm.solver.questions.history import simulate_on_grid

COLD = SPHERE.surface
CAN = pcm.Problem(WATER, pcm.Can(0.02, 0.06), COLD, 288.15)
METAL, WAX = pcm.Phase(160, 880, 2800), problem_of(CASES[0]).material
FINS = pcm.FinnedPlate(0.02, 0.01, 0.015, 0.001, METAL, 0.001)
PLATE = pcm.Problem(WAX, FINS, pcm.Convection(2000.0, 295.0), 320.0)


def with_insert(box):
    return pcm.Block((0.02, 0.01), inserts=[pcm.Insert(box, METAL)])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: with_insert([(0, 0.03), (0, 0.001)]), r"shape.inserts.0.box.0.1 is 0.03.*within"),
        (lambda: with_insert([(0, 0.02), (0, 0.01)]), "leave some material"),
        (lambda: with_insert([(0.01, 0), (0, 0.01)]), "box.0.1.*above the low end"),
        (lambda: with_insert([(0, 0.01)] * 3), "3 axes"),
        (lambda: pcm.Block((1, 1, 1), axisymmetric=True), "shape.size has 3"),
        (lambda: pcm.Can(0.02, -1), "shape.height"),
        (lambda: dataclasses.replace(FINS, fin_length=0.02), "fin_length.*fit"),
        (lambda: dataclasses.replace(CAN, surface=pcm.Faces(front=COLD)), "no surface.front"),
        (lambda: dataclasses.replace(CAN, inner_surface=COLD), "Faces"),
        (lambda: dataclasses.replace(SPHERE, surface=pcm.Faces(top=COLD)), "Faces is for"),
        (lambda: dataclasses.replace(PLATE, walls=pcm.wall("glass", 1e-3)), "inserts"),
        (lambda: pcm.simulate(CAN, 1.0, [(0.0, 0.07)]), "positions.*within the body.*0 to 0.06"),
        (lambda: pcm.simulate(CAN, 1.0, [0.0, 0.01, 0.02]), "3 coordinates"),
        (lambda: pcm.solve(CAN, until=pcm.PointTemperature(270, 0.01)), "until.position"),
        (lambda: pcm.solve(CAN, pcm.Enthalpy(1000)), "cells is 1000.*500,000 nodes"),
        (lambda: pcm.solve(CAN, pcm.analytic.Plank()), "one dimension"),
        (lambda: pcm.with_parameters(with_insert([(0, 0.01)] * 2), {"size": 1}), "size.0"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(pcm.InputError, match=message):
        build()


@pytest.mark.parametrize("prepare", [preconditioners.incomplete_lu, preconditioners.jacobi])
def test_the_linear_solver_matches_a_dense_solve(prepare):
    rng, shape = np.random.default_rng(0), (5, 4)
    links = 10 ** rng.uniform(-1, 2, (2, *shape))
    links[0, -1] = links[1, :, -1] = 0
    links, (slope, column, right) = links.reshape(2, -1), rng.uniform(0.2, 2, (3, 20))
    inward = [link * np.roll(slope, -stride) for link, stride in zip(links, (4, 1), strict=True)]
    matrix = stencil.Stencil(column, tuple(links * slope), tuple(inward), shape)
    dense = np.asarray(jax.jit(jax.jacfwd(matrix.multiply))(right))
    np.testing.assert_allclose(dense.sum(axis=0), column)
    for transposed in (False, True):
        found = krylov._bicgstab(matrix, right, 1e-12, 0.0, prepare=prepare, transposed=transposed)
        expected = np.linalg.solve(dense.T if transposed else dense, right)
        np.testing.assert_allclose(found[0], expected, rtol=1e-8)


def test_finned_plates_meet_their_references():
    for case in (case for case in CASES if case["name"].startswith("finned plate")):
        found = jax.jit(pcm.phase_change_time)(problem_of(case))
        assert found == pytest.approx(case["time_s"], rel=0.01)


@pytest.mark.slow
def test_every_reference_time(sized):
    """The cases from 12 to 18 are one of each kind of body."""
    for case in sized(CASES[12:19], CASES):
        for key, goal in goals_of(case).items():
            found = time_on_grid(problem_of(case), until=goal)
            assert found == pytest.approx(case[key], rel=0.01), case["name"]
            # A plain call starts coarser, and refines.
            found = pcm.phase_change_time(problem_of(case), until=goal)
            assert found == pytest.approx(case[key], rel=0.01), case["name"]


@pytest.mark.slow
def test_whole_bodies_use_their_symmetry():
    can, brick = (problem_of(CASES[index]) for index in (0, 5))
    (radius, half), sides = can.shape.size, [2 * side for side in brick.shape.size]
    for problem, shape, case in [
        (can, pcm.Can(radius, 2 * half), CASES[0]),
        (brick, pcm.Brick(*sides), CASES[5]),
    ]:
        found = pcm.solve(dataclasses.replace(problem, shape=shape, surface=problem.surface.outer))
        assert found.resolved and found.time == pytest.approx(case["time_s"], rel=0.004)


SOLID, LIQUID = WATER.phases
TABLE = pcm.TemperatureTable([240.0, 273.0], [2.6, 2.2])
WALL = pcm.Wall(1e-3, 0.5, 1500.0, 1200.0, contact_resistance=2e-3)
LIKE_A_CHAIN = {
    "a wall with a contact": {"walls": (WALL,)},
    "hysteresis, a series and radiation": {
        "material": pcm.Material(
            solid=SOLID,
            liquid=LIQUID,
            latent_heat=2e5,
            melting=pcm.FractionCurve([270.0, 274.0, 276.0], [0, 0.3, 1]),
            freezing=pcm.MeltingRange(268.0, 273.0),
        ),
        "surface": pcm.Convection(
            150.0, pcm.TimeSeries([0, 900, 1000, 3000], [250, 250, 300, 240]), emissivity=0.9
        ),
    },
    "nucleation, tables and a switch": {
        "material": dataclasses.replace(WATER, solid=pcm.Phase(TABLE, 2050, 1000)),
        "supercooling": pcm.Nucleation(temperature=268.0),
        "surface": pcm.Switch(
            pcm.Convection(pcm.TemperatureTable([250, 290], [50, 200]), 250.0),
            pcm.FixedTemperature(262.0),
            800.0,
        ),
    },
    "a cold mould and a flux": {
        "walls": (pcm.Wall(5e-3, 15.0, 500.0, 7900.0, initial_temperature=240.0),),
        "surface": pcm.HeatFlux(-1000.0),
    },
}


@pytest.mark.parametrize("name", LIKE_A_CHAIN)
@pytest.mark.slow
def test_a_long_can_is_a_cylinder(name):
    chain = dataclasses.replace(SPHERE, shape=pcm.Shape.cylinder(0.02), **LIKE_A_CHAIN[name])
    can = dataclasses.replace(
        chain, shape=pcm.Can(0.02, 40.0), surface=pcm.Faces(outer=chain.surface)
    )
    times, radii = np.array([300.0, 1200.0, 2000.0]), [0.0, 0.012, 0.02]
    expected = simulate_on_grid(chain, times, np.array(radii), FINE)[0]
    found = simulate_on_grid(can, times, np.array([(r, 20.0) for r in radii]), FINE_BODY)[0]
    np.testing.assert_allclose(found.temperature, expected.temperature, atol=0.15)
    np.testing.assert_allclose(found.liquid_fraction, expected.liquid_fraction, atol=0.003)
    np.testing.assert_allclose(found.front, expected.front, atol=2e-4)
    np.testing.assert_allclose(found.face_flux["outer"], expected.surface_flux, rtol=0.02)
    np.testing.assert_allclose(found.stored_heat, expected.stored_heat, rtol=0.004)
    np.testing.assert_allclose(found.heat_lost, -found.stored_heat, rtol=1e-8)


@pytest.mark.slow
def test_goals_and_statuses_in_a_sector_are_those_of_an_annulus():
    ring = pcm.Problem(
        WATER, pcm.Shape.annulus(0.005, 0.02), pcm.Insulated(), 280.0, inner_surface=COLD
    )
    sector = pcm.Problem(WATER, pcm.Sector(0.005, 0.02), COLD, 280.0)
    on_grid = traced(lambda problem, until: pcm.phase_change_time(problem, until=until))
    for goal, own in [
        (pcm.FrontDepth(0.006),) * 2,
        (pcm.CentreTemperature(265.0),) * 2,
        (pcm.PointTemperature(270.0, 0.008), pcm.PointTemperature(270.0, (0.008, 0.2))),
    ]:
        assert on_grid(sector, own) == pytest.approx(time_on_grid(ring, until=goal), rel=0.01)
    assert on_grid(pcm.with_parameters(sector, {"surface.ambient": 275.0}), own) == np.inf
    assert np.isnan(on_grid(pcm.with_parameters(sector, {"shape.angle": -1.0}), own))
    with pytest.warns(pcm.ResolutionWarning):
        assert not pcm.solve(PLATE, pcm.Enthalpy(4, 16)).resolved


def series(biot, fourier, at, is_round):
    """The exact excess temperature of a slab or a cylinder, from 1 at the start."""
    shape, slope = (special.j0, special.j1) if is_round else (np.cos, np.sin)
    ends = special.jn_zeros(0, 12) if is_round else np.pi * (np.arange(12) + 0.5)
    roots = np.array([
        optimize.brentq(lambda z: z * slope(z) - biot * shape(z), low + 1e-9, high)
        for low, high in zip(np.r_[0, ends[:-1]], ends, strict=True)
    ])  # fmt: skip
    norm = (shape(roots) ** 2 + slope(roots) ** 2) if is_round else 1 + np.sinc(2 * roots / np.pi)
    weights = 2 * slope(roots) / roots / norm
    return np.sum(weights * shape(roots * at) * np.exp(-(roots**2) * fourier))


@pytest.mark.slow
def test_plain_solids_meet_the_product_of_series_at_second_order():
    solid, surface = pcm.Material(solid=pcm.Phase(1, 1, 1)), pcm.Convection(2.0, 300.0)

    def errors(shape, points, exact):
        given = pcm.Problem(solid, shape, surface, 301.0), np.array([0.3]), np.array(points, float)
        grids = pcm.Enthalpy(8, 64), pcm.Enthalpy(16, 128)
        found = [simulate_on_grid(*given, grid)[0].temperature[0] for grid in grids]
        return np.abs(np.array(found) - 300 - exact)

    def slab(half, at):
        return series(2 * half, 0.3 / half**2, abs(at / half - 1), False)

    points = [(1, 1.5), (1, 0), (0, 1.5), (0, 0)]
    exact = [series(2, 0.3, radius, True) * slab(1.5, height) for radius, height in points]
    coarse, fine = errors(pcm.Can(1, 3), points, exact)
    # On the axis itself, the error of linear elements falls only as Δr² ln Δr.
    assert fine.max() < 2e-3 and np.all(np.log2(coarse / fine) > [1.95, 1.95, 1.7, 1.7])

    points = [(0, 0, 0), (1, 1.5, 0.5), (0, 1.5, 0.5), (1, 1.5, 0)]
    exact = [slab(1, x) * slab(1.5, y) * slab(0.5, z) for x, y, z in points]
    coarse, fine = errors(pcm.Brick(2, 1, 3), points, exact).max(axis=1)
    assert fine < 1e-4 and np.log2(coarse / fine) > 1.95


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("problem", "paths"),
    [
        (CAN, ["shape.height", "surface.h", "material.solid.conductivity"]),
        (PLATE, ["shape.fin_thickness", "shape.fin_length", "shape.metal.conductivity"]),
    ],
)
def test_slopes_match_converged_differences_with_no_staircase(problem, paths, sized):
    values = np.array([pcm.get_parameter(problem, path) for path in paths])

    def log_time(logs, model=None):
        changed = dict(zip(paths, values * jax.numpy.exp(logs), strict=True))
        return jax.numpy.log(time_at(problem, changed, model))

    fine = traced(lambda logs: log_time(logs, FINE_BODY))

    def slope_along(direction, steps):
        times = [fine(step * direction) for step in steps]
        return np.polyder(np.polyfit(steps, times, len(steps) - 1))

    five = 0.02 * np.arange(-2, 3)
    curves = [slope_along(np.eye(3)[0], five)]
    # Two points must lie closer, or the curvature spoils their difference.
    curves += [slope_along(own, sized(five[1::2] / 2, five)) for own in np.eye(3)[1:]]
    count, reach = sized((13, 1), (51, 4))
    logs = np.outer(np.linspace(-0.025, 0.025, count), [1, 0, 0])
    found, slopes = traced(jax.vmap(jax.value_and_grad(log_time)))(logs)
    np.testing.assert_allclose(slopes[count // 2], [own[-1] for own in curves], atol=0.005)
    expected = np.polyval(curves[0], logs[:, 0])
    np.testing.assert_allclose(slopes[:, 0], expected, atol=0.005)
    # A body's steps are solved to 1e-5, so a difference needs about 1 % between its two values.
    differences = (found[2 * reach :] - found[: -2 * reach]) / (logs[2 * reach, 0] - logs[0, 0])
    np.testing.assert_allclose(differences, expected[reach:-reach], atol=0.005)


@pytest.mark.slow
def test_fins_of_one_length_each_have_their_own_slope():
    def time(lengths):
        boxes = [((0, lengths[0]), (0, 0.0004)), ((0, lengths[1]), (0.0092, 0.01))]
        block = pcm.Block((0.02, 0.01), inserts=[pcm.Insert(box, METAL) for box in boxes])
        return pcm.phase_change_time(
            pcm.Problem(WAX, block, pcm.Faces(inner=PLATE.surface), 320.0),
            until=pcm.LiquidFraction(0.2),
        )

    run, lengths = traced(jax.value_and_grad(time)), np.array([0.014, 0.014])
    expected = [
        central_difference(lambda x, e=e: run(lengths + x * e)[0], 0, 4e-4) for e in np.eye(2)
    ]
    # The slope changes by a third over the step above, and ripples on the default grid.
    together = central_difference(lambda x: run(lengths + x)[0], 0, 2e-5)
    assert float(run(lengths)[1].sum()) == pytest.approx(together, rel=0.02)
    # A known limit: each is up to 15 % off, since one tip ends in a cell of no width.
    np.testing.assert_allclose(run(lengths)[1], expected, rtol=0.16)
    np.testing.assert_allclose(run(lengths)[1], run(lengths - [6e-6, 0])[1], rtol=0.05)


@pytest.mark.slow
def test_random_bodies_scale_as_they_must():
    """Multiplying every h and k by a factor divides the time by it."""
    run = traced(jax.value_and_grad(pcm.phase_change_time))
    for problem in map(random_body, (1, 27, 51, 63, 65, 73, 101, 103, 127, 151, 155)):
        time, gradient = run(problem)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
        paths = [p for p in parameter_paths(problem) if p.endswith((".h", "tivity"))]
        slope = sum(pcm.get_parameter(gradient, p) * pcm.get_parameter(problem, p) for p in paths)
        assert slope / time == pytest.approx(-1, abs=1e-3)


@pytest.mark.slow
def test_histories_have_gradients_in_both_modes_and_in_float32():
    def read(problem):
        return pcm.simulate(problem, [400.0], [(0.012, 0.001)], BODY).temperature[0, 0]

    def by_thickness(value):
        return read(pcm.with_parameters(PLATE, {"shape.fin_thickness": value}))

    value, slope = jax.jit(jax.value_and_grad(by_thickness))(1e-3)
    forward = traced(lambda x: jax.jvp(by_thickness, (x,), (1.0,)))
    assert forward(1e-3)[1] == pytest.approx(float(slope), rel=1e-4)
    assert slope == pytest.approx(central_difference(lambda x: forward(x)[0], 1e-3, 5e-5), rel=0.05)
    expected = float(time_on_grid(PLATE))
    with jax.enable_x64(False):
        time, gradient = traced(jax.value_and_grad(pcm.phase_change_time))(PLATE)
        assert time.dtype == np.float32 and time == pytest.approx(expected, rel=1e-3)
        assert -1 < gradient.shape.fin_thickness * 1e-3 / time < 0
    assert 295 < value < 315


def test_straight_fins_around_a_tube_have_their_true_volume():
    shape = pcm.LengthwiseFinnedTube(0.005, 0.025, 6, 0.015, 0.001, METAL, 0.001)
    found = traced(contents_of)(dataclasses.replace(PLATE, shape=shape), None)
    metal = np.pi * (0.006**2 - 0.005**2) + 6 * 0.015 * 0.001
    assert found.volume == pytest.approx(np.pi * (0.025**2 - 0.005**2), rel=1e-9)
    assert found.solid_volume == pytest.approx(metal, rel=1e-3)
    assert found.mass == pytest.approx(2800 * metal + 820 * (float(found.volume) - metal), rel=1e-3)


@pytest.mark.slow
def test_a_gradient_lowers_for_cuda():
    exported = jax.export.export(jax.jit(jax.grad(pcm.phase_change_time)), platforms=["cuda"])(
        PLATE
    )
    assert "callback" not in exported.mlir_module()
