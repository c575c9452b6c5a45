"""This module says how the nodes are arranged. A line is a grid with one axis."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffpcm.solver.nodes import Cells, PerProblem, strides

# An axis, and 0 for its low end or 1 for its high one.
Side = tuple[int, int]
# Stands for every node, as a heat source needs.
THROUGHOUT: Side = (-1, 0)
OnFace = Float[Array, "*other_axes_then_batch"]


class Grid(eqx.Module):
    """A grid keeps its nodes in one flat array. Padding may follow the last of each axis.

    Attributes:
        ends: where there is padding, for each axis, 1 at its last real node and 0 elsewhere.
        is_padding: 1 at each node of the padding, and 0 at the others.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    ends: tuple[Float[Array, " along *batch"], ...] | None = None
    is_padding: Cells | None = None

    @property
    def strides(self) -> list[int]:
        return strides(self.shape)

    @property
    def is_line(self) -> bool:
        return len(self.shape) == 1

    @property
    def extent(self) -> PerProblem | None:
        """Count the nodes of a padded body up to the last real layer."""
        if self.ends is None or self.is_line:
            return None
        layers = lax.broadcasted_iota(self.ends[0].dtype, self.ends[0].shape, 0) + 1
        return (layers * self.ends[0]).sum(axis=0) * self.strides[0]

    def on_side(self, side: Side, values: Cells) -> OnFace:
        if side == THROUGHOUT:
            return values
        axis, end = side
        values = values.reshape(*self.shape, *values.shape[1:])
        if end and self.ends is not None:
            return jnp.where(self._is_on(side, values.ndim), values, 0).sum(axis)
        return lax.index_in_dim(values, -end, axis, keepdims=False)

    def from_side(self, side: Side, values: OnFace) -> Cells:
        """These values on the nodes of one side, and zero elsewhere."""
        if side == THROUGHOUT:
            return values
        values = jnp.expand_dims(values, side[0])
        spread = jnp.where(self._is_on(side, values.ndim), values, 0)
        return spread.reshape(-1, *spread.shape[len(self.shape) :])

    def _is_on(self, side: Side, ndim: int) -> Array:
        axis, end = side
        others = [other for other in range(len(self.shape)) if other != axis]
        if end and self.ends is not None:
            return jnp.expand_dims(self.ends[axis] > 0, others)
        count = self.shape[axis]
        shape = [count if other == axis else 1 for other in range(ndim)]
        return lax.broadcasted_iota(jnp.int32, shape, axis) == end * (count - 1)
