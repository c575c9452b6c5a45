"""Are the gradients right? 330 seeded problems, against central differences on a finer grid.

Each problem gives one dimensionless number: the logarithm of a time, or the mean of a history over
its scale. Its gradient is taken under `jit`, in reverse mode and on the default grid. The five
inputs are ln h, ln k, ln L, the logarithm of the size, and the melting point over the driving
difference. A problem's error is the worst of the five, over the largest slope.

Name families to run only those.
"""

import dataclasses
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from cases import table

import diffpcm as pcm

POINT, HEAT, DENSITY = 300.0, 2000.0, 900.0
INPUTS = 5
FINE_TIME, FINE_HISTORY = pcm.Enthalpy(96, 512), pcm.Enthalpy(320, 768)


def draw(rng):
    """The numbers of one problem. `scale` is about the time that its phase change takes."""

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    k, size, drive = spread(0.15, 2), spread(0.005, 0.03), spread(3, 30)
    biot, stefan, phi = spread(0.2, 20), spread(0.04, 0.6), rng.choice([1 / 3, 1 / 2, 1])
    return {
        "k": k,
        "size": size,
        "drive": drive,
        "phi": phi,
        "h": biot * k / size,
        "latent": HEAT * drive / stefan,
        "ratio": spread(0.4, 1.5),
        "width": drive * spread(0.02, 0.4),
        "point": POINT,
        "scale": DENSITY * HEAT * size**2 / k * phi * (1 / biot + 0.5) * (1 + 1 / stefan),
        "period": spread(0.7, 6),
        "bias": rng.uniform(-0.3, 0.3),
        "phases": rng.uniform(0, 2 * np.pi, 2),
        "share": rng.uniform(0.2, 0.8),
    }


def changed(x, changes):
    factors = dict(zip(("h", "k", "latent", "size"), jnp.exp(changes[:4]), strict=True))
    scaled = {name: x[name] * factor for name, factor in factors.items()}
    return x | scaled | {"point": POINT + changes[4] * x["drive"]}


def material(x, kind, shift=0.0):
    point, half = x["point"] + shift * x["drive"], x["width"] / 2
    curves = {"melting": pcm.MeltingRange(point - half, point + half)}
    if kind == "sharp":
        curves = {"melting_point": point}
    if kind == "hysteresis":
        curves["freezing"] = pcm.MeltingRange(point - 2 * half, point)
    return pcm.Material(
        solid=pcm.Phase(x["k"], HEAT, DENSITY),
        liquid=pcm.Phase(x["k"] * x["ratio"], 1.2 * HEAT, DENSITY),
        latent_heat=x["latent"],
        convection_factor=1.0,
        **curves,
    )


def weather(x, cycles):
    """Times, and a swing of about ±1 at each: a period, its harmonic and a slow drift."""
    turns = np.arange(12 * cycles + 1) / 12
    first, second = x["phases"]
    swing = jnp.sin(2 * np.pi * turns) + 0.3 * jnp.sin(4 * np.pi * turns + first)
    return turns * x["period"] * x["scale"], swing + 0.2 * jnp.sin(turns + second)


def body_in(x, ambient, kind="sharp", start=0.5, **parts):
    surface = pcm.Convection(x["h"], ambient)
    shape = pcm.Shape(x["size"], x["phi"])
    return pcm.Problem(material(x, kind), shape, surface, POINT + start * x["drive"], **parts)


def cycling(x, cycles, kind, **parts):
    times, swing = weather(x, cycles)
    ambient = pcm.TimeSeries(times, POINT + x["drive"] * (x["bias"] + swing))
    return body_in(x, ambient, kind, **parts), times


def mean_fraction(problem, times, model):
    return pcm.simulate(problem, times[1:], 0.0, model).liquid_fraction.mean()


def log_time(problem, model, until=None):
    return jnp.log(pcm.phase_change_time(problem, model, until=until))


def one_time(x, model):
    return log_time(body_in(x, POINT - x["drive"]), model)


