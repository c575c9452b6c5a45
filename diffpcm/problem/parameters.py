"""This module finds the quantity that a parameter's dotted path stands for.

With a problem at hand, that is what the field declares. A case file that is being read, or a saved
result, has only the name. That name is then looked up among the fields of all our classes.
"""

import functools
import re
from collections.abc import Iterator

# Together these define every class whose fields can be named.
import diffpcm.problem.geometry.fins
import diffpcm.problem.problem  # noqa: F401
from diffpcm.core.component import Component, children, is_ours, quantities_of
from diffpcm.core.paths import field_path
from diffpcm.core.quantities import (
    EXACT,
    FLUX,
    INHERITED,
    TEMPERATURE,
    H,
    Quantity,
    TypicalError,
    percent,
)
from diffpcm.core.rules import FINITE, NON_NEGATIVE
from diffpcm.problem.result import EXTRAS

PROBE_SETTINGS = {
    "position": Quantity("m", FINITE, TypicalError(5e-4)),
    "depth": Quantity("m", FINITE, TypicalError(5e-4)),
    "offset": Quantity("K", FINITE, TypicalError(0.3), scale=5.0),
    "lag": Quantity("s", NON_NEGATIVE, TypicalError(3.0)),
}
# These are the units of histories, metrics and keys of a case file, which are no fields.
_OTHER_UNITS = {
    "s": ("end", "window", "freezing_time", "melting_time", "time_above", "time_below"),
    "J": ("heat_in", "heat_out"),
    "m": ("front", "front_depth", "smallest_feature"),
    "m³": ("volume",),
    "kg": ("mass",),
    "K/s": ("heating_rate",),
    "J/kg": ("enthalpies", "partial_enthalpies", "energy_per_mass"),
    "J/m³": ("energy_per_volume",),
    "W/m²": ("surface_flux", "inner_flux"),
    "W/m³": ("power_per_volume",),
}
# A name that nothing declares is taken for a temperature if it ends in one of these.
_TEMPERATURE_ENDINGS = ("temperature", "temperatures", "_point", "ambient", "inlet", "outlet")
# A user's field is of the quantity that goes with its unit, or else it is known to 5 %.
_BY_UNIT = {known.unit: known for known in (TEMPERATURE, H, FLUX)}
_UNSTATED_ERROR = percent(5)


def quantity_at(root: object, path: str) -> Quantity:
    """Find the quantity of the number at a path. Where `root` has no such path, go by its name."""
    found, part = None, root
    for name in field_path(path).split("."):
        held = dict(children(part))
        if name not in held:
            return quantity_named(path)
        if isinstance(part, Component):
            found = _declared(part, name, found)
        part = held[name]
    return found or quantity_named(path)


def _declared(part: Component, name: str, holder: Quantity | None) -> Quantity | None:
    """Find the quantity of one field. `holder` is that of the field which holds the `part`."""
    declared = quantities_of(type(part)).get(name)
    if declared is INHERITED:
        return holder
    if declared is not None or is_ours(type(part)):
        return declared
    named = quantity_named(name)
    unit = getattr(part, "units", {}).get(name, named.unit)
    if unit == named.unit and named.typical_error != EXACT:
        return named
    return _BY_UNIT.get(unit, Quantity(unit, FINITE, _UNSTATED_ERROR))


def quantity_named(path: str) -> Quantity:
    """Find a quantity by the last name in a path, which may start with `EXPERIMENT:`."""
    # A metric's name may end in its details, in brackets.
    known, path = _quantities_by_name(), re.sub(r"\(.*\)$", "", path)
    for name in reversed(field_path(path.rpartition(":")[2]).split(".")):
        if name.isdigit() or known.get(name) is INHERITED:
            continue
        if name in known:
            return known[name]
        if name.endswith(_TEMPERATURE_ENDINGS):
            return TEMPERATURE
        break
    return Quantity("", FINITE, EXACT)


def unit_of(path: str) -> str:
    """Give the SI unit that goes with a name. It is empty for a pure number."""
    return quantity_named(path).unit


def known_units() -> list[str]:
    """List the SI units that any name has, the commonest first."""
    return list(
        dict.fromkeys(["m", "K", "s", *(one.unit for one in _quantities_by_name().values())])
    )


def is_temperature(path: str) -> bool:
    """Tell whether a name is that of an absolute temperature."""
    return quantity_named(path).is_temperature


@functools.cache
def _quantities_by_name() -> dict[str, Quantity]:
    found = {
        name: Quantity(unit, FINITE, EXACT)
        for unit, names in _OTHER_UNITS.items()
        for name in names
    }
    found |= {name: Quantity(extra["unit"], FINITE, EXACT) for name, extra in EXTRAS.items()}
    for kind in sorted(problem_classes(), key=lambda kind: kind.__name__):
        found = quantities_of(kind) | found
    return found | PROBE_SETTINGS


def problem_classes(base: type[Component] = Component) -> Iterator[type[Component]]:
    """List our classes that describe a problem."""
    for kind in base.__subclasses__():
        if kind.__module__.startswith("diffpcm.problem.") and not kind.__name__.startswith("_"):
            yield kind
            yield from problem_classes(kind)
