"""This module reads the tables of a case file that say what to compute: [simulate], [sweep] and the
others.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from diffpcm.core.errors import InputError, warn
from diffpcm.core.rules import join
from diffpcm.design import AtLeast, AtMost, Filler, Maximize, Minimize, Sobol, Table
from diffpcm.design.choices import is_choice
from diffpcm.design.designs import Designs, Grid
from diffpcm.design.formulas import require_numbers
from diffpcm.design.metrics import resolved
from diffpcm.io.case.case import Case
from diffpcm.io.case.goals import METRIC_KEYS, read_metric, read_metrics
from diffpcm.io.case.material import PROPERTIES, read_material
from diffpcm.io.case.section import Section
from diffpcm.io.case.shapes import read_points, read_solid
from diffpcm.io.logs.formats import open_table
from diffpcm.io.logs.table import Layout
from diffpcm.problem import start
from diffpcm.problem.domains import domain_of
from diffpcm.problem.functions import periods_in
from diffpcm.problem.geometry.bodies import Body, Brick, Can
from diffpcm.problem.material_regions import melting
from diffpcm.problem.materials import library
from diffpcm.problem.materials.material import Material, Phase
from diffpcm.problem.parameters import is_temperature
from diffpcm.solver.goals import CentreTemperature, Goal
from diffpcm.solver.metrics import HistoryMetric, as_metrics
from diffpcm.solver.questions.metrics import Request, request_for
from diffpcm.solver.solve import solve, solve_on_grid
from diffpcm.solver.states.resuming import time_since
from diffpcm.solver.states.state import State

Position = float | tuple[float, ...]
_SIMULATE = "times end positions metrics"
_OF_ANY_SWEEP = "gradients metrics end period"
_LEAF_KEYS = {"from", "to", "count", "values", "unit"}


def simulation_request(
    case: Case,
    end: str | None,
    count: int = 301,
    state: State | None = None,
    duration: float | None = None,
) -> tuple[np.ndarray, dict[str, Position]]:
    """Read the times and named positions: as asked, else the log's and probes', else
    the whole run.

    The times run from that of any `state`. A `duration` stands for that of the whole run.
    """
    section, problem = case._root.table("simulate", _SIMULATE), case.problem
    begin = float(problem.initial_time if state is None else time_since(state))
    if end is not None or "end" in section:
        last = section.fixed("end") if end is None else section.convert(end, "end", "--end")
        if not last > begin:
            clock = "" if state is None else " The clock goes on from that of the state."
            raise InputError(f"The end, {last:g} s, must come after the start, {begin:g} s.{clock}")
        times = np.linspace(begin, last, count)
    elif "times" in section:
        times = section.array("times")
    elif case.log:
        times = case.log.time
    else:
        duration = _duration(case, state) if duration is None else duration
        times = begin + np.linspace(0, duration, count if duration else 1)
    return times, named_positions(case)


def named_positions(case: Case) -> dict[str, Position]:
    """Name the positions: as [simulate] asks, else the probes', else three from the centre to a
    face.
    """
    section, shape = case._root.table("simulate", _SIMULATE), case.problem.shape
    probes = [settings for _, settings in case._probes if "quantity" not in settings]
    if probes and "positions" not in section:
        return {
            probe["name"]: probe["position"]
            if "position" in probe
            else float(domain_of(case.problem).size) - probe["depth"]
            for probe in probes
        }
    if not isinstance(shape, Body):
        usual = np.linspace(case.problem.inner_position, shape.size, 3)
        places = section.array("positions") if "positions" in section else usual
        return {f"{1e3 * place:g} mm": float(place) for place in places}
    if "positions" in section:
        points = read_points(section, "positions", shape)
    else:
        first = np.array(domain_of(case.problem).positions(0.0)[0])
        ways = np.array(shape.geometry.box)[:, 1] - first
        axis = int(np.argmin(ways)) if isinstance(shape, Can | Brick) else 0
        first[axis] = first[axis] if isinstance(shape, Can | Brick) else shape.geometry.box[0][0]
        last = np.where(np.arange(len(first)) == axis, shape.geometry.box[axis][1], first)
        points = list(map(tuple, np.linspace(first, last, 3).tolist()))
        if case._root.findings.equivalent is not None:
            return {f"{1e3 * (point[axis] - first[axis]):g} mm": point for point in points}
    if shape.geometry.coordinates == "polar":
        return {f"{1e3 * point[0]:g} mm at {np.degrees(point[-1]):.3g}°": point for point in points}
    return {" | ".join(f"{1e3 * x:g}" for x in point) + " mm": point for point in points}


def period_of(case: Case, given: str | None = None) -> float | None:
    """Read a period: as given, or else the longest of any series."""
    if given is not None:
        return case._root.convert(given, "period", "--period")
    return max(map(float, periods_in(case.problem).values()), default=None)


def _duration(case: Case, state: State | None) -> float:
    problem, until = case.problem, case.until
    if until is None and (period := period_of(case)) is not None:
        return period
    is_plain = not melting(problem) and until is None
    if is_plain and len(around := np.asarray(start.surrounding_temperatures(problem))):
        until = CentreTemperature(
            0.95 * around[-1] + 0.05 * float(start.initial_temperatures(problem)[0])
        )
    has_goal = melting(problem) or until
    time = np.inf
    if has_goal and state is not None:
        time = float(solve(problem, until=until, start=state).time)
    elif has_goal:
        # A rough end will do, so the grid is not judged.
        time = float(solve_on_grid(problem, None, until).time)
    if not 0 < time < np.inf:
        raise InputError(
            "This case has no natural end. Give one with --end, or as end in [simulate]."
        )
    return 1.5 * time


def _by_path(parent: Section, key: str) -> Section:
    """Read a table keyed by dotted paths, quoted or not."""

    def flatten(content: object, path: str) -> dict[str, object]:
        if not isinstance(content, dict) or (path and _LEAF_KEYS & set(content)):
            return {path: content}
        return {
            k: v
            for name, inner in content.items()
            for k, v in flatten(inner, join(path, name)).items()
        }

    flat = flatten(parent.raw(key), "")
    if "" in flat:
        raise InputError(
            f"{join(parent.path, key)} must be a table of parameters, such as surface.h."
        )
    return Section(flat, join(parent.path, key), parent.findings, flat)


def _arrays(case: Case, parent: Section, key: str) -> dict[str, Any]:
    section = _by_path(parent, key)
    new = "filler.fraction", *case.formulas
    numbers = [path for path in section.content if not is_choice(path) and path not in new]
    if not any(map(is_choice, section.content)):
        require_numbers(case.problem, numbers)
    for path, source in case._root.findings.ties.items():
        if source in section.content and path not in section.content:
            warn(
                f'{path} stays as it is while {source} varies. To follow, write "= {source}".',
                UserWarning,
            )
    return {
        path: _materials(section, path) if is_choice(path) else section.array(path, path)
        for path in section.content
    }


def _materials(section: Section, path: str) -> dict[str, str | Material]:
    """Read a list of names from the library, or of tables like [material], and label them."""
    found: dict[str, str | Material] = {}
    section.raw(path)
    for index, entry in enumerate(section.plain(path, list)):
        if not isinstance(entry, dict):
            found[library.library_name(entry)] = str(entry)
            continue
        holder = Section(
            {"material": entry}, join(section.path, f"{path}.{index}"), section.findings, "material"
        )
        name = library.library_name(entry["name"]) if "name" in entry else "material"
        found[f"{name} {index}"] = read_material(holder)
    return found


def span_request(case: Case, section: Section) -> dict[str, float | None]:
    """Read the end or the period of a history. By default the end is that in [simulate]."""
    given = {key: section.fixed(key) for key in ("end", "period") if key in section}
    simulate = case._root.table("simulate", _SIMULATE)
    if not given and "end" in simulate:
        given["end"] = simulate.fixed("end")
    return {"end": None, "period": None} | given


def simulation_metrics(case: Case) -> tuple[HistoryMetric, ...]:
    section = case._root.table("simulate", _SIMULATE)
    return as_metrics(
        read_metrics(section, "metrics", case.problem) if "metrics" in section else []
    )


def sweep_request(case: Case) -> tuple[Designs, bool | list[str], Goal | Request | None]:
    """Read the designs, the gradients, and the goal or else the metrics."""
    section = case._root.table("sweep", f"grid sobol table count log seed {_OF_ANY_SWEEP}")
    asked: Goal | Request | None = case.until
    if "metrics" in section:
        metrics = read_metrics(section, "metrics", case.problem)
        asked = request_for(metrics, **span_request(case, section))
    elif "end" in section or "period" in section:
        raise InputError("An end or a period in [sweep] goes with its metrics. Name some.")
    kinds = [kind for kind in ("grid", "sobol", "table") if kind in section]
    if len(kinds) != 1:
        raise InputError(
            "The case file needs one of [sweep.grid], [sweep.sobol], or table in [sweep]."
        )
    listed = isinstance(section.content.get("gradients"), list)
    gradients = (
        list(map(str, section.raw("gradients")))
        if listed
        else section.plain("gradients", bool, False)
    )
    if kinds == ["sobol"]:
        section.raw("count")
        options = {
            "log": list(map(str, section.plain("log", list, []))),
            "seed": abs(section.plain("seed", int, 0)),
        }
        bounds = _arrays(case, section, "sobol")
        return Sobol(bounds, section.plain("count", int), **options), gradients, asked
    section.allow([*kinds, *_OF_ANY_SWEEP.split()])
    designs = Grid(_arrays(case, section, "grid")) if kinds == ["grid"] else _table(case, section)
    return designs, gradients, asked


def _table(case: Case, section: Section) -> Table:
    """Read a table of designs. Headings are paths, with any unit in brackets."""
    path = section.file("table")
    table = open_table(path, Layout(least_columns=1))
    if dropped := [note for note in table.notes if note.startswith("Dropped")]:
        raise InputError(f"Not every line of {path} is a design. {dropped[0]}")
    columns = {}
    for column in table.columns:
        name, _, written = column.name.replace("[", "(").partition("(")
        name, unit = name.strip().lower(), written[:-1] or column.unit
        if not column.is_stamp and np.isnan(column.values).all():
            if "." not in name and not hasattr(case.problem, name):
                continue  # Remarks, or what a trailing separator leaves.
            raise InputError(
                f"Column {name!r} of {path} holds no plain number. Put any unit in its heading."
            )
        name = next((known for known in case.formulas if known.lower() == name), name)
        require_numbers(case.problem, [name] * (name not in case.formulas))
        if column.is_stamp or name in columns or (is_temperature(name) and not unit):
            raise InputError(
                f"Column {name!r} of {path} must be there once, with numbers and, "
                "for a temperature, a unit in brackets."
            )
        zero, one = (section.convert(f"{number} {unit}", name) for number in (0, 1))
        columns[name] = zero + (one - zero) * column.values
    return Table(columns)


def optimize_request(case: Case) -> tuple[list[Minimize | Maximize], int, dict[str, Any]]:
    """Read one objective or two, the points of a front, and the arguments of `optimize`."""
    case._root.raw("optimize")
    section = case._root.table(
        "optimize",
        "minimize maximize variables constraints filler reverse h_std starts points end period",
    )
    objectives = [
        (Minimize if key == "minimize" else Maximize)(metric)
        for key in section.content
        if key in ("minimize", "maximize")
        for metric in read_metrics(section, key, case.problem)
    ]
    if len(objectives) not in (1, 2):
        raise InputError(
            "[optimize] needs one metric in minimize or maximize, or two for a Pareto front."
        )
    arguments = {
        "variables": {
            path: given if is_choice(path) else tuple(given)
            for path, given in _arrays(case, section, "variables").items()
        },
        "constraints": list(_constraints(section, case)),
        "formulas": case.formulas,
        **span_request(case, section),
        "model": case.model,
        "until": case.until,
        "h_std": section.fixed("h_std") if "h_std" in section else None,
        "starts": section.plain("starts", int, 6),
    }
    if "filler" in section:
        arguments["filler"] = _filler(section)
    return objectives, section.plain("points", int, 8), arguments | _reverse(section)


def _constraints(section: Section, case: Case) -> Iterator[AtLeast | AtMost]:
    for limit in section.tables("constraints", f"{METRIC_KEYS} min max probability"):
        metric = read_metric(limit, case.problem, "min max probability")
        like = metric if isinstance(metric, str) else metric.kind
        if like not in case.formulas and like != "filler.fraction":
            resolved(metric, case.problem, [])
        chance = limit.fixed("probability") if "probability" in limit else None
        if "min" in limit:
            yield AtLeast(metric, limit.fixed("min", like), chance)
        if "max" in limit or "min" not in limit:
            yield AtMost(metric, limit.fixed("max", like), chance)


def _filler(parent: Section) -> Filler:
    section = parent.table("filler", ["material", "fraction", "efficiency", *PROPERTIES])
    base = None
    if "material" in section:
        base = library.solid_of(library.material(section.raw("material")))
    properties = (
        section.fixed(key) if key in section or not base else getattr(base, key)
        for key in PROPERTIES
    )
    phase = section.build(Phase, *properties)
    shares = {key: section.fixed(key) for key in ("fraction", "efficiency") if key in section}
    return Filler(phase, **shares)


def _reverse(section: Section) -> dict[str, dict[str, float]]:
    if "reverse" not in section:
        return {}
    reverse = _by_path(section, "reverse")
    return {"reverse": {path: reverse.fixed(path, path) for path in reverse.content}}


def fins_request(case: Case) -> dict[str, Any]:
    """Read the arguments of `grow_fins`."""
    case._root.raw("grow_fins")
    keys = "metal volume_share smallest_feature cells iterations objective reverse"
    section = case._root.table("grow_fins", keys)
    arguments = {
        "metal": read_solid(section, "metal"),
        "volume_share": section.fixed("volume_share"),
    }
    if "smallest_feature" in section:
        arguments["smallest_feature"] = section.fixed("smallest_feature")
    counts = {key: section.plain(key, int) for key in ("cells", "iterations") if key in section}
    aim = {"until": case.until, "objective": section.plain("objective", str, "time")}
    return arguments | counts | aim | _reverse(section)