def one_history(x, model):
    times = x["scale"] * np.linspace(0.02, 1.5, 75)
    found = pcm.simulate(body_in(x, POINT - x["drive"]), times, 0.6 * x["size"], model)
    return found.temperature.mean() / x["drive"]


def cycles_of_a_range(x, model):
    cover = pcm.Wall(0.002, 0.3, 1500.0, 900.0)
    return mean_fraction(*cycling(x, 30, "range", walls=[cover]), model)


def cycles_of_a_front(x, model):
    return mean_fraction(*cycling(x, 10, "sharp"), model)


def cycles_with_hysteresis(x, model):
    return mean_fraction(*cycling(x, 10, "hysteresis"), model)


def cycles_with_nucleation(x, model):
    """Of the stored heat, since the liquid fraction at a given time jumps as nucleation passes."""
    seed = pcm.Nucleation(temperature=x["point"] - 0.2 * x["drive"])
    slow = x | {"period": 3 + x["period"]}
    problem, times = cycling(slow, 5, "sharp", supercooling=seed)
    heat = pcm.simulate(problem, times[1:], 0.0, model).stored_heat
    return heat.mean() / (DENSITY * x["latent"] * x["size"] * x["phi"])


def goal_in_cycles(x, model):
    """The ambient stays below the melting point, so that the time has no jumps."""
    times, swing = weather(x | {"period": x["period"] / 25}, 60)
    ambient = pcm.TimeSeries(times, POINT - x["drive"] * (1 + 0.5 * swing))
    return log_time(body_in(x, ambient), model)


def switch(x, model):
    """The instant of the switch moves with h."""
    when = x["share"] * x["scale"] * (x["h"] * x["size"] / x["k"]) ** 0.2 / 2
    problem = body_in(x, POINT - x["drive"] / 2)
    surface = pcm.Switch(problem.surface, pcm.FixedTemperature(POINT - 2 * x["drive"]), when)
    return log_time(dataclasses.replace(problem, surface=surface), model)


def two_layers(x, model):
    outer = pcm.Layer(x["size"] * x["share"], material(x, "range", -0.3))
    problem = body_in(x, POINT - x["drive"], walls=[outer])
    return log_time(problem, model, pcm.LiquidFraction(0.1))


def pulsed_source(x, model):
    """A cell that is heated in ten pulses, in a jacket that melts."""
    edges = np.array([0, 0.01, 0.4, 0.41]) + np.arange(10)[:, None]
    times = edges.ravel() * x["period"] * x["scale"]
    power = 3 * x["drive"] * DENSITY * HEAT * 10 / x["scale"] * x["share"]
    cell = pcm.Problem(
        pcm.Material(solid=pcm.Phase(2.5, 1000.0, 2500.0)),
        pcm.Shape(0.005, x["phi"]),
        pcm.Convection(x["h"], POINT - x["drive"] / 2),
        POINT - x["drive"] / 2,
        walls=[pcm.Layer(x["size"] / 2, material(x, "range"))],
        heat_source=pcm.TimeSeries(times, power * np.tile([0.0, 1, 1, 0], 10)),
    )
    found = pcm.simulate(cell, times[-1] * np.linspace(0.01, 1, 100), 0.0, model)
    return found.temperature.mean() / x["drive"]


def bed(x, flow, inlet):
    """A flow of 1 would carry the bed's heat in about `scale`."""
    unit = 0.02 * DENSITY * 5 / x["scale"] * x["share"]
    flow = unit * flow if np.isscalar(flow) else pcm.TimeSeries(flow[0], unit * flow[1])
    stream = pcm.PackedBed(0.5, 0.3, 0.4, fluid="water", mass_flow=flow, inlet=inlet, h=x["h"])
    start = POINT - x["drive"] / 2
    return pcm.Problem(material(x, "range"), pcm.Shape.sphere(x["size"]), stream, start)


