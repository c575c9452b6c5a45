"""A stencil is the matrix of a grid in two or three dimensions.

As on a line, it is held as its column sums and the sizes of its off-diagonals.
"""

import equinox as eqx

from diffpcm.solver.linear.tridiagonal import Tridiagonal
from diffpcm.solver.nodes import Cells, PerProblem, shifted, strides


class Stencil(eqx.Module):
    """A stencil is the matrix of a grid.

    With s the stride of an axis, A[i+s, i] = −outward[i] and A[i, i+s] = −inward[i].

    Where there is padding, `nodes` counts the real nodes, and all of them lie before `extent`.
    """

    column_sum: Cells
    outward: tuple[Cells, ...]
    inward: tuple[Cells, ...]
    shape: tuple[int, ...] = eqx.field(static=True)
    nodes: PerProblem | None = None
    extent: PerProblem | None = None

    @property
    def tridiagonal(self) -> Tridiagonal:
        """This is the same matrix, where there is one axis."""
        return Tridiagonal(self.column_sum, self.outward[0], self.inward[0])

    def arriving(self, links: tuple[Cells, ...]) -> list[Cells]:
        """Give at each node the link from the node before it, along each axis."""
        return list(map(shifted, links, strides(self.shape)))

    def multiply(self, x: Cells) -> Cells:
        product = self.column_sum * x
        for out, back, stride in zip(self.outward, self.inward, strides(self.shape), strict=True):
            flow = out * x - back * shifted(x, -stride)
            product += flow - shifted(flow, stride)
        return product
