"""This module describes fins as a tree of straight, tapered branches with round ends.

Every branch hangs from another or from a cooled face, and none is thinner than the smallest
feature. Whatever the search does to a tree, its metal is therefore connected and can be made.
"""

from typing import NamedTuple

import numpy as np

from diffpcm.design.fins.canvas import Canvas
from diffpcm.problem.geometry.drawings import nearest
from diffpcm.solver.meshes.padding import size_for

MOST_NODES = 96
# In smallest features. The margin covers the chords by which an outline is drawn.
THINNEST = 0.505
# A tip dies once its branch is shorter than the first of these, in smallest features. A new twig
# has the second length, and a branch longer than the third gets a joint.
DEAD, TWIG, STIFF = 0.4, 1.5, 6.0
# The length of a foot, and its radius on the face.
FOOT = 1.0


class Tree(NamedTuple):
    """A tree is the skeleton of a set of fins.

    A branch joins each node to its `parent`. A root is its own parent, and has no branch.

    Attributes:
        nodes: as shares of the canvas's box.
        radius: half the thickness at each node, in smallest features.
        is_free: 0 for the coordinate that keeps a root on its face.
    """

    nodes: np.ndarray
    radius: np.ndarray
    parent: np.ndarray
    is_free: np.ndarray

    @property
    def is_branch(self) -> np.ndarray:
        return self.parent != np.arange(len(self.parent))

    @property
    def has_children(self) -> np.ndarray:
        return np.isin(np.arange(len(self.parent)), self.parent[self.is_branch])

    def only(self, kept: np.ndarray) -> "Tree":
        parent = (np.cumsum(kept) - 1)[self.parent[kept]]
        return Tree(self.nodes[kept], self.radius[kept], parent, self.is_free[kept])

    def with_node(self, node: np.ndarray, radius: float, parent: int) -> "Tree":
        nodes, is_free = np.vstack([self.nodes, node]), np.vstack([self.is_free, [1, 1]])
        return Tree(nodes, np.append(self.radius, radius), np.append(self.parent, parent), is_free)


def strokes(canvas: Canvas, tree: Tree) -> tuple[np.ndarray, np.ndarray]:
    """List the ends of each node's branch, as in `Branches`.

    Spare ones let trees share a program.
    """
    ends = np.column_stack([canvas.in_plane(tree.nodes), canvas.feature * tree.radius])
    both = np.zeros((2, size_for(len(ends), 32, 3), 3))
    both[..., 2] = -1e3 * canvas.feature
    both[:, np.flatnonzero(tree.is_branch)] = np.stack([ends[tree.parent], ends])[:, tree.is_branch]
    return both[0], both[1]


def by_nodes(canvas: Canvas, tree: Tree, by_first: np.ndarray, by_second: np.ndarray) -> np.ndarray:
    """Turn slopes by the `strokes` into those by [node, (x, y, radius)], each in
    smallest features.
    """
    rows, slopes = np.flatnonzero(tree.is_branch), np.zeros((len(tree.nodes), 3))
    np.add.at(slopes, tree.parent[rows], np.asarray(by_first)[rows])
    slopes[rows] += np.asarray(by_second)[rows]
    if canvas.is_polar:
        angle = canvas.in_box(tree.nodes)[:, 1]
        turned = (slopes[:, 0] + 1j * slopes[:, 1]) * np.exp(-1j * angle)
        slopes[:, :2] = np.column_stack([turned.real, turned.imag])
    slopes[:, :2] *= tree.is_free
    return canvas.feature * slopes


def bounds(canvas: Canvas, tree: Tree) -> tuple[np.ndarray, np.ndarray]:
    """Find the bounds of the nodes.

    A branch may lie on a plane of symmetry, but must stay clear of other faces.
    """
    margin = canvas.feature * tree.radius[:, None] / canvas.lengths_at(tree.nodes) * tree.is_free
    return margin * ~canvas.mirrors[:, 0], 1 - margin * ~canvas.mirrors[:, 1]


