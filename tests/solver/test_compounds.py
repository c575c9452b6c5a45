"""Heat sources, several materials, patches, round inserts and foods."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from common import MEDIUM, traced
from reference import DATA, SPHERE, WATER, central_difference
from scipy import special

import diffpcm as pcm

CASES = json.loads((DATA / "layers.json").read_text())
# By case, the reading that falls as a front closes on the centre, which then drops by 5 K.
CLOSING = {7: [16]}
UNIT = pcm.Material(solid=pcm.Phase(1.0, 1.0, 1.0))
METAL = pcm.Phase(200, 900, 2700)
on_a_fixed_grid = pytest.mark.filterwarnings("ignore::diffpcm.ResolutionWarning")


def material_of(layer):
    solid, liquid = (
        pcm.Phase(layer[f"k_{name}"], layer[f"c_{name}"], layer["density"])
        for name in ("solid", "liquid")
    )
    if "latent_heat" not in layer:
        return pcm.Material(solid=solid)
    curve = {"melting": pcm.MeltingRange(layer["solidus_K"], layer["liquidus_K"])}
    if layer["solidus_K"] == layer["liquidus_K"]:
        curve = {"melting_point": layer["solidus_K"]}
    return pcm.Material(solid=solid, liquid=liquid, latent_heat=layer["latent_heat"], **curve)


def problem_of(case):
    core, *rest = case["layers"]
    return pcm.Problem(
        material_of(core),
        getattr(pcm.Shape, case["geometry"])(core["thickness"]),
        pcm.Convection(case["h"], case["ambient_K"]),
        case["t_initial_K"],
        walls=[pcm.Layer(own["thickness"], material_of(own)) for own in rest],
        heat_source=core.get("source"),
    )


TWO_WAXES, CELL = problem_of(CASES[0]), problem_of(CASES[1])


def assert_energy_closes(solution):
    made = 0 if solution.heat_generated is None else solution.heat_generated
    scale = np.abs(solution.stored_heat).max() + np.abs(made).max()
    assert np.abs(solution.stored_heat + solution.heat_lost - made).max() < 1e-8 * scale


@pytest.mark.parametrize(
    "index", [pytest.param(i, marks=[] if i == 1 else pytest.mark.slow) for i in range(len(CASES))]
)
def test_the_reference_layers(index):
    case = CASES[index]
    found = pcm.simulate(problem_of(case), case["end_s"] * np.arange(1, 25) / 24)
    span = np.ptp([case["t_initial_K"], *case["centre_K"]])
    error = np.delete(found.temperature[:, 0] - np.array(case["centre_K"]), CLOSING.get(index, []))
    assert np.abs(error).max() < 0.01 * span
    np.testing.assert_allclose(found.liquid_fraction, case["liquid_fraction"], atol=0.005)
    assert_energy_closes(found)


@pytest.mark.slow
def test_goals_count_all_materials_or_the_one_that_is_named():
    times = np.linspace(0, 9400, 2000)
    history = pcm.simulate(TWO_WAXES, times)
    for of, fraction in ({None: history.liquid_fraction} | history.liquid_fractions).items():
        time = pcm.phase_change_time(TWO_WAXES, until=pcm.LiquidFraction(0.6, of=of))
        assert time == pytest.approx(np.interp(0.6, fraction[1:], times[1:]), rel=0.003)
    last = times[np.argmax(history.liquid_fraction > 1 - 1e-6)]
    assert pcm.phase_change_time(TWO_WAXES) == pytest.approx(last, rel=0.005)


@on_a_fixed_grid
@pytest.mark.slow
def test_a_source_in_a_cylinder_converges_at_second_order():
    times, radii, roots = np.array([0.05, 0.2]), np.array([0.0, 1.0]), special.jn_zeros(0, 60)
    modes = 2 * special.j0(roots * radii[:, None]) / (roots**3 * special.j1(roots))
    exact = (1 - radii**2) / 4 - np.exp(-(roots**2) * times[:, None]) @ modes.T
    rod = pcm.Problem(UNIT, pcm.Shape.cylinder(1), pcm.FixedTemperature(300), 300, heat_source=1)
    coarse, fine = (
        np.abs(pcm.simulate(rod, times, radii, grid).temperature - 300 - exact).max()
        for grid in (pcm.Enthalpy(12, 48), MEDIUM)
    )
    assert fine < 1e-4 and np.log2(coarse / fine) / 2 > 1.8


@on_a_fixed_grid
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["layer", "insert"])
def test_two_solids_that_start_apart_converge_at_second_order(kind):
    """Their effusivities are 1 and 2, so they meet two thirds of the way to the second."""
    other, depth = pcm.Phase(2.0, 2.0, 1.0), 0.1
    exact = 300 + 20 * special.erfc(depth / (2 * np.sqrt(0.02)))
    hot = pcm.Layer(1.0, pcm.Material(solid=other), initial_temperature=330.0)
    problem, point = pcm.Problem(UNIT, pcm.Shape.slab(1), pcm.Insulated(), 300, walls=[hot]), 0.9
    if kind == "insert":
        block = pcm.Block(
            (2, 1), inserts=pcm.Insert(((1, 2), (0, 1)), other, initial_temperature=330)
        )
        problem, point = pcm.Problem(UNIT, block, pcm.Insulated(), 300), (0.9, 0.5)
    coarse, fine = (
        abs(pcm.simulate(problem, [0.02], point, grid).temperature[0, 0] - exact)
        for grid in (pcm.Enthalpy(12, 48), MEDIUM)
    )
    assert fine < 0.01 and np.log2(coarse / fine) / 2 > 1.7


@pytest.mark.slow
def test_an_insert_with_a_contact_and_a_source_is_the_same_layer():
    own = {"contact_resistance": 0.01, "initial_temperature": 300.0, "heat_source": 2e4}
    wax, times = TWO_WAXES.walls[0].material, np.linspace(0, 7000, 8)
    chain = dataclasses.replace(TWO_WAXES, walls=[pcm.Layer(0.007, wax, **own)])
    insert = pcm.Insert(((0.0116, 0.0186), (0, 0.01)), material=wax, **own)
    body = pcm.Problem(
        chain.material,
        pcm.Block((0.0186, 0.01), inserts=insert),
        pcm.Faces(outer=chain.surface),
        293,
    )
    expected, found = pcm.simulate(chain, times), pcm.simulate(body, times, (0.001, 0.005))
    np.testing.assert_allclose(
        found.liquid_fractions["shape.inserts.0"], expected.liquid_fractions["walls.0"], atol=0.005
    )
    np.testing.assert_allclose(found.stored_heat, expected.stored_heat, rtol=0.005, atol=1e-9)
    assert_energy_closes(found)


def around_a_pipe(radius):
    """A pipe of so much heat capacity keeps its temperature."""
    pipe = pcm.Insert(
        pcm.Circle((0.05, 0.05), radius), pcm.Phase(1e4, 1e7, 1e4), initial_temperature=253.15
    )
    return pcm.Problem(WATER, pcm.Block((0.1, 0.1), inserts=pipe), pcm.Insulated(), 274.15)


@pytest.mark.slow
def test_a_round_pipe_has_the_front_of_an_annulus_and_a_smooth_slope():
    def time(radius):
        frozen = np.pi * (0.03**2 - radius**2) / (0.01 - np.pi * radius**2)
        return pcm.phase_change_time(around_a_pipe(radius), until=pcm.LiquidFraction(1 - frozen))

    run = traced(jax.value_and_grad(time))
    found, slope = run(0.01)
    ring = pcm.Shape.annulus(0.01, 0.1 / np.sqrt(np.pi))
    cold = pcm.FixedTemperature(253.15)
    ring = pcm.Problem(WATER, ring, pcm.Insulated(), 274.15, inner_surface=cold)
    assert pcm.simulate(ring, [found]).front[0] == pytest.approx(0.03, rel=0.01)
    expected = central_difference(lambda radius: run(radius)[0], 0.01, 3e-4)
    assert slope * 0.01 / found == pytest.approx(expected * 0.01 / found, abs=0.01)


@pytest.mark.slow
def test_a_polygon_has_its_true_area_either_way_round():
    from diffpcm.solver.meshes.discretise import Resolution, discretise

    @jax.jit
    def solid_area(vertices):
        block = pcm.Block((1.0, 1.0), inserts=pcm.Insert(pcm.Polygon(vertices), METAL))
        mesh = discretise(dataclasses.replace(SPHERE, shape=block), Resolution(8, 1)).mesh
        return 1 - mesh.area * mesh.volume.sum()

    dart = np.array([(0.1, 0.1), (0.9, 0.3), (0.1, 0.7), (0.4, 0.3)])
    assert [solid_area(dart), solid_area(dart[::-1])] == pytest.approx([0.15, 0.15], rel=1e-4)


@pytest.mark.slow
def test_a_patch_passes_its_own_heat_and_over_a_whole_face_is_that_face():
    def ice(surface):
        return pcm.Problem(WATER, pcm.Block((0.02, 0.02)), pcm.Faces(top=surface), 263.15)

    def time(edge):
        return pcm.phase_change_time(ice(pcm.Patch((0, edge), warm)), until=half)

    warm, half = pcm.Convection(200.0, 300.0), pcm.LiquidFraction(0.5)
    run = traced(jax.value_and_grad(time))
    whole = float(pcm.phase_change_time(ice(warm), until=half))
    assert run(0.02)[0] == pytest.approx(whole, rel=0.003)
    expected = central_difference(lambda edge: run(edge)[0], 0.008, 2e-4)
    assert run(0.008)[1] == pytest.approx(expected, rel=0.01)
    spot = pcm.Patch((0.005, 0.008), pcm.HeatFlux(1000.0), rest=pcm.HeatFlux(-100.0))
    found = pcm.simulate(ice(spot), [100.0])
    assert found.area * found.stored_heat[0] == pytest.approx(100 * (3 - 1.7), rel=1e-6)


@pytest.mark.slow
def test_slopes_by_a_source_and_a_thickness_in_a_batch_and_in_float32():
    def log_time(logs):
        values = {"heat_source": 132e3, "walls.0.thickness": 0.00357}
        changed = {
            path: value * jax.numpy.exp(logs[i]) for i, (path, value) in enumerate(values.items())
        }
        problem = jax.tree.map(
            lambda own: jax.numpy.asarray(own, logs.dtype), pcm.with_parameters(CELL, changed)
        )
        return jax.numpy.log(pcm.phase_change_time(problem))

    steps = 0.02 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    ends = jax.jit(jax.vmap(log_time))(np.tile(steps, (10, 1)).astype("float32"))[:4]
    value, slopes = traced(jax.value_and_grad(log_time))(np.zeros(2))
    np.testing.assert_allclose(slopes, (ends[::2] - ends[1::2]) / 0.04, atol=0.01)
    assert value == pytest.approx(ends.mean(), abs=0.002)


@pytest.mark.slow
def test_a_source_that_varies_and_one_that_runs_away():
    def lump(source):
        return pcm.Problem(UNIT, pcm.Shape.sphere(1), pcm.Insulated(), 300, heat_source=source)

    pulse = pcm.simulate(lump(pcm.TimeSeries([0, 1, 2], [0, 10, 0])), [1, 3])
    np.testing.assert_allclose(pulse.temperature[:, 0], [305, 310], atol=0.01)
    reaction = lump(pcm.TemperatureTable([299, 20_299], [0, 20_000]))
    assert pcm.simulate(reaction, [3]).temperature[0, 0] == pytest.approx(299 + np.e**3, abs=0.05)
    with pytest.raises(pcm.SolveError, match="runs away"):
        pcm.simulate(reaction, [30])


def test_lean_beef():
    beef = pcm.food(water=0.717, protein=0.212, fat=0.044, ash=0.011, freezing_point=271.45)
    assert beef.liquid.specific_heat == pytest.approx(3530, rel=0.03)
    assert beef.latent_heat == pytest.approx((0.717 - 0.4 * 0.212) / 0.984 * 333.6e3)
    assert 0.45 < beef.liquid.conductivity < 0.55 < 1.4 < beef.solid.conductivity < 1.9
    wetter = jax.grad(lambda own: pcm.food(water=own, fat=1 - own, freezing_point=272).latent_heat)
    assert wetter(0.8) == pytest.approx(333.6e3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pcm.food(water=0.5, fat=0.2, freezing_point=272), "sum of the fractions is 0.7"),
        (lambda: pcm.food(water=71.7, freezing_point=272), "between 0 and 1"),
        (lambda: pcm.Polygon([(0, 0), (2, 1), (2, 0), (0, 2)]), "cross itself"),
        (lambda: pcm.Insert(((0, 1), (0, 1))), "a solid or a material"),
        (lambda: around_a_pipe(0.06), "within the block"),
        (
            lambda: pcm.Problem(
                WATER, pcm.Block((1, 1)), pcm.Faces(top=pcm.Patch((0.5, 2), SPHERE.surface)), 280
            ),
            r"surface.top.box.0.1 is 2.*on its face",
        ),
        (lambda: pcm.solve(CELL, until=pcm.LiquidFraction(0.5, of="material")), "walls.0"),
        (lambda: pcm.solve(dataclasses.replace(CELL, walls=()), until=None), "plain solid"),
        (
            lambda: pcm.solve(dataclasses.replace(SPHERE, heat_source=1), pcm.analytic.Refined()),
            "a heat source",
        ),
        (lambda: pcm.solve(TWO_WAXES, pcm.analytic.Plank()), "layers"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(pcm.InputError, match=message):
        build()


def test_a_case_file_says_all_of_it_and_is_drawn(tmp_path):
    rest = """
    material.food = { water = "80 %", carbohydrate = 0.2, freezing_point = "-1 degC" }
    initial.temperature = "5 degC"
    heat_source = { times = [0, "1 h"], values = ["1 kW/m3", 0] }
    [surface.top]
    box = [["1 cm", "2 cm"]]
    surface = { flux = { fit = 500 } }
    rest = { h = 10, ambient = "-20 degC" }
    [shape]
    kind = "block"
    size = ["6 cm", "4 cm"]
    [[shape.inserts]]
    """
    inserts = {
        'box = { centre = ["3 cm", "2 cm"], radius = "5 mm" }\nsolid = "copper"': "box.radius",
        'box = { vertices = [[0, 0], [0.01, 0], [0, 0.005]] }\nsolid = "glass"': "box.vertices.2.1",
        'box = [[0, "5 mm"], [0, 0.01]]\nmaterial = "water"\nheat_source = 1e3': "box.0.1",
    }
    for text, path in inserts.items():
        (tmp_path / "case.toml").write_text(rest + text)
        case = pcm.io.read_case(tmp_path / "case.toml")
        assert pcm.get_parameter(case.problem, f"shape.inserts.0.{path}") == pytest.approx(0.005)
        assert list(case.unknowns) == ["surface.top.surface.flux"]
        labels = [own.get_text() for own in pcm.plots.body(case.problem).legends[0].texts]
        assert "patch on top: HeatFlux" in labels
