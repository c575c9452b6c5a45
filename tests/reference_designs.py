"""Designs as users bring them, shared by the tests and the benchmarks."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special
from scipy.optimize import brentq

import diffpcm as pcm

GEL = pcm.Material(
    melting_point=272.6,
    latent_heat=310e3,
    solid=pcm.Phase(2.0, 2100, 980),
    liquid=pcm.Phase(0.55, 4000, 980),
    convection_factor=1,
)
# When the goods of the shipping box grow too warm, and how long a finned store gives hot water.
TOO_WARM, HOLD_TIME = pcm.PointTemperature(281.0, (0.18, 0.14, 0.18)), 222_300
TOO_COOL, SUPPLY_TIME = pcm.OutletTemperature(313.15), 1012


def shipping_box():
    """Goods lie between two frozen packs, in a box of foam."""

    def layer(low, high, **contents):
        return pcm.Insert(((0.05, 0.31), (low, high), (0.05, 0.31)), **contents)

    layers = [
        layer(0.075, 0.205, solid=pcm.Phase(0.25, 3000, 600), initial_temperature=277.0),
        layer(0.05, 0.075, material=GEL, initial_temperature=258.0),
        layer(0.205, 0.23, material=GEL, initial_temperature=258.0),
    ]
    foam = pcm.Material(solid=pcm.Phase(0.03, 1300, 30))
    box = pcm.Block((0.36, 0.28, 0.36), inserts=layers)
    return pcm.Problem(foam, box, pcm.Convection(10, 305.0), 293.0)


def corner_of_a_parcel():
    """Goods are wrapped in wax and then in foam. This is the eighth between three mirrors."""
    wax = pcm.Material(
        melting=pcm.MeltingRange(277.15, 279.15),
        latent_heat=220e3,
        solid=pcm.Phase(0.2, 2000, 850),
        liquid=pcm.Phase(0.18, 2000, 850),
        convection_factor=1,
    )

    def box(margin):
        return tuple((0, half + margin) for half in (0.1, 0.075, 0.075))

    inserts = [
        pcm.Insert(box(0.02), material=wax, initial_temperature=275.65),
        pcm.Insert(box(0), pcm.Phase(0.3, 3000, 600), initial_temperature=278.15),
    ]
    block = pcm.Block(tuple(high for _, high in box(0.07)), inserts=inserts)
    air, foam = pcm.Convection(8.0, 303.15), pcm.Material(solid=pcm.Phase(0.024, 1400, 35))
    return pcm.Problem(foam, block, pcm.Faces(outer=air, top=air, back=air), 293.15)


def _salt(solid_conductivity, liquid_conductivity):
    return pcm.Material(
        melting=pcm.MeltingRange(330.15, 332.15),
        latent_heat=226e3,
        solid=pcm.Phase(solid_conductivity, 2100, 1300),
        liquid=pcm.Phase(liquid_conductivity, 3000, 1300),
        convection_factor=1,
    )


_TAP_WATER = pcm.Channel(length=21.0, count=4, fluid="water", mass_flow=1 / 6, inlet=283.15)


def finned_store():
    """Tap water is heated in finned tubes, by a salt hydrate."""
    tube = pcm.DiscFinnedTube(
        inner_radius=0.004,
        outer_radius=0.018,
        pitch=0.005,
        fin_length=0.0125,
        fin_thickness=0.0002,
        metal=pcm.material("aluminium_alloy"),
        tube_thickness=0.0005,
    )
    return pcm.Problem(_salt(0.65, 0.45), tube, _TAP_WATER, 338.15)


def plain_store():
    """This is the same store, with a high conductivity in place of its fins."""
    ring = pcm.Shape.annulus(0.004, 0.018)
    return pcm.Problem(_salt(5.0, 5.0), ring, pcm.Insulated(), 338.15, inner_surface=_TAP_WATER)


STILL_WAX = dataclasses.replace(pcm.material("RT42"), convection_factor=1.0)
DAY = 86400.0


def pulsed_sink(power=8000.0, wax=STILL_WAX):
    """A plate under some wax is heated for a minute in every ten."""
    pulse = pcm.TimeSeries([0, 1, 60, 61], [0, power, power, 0], period=600.0)
    return pcm.Problem(
        wax,
        pcm.Shape.slab(0.003),
        pcm.Convection(60.0, 298.15),
        298.15,
        inner_surface=pcm.HeatFlux(pulse),
        inner_walls=[pcm.wall("aluminium_alloy", 0.003)],
    )


def sunny_wall():
    """A board with wax in it lines a light wall, and the weather warms for a month."""
    board = pcm.Material(
        melting=pcm.MeltingRange(296.15, 299.15),
        latent_heat=70e3,
        solid=pcm.Phase(0.2, 1400, 900),
        liquid=pcm.Phase(0.2, 1400, 900),
        convection_factor=1,
    )
    hours = np.arange(24)
    sun = pcm.TimeSeries(3600 * hours, 400 * np.sin(np.pi * (hours - 6) / 12).clip(0), period=DAY)
    air = pcm.Convection(20.0, pcm.TimeSeries([0, 30 * DAY], [289.15, 294.15]), flux=sun)
    return pcm.Problem(
        board,
        pcm.Shape.slab(0.02),
        air,
        296.15,
        inner_surface=pcm.Convection(8.0, 297.15),
        walls=[pcm.Wall(0.02, 0.04, 1400, 30)],
    )


def round_parcel():
    """Chilled goods are wrapped in frozen wax, and then in foam."""
    corner = corner_of_a_parcel()
    wax, foam = corner.shape.inserts[0].material, pcm.Wall(0.04, 0.024, 1400, 35, 0.0, 293.15)
    walls = [pcm.Layer(0.02, wax, initial_temperature=275.65), foam]
    goods = pcm.Material(solid=corner.shape.inserts[1].solid)
    return pcm.Problem(goods, pcm.Shape.sphere(0.1), corner.surface.top, 278.15, walls=walls)


def heated_cell():
    """A round cell makes 200 kW/m³, and is cooled by air."""
    cell, air = pcm.Material(solid=pcm.Phase(0.7, 1040, 2500)), pcm.Convection(45.0, 298.0)
    return pcm.Problem(cell, pcm.Shape.cylinder(0.016), air, 298.0, heat_source=2e5)


def limits_and_metrics():
    """List for each case a function of a problem and a grid, its problem, and what to vary."""

    def time_to(goal):
        return lambda problem, model: pcm.phase_change_time(problem, model, until=goal)

    def metrics(*chosen, **span):
        return lambda problem, model: pcm.measure(problem, list(chosen), model, **span).value

    of_sink = [
        pcm.PeakTemperature(),
        pcm.LowestTemperature(position=0.0),
        pcm.HeatOut("outer"),
        pcm.TimeAbove(318.0, of="inner_walls.0"),
    ]
    of_wall = [
        pcm.PeakTemperature(of="material"),
        pcm.LowestTemperature(of="material"),
        pcm.HeatIn("inner"),
        pcm.HeatOut("inner"),
        pcm.TimeAbove(297.5, position=0.0),
        pcm.TimeBelow(296.0, of="material"),
    ]
    sink, wall = pulsed_sink(), sunny_wall()
    settled = pcm.with_parameters(wall, {"surface.ambient": 292.15})
    by_sink = "shape.size", "surface.h", "material.latent_heat"
    by_wall = "shape.size", "inner_surface.h", "walls.0.conductivity"
    by_parcel = "walls.0.thickness", "walls.1.conductivity", "shape.size"
    window = pcm.FirstOf(pcm.Coldest(275.15, "material"), pcm.Hottest(281.15, "material"))
    cold = pcm.with_parameters(round_parcel(), {"surface.ambient": 253.15})
    brick = pcm.Problem(GEL, pcm.Brick(0.04, 0.06, 0.03), pcm.Convection(30.0, 243.15), 280.0)
    late = pcm.FirstOf(pcm.Coldest(280.0), pcm.Hottest(299.0, "material"))
    return {
        "a heated cell": (time_to(pcm.Hottest(340.0)), heated_cell(), ("heat_source", "surface.h")),
        "its centre": (time_to(pcm.CentreTemperature(340.0)), heated_cell(), ("shape.size",)),
        "a warm parcel": (time_to(window), round_parcel(), by_parcel),
        "a cold parcel": (time_to(window), cold, by_parcel),
        "a brick": (time_to(pcm.Coldest(260.0)), brick, ("surface.h", "material.latent_heat")),
        "a wall, after many days": (time_to(late), wall, by_wall),
        "one pulse": (metrics(of_sink[0], *of_sink[2:], end=600.0), sink, by_sink),
        "30 pulses": (metrics(of_sink[0], *of_sink[2:], end=18000.0), sink, by_sink),
        "settled pulses": (metrics(*of_sink[:2], of_sink[3], period=600.0), sink, by_sink),
        "30 days": (metrics(*of_wall, end=30 * DAY), wall, by_wall),
        "a settled day": (
            metrics(*of_wall[:5], pcm.TimeBelow(296.9, of="material"), period=DAY),
            settled,
            by_wall,
        ),
    }


def slopes_and_differences(name):
    """Find a case's slopes by ln p on the default grid, and differences on a fine one.

    Each is [input, metric]. The sizes are those of the differences, but at least a tenth of
    the metric's largest.
    """
    function, problem, paths = limits_and_metrics()[name]
    values = np.array([pcm.get_parameter(problem, path) for path in paths])

    def at(logs, model=None):
        moved = dict(zip(paths, values * jnp.exp(logs), strict=True))
        return jnp.atleast_1d(function(pcm.with_parameters(problem, moved), model))

    fine = pcm.Enthalpy(192, 1024) if isinstance(problem.shape, pcm.Shape) else pcm.Enthalpy(24, 96)
    zero, ways, step = np.zeros(len(paths)), np.eye(len(paths)), 0.002
    slopes = np.array([jax.jvp(at, (zero,), (way,))[1] for way in ways])
    differences = (
        np.array([at(step * way, fine) - at(-step * way, fine) for way in ways]) / 2 / step
    )
    return slopes, differences, np.maximum(np.abs(differences), 0.1 * np.abs(differences).max(0))


def heated_axis_time(limit):
    """Find when the axis of `heated_cell` reaches a temperature, from the Bessel series."""
    biot, zeros = 45 * 0.016 / 0.7, np.r_[0, special.jn_zeros(0, 40)]
    pairs = itertools.pairwise(zeros)
    roots = np.array(
        [brentq(lambda x: x * special.j1(x) - biot * special.j0(x), *ends) for ends in pairs]
    )

    def rise(time):
        decay = np.exp(-(roots**2) * 0.7 / 1040 / 2500 * time / 0.016**2)
        terms = 2 * biot * decay / (roots**2 * (roots**2 + biot**2) * special.j0(roots))
        return 2e5 * 0.016**2 / 0.7 * (1 / 4 + 1 / (2 * biot) - terms.sum())

    return brentq(lambda time: 298 + rise(time) - limit, 1, 1e5)


def plain_brick():
    goods = pcm.Material(solid=pcm.Phase(0.3, 3000, 600))
    return pcm.Problem(goods, pcm.Brick(0.2, 0.1, 0.15), pcm.Convection(8.0, 303.0), 278.0)


def slab_surface(half, time):
    """Find the share of its first difference that is left on a slab like `plain_brick`."""
    biot, starts = 8 * half / 0.3, np.pi * np.arange(300)
    roots = np.array(
        [brentq(lambda x: x * np.sin(x) - biot * np.cos(x), x, x + np.pi / 2) for x in starts]
    )
    decay = np.exp(-(roots**2) * 0.3 / 3000 / 600 * time / half**2)
    return np.sum(2 * biot * decay / (roots**2 + biot**2 + biot))
