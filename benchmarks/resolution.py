"""Does the solver know when it is wrong? 2,500 seeded problems across all its features.

Each is solved under `jit` and `vmap`, where no grid can be refined, and compared with a grid four
times as fine for histories and eight times for times. Give a smaller count for a quick look.

With `bodies`, it takes 300 bodies instead. Their truth is extrapolated from a grid twice as fine,
at the order 1.5 that a corner or a flowing melt may have.
"""

import dataclasses
import functools
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from cases import table

import diffpcm as pcm
from diffpcm.solver.questions.history import simulate_on_grid

POINT = 300.0
KNOTS = 97
# Where the library's materials melt.
MIDDLES = {"RT42": 313.5, "SP26E": 298.0, "lauric_acid": 319.0, "octadecane": 301.0}


def draw(rng):
    """The numbers of one problem. Each family uses those that it needs."""

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    k, heat, density, size = (
        spread(0.15, 200),
        spread(400, 4000),
        spread(700, 8000),
        spread(2e-3, 2),
    )
    drive = spread(2, 100) * rng.choice([-1, 1])
    stefan, biot = spread(0.02, 1.5), spread(0.05, 300)
    phi = rng.choice([1 / 3, 1 / 2, 1, rng.uniform(1 / 3, 1)])
    scale = density * heat * size**2 / k * phi * (1 / biot + 0.5) * (1 + 1 / stefan)
    knots = np.linspace(0, 4 * scale, KNOTS)
    swing = rng.uniform(0, 0.9) * np.sin(knots / scale * spread(1, 25) + rng.uniform(0, 6))
    swing[rng.integers(1, KNOTS // 3)] += rng.uniform(-1, 2)
    return {
        "solid": [k, heat, density],
        "liquid": [k * spread(0.25, 2), heat * spread(0.6, 2), density * rng.uniform(0.9, 1.1)],
        "latent": heat * abs(drive) / stefan,
        "width": abs(drive) * spread(0.003, 0.5),
        "size": size,
        "phi": phi,
        "core": size * spread(0.005, 0.8),
        "h": biot * k / size,
        "drive": drive,
        "start": POINT + drive * rng.uniform(0, 1.5) * (rng.random() > 0.1),
        "wall": [
            size * spread(0.01, 5),
            k * spread(0.02, 100),
            spread(400, 2000),
            spread(30, 8000),
        ],
        "contact": size / k * spread(1e-3, 1),
        "knots": knots,
        "swing": swing,
        "share": spread(1e-3, 0.95),
        "frozen": rng.uniform(0.05, 0.7),
        "place": 1 - spread(1e-3, 1) * (rng.random() > 0.2),
        "level": rng.uniform(0.05, 0.8),
        "times": scale * spread(1e-6, 3) * np.sort(np.exp(rng.uniform(-5, 0, 6))),
    }


def problem(x, material="sharp", surface="h", extra=""):
    curves = {"melting_point": POINT}
    if material != "sharp":
        curves = {"melting": pcm.MeltingRange(POINT - x["width"] / 2, POINT + x["width"] / 2)}
    if material == "hysteresis":
        curves["freezing"] = pcm.MeltingRange(POINT - x["width"], POINT + x["width"] / 4)
    made = pcm.Material(
        solid=pcm.Phase(*x["solid"]),
        liquid=pcm.Phase(*x["liquid"]),
        latent_heat=x["latent"],
        **curves,
    )
    ambient, flux = (
        POINT - x["drive"],
        -x["drive"] * x["h"] / (1 + x["h"] * x["size"] / x["solid"][0]),
    )
    face = {
        "h": lambda: pcm.Convection(x["h"], ambient),
        "fixed": lambda: pcm.FixedTemperature(ambient),
        "series": lambda: pcm.Convection(
            x["h"], pcm.TimeSeries(x["knots"], ambient - 0.6 * x["drive"] * x["swing"])
        ),
        "sun": lambda: pcm.Convection(
            x["h"], ambient, 0.8, flux=pcm.TimeSeries(x["knots"], 0.5 * flux * (1 + x["swing"]))
        ),
    }[surface]()
    shape, start, options = pcm.Shape(x["size"], x["phi"]), x["start"], {}
    if extra in ("wall", "mould"):
        options["walls"] = [
            pcm.Wall(*x["wall"], x["contact"], ambient if extra == "mould" else None)
        ]
    if extra == "tube":
        shape, options["inner_surface"], face = (
            pcm.Shape(x["size"], 0.5, x["core"]),
            face,
            pcm.Insulated(),
        )
    if extra == "two faces":
        shape, options["inner_surface"] = (
            pcm.Shape.slab(x["size"]),
            pcm.Convection(x["h"] * x["level"], ambient),
        )
    if extra == "profile":
        places = jnp.array([0, 1 - x["frozen"], 1]) * x["size"]
        start = pcm.Profile(
            places, jnp.array([start + 0.01 * x["drive"], POINT, POINT - x["level"] * x["drive"]])
        )
    return pcm.Problem(made, shape, face, start, **options)


def capsule(x, name, extra):
    """A capsule of a library material, with the size and the h that such capsules have."""
    made, drive = pcm.material(name), 3 + jnp.abs(x["drive"]) / 3
    options = {"walls": [pcm.wall("HDPE", 0.003 * x["frozen"])]} if extra == "wall" else {}
    if extra == "sinking":
        options["melt_convection"] = pcm.MeltConvection(sinking=True)
    else:
        made = dataclasses.replace(made, convection_factor=1.0)
        drive *= jnp.sign(-x["drive"])
    middle, beyond = MIDDLES[name], 5 * jnp.sign(drive)
    shape = pcm.Shape(0.005 + 0.04 * x["level"], 1 / 3 if extra == "sinking" else x["phi"])
    face = pcm.Convection(30 + 2000 * x["share"], middle + beyond + drive)
    return pcm.Problem(made, shape, face, middle - beyond * (1 + 5 * x["frozen"]), **options)


def goal(x, kind, made):
    thickness, freezes = made.shape.size - made.inner_position, x["drive"] > 0
    target = x["start"] + x["level"] * (POINT - x["drive"] - x["start"])
    if kind == "fraction":
        return pcm.LiquidFraction(jnp.where(freezes, 1 - x["share"], x["share"]))
    if kind == "deeper":
        return pcm.FrontDepth(thickness * (x["frozen"] + x["share"] * (0.98 - x["frozen"])))
    if kind == "depth":
        return pcm.FrontDepth(thickness * x["share"])
    if kind == "point":
        return pcm.PointTemperature(target, x["place"] * thickness)
    return pcm.CentreTemperature(target) if kind == "centre" else None


FAMILIES = [
    ("sharp", "h", "wall", "end"),
    ("sharp", "h", "mould", "end"),
    ("sharp", "series", "two faces", "end"),
    ("range", "h", "tube", "end"),
    ("hysteresis", "sun", "", "centre"),
    ("sharp", "fixed", "", "fraction"),
    ("range", "series", "wall", "fraction"),
    ("sharp", "h", "tube", "depth"),
    ("sharp", "h", "profile", "deeper"),
    ("sharp", "sun", "", "point"),
    ("sharp", "fixed", "", "history"),
    ("sharp", "series", "wall", "history"),
    ("range", "h", "mould", "history"),
    ("hysteresis", "series", "two faces", "history"),
    ("sharp", "sun", "tube", "history"),
    ("sharp", "h", "profile", "history"),
    ("RT42", "h", "", "end"),
    ("SP26E", "h", "wall", "end"),
    ("octadecane", "h", "sinking", "end"),
    ("lauric_acid", "h", "sinking", "end"),
]


def judged(x, family):
    """The true relative error, whether it is flagged, and whether the estimate covers it."""
    is_named = family[0] in MIDDLES
    made = capsule(x, family[0], family[2]) if is_named else problem(x, *family[:3])
    if family[3] != "history":
        until = goal(x, family[3], made)
        found = pcm.solve(made, until=until, estimate_error=True)
        true = pcm.phase_change_time(made, pcm.Enthalpy(192, 512), until=until)
        error = jnp.where(found.time == true, 0, jnp.abs(found.time - true))
        return error / true, ~found.resolved, error <= found.error
    places = made.inner_position + (made.shape.size - made.inner_position) * jnp.array(
        [0, x["place"], 0.5, 1]
    )
    places = jnp.append(places, made.extent[1])
    found = pcm.simulate(made, x["times"], places, estimate_error=True)
    true = simulate_on_grid(made, x["times"], places, pcm.Enthalpy(640, 1536))[0].temperature
    error = jnp.abs(found.temperature - true)
    first = jnp.asarray(made.initial_temperature(places) if family[2] == "profile" else x["start"])
    span = jnp.ptp(jnp.append(true, first)) + 1e-3 * jnp.abs(x["drive"])
    return error.max() / span, ~found.resolved, error.max() <= found.temperature_error.max()


def measure(index, count):
    rng = np.random.default_rng(index)
    draws = jax.tree.map(lambda *leaves: np.array(leaves), *(draw(rng) for _ in range(count)))
    return draws, *map(np.asarray, jax.jit(jax.vmap(lambda x: judged(x, FAMILIES[index])))(draws))


BODIES = ("walls", "a mould", "a fin", "a vial", "convection")


def body(x, kind):
    made, size = problem(x, "range" if kind == "a mould" else "sharp"), x["size"]
    height, (_, *solid) = size * (0.5 + 2 * x["level"]), x["wall"]
    if kind in ("walls", "a mould"):
        cold = made.surface.ambient if kind == "a mould" else None
        wall = pcm.Wall(x["wall"][0] / (1 if kind == "a mould" else 10), *solid, 0.0, cold)
        return dataclasses.replace(made, shape=pcm.Can(size, height), walls=[wall])
    faces, thin = pcm.Faces(inner=made.surface), size * x["frozen"] / 7
    if kind == "a fin":
        metal = pcm.Phase(1000 * x["level"] * x["solid"][0], 900, 2700)
        fin = pcm.Insert(((0, size * (0.2 + x["frozen"])), (0, thin / 2)), metal)
        return dataclasses.replace(
            made, shape=pcm.Block((size, height / 4), inserts=[fin]), surface=faces
        )
    if kind == "a vial":
        boxes = ((0, size), (0, thin)), ((size - thin, size), (0, height))
        glass = [pcm.Insert(box, pcm.Phase(*solid)) for box in boxes]
        faces = pcm.Faces(outer=made.surface, bottom=made.surface)
        return dataclasses.replace(
            made, shape=pcm.Block((size, height), True, inserts=glass), surface=faces
        )
    width = 0.01 + 0.05 * x["frozen"]
    return pcm.Problem(
        pcm.material("octadecane"),
        pcm.Block((width, width * (1 + 3 * x["level"]))),
        pcm.Faces(inner=pcm.Convection(50 + 2000 * x["share"], 304 + abs(x["drive"]) / 2)),
        301.0 - 10 * x["level"],
        melt_convection=pcm.MeltConvection(),
    )


def bodies(count=300):
    @functools.partial(jax.jit, static_argnums=1)
    def judged(x, kind):
        found = pcm.solve(body(x, kind))
        finer = pcm.phase_change_time(body(x, kind), pcm.Enthalpy(32, 96))
        return jnp.abs(found.time / finer - 1) / (1 - 2**-1.5), ~found.resolved

    def measure(kind):
        rng = np.random.default_rng(100 + BODIES.index(kind))
        return np.array([judged(draw(rng), kind) for _ in range(count // len(BODIES))], float).T

    with ThreadPoolExecutor(2) as pool:
        found = dict(zip(BODIES, pool.map(measure, BODIES), strict=True))
    found["all"] = np.hstack(list(found.values()))
    rows = [row(name, error, flagged > 0, error)[:-1] for name, (error, flagged) in found.items()]
    print(table(["bodies", *HEADER[:-1]], rows))


HEADER = [
    "count",
    "flagged",
    "of those within 0.5 %",
    "off by 1 % unflagged",
    "worst unflagged",
    "covered",
]


def row(name, error, flagged, covered):
    worst = np.where(flagged, 0, np.nan_to_num(error, nan=np.inf))
    false_alarms = f"{flagged[error < 0.005].mean():.1%}"
    counts = len(error), flagged.sum(), false_alarms, (worst > 0.01).sum()
    return [name, *counts, f"{worst.max():.2%}", f"{covered.mean():.1%}"]


def main(count=2500):
    found = [measure(index, count // len(FAMILIES))[1:] for index in range(len(FAMILIES))]
    rows = [row(", ".join(filter(None, f)), *own) for f, own in zip(FAMILIES, found, strict=True)]
    rows.append(row("all", *map(np.concatenate, zip(*found, strict=True))))
    print(table(["problems", *HEADER], rows))


if __name__ == "__main__":
    if sys.argv[1:2] == ["bodies"]:
        bodies(*map(int, sys.argv[2:]))
    else:
        main(*map(int, sys.argv[1:]))
