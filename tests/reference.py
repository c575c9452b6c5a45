"""Problems with known answers, shared by the tests and the benchmarks."""

import csv
from pathlib import Path

import jax
import numpy as np

import diffpcm as pcm

DATA = Path(__file__).parent / "data"
PHI = {"slab": 1.0, "cylinder": 0.5, "sphere": 1 / 3}

WATER = pcm.Material(
    melting_point=273.15,
    latent_heat=334e3,
    solid=pcm.Phase(2.2, 2050.0, 1000.0),
    liquid=pcm.Phase(0.58, 4200.0, 1000.0),
)
SPHERE = pcm.Problem(WATER, pcm.Shape.sphere(0.02), pcm.Convection(150.0, 253.15), 288.15)


def _columns(file):
    with open(DATA / file) as text:
        rows = list(csv.DictReader(text))
    return rows, lambda name: np.array([float(row[name]) for row in rows])


def _stacked(column, phi, supercooling=None):
    solid, liquid = (
        pcm.Phase(column(f"k_{phase}"), column(f"c_{phase}"), column("density"))
        for phase in ("solid", "liquid")
    )
    return pcm.Problem(
        pcm.Material(
            melting_point=column("t_melt_K"),
            latent_heat=column("latent_heat"),
            solid=solid,
            liquid=liquid,
        ),
        pcm.Shape(column("radius_m"), phi),
        pcm.Convection(column("h"), column("t_ambient_K")),
        column("t_initial_K"),
        supercooling,
        initial_time=0 * column("h"),
    )


def reference_table():
    """The 90 converged cases as one stacked problem, their times and their dln t/dln h."""
    rows, column = _columns("phase_change_times.csv")
    problems = _stacked(column, [PHI[row["geometry"]] for row in rows])
    return problems, column("time_s"), column("dlnt_dlnh")


def gradient_table():
    """The 36 converged cases as one stacked problem, their times and their six slopes."""
    rows, column = _columns("gradients.csv")
    supercooling = pcm.Supercooling(column("nucleation_K"), column("alpha"))
    slopes = np.column_stack([column(name) for name in rows[0] if name.startswith("dlnt")])
    return _stacked(column, column("phi"), supercooling), column("time_s"), slopes


def six_slopes(problems, times, gradient):
    paths = ["surface.h", "material.solid.conductivity", "material.liquid.conductivity"]
    paths += ["material.latent_heat", "shape.phi"]
    logs = [pcm.get_parameter(gradient, path) * pcm.get_parameter(problems, path) for path in paths]
    return np.column_stack([*logs, gradient.supercooling.alpha]) / np.asarray(times)[:, None]


def time_at(problem, values, model=None, **options):
    return pcm.phase_change_time(pcm.with_parameters(problem, values), model, **options)


def central_difference(function, value, step):
    return np.asarray(function(value + step) - function(value - step))[()] / (2 * step)


def groups(phi, biot, stefan, superheat=0.0, k_ratio=1.0, c_ratio=1.0, freezing=True):
    """A problem from its dimensionless groups, with R, k, c and ρ of the growing phase all 1.

    Its time is the Fourier number on R. Arrays give a stacked problem.
    """
    phi, biot, stefan, superheat, k_ratio, c_ratio, freezing = np.broadcast_arrays(
        phi, biot, stefan, superheat, k_ratio, c_ratio, freezing
    )
    one, drive = np.ones(phi.shape), np.where(freezing, 10.0, -10.0)
    solid = pcm.Phase(np.where(freezing, 1, k_ratio), np.where(freezing, 1, c_ratio), one)
    liquid = pcm.Phase(np.where(freezing, k_ratio, 1), np.where(freezing, c_ratio, 1), one)
    return pcm.Problem(
        pcm.Material(melting_point=300 * one, latent_heat=10 / stefan, solid=solid, liquid=liquid),
        pcm.Shape(one, phi),
        pcm.Convection(biot / phi, 300 - drive),
        300 + superheat * drive,
        initial_time=0 * one,
    )


ALUMINIUM = pcm.Material(
    melting_point=933.15,
    latent_heat=397500,
    solid=pcm.Phase(213, 1181, 2550),
    liquid=pcm.Phase(91, 1086, 2368),
)
# Neither phase moves in the numerical solution of Santos Júnior's equations.
ONE_DENSITY = pcm.with_parameters(ALUMINIUM, {"liquid": pcm.Phase(91, 1086 * 2368 / 2550, 2550)})
STEEL = pcm.Phase(33, 486, 7860)


def casting(h):
    return pcm.Problem(ALUMINIUM, pcm.Shape.slab(0.05), pcm.Convection(h, 298.15), 970.48)


def salt_slab(name, front, hot, cold, held=None):
    """The set-ups of Rodríguez-Alemán et al."""
    salt = pcm.material({"eutectic": "nitrate_eutectic"}.get(name, name))
    # The paper's own latent heat, which the library corrects.
    latent = (salt.liquid.specific_heat - salt.solid.specific_heat) * salt.melting_point
    salt = pcm.with_parameters(salt, {"latent_heat": latent})
    return pcm.analytic.TwoPhaseSlab(salt, 1.0, front, hot, cold, held)


def insulated_bodies(count):
    """Seeded metals and ice that melt or freeze behind insulation, as one stacked problem."""
    rng = np.random.default_rng(0)

    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    k, heat, density = spread(2, 400), spread(130, 2000), spread(900, 11000)
    point, drive = spread(273, 1400), spread(2, 100) * rng.choice([-1, 1], count)
    material = pcm.Material(
        melting_point=point,
        latent_heat=heat * spread(100, 500),
        solid=pcm.Phase(k, heat, density),
        liquid=pcm.Phase(k * spread(0.3, 1), heat * spread(0.9, 2), density),
    )
    foam = pcm.Wall(spread(0.005, 0.1), spread(0.005, 0.1), spread(800, 1500), spread(20, 300))
    problem = pcm.Problem(
        material,
        pcm.Shape(spread(0.002, 0.05), rng.choice([1 / 3, 1 / 2, 1], count)),
        pcm.FixedTemperature(point + drive),
        point - drive * spread(0.01, 1),
        walls=[foam],
    )
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, count), problem)
