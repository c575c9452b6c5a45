"""This module measures a tree's metal: its share of the volume as the search sees it, and its
outline to be made.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpcm.core.errors import InputError
from diffpcm.design.fins.canvas import Canvas
from diffpcm.design.fins.tree import Tree, by_nodes, movable, moved, strokes
from diffpcm.problem.geometry.drawings import MOST_DRAWN_CELLS, Branches, Drawing
from diffpcm.problem.geometry.outlines import signed_area

# A change of thickness counts this much beside a move of a node, since it acts along a branch.
MOBILITY = np.array([1, 1, 0.15])
# In smallest features: the radius that rounds a joint, the longest side of a polar outline, and
# the size of a cell on the default grid.
FILLET, SIDE, CELL = 0.3, 0.3, 0.3


@jax.jit
@jax.value_and_grad
def _share(ends: tuple[Array, Array], centres: Array, pixel: Array, weight: Array) -> Array:
    depth = Branches(*ends, cells=(4, 4)).depth(centres)
    return jnp.sum(weight * jnp.clip(0.5 + depth / pixel, 0, 1))


def share_and_slopes(canvas: Canvas, tree: Tree) -> tuple[float, np.ndarray]:
    share, slopes = _share(strokes(canvas, tree), *canvas.samples)
    return float(share), by_nodes(canvas, tree, *slopes)


def with_share(canvas: Canvas, tree: Tree, wanted: float) -> Tree:
    for _ in range(12):
        share, slopes = share_and_slopes(canvas, tree)
        if abs(short := wanted - share) < 1e-4 * wanted:
            break
        way = movable(canvas, tree, np.sign(short) * slopes * MOBILITY**2)
        change = way * abs(short) / (abs(np.sum(way * slopes)) + 1e-30)
        tree = moved(canvas, tree, change / max(np.abs(change).max(), 1))
    return tree


def with_drawn_share(canvas: Canvas, tree: Tree, wanted: float) -> tuple[Tree, float]:
    """Bring the share within a tree's very outline to that `wanted`, and give what it comes to."""
    aim, tried = share_and_slopes(canvas, tree)[0], []
    for _ in range(6):
        tree = with_share(canvas, tree, aim)
        tried.append((tree, share := canvas.share_within(_loops(canvas, tree))))
        if abs(share - wanted) < 2e-4 * wanted:
            break
        aim = share_and_slopes(canvas, tree)[0] + wanted - share
    return min(tried, key=lambda trial: abs(trial[1] - wanted))


def drawn(canvas: Canvas, tree: Tree, wanted: float) -> tuple[Drawing, float]:
    """Draw the outline, and give its share, which must be about that `wanted`."""
    loops = _loops(canvas, tree)
    share = canvas.share_within(loops)
    if not loops or share > 1.1 * wanted:
        raise InputError("volume_share is too small for one fin. Raise it, or allow thinner fins.")
    cells = np.clip(np.ceil(canvas.sides / (CELL * canvas.feature)), 16, MOST_DRAWN_CELLS)
    return Drawing(tuple(loops), cells=tuple(map(int, cells))), share


def _loops(canvas: Canvas, tree: Tree) -> list[np.ndarray]:
    """Trace the outline, in shares of the box. Joints are rounded among the mirror images too."""
    import shapely

    ends = np.stack(strokes(canvas, tree), axis=1)[: len(tree.nodes)][tree.is_branch]
    discs = shapely.buffer(shapely.points(ends[..., :2]), ends[..., 2], quad_segs=12)
    metal = shapely.union_all(shapely.convex_hull(shapely.union(discs[:, 0], discs[:, 1])))
    for axis, side in np.argwhere(canvas.mirrors):
        image = shapely.transform(metal, lambda at, a=axis, s=side: canvas.mirrored(at, a, s))
        metal = shapely.union(metal, image)
    radius = FILLET * canvas.feature
    metal = shapely.union(metal, metal.buffer(radius, quad_segs=6).buffer(-radius, quad_segs=6))
    metal = shapely.simplify(metal, 1e-3 * canvas.feature)
    metal = shapely.intersection(metal, shapely.Polygon(canvas.in_plane(_border(canvas))))
    if canvas.is_polar:
        metal = shapely.segmentize(metal, SIDE * canvas.feature)
    loops = []
    for part in shapely.get_parts(metal):
        # A branch that touches a plane of symmetry can leave a crumb of its image.
        if part.area > 0.01 * canvas.feature**2:
            for index, ring in enumerate([part.exterior, *part.interiors]):
                loop = np.clip(canvas.from_plane(np.array(ring.coords)[:-1]), 0, 1).round(9)
                loops.append(loop if (signed_area(loop) > 0) == (index == 0) else loop[::-1])
    return loops


def _border(canvas: Canvas) -> np.ndarray:
    """Trace the border of the box.

    Where it is round, the chords lie outside it, so that no fin loses its root.
    """
    along = np.linspace(0, 1, 400 if canvas.is_polar else 2)
    slack = 1e-4 if canvas.is_polar else 0.0
    return np.vstack([np.c_[0 * along + 1 + slack, along], np.c_[0 * along - slack, along[::-1]]])
