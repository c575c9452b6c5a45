"""This module reads the hottest, the coldest and the mean temperature of a body's parts."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffpcm.backend.passes import greatest, total
from diffpcm.solver.nodes import Cells, PerProblem, safe_ratio, shifted

PerPart = Float[Array, " parts *batch"]
# This lies below any temperature, yet keeps derivatives finite.
ABSENT = -1e6


class PartTemperatures(NamedTuple):
    hottest: PerPart
    coldest: PerPart
    mean: PerPart


class Parts(NamedTuple):
    """These are the nodes of each part.

    Attributes:
        weights: each node's share of each part's volume. A node on a face may belong to two.
        to_faces: how far the low and the high face of a cell lie towards the next node, as shares
            of the resistance. Only the walls of a line have faces without nodes; others have None.
    """

    weights: Float[Array, "nodes parts *batch"]
    to_faces: tuple[Cells, Cells] | None

    def extreme_at_nodes(self, values: Cells) -> Float[Array, "nodes parts *batch"]:
        """Find the greatest value within each cell of each part, and `ABSENT` outside it."""
        if self.to_faces is not None:
            low, high = (
                share * (shifted(values, by) - values)
                for share, by in zip(self.to_faces, (1, -1), strict=True)
            )
            rise = jnp.where(low > high, low, high)
            values += jnp.where(rise > 0, rise, 0)
        return jnp.where(self.weights > 0, values[:, None], ABSENT)

    def read(self, temperature: Cells) -> PartTemperatures:
        hottest, coldest = (
            way * greatest(self.extreme_at_nodes(way * temperature)) for way in (1, -1)
        )
        return PartTemperatures(hottest, coldest, total(self.weights * temperature[:, None]))


class Contact(NamedTuple):
    """This corrects a reading at the face between parts that start at different temperatures.

    That face takes the contact temperature at once. Its node cannot until heat has crossed a cell,
    and meanwhile may read anything between the two starts. So for that `duration`, a reading is
    held back towards its own `start`, by no more than the other parts could have moved it.

    Attributes:
        below, above: how far the coldest and the hottest of those start from it.
        age: s since they met, at time 0.
    """

    start: PerProblem
    below: PerProblem
    above: PerProblem
    duration: PerProblem
    age: PerProblem

    def corrected(self, reading: Array, time: PerProblem) -> Array:
        left = safe_ratio(self.duration - self.age - time, self.duration)
        weight = jnp.where(left > 0, left**2 * (3 - 2 * left), 0)
        moved = reading - self.start
        held = jnp.where(moved < self.above, moved, self.above)
        return reading - weight * jnp.where(held > self.below, held, self.below)