def moved(canvas: Canvas, tree: Tree, change: np.ndarray) -> Tree:
    tree = tree._replace(radius=np.maximum(tree.radius + change[:, 2], THINNEST))
    shift = change[:, :2] * tree.is_free * canvas.feature / canvas.lengths_at(tree.nodes)
    return tree._replace(nodes=np.clip(tree.nodes + shift, *bounds(canvas, tree)))


def movable(canvas: Canvas, tree: Tree, change: np.ndarray) -> np.ndarray:
    """Drop the parts of a change that push against a bound."""
    low, high = bounds(canvas, tree)
    at_low = np.column_stack([tree.nodes <= low + 1e-9, tree.radius <= THINNEST])
    at_high = np.column_stack([tree.nodes >= high - 1e-9, np.zeros(len(low), bool)])
    return np.where(at_low & (change < 0) | at_high & (change > 0), 0, change)


def _lengths(canvas: Canvas, tree: Tree) -> np.ndarray:
    places = canvas.in_plane(tree.nodes)
    return np.linalg.norm(places - places[tree.parent], axis=1) / canvas.feature


def pruned(canvas: Canvas, tree: Tree) -> Tree:
    """Remove the tips that have shrunk away, and the roots that are left bare."""
    is_dead = tree.is_branch & ~tree.has_children & (_lengths(canvas, tree) < DEAD)
    if is_dead.sum() < tree.is_branch.sum():
        tree = tree.only(~is_dead)
    return tree.only(tree.is_branch | tree.has_children)


def _jointed(canvas: Canvas, tree: Tree, branch: int, share: float) -> Tree:
    """Add a new last node on a branch, and keep the metal as it is."""
    ends = [tree.parent[branch], branch]
    weights = np.array([1 - share, share])
    node = canvas.from_plane(weights @ canvas.in_plane(tree.nodes[ends]))
    tree = tree.with_node(np.clip(node, 0, 1), weights @ tree.radius[ends], ends[0])
    tree.parent[branch] = len(tree.nodes) - 1
    return tree


def bent(canvas: Canvas, tree: Tree) -> Tree:
    """Put a joint in each long branch, at which it can bend or change its taper."""
    for branch in np.flatnonzero(_lengths(canvas, tree) > STIFF)[: MOST_NODES - len(tree.nodes)]:
        tree = _jointed(canvas, tree, branch, 0.5)
    return tree


def flared(canvas: Canvas, tree: Tree) -> Tree:
    """Give each root a short, wide foot, which takes more heat from a face whose h is low."""
    lengths, roots = _lengths(canvas, tree), np.flatnonzero(~tree.is_branch)
    trunks = np.flatnonzero(np.isin(tree.parent, roots) & (lengths > 2 * FOOT))
    for trunk in trunks[: MOST_NODES - len(tree.nodes)]:
        tree = _jointed(canvas, tree, trunk, FOOT / lengths[trunk])
    radius = tree.radius.copy()
    radius[roots] = np.maximum(radius[roots], FOOT)
    return tree._replace(radius=radius)


def split(canvas: Canvas, tree: Tree) -> Tree:
    """Add a twig towards the material that lies furthest from the metal and the cooled faces."""
    if len(tree.nodes) > MOST_NODES - 2:
        return tree
    points, rows = canvas.centres.reshape(-1, 2), np.flatnonzero(tree.is_branch)
    places = canvas.in_plane(tree.nodes)
    apart, along = map(np.asarray, nearest(points, places[tree.parent[rows]], places[rows]))
    far = np.minimum(apart.min(axis=0), canvas.from_roots(points)) * (canvas.weight.ravel() > 0)
    target = int(np.argmax(far))
    row = int(np.argmin(apart[:, target]))
    # A little way back, or a twig at a tip would only lengthen it.
    back = TWIG / max(_lengths(canvas, tree)[rows[row]], TWIG)
    tree = _jointed(canvas, tree, rows[row], float(np.clip(along[row, target] - back, 0.2, 0.8)))
    joint = canvas.in_plane(tree.nodes[-1])
    way = (points[target] - joint) / (np.linalg.norm(points[target] - joint) + 1e-30)
    tip = canvas.from_plane(joint + TWIG * canvas.feature * way)
    return tree.with_node(np.clip(tip, 0, 1), THINNEST, len(tree.nodes) - 1)
