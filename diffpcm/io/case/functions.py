"""This module reads the numbers in a case file that may vary with time or temperature."""

from typing import Any

import numpy as np

from diffpcm.core.component import Component
from diffpcm.core.errors import InputError
from diffpcm.core.rules import join
from diffpcm.io.case.logs import OWN_FILE_KEYS, read_column
from diffpcm.io.case.material import temperature_table
from diffpcm.io.case.section import Section
from diffpcm.problem.correlations.external import ForcedConvection, FreeConvection
from diffpcm.problem.functions import PowerLaw, Profile, TimeSeries
from diffpcm.problem.parameters import is_temperature


def varying(parent: Section, key: str) -> float | Component:
    """Read a number, or any of the functions that can stand for one."""
    if parent.has_table(key, "column"):
        return from_column(parent, key)
    if parent.has_table(key, "times"):
        section = parent.table(key, "times values period")
        points = section.array("times"), section.array("values")
        return section.build(TimeSeries, *points, **section.numbers("period"))
    if parent.has_table(key, "temperatures"):
        return temperature_table(parent, key)
    if parent.has_table(key, "coefficient", "exponent"):
        section = parent.table(key, "coefficient exponent onset")
        return section.build(
            PowerLaw,
            section.number("coefficient"),
            section.number("exponent"),
            **section.numbers("onset"),
        )
    if parent.has_table(key, "fluid", "geometry"):
        section = parent.table(key, "fluid geometry speed length factor")
        kind = ForcedConvection if "speed" in section else FreeConvection
        names = (str(section.raw(name)).lower() for name in ("fluid", "geometry"))
        return section.build(kind, *names, **section.numbers("speed", "length", "factor"))
    return parent.number(key)


def from_column(parent: Section, key: str) -> TimeSeries | float:
    section = parent.table(key, ["column", "std", "factor", *OWN_FILE_KEYS])
    times, values = read_column(section, section.path)
    if "factor" in section:
        if is_temperature(section.path):
            raise InputError(f"{section.path}.factor is for a flux or an h, not a temperature.")
        values = section.fixed("factor", "factor") * values
    present = np.isfinite(values)
    if not present.any():
        raise InputError(
            f"{section.path} names the column {section.raw('column')!r}, which is dead."
        )
    if "std" in section:
        std = section.convert(
            section.raw("std"), section.path, join(section.path, "std"), difference=True
        )
        parent.findings.uncertain[section.path] = std
    return (
        float(values[present][0])
        if np.ptp(values[present]) == 0
        else TimeSeries(times[present], values[present])
    )


def read_profile(parent: Section, key: str) -> Profile:
    section = parent.table(key, "positions temperatures liquid_fractions")
    fractions = section.array("liquid_fractions") if "liquid_fractions" in section else None
    points = section.array("positions"), section.array("temperatures")
    return section.build(Profile, *points, fractions)


def heat_source(section: Section) -> dict[str, Any]:
    """Read a heat source as a keyword argument, if the table has one."""
    return {"heat_source": varying(section, "heat_source")} if "heat_source" in section else {}
