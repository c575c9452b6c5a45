"""This module lays the parts of a problem on its mesh, and finds where unlike starts meet."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from diffpcm.core.extremes import max_of
from diffpcm.core.tracing import Numeric
from diffpcm.problem.domains import domain_of
from diffpcm.problem.parts import has_unlike_starts, part_names, side_of, starts_at
from diffpcm.problem.problem import Problem, images_of, resumption_of, stream_of
from diffpcm.solver.meshes.contacts import Meetings, effusivities, meetings_of
from diffpcm.solver.meshes.discretise import Discretisation
from diffpcm.solver.meshes.mesh import PartCells
from diffpcm.solver.nodes import positive, safe_ratio
from diffpcm.solver.system.parts import ABSENT, Contact, Parts, PartTemperatures
from diffpcm.solver.system.thermometers import AtPosition, InPart

# A state is near its start while no part's mean has moved by this share of the jump at its face.
YOUNG = 0.25
LONG_AGO = 1e30


class PartsOnMesh:
    """These are the parts of one discrete problem. Nothing is computed until it is asked for."""

    def __init__(self, problem: Problem, discrete: Discretisation) -> None:
        self.problem, self.discrete, self.names = problem, discrete, part_names(problem)

    def index(self, name: str) -> int:
        """Find a part, or the mirror image that is solved in its place."""
        return self.names.index(images_of(self.problem).get(name, name))

    @property
    def solved(self) -> Int[Array, " parts"]:
        """This is the `index` of every part."""
        return jnp.array(list(map(self.index, self.names)))

    @functools.cached_property
    def _cells(self) -> PartCells:
        return self.discrete.mesh.part_cells(self.problem)

    @property
    def volumes(self) -> Float[Array, " parts"]:
        """These are the volumes that are solved, per unit of the mesh's reference area."""
        return self._cells.on_nodes.sum(axis=1)

    def _of(self, volumes: Float[Array, "parts nodes"]) -> Parts:
        pad, to_faces = self.discrete.padding.pad, self._cells.to_faces
        weights = safe_ratio(volumes, volumes.sum(axis=1, keepdims=True))
        return Parts(jax.vmap(pad)(weights).T, to_faces and (pad(to_faces[0]), pad(to_faces[1])))

    def each(self, count: int) -> Parts:
        """Give the nodes of every part, and then of the first again up to this `count`."""
        order = [*map(self.index, self.names), *[0] * (count - len(self.names))]
        return self._of(self._cells.on_nodes[np.array(order)])

    def labels(self) -> Int[Array, " nodes"]:
        """Find each node's part. On a face, an insert comes first, then the material."""
        inside = self._cells.on_nodes > 0
        is_wall = np.array(["walls." in name for name in self.names])
        rank = 1 + np.where(is_wall, -1, 1) * np.arange(len(self.names)) / len(self.names)
        return jnp.argmax(inside * rank.astype(np.float32)[:, None], axis=0).astype(jnp.int32)

    def extreme(self, name: str | None, sign: int) -> InPart:
        """Make the thermometer of the hottest point of a part or of the whole, or the coldest."""
        on_nodes, contact = self._cells.on_nodes, None
        if has_unlike_starts(self.problem):
            contacts = self._contacts(self._starts.hottest if sign > 0 else self._starts.coldest)
            leading = jnp.argmax(jnp.where(self.volumes > 0, sign * contacts.start, -jnp.inf))
            index = leading if name is None else self.index(name)
            contact = Contact(*(column[index] for column in contacts))
        volumes = on_nodes.sum(axis=0) if name is None else on_nodes[self.index(name)]
        one = jnp.ones_like(self.discrete.origin)
        return InPart(sign * one, contact, self._of(volumes[None]))

    def at_position(self, position: Array, watched: Numeric | None = None) -> AtPosition:
        """Make the thermometer of a point, which watches for heat. `watched` is for `side_of`."""
        problem, discrete, one = self.problem, self.discrete, jnp.ones_like(self.discrete.origin)
        if not has_unlike_starts(problem):
            return AtPosition(one, None, discrete.points(problem, position[None]))
        side = side_of(problem, position, watched)
        point = discrete.points(problem, side.position[None])
        contacts = self._contacts(starts_at(problem, position) - discrete.origin)
        contact = Contact(*(column[self.solved[side.part]] for column in contacts))
        # Away from the face, a point reads its own start, and needs no correction.
        seen = point.temperature(discrete.system, discrete.first)[0] - contact.start
        is_off = (jnp.abs(seen) > 1e-3 * (contact.above - contact.below)) & (contact.age <= 0)
        duration = jnp.where((side.around.max() > side.part) | is_off, contact.duration, 0)
        return AtPosition(one, contact._replace(duration=duration), point)

    def corrected(self, read: PartTemperatures, elapsed: Array) -> PartTemperatures:
        """Correct the histories of `each` part, as [time, part], for the first moments."""
        if not has_unlike_starts(self.problem):
            return read
        order, time = np.array(list(map(self.index, self.names))), elapsed[:, None]
        hottest, coldest, mean = (
            Contact(*(column[order] for column in self._contacts(own))) for own in self._starts
        )
        return PartTemperatures(
            hottest.corrected(read.hottest, time),
            coldest.corrected(read.coldest, time),
            jnp.where(time + mean.age > 0, read.mean, mean.start),
        )

    @functools.cached_property
    def _cell_starts(self) -> Float[Array, " parts *cells"]:
        starts = starts_at(self.problem, self._cells.position) - self.discrete.origin
        return jnp.broadcast_to(starts, self._cells.shares.shape)

    @functools.cached_property
    def _starts(self) -> PartTemperatures:
        count = len(self.names)
        starts, shares = (a.reshape(count, -1).T for a in (self._cell_starts, self._cells.shares))
        # A profile is one of a line, whose cells are its nodes.
        weights = self._cells.on_nodes.T if domain_of(self.problem).axes == 1 else shares
        read = Parts(safe_ratio(weights, weights.sum(axis=0)), None)
        hottest, coldest = (
            way * max_of(jnp.where(read.weights > 0, way * starts, ABSENT)) for way in (1, -1)
        )
        return PartTemperatures(hottest, coldest, jnp.sum(read.weights * starts, axis=0))

    def _contacts(self, own: Float[Array, " parts"]) -> Contact:
        """Describe the contacts of every part, for readings that start at its `own` temperature."""
        duration, start = self._meetings
        apart = jnp.where(duration > 0, start - own[:, None], 0).T
        below, above = (way * positive(max_of(way * apart)) for way in (-1, 1))
        return Contact(own, below, above, duration.max(axis=1), jnp.full_like(own, self._age))

    @functools.cached_property
    def _age(self) -> Numeric:
        """Find how long ago the parts met. A steady state has their clock, but not their starts."""
        if (resumption := resumption_of(self.problem)) is None:
            return 0.0
        if stream_of(self.problem):
            return LONG_AGO
        (duration, start), own = self._meetings, self._starts.mean
        jump = jnp.where(duration > 0, jnp.abs(start - own[:, None]), 0).max(axis=1)
        moved = jnp.abs(self.each(0).read(self.discrete.first.temperature).mean - own)
        is_young = jnp.all((jump == 0) | (moved < YOUNG * jump))
        return lax.stop_gradient(jnp.where(is_young, resumption.age, LONG_AGO))

    @functools.cached_property
    def _meetings(self) -> Meetings:
        return meetings_of(self.problem, self._cells, self._cell_starts)

    def passes_at_once(
        self, index: Array | int, start: Array, target: Array, among: Array | None
    ) -> Array:
        """Tell whether contact with another part surely takes a part's face to a target at once.

        Both bodies are still semi-infinite then, so the face passes the target if the other would
        give more heat there than this one would take. `among` narrows the others, by index.
        """
        duration, starts = (matrix[index] for matrix in self._meetings)
        origin, way = self.discrete.origin, jnp.sign(target - start)
        least, most = effusivities(self.problem, origin + start, origin + target)
        meets = duration > 0
        if among is not None:
            meets &= (jnp.arange(len(meets))[:, None] == among).any(axis=1)
        gives = jnp.where(meets, least * way * (starts - target), 0).max()
        return gives > most[index] * jnp.abs(target - start)
