"""One problem for each feature of the library. A new feature adds a row to `FEATURES`."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

import diffpcm as pcm

WATER, WAX = pcm.material("water"), pcm.material("RT42")
BALL = pcm.Problem(WATER, pcm.Shape.sphere(0.02), pcm.Convection(150.0, 253.15), 278.15)
MELTING = pcm.Problem(WAX, pcm.Shape.sphere(0.02), pcm.Convection(150.0, 333.15), 298.15)
COPPER = pcm.material("copper")


class Learned(pcm.Surface):
    """A network gives the heat loss from the temperature and the time."""

    network: eqx.nn.MLP
    weights: jax.Array

    def loss(self, temperature, setting):
        excess = setting.origin + temperature - 253.15
        seen = self.weights * jnp.stack([excess, setting.time])
        return 150 * excess * jnp.exp(self.network(seen.astype(self.weights.dtype)))


class Feature(NamedTuple):
    """`path` names the number that varies while the rest of the problem stays concrete."""

    problem: pcm.Problem
    path: str = "initial_temperature"
    until: object = None
    position: object = 0.0


def series(*values):
    return pcm.TimeSeries([600.0 * row for row in range(len(values))], values)


def ball(base=BALL, **parts):
    return dataclasses.replace(base, **parts)


def of_table():
    table = pcm.TemperatureTable([250.0, 300.0], [2.4, 2.0])
    material = pcm.Material(
        solid=pcm.Phase(table, pcm.TemperatureTable([250.0, 300.0], [1900.0, 2100.0]), 1000.0),
        liquid=WATER.liquid,
        latent_heat=2e5,
        melting=pcm.FractionCurve([272.0, 274.0, 275.0], [0, 0.3, 1]),
        freezing=pcm.MeltingRange(271.0, 273.0),
    )
    return ball(material=material, surface=pcm.Convection(table, 253.15, emissivity=0.9))


def box():
    pack = pcm.Insert(((0.0, 0.01), (0.0, 0.02)), material=WATER, initial_temperature=268.0)
    cell = pcm.Insert(((0.02, 0.03), (0.0, 0.01)), COPPER, heat_source=series(0.0, 1e5, 0.0))
    top = pcm.Patch((0.0, 0.02), MELTING.surface, pcm.HeatFlux(100.0))
    shape = pcm.Block((0.04, 0.03), inserts=[pack, cell])
    return ball(MELTING, shape=shape, surface=pcm.Faces(top=top))


def tubes():
    flow, inlet = series(0.03, 0.0, -0.03), series(267.0, 267.0, 285.0)
    coil = pcm.Channel(20.0, fluid="water", mass_flow=flow, inlet=inlet)
    return ball(shape=pcm.Shape.annulus(0.008, 0.03), surface=pcm.Insulated(), inner_surface=coil)


def bed():
    stream = pcm.PackedBed(0.4, 0.5, 0.4, fluid="water", mass_flow=0.03, inlet=333.15)
    return ball(MELTING, surface=stream, walls=[pcm.wall("glass", 1e-3)])


FOOD = pcm.food(water=0.72, protein=0.21, fat=0.06, ash=0.01, freezing_point=271.45)
NETWORK = eqx.nn.MLP(2, 1, 4, 1, jnp.tanh, key=jax.random.key(0))
PIPE = pcm.Insert(pcm.Circle((0.02, 0.015), 0.005), COPPER)
AIR = pcm.Convection(pcm.FreeConvection("air", "sphere"), series(250.0, 240.0), contact=500.0)
WIND = pcm.Convection(pcm.ForcedConvection("air", "sphere", 3.0), 253.15, flux=series(0.0, 90.0))
HALF = pcm.LiquidFraction(0.5)
LIMITS = pcm.FirstOf(pcm.Coldest(260.0), pcm.Hottest(310.0, "shape.inserts.1"), HALF)

FEATURES = {
    "water": Feature(BALL, "surface.h"),
    "tables and hysteresis": Feature(of_table(), "material.latent_heat", HALF),
    "food in wind": Feature(
        ball(material=FOOD, surface=WIND), "surface.h.speed", pcm.CentreTemperature(258.0)
    ),
    "nucleation and a switch": Feature(
        ball(
            surface=pcm.Switch(AIR, pcm.FixedTemperature(243.15), 300.0),
            supercooling=pcm.Nucleation(temperature=268.0),
        ),
        "surface.time",
    ),
    "profile and change of volume": Feature(
        ball(
            shape=pcm.Shape.slab(0.02),
            surface=pcm.HeatFlux(pcm.PowerLaw(-2e4, -0.5)),
            initial_temperature=pcm.Profile([0.0, 0.02], [280.0, 275.0]),
            supercooling=pcm.Supercooling(270.0, 0.5),
            volume_change=True,
        ),
        "shape.size",
        pcm.FrontDepth(0.005),
    ),
    "convection in the melt": Feature(
        ball(MELTING, melt_convection=pcm.MeltConvection(), extra_heat_capacity=100.0),
        "material.liquid.viscosity",
    ),
    "a source in layers": Feature(
        ball(
            MELTING,
            material=pcm.Material(solid=pcm.Phase(2.5, 1000.0, 2500.0)),
            walls=[pcm.Layer(0.004, WAX), pcm.wall("glass", 1e-3, contact_resistance=2e-4)],
            heat_source=series(0.0, 1.5e5, 1e5),
        ),
        "walls.0.thickness",
        pcm.PointTemperature(320.0, 0.01),
    ),
    "a day that repeats": Feature(
        ball(surface=pcm.Convection(150.0, pcm.TimeSeries([0, 300], [250, 260], period=600))),
        "surface.ambient.period",
    ),
    "a network": Feature(ball(surface=Learned(NETWORK, jnp.array([0.05, 1e-3])))),
    "a can": Feature(
        ball(shape=pcm.Can(0.02, 0.05), walls=[pcm.wall("glass", 1e-3)]),
        "shape.height",
        position=[(0.0, 0.02)],
    ),
    "a brick": Feature(
        ball(shape=pcm.Brick(0.02, 0.03, 0.04)), "shape.width", position=[(0.01, 0.01, 0.01)]
    ),
    "fins in a melt": Feature(
        ball(
            MELTING,
            shape=pcm.LengthwiseFinnedTube(0.008, 0.03, 6, 0.015, 1e-3, COPPER),
            melt_convection=pcm.MeltConvection(),
        ),
        "shape.fin_length",
        HALF,
        [(0.02, 0.2)],
    ),
    "inserts and a patch": Feature(box(), "shape.inserts.0.box.0.1", HALF, [(0.02, 0.02)]),
    "a round pipe": Feature(
        ball(shape=pcm.Block((0.04, 0.03), inserts=[PIPE])),
        "shape.inserts.0.box.radius",
        position=[(0.01, 0.01)],
    ),
    "limits on a part": Feature(
        box(), "shape.inserts.0.initial_temperature", LIMITS, [(0.01, 0.01)]
    ),
    "a packed bed": Feature(bed(), "surface.mass_flow", pcm.OutletTemperature(320.0)),
    "tubes on a schedule": Feature(tubes(), "inner_surface.length", HALF, 0.02),
}
