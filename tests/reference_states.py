"""Runs that are cut into pieces, and cycles that settle, for the tests and the benchmark."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from reference_cycles import cycling, shifted

import diffpcm as pcm
from diffpcm.backend.programs import Program
from diffpcm.core.precision import common_precision
from diffpcm.solver.enthalpy import prepared
from diffpcm.solver.questions.instants import set_up
from diffpcm.solver.questions.steady import cycle_of

PHASES = {"solid": pcm.Phase(0.3, 2000.0, 880.0), "liquid": pcm.Phase(0.2, 2200.0, 780.0)}
WAX = pcm.Material(**PHASES, latent_heat=1.8e5, melting_point=300.0, convection_factor=1.0)
LOOPED = pcm.Material(
    **PHASES,
    latent_heat=1.8e5,
    melting=pcm.MeltingRange(299.0, 303.0),
    freezing=pcm.MeltingRange(295.0, 299.0),
    convection_factor=1.0,
)
METAL = pcm.Phase(20.0, 500.0, 7800.0)


class Schedule(NamedTuple):
    """Each path takes its `values` in turn, for `length` seconds each."""

    problem: pcm.Problem
    values: dict
    length: float
    swing: float
    positions: object = 0.0

    @property
    def ends(self):
        return self.length * (1 + np.arange(len(next(iter(self.values.values())))))

    def piece(self, index):
        return pcm.with_parameters(self.problem, {k: v[index] for k, v in self.values.items()})

    @property
    def whole(self):
        times = (self.ends[:, None] + self.length * np.array([-1 + 1e-5, 0])).ravel()
        series = {k: pcm.TimeSeries(times, np.repeat(v, 2)) for k, v in self.values.items()}
        return pcm.with_parameters(self.problem, series)


def ball(material, start, **parts):
    return pcm.Problem(
        material, pcm.Shape.sphere(0.015), pcm.Convection(40.0, 290.0), start, **parts
    )


def bed(material=WAX, **options):
    flow = {"fluid": "water", "mass_flow": 0.03, "inlet": 315.0} | options
    return pcm.Problem(
        material, pcm.Shape.sphere(0.015), pcm.PackedBed(0.3, 0.5, 0.4, **flow), 285.0
    )


def box():
    """It is symmetric from side to side, and has a second material and a plate of metal."""
    packs = [pcm.Insert((span, (0.0, 0.01)), material=LOOPED) for span in ((0, 0.01), (0.02, 0.03))]
    plate = pcm.Insert(((0.0, 0.03), (0.016, 0.02)), METAL)
    faces = pcm.Faces(bottom=pcm.Convection(30.0, 290.0), top=pcm.Convection(60.0, 290.0))
    return pcm.Problem(WAX, pcm.Block((0.03, 0.02), inserts=[*packs, plate]), faces, 290.0)


def cell():
    core = pcm.Material(solid=pcm.Phase(2.5, 1000.0, 2500.0))
    walls = [pcm.Layer(0.004, WAX), pcm.Wall(1e-3, 0.4, 1900.0, 950.0)]
    cooling = pcm.Convection(pcm.PowerLaw(200.0, -0.3), 295.0)
    return pcm.Problem(
        core, pcm.Shape.cylinder(0.009), cooling, 295.0, walls=walls, heat_source=0.0
    )


ACROSS = [0.0, 0.008, 0.015]
SCHEDULES = {
    "hysteresis": Schedule(
        ball(LOOPED, 290.0), {"surface.ambient": [312, 312, 288, 310, 294, 305.0]}, 900, 24, ACROSS
    ),
    "nucleation": Schedule(
        ball(WAX, 308.0, supercooling=pcm.Nucleation(temperature=294.0)),
        {"surface.ambient": [296, 296, 285, 320, 320, 320, 297, 285.0]},
        900,
        35,
        # Half way in, one reading would fall on the sharp front, where any two grids differ most.
        [0.0, 0.005, 0.015],
    ),
    "melt convection": Schedule(
        ball(pcm.material("RT42"), 300.0, melt_convection=pcm.MeltConvection()),
        {"surface.ambient": [335, 335, 300, 340, 340, 305.0]},
        500,
        40,
        ACROSS,
    ),
    "a flow that reverses": Schedule(
        bed(tank_h=2.0, ambient=285.0),
        {
            "surface.mass_flow": [0.03, 0.03, 0, -0.04, -0.02, 0.03],
            "surface.inlet": [315, 315, 315, 285, 285, 310.0],
        },
        900,
        30,
    ),
    "a source in layers": Schedule(
        cell(), {"heat_source": [3e5, 3e5, 0, 2e5, 0.0]}, 400, 20, [0.0, 0.011, 0.014]
    ),
    "a body": Schedule(
        box(),
        {
            "surface.top.ambient": [315, 315, 285, 310.0],
            "surface.bottom.ambient": [312, 290, 290, 310.0],
        },
        900,
        30,
        [(0.015, 0.018), (0.005, 0.005), (0.027, 0.012)],
    ),
}


def by_simulate(run, model=None):
    """Solve each piece by `simulate`, from the state of the last."""
    state, pieces = None, []
    for index, end in enumerate(run.ends):
        piece = pcm.simulate(run.piece(index), end, run.positions, model, start=state)
        state = piece.state
        pieces.append(dataclasses.replace(piece, state=None))
    return jax.tree.map(lambda *parts: np.concatenate(list(map(np.atleast_1d, parts))), *pieces)


def by_step(run, model=None, parts=3):
    """Solve each piece in so many steps. Give the last of each, with the heats of the piece."""
    state, steps = pcm.initial_state(run.piece(0), model), []
    for index in np.arange(len(run.ends)).repeat(parts):
        state, now = pcm.step(run.piece(index), state, run.length / parts, run.positions)
        steps.append(now)
    history = jax.tree.map(lambda *values: np.stack(values), *steps)
    last = jax.tree.map(lambda values: values[parts - 1 :: parts], history)
    heats = {
        name: getattr(history, name).reshape(-1, parts).sum(1)
        for name in ("stored_heat", "heat_lost")
    }
    by_face = {name: heat.reshape(-1, parts).sum(1) for name, heat in history.face_heat.items()}
    return dataclasses.replace(last, **heats, face_heat=by_face)


def departures(run, pieces, whole):
    """The worst of the temperatures over the swing, the fraction, and the heat over its range."""
    kelvin = np.abs(pieces.temperature - whole.temperature).max()
    if whole.outlet is not None:
        kelvin = max(kelvin, np.abs(pieces.outlet - whole.outlet).max())
    heat = np.abs(np.cumsum(pieces.stored_heat) - whole.stored_heat).max()
    fraction = np.abs(pieces.liquid_fraction - whole.liquid_fraction).max()
    return kelvin / run.swing, fraction, heat / np.ptp(np.append(whole.stored_heat, 0))


def repeating(case):
    """A case of cycles.json with its ambient written once, and the times of one cycle."""
    problem, times = cycling(case, always_covered=True)
    day = pcm.TimeSeries(np.append(0, times[:24]), case["ambient_K"], period=case["period_s"])
    return pcm.with_parameters(problem, {"surface.ambient": day}), times[:24]


def settled(changes, problem, times, model=None):
    problem = shifted(problem, changes)
    start = pcm.steady_state(problem, problem.surface.ambient.period, model)
    return pcm.simulate(problem, times, start=start)


def stepped_fraction(changes, problem, length, count, model=None, ambients=None):
    """The mean liquid fraction over `count` steps, with any `ambients` held for one step each."""
    problem = shifted(problem, changes)

    def one(state, ambient):
        own = problem
        if ambient is not None:
            own = pcm.with_parameters(problem, {"surface.ambient": ambient})
        state, now = pcm.step(own, state, length)
        return state, now.liquid_fraction

    return jax.lax.scan(one, pcm.initial_state(problem, model), ambients, count)[1].mean()


@Program
def _search(problem, period, model):
    cycle = cycle_of(*set_up(problem, model), period, model, jnp.asarray(True))
    return cycle.periods, cycle.ending.status


def periods_searched(problem, period, model):
    """How many periods the search for a cycle marches, on this grid."""
    grid = prepared(model, 64 * model.steps)
    periods, status = _search(*common_precision((problem, period)), grid)
    return int(periods) if status == 0 else np.inf


def periods_repeated(problem, period, model, within=1e-3, most=3000):
    """How many periods plain repetition takes to come this near the cycle, and stay there.

    It is judged by the liquid fraction, and by the centre's temperature over the ambient's swing.
    """
    swing, cycle = np.ptp(problem.surface.ambient.values), pcm.steady_state(problem, period, model)
    state, goal = pcm.initial_state(problem, model), pcm.step(problem, cycle, period)[1]
    for count in range(1, most):
        state, now = pcm.step(problem, state, period)
        kelvin = abs(now.temperature - goal.temperature).max()
        if max(kelvin / swing, abs(now.liquid_fraction - goal.liquid_fraction)) <= within:
            return count
    return np.inf


def slow_wall(random):
    """A random body that settles over many days, and whose mean may lie near its melting range."""
    point, width = 298.0, random.choice([0.02, 0.2, 1.0, 3.0])
    solid = pcm.Phase(random.uniform(0.15, 1.0), 2000.0, 900.0)
    liquid = pcm.Phase(solid.conductivity * random.uniform(0.5, 1), 2300.0, 900.0)
    curve = pcm.MeltingRange(point - width / 2, point + width / 2)
    material = pcm.Material(
        solid=solid,
        liquid=liquid,
        latent_heat=random.uniform(7e4, 2.5e5),
        melting=curve,
        convection_factor=1.0,
    )
    hours, period = np.arange(24) / 24, random.choice([3600.0, 43200.0, 86400.0])
    ambient = point + random.uniform(-3, 3) + random.uniform(3, 10) * np.sin(2 * np.pi * hours)
    day = pcm.TimeSeries(period * hours, ambient, period=period)
    shape = pcm.Shape(10 ** random.uniform(-1.8, -1), random.choice([1, 0.5, 1 / 3]))
    cover = pcm.Wall(10 ** random.uniform(-4, -1.5), 0.1, 1500.0, 600.0)
    surface = pcm.Convection(random.uniform(5, 30), day)
    return pcm.Problem(
        material, shape, surface, random.choice([293.0, 303.0]), walls=[cover]
    ), period
