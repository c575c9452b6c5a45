"""This module runs the rounds of a search for fins: many seeds, of which ever fewer descend the
gradient.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from diffpcm.backend.devices import local_threads, thread_pool
from diffpcm.core.component import numbers_of
from diffpcm.design.fins import seeds
from diffpcm.design.fins.canvas import Canvas
from diffpcm.design.fins.checkpoint import Search, Trial
from diffpcm.design.fins.metal import MOBILITY, share_and_slopes, with_drawn_share, with_share
from diffpcm.design.fins.tree import (
    Tree,
    bent,
    by_nodes,
    flared,
    movable,
    moved,
    pruned,
    split,
    strokes,
)
from diffpcm.problem.geometry.drawings import Branches
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import SolveError, Status
from diffpcm.solver.enthalpy import Enthalpy
from diffpcm.solver.goals import Goal
from diffpcm.solver.questions.time import TimeToGoal

# One cell for each pixel of the canvas.
SEARCH_GRID = Enthalpy(8, 12)
# A search ends by fitting the errors of its grid, so its best layouts are polished on a finer one.
POLISH_GRID, POLISH_STEPS, POLISH_PACE = Enthalpy(16, 16), 6, 0.25
# On each canvas: the trees that sprout, and where trunks fork.
SPROUTS, FORKS = 3, (0.2, 0.45)
# A plane cell has one canvas, and so has time for this many times the sprouts, and the trials.
MORE_SPROUTS, MORE_TRIALS = 4, 2
# How many trials descend, and for how many rounds. The best then has the user's `iterations`.
STAGES = ((10, 5), (4, 8))
EARLY_ROUNDS = 1 + sum(rounds for _, rounds in STAGES)
# Adam's first step, in smallest features; and the rounds between changes to the branches.
STEP, REGROWTH = 0.8, 10

# From a body with fins, each problem and goal whose time counts.
Runs = Callable[[Problem], list[tuple[Problem, Goal | None]]]


class Descent(NamedTuple):
    canvases: Sequence[Canvas]
    volume_share: float
    runs: Runs
    iterations: int

    def play(self, search: Search) -> None:
        """Run one round: the seeds, or one step of each trial that is left."""
        index = len(search.history)
        if index == 0:
            search.trials = self._seeds(search.inherited)
        ends = np.cumsum([1, *(rounds for _, rounds in STAGES)])
        more = 1 if len(self.canvases) > 1 else MORE_TRIALS
        for end, (kept, _) in zip(ends, STAGES, strict=False):
            if index == end:
                search.trials = sorted(search.trials, key=lambda trial: trial.time)[: more * kept]
        if index == ends[-1]:
            search.trials = [self._best_on_finer_grid(search.trials)]
        late = index - EARLY_ROUNDS
        pace = 1.0 if late < 0 else 0.6 * (1 - late / self.iterations) + 0.05
        if index == ends[1]:
            search.trials = [self._regrown(trial, None) for trial in search.trials]
        elif 0 <= late < self.iterations - REGROWTH and late % REGROWTH == 0:
            # The best goes on as it is, and beside it a copy tries feet, or later a twig.
            best = min(search.trials, key=lambda trial: trial.time)
            search.trials = [self._regrown(best, how) for how in (None, split if late else flared)]
        with thread_pool(local_threads()) as pool:
            list(pool.map(lambda trial: self._step(trial, pace), search.trials))
        if not np.isfinite(shortest := min(trial.time for trial in search.trials)):
            raise SolveError("No layout of fins reaches the goal: does the body ever get there?")
        search.history.append(shortest)

    def _best_on_finer_grid(self, trials: list[Trial]) -> Trial:
        """Choose among layouts of unlike kinds, which the search misjudges unequally."""
        copies = [self._started(trial.canvas, trial.best) for trial in trials]
        with thread_pool(local_threads()) as pool:
            list(pool.map(partial(self._polish, pace=0.0), copies))
        return trials[int(np.argmin([copy.time for copy in copies]))]

    def polished(self, search: Search) -> Trial:
        """Descend a little further on a finer grid, from the best layout and from straight fins."""
        best = min(search.trials, key=lambda trial: trial.time)
        straight = (
            seeds.straight(self.canvases[best.canvas], self.volume_share, more) for more in (0, 1)
        )
        trials = [self._started(best.canvas, tree) for tree in (best.best, *straight)]
        with thread_pool(local_threads()) as pool:
            for index in range(1 + min(POLISH_STEPS, self.iterations)):
                pace = POLISH_PACE * (1 - index / (POLISH_STEPS + 1))
                list(pool.map(partial(self._polish, pace=pace), trials))
                trials.sort(key=lambda trial: trial.time)
                trials = [trial for trial in trials[:2] if trial.time <= 1.03 * trials[0].time]
        return trials[0]

    def _polish(self, trial: Trial, pace: float) -> None:
        canvas = self.canvases[trial.canvas]
        with jax.enable_x64(True):
            trial.tree, share = with_drawn_share(canvas, trial.tree, self.volume_share)
            # Joints are rounded in the outline, so it holds more than the branches do.
            aim = share_and_slopes(canvas, trial.tree)[0] * self.volume_share / (share + 1e-30)
        self._replace(volume_share=aim)._step(trial, pace, POLISH_GRID)

    def _seeds(self, inherited: list[Tree]) -> list[Trial]:
        trials, share = [self._started(0, tree) for tree in inherited], self.volume_share
        sprouts = SPROUTS * (1 if len(self.canvases) > 1 else MORE_SPROUTS)
        for index, canvas in enumerate(self.canvases):
            solid, metal = canvas.problem.material.solid, canvas.metal
            ratio = np.mean(numbers_of(solid.conductivity)) / numbers_of(metal.conductivity)
            trees = [seeds.straight(canvas, share, more) for more in (0, 1)]
            if len(self.canvases) == 1:
                trees += [
                    seeds.hooked(canvas, share, more, hooks) for more in (0, 1) for hooks in (1, 2)
                ]
            trees += [seeds.forked(canvas, share, fork) for fork in FORKS]
            resistance = np.sqrt(ratio / share) / 2
            trees += [seeds.sprout(canvas, share, resistance, seed) for seed in range(sprouts)]
            trials += [self._started(index, tree) for tree in trees]
        return trials

    def _started(self, index: int, tree: Tree) -> Trial:
        canvas, still = self.canvases[index], np.zeros((len(tree.nodes), 3))
        tree = with_share(canvas, moved(canvas, tree, still), self.volume_share)
        return Trial(index, tree, np.stack([still, still]), 0, tree, np.inf)

    def _regrown(self, trial: Trial, change: Callable[[Canvas, Tree], Tree] | None) -> Trial:
        """Restart a trial from its best tree. Branches die, take any `change`, and bend."""
        canvas = self.canvases[trial.canvas]
        tree = pruned(canvas, trial.best)
        fresh = self._started(trial.canvas, bent(canvas, change(canvas, tree) if change else tree))
        if change is None:
            fresh.best, fresh.time = trial.best, trial.time
        return fresh

    def _time_and_slopes(
        self, canvas: Canvas, tree: Tree, grid: Enthalpy
    ) -> tuple[float, np.ndarray]:
        cells = tuple(2 * count for count in canvas.weight.shape)
        finned = canvas.with_pattern(Branches(*strokes(canvas, tree), cells=cells))
        time, slopes = 0.0, np.zeros((len(tree.nodes), 3))
        for problem, until in self.runs(finned):
            result, gradient = TimeToGoal(problem, until).answer_and_gradient(grid)
            time += float(result.time) if result.status == Status.OK else np.inf
            pattern = gradient.shape.inserts[0].pattern  # type: ignore[union-attr]
            slopes += by_nodes(canvas, tree, pattern.first, pattern.second)
        return time, np.nan_to_num(slopes)

    def _step(self, trial: Trial, pace: float, grid: Enthalpy = SEARCH_GRID) -> None:
        canvas, tree = self.canvases[trial.canvas], trial.tree
        # The setting holds for one thread.
        with jax.enable_x64(True):
            time, slopes = self._time_and_slopes(canvas, tree, grid)
            share, by_volume = share_and_slopes(canvas, tree)
            # A tree that could not shed its spare metal must not win by it.
            time *= max(share / self.volume_share, 1) ** 2
            if time < trial.time:
                trial.best, trial.time = tree, time
            gradient = _at_constant_volume(canvas, tree, slopes * MOBILITY, by_volume * MOBILITY)
            change = -pace * STEP * _adam(trial, gradient) * MOBILITY
            trial.tree = with_share(canvas, moved(canvas, tree, change), self.volume_share)


def _at_constant_volume(
    canvas: Canvas, tree: Tree, slopes: np.ndarray, by_volume: np.ndarray
) -> np.ndarray:
    """Adjust the slopes by the price of metal at which a step leaves the volume as it is."""
    price = 0.0
    for _ in range(3):
        moves = movable(canvas, tree, -slopes - price * by_volume) != 0
        price = -np.sum(slopes * by_volume * moves) / (np.sum(by_volume**2 * moves) + 1e-30)
    return -movable(canvas, tree, -slopes - price * by_volume)


def _adam(trial: Trial, gradient: np.ndarray) -> np.ndarray:
    trial.steps += 1
    decay = np.array([0.6, 0.9])[:, None, None]
    trial.moments = decay * trial.moments + (1 - decay) * np.stack([gradient, gradient**2])
    mean, square = trial.moments / (1 - decay**trial.steps)
    # One size for the whole tree keeps the step in the plane of constant volume.
    return mean / (np.sqrt(square.max()) + 1e-30)
