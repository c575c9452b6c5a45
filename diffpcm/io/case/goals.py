"""This module reads the goals of a case file, and its metrics of a history."""

from collections.abc import Callable
from typing import Any

from diffpcm.core.errors import InputError
from diffpcm.core.rules import join
from diffpcm.io.case.section import Section
from diffpcm.io.case.shapes import read_point
from diffpcm.problem.geometry.bodies import Body
from diffpcm.problem.problem import Problem
from diffpcm.solver.goals import (
    CentreTemperature,
    Coldest,
    FirstOf,
    FrontDepth,
    Goal,
    Hottest,
    LiquidFraction,
    OutletTemperature,
    PointTemperature,
)
from diffpcm.solver.metrics import KINDS, HistoryMetric, as_metric

GOALS: dict[str, Callable[..., Goal]] = {
    "liquid_fraction": LiquidFraction,
    "centre_temperature": CentreTemperature,
    "front_depth": FrontDepth,
    "outlet_temperature": OutletTemperature,
    "temperature": PointTemperature,
    "hottest": Hottest,
    "coldest": Coldest,
}
METRIC_KEYS = "metric of position limit face"


def read_goal(root: Section, problem: Problem) -> Goal | None:
    """Read [until]. Several tables, or a hottest with a coldest, stop at the first that is met."""
    keys = " ".join([*GOALS, "position", "of"])
    is_list = isinstance(root.content.get("until"), list)
    sections = root.tables("until", keys) if is_list else [root.table("until", keys)]
    goals = [goal for section in sections for goal in _goals(section, problem)]
    return FirstOf(*goals) if len(goals) > 1 else next(iter(goals), None)


def _goals(section: Section, problem: Problem) -> list[Goal]:
    given, path = [key for key in section.content if key in GOALS], section.path
    if len(given) > 1 and set(given) != {"hottest", "coldest"}:
        raise InputError(
            f"Give {path}.{given[0]} or {path}.{given[1]}, not both. To stop at the first of them, "
            "give each its own [[until]]."
        )
    if "position" in section and given != ["temperature"]:
        raise InputError(f"{path}.position goes with {path}.temperature.")
    if "of" in section and not {"liquid_fraction", "hottest", "coldest"} & set(given):
        raise InputError(f"{path}.of goes with liquid_fraction, hottest or coldest.")
    options: dict[str, Any] = {"of": section.plain("of", str)} if "of" in section else {}
    if given == ["temperature"]:
        options["position"] = _position(section, problem)
    likes = {"hottest": "temperature", "coldest": "temperature"}
    return [GOALS[key](section.fixed(key, likes.get(key, "")), **options) for key in given]


def _position(section: Section, problem: Problem) -> float | tuple[float, ...]:
    if isinstance(problem.shape, Body):
        return read_point(section, "position", problem.shape)
    return section.fixed("position")


def read_metric(section: Section, problem: Problem, beside: str = "") -> str | HistoryMetric:
    """Read the `metric` of a table, with its details. The table may have other keys `beside`."""
    if isinstance(section.raw("metric"), dict):
        section.allow(f"metric {beside}")
        return read_metric(section.table("metric", METRIC_KEYS), problem)
    name = str(section.raw("metric"))
    if name not in KINDS:
        section.allow(f"metric {beside}")
        return name
    fields = KINDS[name].__dataclass_fields__
    section.allow(
        ["metric", *beside.split(), *(key for key in METRIC_KEYS.split() if key in fields)]
    )
    options = {key: section.plain(key, str) for key in ("of", "face") if key in section}
    if "position" in section:
        options["position"] = _position(section, problem)
    if "limit" in section:
        options["limit"] = section.fixed("limit", "temperature")
    elif "limit" in fields:
        return as_metric(name)
    return KINDS[name](**options)


def read_metrics(parent: Section, key: str, problem: Problem) -> list[str | HistoryMetric]:
    """Read one metric or a list of them. Each is a name, or a table with its details."""
    given = parent.raw(key)
    entries = [
        entry if isinstance(entry, dict) else {"metric": entry}
        for entry in (given if isinstance(given, list) else [given])
    ]
    path = join(parent.path, key)
    return [
        read_metric(Section(one, path, parent.findings, METRIC_KEYS), problem) for one in entries
    ]
