"""Which melting point lets a wallboard store the most heat each day, over a year of weather?

Optax climbs the gradient of the whole year, and a scan of melting points checks where it ends.
The weather is synthetic: seasons, days, spells of three days, and sunshine with passing cloud.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from cases import table

import diffpcm as pcm

DAYS = 365
HOURS = np.arange(24 * DAYS + 1.0)
CELSIUS = 273.15


def weather():
    rng = np.random.default_rng(0)
    knots = np.arange(0, len(HOURS) + 72, 72)
    spells = np.interp(HOURS, knots, rng.normal(0, 2, len(knots)))
    clear = np.interp(HOURS, knots, rng.uniform(0.4, 1, len(knots)))
    season, day = -np.cos(2 * np.pi * HOURS / HOURS[-1]), -np.cos(2 * np.pi * HOURS / 24)
    air = CELSIUS + 18 + 8 * season + 6 * np.roll(day, 3) + spells
    sun = (260 + 80 * season) * clear * np.maximum(0, day)
    return pcm.TimeSeries(3600 * HOURS, air), pcm.TimeSeries(3600 * HOURS, sun)


def daily_heat(point):
    """The mean over the days of the most heat that the wall held less the least, in kJ/m²."""
    air, sun = weather()
    board = pcm.Phase(0.2, 1200, 800)
    melting = pcm.MeltingRange(CELSIUS + point - 1, CELSIUS + point + 1)
    wall = pcm.Problem(
        pcm.Material(
            melting=melting, latent_heat=70e3, solid=board, liquid=board, convection_factor=1
        ),
        pcm.Shape.slab(0.015),
        pcm.Convection(20.0, air, flux=sun),
        CELSIUS + 20,
        inner_surface=pcm.Convection(8.0, CELSIUS + 22),
        walls=[pcm.Wall(0.02, 0.04, 1000, 50), pcm.Wall(0.02, 0.14, 1600, 500)],
    )
    heat = pcm.simulate(wall, 3600 * HOURS[1:], 0.0, pcm.Enthalpy(16, 64)).stored_heat
    return jnp.ptp(heat.reshape(DAYS, 24), axis=1).mean() / 1000


def climbed(point, iterations=30):
    slope = jax.jit(jax.grad(lambda own: -daily_heat(own)))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.8, iterations), b1=0.5)
    state = optimiser.init(point)
    for _ in range(iterations):
        change, state = optimiser.update(slope(point), state)
        point = optax.apply_updates(point, change)
    return float(point)


def main():
    heat, points = jax.jit(daily_heat), np.arange(18, 28, 0.1)
    scanned = float(points[np.argmax([heat(point) for point in points])])
    found = {"scan": scanned, "Optax, from 19 °C": climbed(jnp.asarray(19.0))}
    rows = [[name, f"{point:.2f}", f"{heat(point):.1f}"] for name, point in found.items()]
    print(table(["search", "melting point, °C", "kJ/m² a day"], rows))


if __name__ == "__main__":
    main()
