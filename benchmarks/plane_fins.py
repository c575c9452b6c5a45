"""Fins grown in a plane cell, beside the best straight fins of the same metal and thickness."""

import dataclasses
import time

import jax
import numpy as np
from cases import table

import diffpcm as pcm

jax.config.update("jax_enable_x64", True)
wax, metal = pcm.material("octadecane"), pcm.material("aluminium_alloy")
LENGTH, WIDTH, SHARE = 0.03, 0.02, 0.08
CONVERGED = pcm.Enthalpy(48, 96)
COOLANT, HELD, MOSTLY = (
    pcm.Convection(2000, 281.15),
    pcm.FixedTemperature(281.15),
    pcm.LiquidFraction(0.05),
)


def best_straight(cell, until, feature):
    """Try every number of half fins, in several thicknesses."""
    designs = []
    for halves in range(1, 6):
        for half in feature / 2 * np.array([1, 1.05, 1.1, 1.2, 1.4, 1.7, 2.2, 3]):
            if (length := SHARE * LENGTH * WIDTH / halves / half) < LENGTH:
                fin = pcm.Insert(((0, length), (0, half)), metal)
                shape = pcm.Block((LENGTH, WIDTH / halves), inserts=[fin])
                designs.append(dataclasses.replace(cell, shape=shape))
    on_a_grid = jax.jit(lambda problem: pcm.phase_change_time(problem, until=until))
    return float(
        pcm.phase_change_time(min(designs, key=on_a_grid), pcm.Enthalpy(64, 192), until=until)
    )


rows = []
for face, until, feature in [
    (COOLANT, None, 1.5e-3),
    (COOLANT, MOSTLY, 1.5e-3),
    (COOLANT, MOSTLY, 2e-3),
    (HELD, MOSTLY, 1.5e-3),
    (HELD, None, 2e-3),
]:
    cell = pcm.Problem(wax, pcm.Block((LENGTH, WIDTH)), pcm.Faces(inner=face), 302.15)
    begun = time.perf_counter()
    fins = pcm.design.grow_fins(cell, metal, SHARE, until=until, smallest_feature=feature)
    spent = time.perf_counter() - begun
    grown = pcm.solve(fins.problem, CONVERGED, until=until)
    straight = best_straight(cell, until, feature)
    case = [type(face).__name__, "95 %" if until else "all", 1e3 * feature]
    times = [f"{x:.0f}" for x in (straight, grown.time, fins.time)]
    rows.append(
        [*case, *times, f"{1 - grown.time / straight:.1%}", bool(grown.resolved), f"{spent:.0f}"]
    )
heads = ["face", "frozen", "thinnest, mm", "straight, s", "grown, s", "as reported, s", "sooner by"]
print(table([*heads, "resolved", "the search, s"], rows))
