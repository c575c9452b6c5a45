"""A mesher holds all that the solver does differently on a line and in a body."""

import math
from collections.abc import Callable
from typing import NamedTuple

from diffpcm.core.errors import InputError
from diffpcm.problem.domains import domain_of
from diffpcm.problem.domains.body import BodyDomain
from diffpcm.problem.domains.line import LineDomain
from diffpcm.problem.problem import Problem
from diffpcm.solver.meshes.body_mesh import body_shape, build_body_mesh
from diffpcm.solver.meshes.film import film_in_body, film_on_line
from diffpcm.solver.meshes.layout import MOST_NODES, layout_of
from diffpcm.solver.meshes.line_mesh import build_line_mesh, line_shape
from diffpcm.solver.meshes.mesh import Mesh
from diffpcm.solver.meshes.padding import size_for
from diffpcm.solver.meshes.scales import Scales
from diffpcm.solver.system.film import MeltFilm

# A padded line has at least this many nodes.
LEAST_NODES = 64


class Mesher(NamedTuple):
    """A mesher builds one kind of mesh, and says what it costs and how closely it is solved.

    Attributes:
        padded_shape: the nodes along each axis, of a program that serves up to so many cells. Its
            last argument tells whether the mesh is graded.
        nodes: about how many nodes so many cells make; `inf` past the limit.
        node_work: the time for one node, in units of that on a line.
        tolerances: the least and the most error of a step's iteration, as shares of the range of
            temperatures. `plain_tolerance` is for a problem in which nothing melts.
        timing: the share of the time by which a change of phase may reach a probe early or late.
        error_shares: the error of a time, as a share of its change from a grid half as fine: for
            the end of the phase change, and for other goals. It would be 1/3 at second order,
            which fronts and corners do not always reach.
        is_cheap: whether cells may be doubled unasked, and a search may take many solves.
        film: describes the film beneath a sinking solid.
    """

    build: Callable[[Problem, int, Scales | None], Mesh]
    padded_shape: Callable[[Problem, int, bool], tuple[int, ...]]
    nodes: Callable[[Problem, int], float]
    node_work: int
    tolerances: tuple[float, float]
    plain_tolerance: float
    timing: float
    error_shares: tuple[float, float]
    is_cheap: bool
    film: Callable[[Problem, Mesh], MeltFilm]


def _padded_line(problem: Problem, cells: int, is_graded: bool) -> tuple[int, ...]:
    (nodes,) = line_shape(problem, cells, is_graded)
    return (size_for(nodes, LEAST_NODES, 2),)


def _nodes_in_body(problem: Problem, cells: int) -> float:
    nodes = layout_of(problem, cells).nodes
    return nodes if nodes <= MOST_NODES else math.inf


_MESHERS = {
    LineDomain: Mesher(
        build=build_line_mesh,
        padded_shape=_padded_line,
        nodes=lambda _, cells: cells,
        node_work=1,
        tolerances=(1e-10, 1e-8),
        plain_tolerance=1e-8,
        timing=1e-3,
        error_shares=(0.55, 0.55),
        is_cheap=True,
        film=film_on_line,
    ),
    BodyDomain: Mesher(
        build=build_body_mesh,
        padded_shape=lambda problem, cells, _: body_shape(problem, cells),
        nodes=_nodes_in_body,
        node_work=10,
        tolerances=(1e-6, 1e-5),
        plain_tolerance=1e-6,
        # A body has far fewer cells along an axis, and gets the tolerance of its whole time.
        timing=1e-2,
        error_shares=(0.7, 1.0),
        is_cheap=False,
        film=film_in_body,
    ),
}


def mesher_for(problem: Problem) -> Mesher:
    return _MESHERS[type(domain_of(problem))]


def check_size(problem: Problem, cells: int) -> None:
    if mesher_for(problem).nodes(problem, cells) == math.inf:
        grid = " × ".join(map(str, layout_of(problem, cells).cells))
        raise InputError(
            f"cells is {cells}, which makes a grid of {grid} cells in this body, past the limit of "
            f"{MOST_NODES:,} nodes. Give fewer cells."
        )