def store_on_a_schedule(x, model):
    """Five cycles of a charge, a rest, a slower draw from the other end, and a rest."""
    x = x | {"drive": x["drive"] * 0.7}
    edges = np.array([0, 0.3, 0.301, 0.45, 0.451, 0.9, 0.901, 0.999]) + np.arange(5)[:, None]
    times = edges.ravel() * x["period"] * x["scale"]
    flow = np.tile([2, 2, 0, 0, -1, -1, 0, 0], 5)
    inlet = POINT + x["drive"] * np.tile([1, 1, 1, -1, -1, -1, -1, 1], 5)
    store = bed(x, (times, flow), pcm.TimeSeries(times, inlet))
    return mean_fraction(store, times[-1] * np.linspace(0, 1, 101), model)


def store_to_a_goal(x, model):
    return log_time(bed(x, 1.0, POINT + x["drive"]), model, pcm.LiquidFraction(0.9))


def as_a_can(problem, x):
    return dataclasses.replace(problem, shape=pcm.Can(x["size"], x["size"] * (1 + 3 * x["share"])))


def body_to_a_goal(x, model):
    return log_time(as_a_can(body_in(x, POINT - x["drive"]), x), model)


def body_in_cycles(x, model):
    """On a grid half as fine as the default, which then gives the differences."""
    problem, times = cycling(x, 5, "range")
    return mean_fraction(as_a_can(problem, x), times, model or pcm.Enthalpy(16, 96))


class Family(NamedTuple):
    """`step` is that of the differences: above the noise of `fine`, and short beside any bend."""

    answer: Callable
    count: int
    fine: pcm.Enthalpy
    step: float = 0.003


FAMILIES = [
    Family(body_in_cycles, 8, pcm.Enthalpy(32, 192), 0.01),
    Family(cycles_of_a_range, 30, FINE_HISTORY),
    Family(cycles_of_a_front, 30, FINE_HISTORY),
    Family(cycles_with_hysteresis, 25, FINE_HISTORY),
    Family(cycles_with_nucleation, 20, FINE_HISTORY),
    Family(pulsed_source, 25, FINE_HISTORY),
    Family(store_on_a_schedule, 20, pcm.Enthalpy(48, 384)),
    Family(goal_in_cycles, 40, FINE_TIME, 3e-4),
    Family(switch, 25, FINE_TIME),
    Family(two_layers, 25, FINE_TIME),
    Family(one_time, 25, FINE_TIME),
    Family(one_history, 25, pcm.Enthalpy(640, 1536)),
    Family(store_to_a_goal, 20, pcm.Enthalpy(48, 192)),
    Family(body_to_a_goal, 12, pcm.Enthalpy(32, 96), 0.01),
]


def problems_of(family):
    rng = np.random.default_rng(FAMILIES.index(family))
    return [draw(rng) for _ in range(family.count)]


def compiled(family, model, transform=lambda function: function):
    return jax.jit(transform(lambda changes, x: family.answer(changed(x, changes), model)))


def differences(family):
    fine, steps = compiled(family, family.fine), family.step * np.eye(INPUTS)
    return np.array([
        [(fine(step, x) - fine(-step, x)) / (2 * family.step) for step in steps]
        for x in problems_of(family)
    ])  # fmt: skip


def gradients(family):
    gradient = compiled(family, None, jax.grad)
    return np.array([gradient(np.zeros(INPUTS), x) for x in problems_of(family)])


def relative_errors(found, true):
    errors = np.abs(found - true).max(axis=1) / np.abs(true).max(axis=1)
    return np.nan_to_num(errors, nan=np.inf)


def errors_of_slopes(family):
    errors = relative_errors(gradients(family), differences(family))
    print(f"{family.answer.__name__} is done", file=sys.stderr)
    return errors


def row(name, errors):
    shares = (np.mean(errors <= 0.02), np.median(errors), errors.max())
    return [name.replace("_", " "), len(errors), *(f"{share:.1%}" for share in shares)]


def main(names):
    chosen = [own for own in FAMILIES if not names or own.answer.__name__ in names]
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(errors_of_slopes, chosen))
    rows = [row(own.answer.__name__, errors) for own, errors in zip(chosen, found, strict=True)]
    rows.append(row("all", np.concatenate(found)))
    print(table(["problems", "count", "within 2 %", "median error", "worst error"], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
