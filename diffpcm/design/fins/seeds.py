"""This module makes the trees from which a search starts."""

import math

import numpy as np
from numpy.typing import ArrayLike

from diffpcm.design.fins.canvas import Canvas
from diffpcm.design.fins.tree import MOST_NODES, THINNEST, Tree
from diffpcm.problem.geometry.drawings import nearest

# Branches that are tried for each one that is added, and the pixels on which they are judged.
TRIES, SAMPLES = 150, 700
# Of hooked fins: the share of the metal in their straight parts, and of the width in their hooks.
HOOKED_SHARE, HOOK = 0.8, 0.5


def _distances(points: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(nearest(points, first, second)[0])


def sprout(canvas: Canvas, volume_share: float, resistance: float, seed: int) -> Tree:
    """Add, one at a time, the branch that brings most material near metal for its volume.

    `resistance` is the depth of material that hinders heat as much as a unit length of fin does.
    """
    rng = np.random.default_rng(seed)
    chosen = rng.choice(canvas.weight.size, SAMPLES, p=canvas.weight.ravel())
    points, weight = canvas.centres.reshape(-1, 2)[chosen], canvas.weight.ravel()
    radius, reach = (0.5, 0.5, 0.5, 0.8)[seed % 4], rng.uniform(0.25, 0.7) * canvas.lengths.max()
    nodes, is_free = np.empty((0, 2)), []
    parent: list[int] = []
    path: list[float] = []
    far, solid = canvas.from_roots(points), np.zeros(weight.size, bool)
    while len(nodes) <= MOST_NODES - 2 and weight[solid].sum() < 0.95 * volume_share:
        origin = rng.integers(-max(1, len(nodes) // 2), len(nodes), TRIES)
        faces = np.array(canvas.roots)[rng.integers(len(canvas.roots), size=TRIES)]
        roots = np.clip(rng.uniform(-0.15, 1.15, (TRIES, 2)), 0, 1)
        roots[np.arange(TRIES), faces[:, 0]] = faces[:, 1]
        first = np.where(
            origin[:, None] < 0, roots, np.vstack([nodes, [0, 0]])[np.maximum(origin, -1)]
        )
        second = np.clip(first + reach / canvas.lengths * rng.normal(0, 0.6, (TRIES, 2)), 0, 1)
        ends = [canvas.in_plane(end) for end in (first, second)]
        gone = np.append(path, 0)[np.maximum(origin, -1)] + np.linalg.norm(
            ends[1] - ends[0], axis=1
        )
        near = np.minimum(far, np.hypot(_distances(points, *ends), resistance * gone[:, None]))
        covers = _distances(canvas.centres.reshape(-1, 2), *ends) < radius * canvas.feature
        cost, room = (covers & ~solid) @ weight, 1.05 * volume_share - weight[solid].sum()
        worth = np.sum(far**3 - near**3, axis=1) / (cost + 0.02 * volume_share)
        best = int(np.argmax(np.where(cost <= max(room, cost.min()), worth, -1)))
        if origin[best] < 0:
            nodes = np.vstack([nodes, first[best]])
            parent, path = [*parent, len(parent)], [*path, 0.0]
            is_free.append(np.arange(2) != faces[best, 0])
        parent.append(int(origin[best]) if origin[best] >= 0 else len(parent) - 1)
        nodes, path = np.vstack([nodes, second[best]]), [*path, gone[best]]
        far, solid = near[best], solid | covers[best]
        is_free.append(np.ones(2, bool))
    return _tree(nodes, radius, parent, is_free)


def straight(canvas: Canvas, volume_share: float, more: int) -> Tree:
    """Make even fins from the first cooled face, with `more` half fins than would be of full
    length.
    """
    (axis, side), along = canvas.roots[0], np.linspace(0, 1, 4)
    fit = 2 * volume_share * canvas.lengths[1 - axis] / canvas.feature
    halves = int(np.clip(math.floor(fit) + more, 1, MOST_NODES // 2 - 2))
    reach = np.abs(side - min(0.95, fit / halves) * along)
    nodes = np.array([(x, 2 * fin / halves) for fin in range(halves // 2 + 1) for x in reach])
    is_root = np.arange(len(nodes)) % len(along) == 0
    is_free, order = np.c_[~is_root, np.ones(len(nodes), bool)], [axis, 1 - axis]
    parent = np.arange(len(nodes)) - ~is_root
    return _tree(nodes[:, order], fit / halves / 2, parent, is_free[:, order])


def hooked(canvas: Canvas, volume_share: float, more: int, hooks: int) -> Tree:
    """Make shorter straight fins, of which the first `hooks` turn across the cell at their tips."""
    tree, across = straight(canvas, HOOKED_SHARE * volume_share, more), 1 - canvas.roots[0][0]
    tips = np.flatnonzero(~tree.has_children)
    for tip in tips[:hooks]:
        way = 1 if tree.nodes[tip, across] < 0.75 else -1
        end = tree.nodes[tip] + way * HOOK / len(tips) * (np.arange(2) == across)
        tree = tree.with_node(np.clip(end, 0, 1), THINNEST, tip)
    return tree


def forked(canvas: Canvas, volume_share: float, fork: float) -> Tree:
    """Make trunks that fork at this share of the way, with tips that share out the far
    side evenly.
    """
    axis, side = canvas.roots[0]
    fit = 2 * volume_share * canvas.lengths[1 - axis] / canvas.feature
    halves = int(np.clip(round(fit / (2 - fork)), 1, MOST_NODES // 4))
    tree = Tree(np.empty((0, 2)), np.empty(0), np.empty(0, int), np.empty((0, 2)))
    for trunk in np.arange(0, halves + 1, 2) / halves:
        root = len(tree.nodes)
        tree = tree.with_node(np.array([0, trunk]), THINNEST, root)
        tree.is_free[-1, 0] = 0
        tree = tree.with_node(np.array([fork, trunk]), THINNEST, root)
        for tip in (place for place in trunk + np.array([-0.5, 0.5]) / halves if 0 < place < 1):
            tree = tree.with_node(np.array([(1 + fork) / 2, tip]), THINNEST, root + 1)
            tree = tree.with_node(np.array([0.9, tip]), THINNEST, len(tree.nodes) - 1)
    nodes, order = np.abs([side, 0] - tree.nodes), [axis, 1 - axis]
    return tree._replace(nodes=nodes[:, order], is_free=tree.is_free[:, order])


def _tree(nodes: np.ndarray, radius: float, parent: ArrayLike, is_free: ArrayLike) -> Tree:
    radii = np.full(len(nodes), max(radius, THINNEST))
    return Tree(nodes, radii, np.asarray(parent, int), np.asarray(is_free, float))
