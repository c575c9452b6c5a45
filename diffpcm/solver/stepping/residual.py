"""This module states the heat balance of one implicit step, and its exact Jacobian.

It is the enthalpy method on a fixed grid (Voller, 1985), with the Kirchhoff transform.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from diffpcm.solver.curves.curve import Local
from diffpcm.solver.curves.material_model import Memory
from diffpcm.solver.linear.stencil import Stencil
from diffpcm.solver.nodes import Cells, Mask, PerProblem
from diffpcm.solver.system.grid import OnFace, Side
from diffpcm.solver.system.laws import Face
from diffpcm.solver.system.system import System
from diffpcm.solver.system.terms import Coupling, Implicit, TermState, in_states


class Coupled(NamedTuple):
    """These are the faces of a step once the `states` of its terms have been solved for."""

    faces: tuple[Face, ...]
    states: tuple[TermState, ...]
    is_solved: Mask | bool


class Balance(NamedTuple):
    """The balance reads: mass (enthalpy − past) × rate + net heat flow out of the node = 0.

    With the step's length on this side, a derivative by it need not revisit the flows. Solids that
    share a node with the material add embedded (temperature − past_temperature) × rate.
    """

    system: System
    past: Cells
    rate: PerProblem
    faces: tuple[Face, ...]
    memory: Memory
    past_temperature: Cells | None
    couplings: tuple[Coupling, ...] = ()
    past_states: tuple[TermState, ...] = ()

    def coupled(self, temperature: Cells) -> "Coupled":
        """Solve for the state of each term, beside nodes at these temperatures."""
        states = []
        is_solved: Mask | bool = True
        for coupling, face, surface, step in self._terms_at(temperature):
            state, succeeded = coupling.solve(face, surface, step)
            states.append(state)
            is_solved &= succeeded
        return Coupled(in_states(self.faces, self.couplings, states), tuple(states), is_solved)

    def with_terms(self, change: Cells, local: Local, solve: Callable[[Cells], Cells]) -> Cells:
        """Correct a solution of the Jacobian, which holds the terms' states, for their response.

        `solve` is that of the Jacobian. Each term takes one more solve (Sherman and Morrison).
        """
        grid, slope = self.system.grid, local.temperature_slope
        corrections: list[tuple[Side, Cells, Callable[[OnFace, OnFace], TermState]]] = []

        def corrected(change: Cells) -> Cells:
            for side, by_state, state_change in corrections:
                warming = (grid.on_side(side, slope * part) for part in (by_state, change))
                change = change + by_state * state_change(*warming)
            return change

        for coupling, face, surface, step in self._terms_at(local.temperature):
            heating, state_change = coupling.response(face, surface, step)
            by_state = corrected(solve(grid.from_side(face.side, heating)))
            corrections.append((face.side, by_state, state_change))
        return corrected(change)

    def _terms_at(self, temperature: Cells) -> Iterator[tuple[Coupling, Face, OnFace, Implicit]]:
        for coupling, past in zip(self.couplings, self.past_states, strict=True):
            face = self.faces[coupling.face]
            surface = self.system.grid.on_side(face.side, temperature)
            yield coupling, face, surface, Implicit(self.rate, past)

    def local(self, enthalpy: Cells) -> Local:
        return self.system.local(enthalpy, self.memory)

    def gain(self, enthalpy: Cells, temperature: Cells) -> Cells:
        """Find the heat that each node has taken up."""
        gain = self.system.mass * (enthalpy - self.past)
        if self.system.embedded is None or self.past_temperature is None:
            return gain
        return gain + self.system.embedded * (temperature - self.past_temperature)


def linearise(balance: Balance, enthalpy: Cells, local: Local) -> tuple[Cells, Stencil]:
    """Find the residual and its Jacobian, which takes the states of the terms to be held."""
    system, grid, warming = balance.system, balance.system.grid, local.temperature_slope
    # The zero keeps XLA from lifting the product out of Newton's loop, into a slow pass of its own.
    embedded = 0 if system.embedded is None else system.embedded
    column_sum = (system.mass + embedded * warming) * balance.rate
    residual = balance.rate * balance.gain(enthalpy, local.temperature)
    for face in balance.coupled(local.temperature).faces:
        loss, slope = face.loss_and_slope(grid.on_side(face.side, local.temperature))
        residual += grid.from_side(face.side, loss)
        column_sum += grid.from_side(face.side, slope * grid.on_side(face.side, warming))
    conducted, jacobian = system.conduction(local, column_sum)
    return residual + conducted, jacobian
