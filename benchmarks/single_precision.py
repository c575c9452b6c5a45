"""Is float32 right, or else flagged? 300 seeded bodies behind insulation, against float64.

Their Biot numbers go down to 1e-6, where the differences of temperature within the material are
smaller than float32 can tell apart.
"""

import jax
import numpy as np
from cases import table
from reference import insulated_bodies

import diffpcm as pcm


def row(name, errors, single, double):
    errors = np.nan_to_num(errors, nan=np.inf)[np.asarray(double.status) == pcm.Status.OK]
    flagged = ~np.asarray(single.resolved)[np.asarray(double.status) == pcm.Status.OK]
    counts = len(errors), flagged.sum(), (errors[~flagged] > 0.01).sum()
    flagged_anyway = np.sum(~double.resolved & (double.status == pcm.Status.OK))
    return [name, *counts, f"{errors.max():.2%}", int(flagged_anyway)]


def main(count=300):
    problems = insulated_bodies(count)
    solve = jax.jit(jax.vmap(pcm.solve))
    double, single = solve(problems), solve(jax.tree.map(np.float32, problems))
    rows = [row("time", np.abs(single.time / double.time - 1), single, double)]

    times = np.nan_to_num(double.time, nan=1.0)[:, None] * np.array([0.25, 0.5, 0.75, 0.95])
    simulate = jax.jit(jax.vmap(pcm.simulate))
    double, single = (
        simulate(problems, times),
        simulate(*jax.tree.map(np.float32, (problems, times))),
    )
    errors = np.abs(single.liquid_fraction - double.liquid_fraction).max(axis=1)
    rows.append(row("liquid fraction", errors, single, double))
    header = ["result", "problems", "flagged", "off by 1 % with no flag", "worst error"]
    print(table([*header, "flagged in float64"], rows))


if __name__ == "__main__":
    main()
