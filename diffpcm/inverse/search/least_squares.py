"""This module solves bounded least squares, reweighted for a robust loss and for the smoothing of
free curves.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from diffpcm.core.progress import report
from diffpcm.inverse.search.smoothing import Smoother
from diffpcm.inverse.setup.objective import Linear, Objective
from diffpcm.inverse.uncertainty import noise
from diffpcm.problem.result import Model, SolveError, Status

Progress = Callable[[str], None]
MOST_ROUNDS = 48
# A round that leaves less than this share of the sum of squares is not the last.
HEADWAY = 0.95


class Point(NamedTuple):
    coordinates: np.ndarray
    linear: Linear
    converged: bool


class Search:
    """A search minimises the weighted sum of squares.

    `weight` and `variance` are those of the last round.
    """

    def __init__(self, objective: Objective, robust: bool, progress: Progress | None) -> None:
        self.objective, self.robust = objective, robust
        self._listener = progress
        self.smoother = Smoother(objective.layout)
        self.weight, self.variance, self.evaluations = objective.weight, 1.0, 0
        self._last: tuple[Any, ...] = (None, None, None)

    def progress(self, text: str) -> None:
        report(text)
        if self._listener is not None:
            self._listener(text)

    def evaluate(self, coordinates: np.ndarray, model: Model) -> Linear:
        if model is not self._last[0] or not np.array_equal(coordinates, self._last[1]):
            linear = self.objective(coordinates, model)
            self._last = (model, coordinates.copy(), linear)
            self.evaluations += 1
            grid = f" on {model.cells} cells" if hasattr(model, "cells") else ""
            rms = np.sqrt(self.cost(linear) / np.count_nonzero(self.weight))
            self.progress(f"solve {self.evaluations}{grid}, rms {rms:.4g}")
        return self._last[2]

    def cost(self, linear: Linear) -> float:
        cost = float(self.weight @ linear.residual**2)
        return cost if np.isfinite(cost) and linear.status == Status.OK else np.inf

    def cost_at(self, at: np.ndarray, model: Model) -> float:
        """Find the cost without a Jacobian. It is infinite where the solve fails."""
        return float(
            np.nan_to_num(self.weight @ self.objective.residual(at, model) ** 2, nan=np.inf)
        )

    def minimise(self, start: np.ndarray, model: Model) -> Point:
        self.weight = self.objective.weight
        if not (self.robust or len(self.smoother.jumps)):
            most, before = 60 + 10 * len(start), self.cost(self.evaluate(start, model))
            point = self.descend(start, model, most)
            # The tolerance follows the residuals, so a long descent needs a second look.
            while self.cost(point.linear) < before / 4:
                before, point = (
                    self.cost(point.linear),
                    self.descend(point.coordinates, model, most),
                )
            return point
        point = Point(start, self.evaluate(start, model), False)
        if self.robust and not len(self.smoother.jumps):
            point = self.descend(start, model, 20)
        slow_rounds = 0
        for _ in range(MOST_ROUNDS):
            # The noise estimate and the smoothing feed each other, and can cycle if undamped.
            normal = self._reweight(point, inertia=max(0, 1 - 5 / (slow_rounds + 1)))
            earlier, point = point, self.descend(point.coordinates, model, 6)
            if self.cost(point.linear) < HEADWAY * self.cost(earlier.linear):
                continue
            slow_rounds += 1
            moved = point.coordinates - earlier.coordinates
            # Done once a round moves the fit by much less than its own uncertainty.
            if moved @ normal @ moved < 0.1 * self.variance * len(moved):
                return point._replace(converged=True)
        return point._replace(converged=False)

    def _reweight(self, point: Point, inertia: float) -> np.ndarray:
        objective, linear = self.objective, point.linear
        self.weight, variances = objective.weight.copy(), []
        for residuals, weights in zip(
            *map(objective.blocks, (linear.residual, self.weight)), strict=True
        ):
            for residual, weight in zip(residuals.T, weights.T, strict=True):
                used = weight > 0
                if used.sum() > 2:
                    if self.robust:
                        weight[used] *= noise.robust_weights(residual[used] * np.sqrt(weight[used]))
                    fitted = noise.autoregression(residual[used] * np.sqrt(weight[used]))
                    # Capped, or the misfit of an early round would forbid the detail that cures it.
                    variances.append(fitted.variance * np.clip(fitted.memory, 1, 5))
        variance = float(np.mean(variances or [0])) + 1e-16
        self.variance = self.variance**inertia * variance ** (1 - inertia)
        weighted = linear.jacobian.T * self.weight
        normal = weighted @ linear.jacobian
        before = self.smoother.precision
        self.smoother.update(normal, weighted @ linear.residual, point.coordinates, self.variance)
        self.smoother.precision = before**inertia * self.smoother.precision ** (1 - inertia)
        return normal

    def descend(
        self, start: np.ndarray, model: Model, most: int, free: slice | np.ndarray = slice(None)
    ) -> Point:
        """Take trust-region steps over the `free` coordinates, at fixed weights."""
        from scipy.optimize import least_squares

        layout, used = self.objective.layout, self.weight > 0
        root, prior = np.sqrt(self.weight[used]), self.smoother.rows(self.variance)
        accepted = Point(start, self.evaluate(start, model), False)
        if accepted.linear.status != Status.OK:
            raise SolveError(accepted.linear.status.message)

        def full(shift: np.ndarray) -> np.ndarray:
            coordinates = start.copy()
            coordinates[free] += shift - 1
            return coordinates

        @functools.lru_cache(1)
        def system(*shift: float) -> np.ndarray:
            """Give the Jacobian, with the residual as its last column."""
            at = full(np.array(shift))
            linear = self.evaluate(at, model)
            data = root[:, None] * np.c_[linear.jacobian[:, free], linear.residual][used]
            return _compress(np.vstack([data, np.c_[prior[:, free], prior @ at]]))

        def jacobian(shift: np.ndarray) -> np.ndarray:
            nonlocal accepted
            accepted = Point(full(shift), self.evaluate(full(shift), model), False)
            return system(*shift)[:, :-1]

        if not start[free].size:
            return accepted._replace(converged=True)
        lengths = np.linalg.norm(jacobian(np.ones_like(start[free])), axis=0)
        finest_error = np.sqrt(self.cost(accepted.linear) / used.sum()) / (lengths.max() + 1e-300)
        # SciPy takes its first trust radius from the size of the start, so that is set to ones.
        found = least_squares(
            lambda shift: system(*shift)[:, -1],
            np.ones_like(start[free]),
            jacobian,
            ((layout.lower - start + 1)[free], (layout.upper - start + 1)[free]),
            ftol=1e-8 if used.sum() < 30 else 0.01 / used.sum(),
            xtol=np.clip(0.02 * finest_error, 1e-9, 1e-3),
            gtol=1e-12,
            max_nfev=most,
        )
        return accepted._replace(converged=bool(found.success))


def _compress(columns: np.ndarray) -> np.ndarray:
    """Make a square matrix with the same inner products, which spares SciPy a tall SVD at every
    step.
    """
    products = columns.T @ columns
    if not np.isfinite(products).all():
        return np.full_like(products, np.nan)
    length = np.sqrt(np.diag(products))
    divisor = np.where(length > 0, length, 1)
    values, vectors = np.linalg.eigh(products / divisor / divisor[:, None])
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * length
