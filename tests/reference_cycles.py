"""The bodies of `cycles.json`, which go through 30 cycles of one ambient."""

import json

import jax.numpy as jnp
import numpy as np
from reference import DATA, PHI

import diffpcm as pcm

CYCLES = json.loads((DATA / "cycles.json").read_text())
# A cover of no account gives the bare cases the same structure, and so the same program.
NO_COVER = {"thickness": 1e-7, "k_solid": 0.1, "c_solid": 1500.0, "density": 600.0}


def cycling(case, always_covered=False):
    """The problem of one case, and the times of its readings."""
    core, *covers = case["layers"]
    material = pcm.Material(
        melting=pcm.MeltingRange(core["solidus_K"], core["liquidus_K"]),
        latent_heat=core["latent_heat"],
        solid=pcm.Phase(core["k_solid"], core["c_solid"], core["density"]),
        liquid=pcm.Phase(core["k_liquid"], core["c_liquid"], core["density"]),
        convection_factor=1.0,
    )
    walls = [
        pcm.Wall(cover["thickness"], cover["k_solid"], cover["c_solid"], cover["density"])
        for cover in covers or [NO_COVER] * always_covered
    ]
    times = np.arange(24 * case["cycles"] + 1) * case["period_s"] / 24
    ambient = pcm.TimeSeries(times, np.resize(case["ambient_K"][:-1], len(times)))
    shape = pcm.Shape(core["thickness"], PHI[case["geometry"]])
    surface = pcm.Convection(case["h"], ambient)
    return pcm.Problem(material, shape, surface, case["t_initial_K"], walls=walls), times[1:]


def shifted(problem, changes):
    """The problem with its melting range raised by the first change, and ln h by the second."""
    melting = problem.material.melting
    values = {
        "material.melting.solidus": melting.solidus + changes[0],
        "material.melting.liquidus": melting.liquidus + changes[0],
        "surface.h": problem.surface.h * jnp.exp(changes[1]),
    }
    return pcm.with_parameters(problem, values)


def mean_fraction(changes, problem, times, model=None):
    return pcm.simulate(shifted(problem, changes), times, 0.0, model).liquid_fraction.mean()
