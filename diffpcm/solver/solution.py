"""These classes are what `simulate` returns."""

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from diffpcm.core.errors import InputError
from diffpcm.solver.fields import Fields
from diffpcm.solver.states.state import State

Series = Float[Array, " times"]
Along = Float[Array, "times places"]


class StoreHistory(eqx.Module):
    """A whole store at the times asked for. Energies count from the start, in J.

    stored_energy + heat_delivered + heat_lost equals the heat of any sources, to rounding.

    Attributes:
        positions: m; even places along the store, from where a positive flow enters.
        fluid_temperature, liquid_fraction: at those places, as [time, place].
        temperature: K within a capsule, as [time, place, position asked for].
        inlet: K.
        power: W that the fluid gains between the inlet and the outlet; negative while it heats the
            store. `heat_delivered` is its sum over time.
        stored_energy: the gain of the material, its walls and the fluid in the store.
        heat_lost: through the tank, and through any face that the fluid does not touch.
        pressure_drop: Pa, by friction; None if the fluid has no viscosity.
    """

    positions: Float[Array, " places"]
    fluid_temperature: Along
    liquid_fraction: Along
    temperature: Float[Array, "times places positions"]
    inlet: Series
    power: Series
    stored_energy: Series
    heat_delivered: Series
    heat_lost: Series
    pressure_drop: Series | None


class Solution(eqx.Module):
    """Histories at the times asked for; all NaN unless `status` is `Status.OK`.

    One from `step` is of a single time, and has no axis for the times. Its heats count from the
    start of that step.

    Attributes:
        temperature: K, as [time, position].
        front: m; the position that would separate the phases if the front were sharp. Of two
            fronts, the one that comes from `surface`. In a body, where an even shell of the new
            phase would end, on the first axis that has a face that exchanges heat.
        liquid_fraction: of the mass that can melt.
        liquid_fractions: with several materials, that of each, by the names of `LiquidFraction`.
        surface_flux, inner_flux: W/m² leaving through each face, per unit of its own area. In a
            body, `surface_flux` is the mean over all the faces that exchange heat.
        stored_heat: the gain in enthalpy since the start, walls included, in J per m² of the
            outermost face, or of a body's `area`. It is negative on cooling.
        heat_lost: the flux through all faces summed over time, in the same unit. It equals
            heat_generated − stored_heat to rounding.
        heat_generated: by all heat sources so far, in the same unit; None without any.
        steps: how many steps the solver took.
        temperature_error: on request, a bound on the discretisation error, in K.
        resolved: False if the grid is too coarse for its tolerance, by default 1 % of the range of
            the temperatures, and of the largest change of the other histories.
        area: m², of a body's faces that exchange heat. Times `stored_heat`, it gives joules.
        face_flux: W/m² leaving through each of those faces, by name.
        fields: on request, the state at every node.
        outlet: K, of a store's fluid at whichever end it leaves; without flow, at the far end.
        store: the other histories of a store. Those above are then means over its capsules, and
            `area` is that of them all.
        times: s, as they were asked for.
        face_heat: the part of `heat_lost` that has left through each face, by name. A `Shape` has
            an "inner" and an "outer" face.
        state: the `State` at the latest of the times, from which a later call can go on.
        hottest, coldest, mean_temperature: K, of each part by its path: "material", "walls.0",
            "shape.inserts.0" and so on. The mean is by volume. `resolved` does not judge these.
    """

    temperature: Float[Array, "times positions"]
    front: Series
    liquid_fraction: Series
    surface_flux: Series
    inner_flux: Series
    stored_heat: Series
    heat_lost: Series
    status: Int[Array, ""]
    in_range: Bool[Array, ""]
    steps: Int[Array, ""]
    temperature_error: Float[Array, "times positions"] | None = None
    resolved: Bool[Array, ""] | None = None
    area: Float[Array, ""] | None = None
    face_flux: dict[str, Series] | None = None
    fields: Fields | None = None
    heat_generated: Series | None = None
    liquid_fractions: dict[str, Series] | None = None
    outlet: Series | None = None
    store: StoreHistory | None = None
    times: Series | None = None
    face_heat: dict[str, Series] | None = None
    state: State | None = None
    hottest: dict[str, Series] | None = None
    coldest: dict[str, Series] | None = None
    mean_temperature: dict[str, Series] | None = None


def fields_of(solution: Solution) -> Fields:
    if solution.fields is None:
        raise InputError("This solution has no fields. Call simulate with fields=True.")
    return solution.fields
