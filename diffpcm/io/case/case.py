"""This module reads a whole case file, and joins several into one fit."""

import dataclasses
import re
import tomllib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from diffpcm.core.errors import InputError
from diffpcm.core.paths import has_parameter
from diffpcm.files import expanded
from diffpcm.inverse.experiment import QUANTITIES, SETTINGS, Experiment, Measurement, Probe
from diffpcm.inverse.setup.targets import tied_paths
from diffpcm.inverse.setup.unknowns import Guess
from diffpcm.io.case.formulas import FileFormulas
from diffpcm.io.case.goals import read_goal
from diffpcm.io.case.logs import LOG_KEYS, OWN_FILE_KEYS, open_log, read_column
from diffpcm.io.case.problem import read_problem
from diffpcm.io.case.section import Findings, Section
from diffpcm.io.case.shapes import read_point, warn_of_equivalent
from diffpcm.io.logs.log import Log
from diffpcm.io.text import decode, read_bytes
from diffpcm.problem.domains import domain_of
from diffpcm.problem.geometry.bodies import Body
from diffpcm.problem.geometry.regions import FACE_NAMES
from diffpcm.problem.problem import Problem
from diffpcm.problem.surfaces.combined import Faces
from diffpcm.solver.enthalpy import Enthalpy
from diffpcm.solver.goals import (
    Goal,
)
from diffpcm.solver.run.grids import default_grid

_TABLES = (
    "material shape surface inner_surface walls inner_walls container supercooling initial "
    "log probe solver until fit simulate sweep optimize grow_fins melt_convection heat_source "
    "parameters"
)
_PROBE_KEYS = ("column", "name", "quantity", "held_out")
# With several cases, these belong to one run unless `shared = true`.
_OWN_BY_DEFAULT = (
    "initial.",
    "probe.",
    "supercooling.",
    "surface.ambient",
    "inner_surface.ambient",
    "surface.time",
    *(f"{face}.{key}" for face in ("surface", "inner_surface") for key in ("inlet", "mass_flow")),
    "surface.before.ambient",
    "surface.after.ambient",
    *(f"surface.{name}.ambient" for pair in FACE_NAMES for name in pair),
)
# For a brick or a finite cylinder whose file has a grid that was meant for its equivalent shape.
BOX_CELLS = 24


@dataclasses.dataclass(frozen=True)
class Case:
    """A case file, read. `problem` holds the first guess of each of the `unknowns`.

    Attributes:
        model: the grid in [solver], or None for the default.
        files: the case file and every file that it names.
        formulas: with the [parameters] that they use, as `design.optimize` takes them.
    """

    problem: Problem
    unknowns: dict[str, Guess]
    uncertain: dict[str, float]
    model: Enthalpy | None
    until: Goal | None
    log: Log | None
    files: list[Path]
    _root: Section = dataclasses.field(repr=False)
    _probes: list[tuple[Section, dict[str, Any]]] = dataclasses.field(repr=False)
    formulas: dict[str, float | str] = dataclasses.field(default_factory=dict)

    @property
    def units(self) -> dict[str, str]:
        """The SI unit of each of the [parameters]."""
        return self._root.findings.formulas.units

    @property
    def experiment(self) -> Experiment:
        """The problem with its log and probes, for `diffpcm.inverse.fit`."""
        if not self._probes or any("column" not in section for section, _ in self._probes):
            raise InputError(
                "A fit needs a [log] with its file, and at least one [[probe]], each with a column."
            )
        section, window = self._root.table("log", ["window", *LOG_KEYS]), None
        if "window" in section:
            window = tuple(section.array("window"))
            if len(window) != 2 or window[0] >= window[1]:
                raise InputError(
                    "log.window must be a first and a later time, such as [100, 2000]."
                )
        probes: list[Probe | Measurement] = []
        for section, settings in self._probes:
            times, values = read_column(section, settings.get("quantity", "temperature"))
            arguments: dict[str, Any] = settings | {"times": times if "file" in section else None}
            probes.append(
                Measurement(values=values, **arguments)
                if "quantity" in arguments
                else Probe(values, **arguments)
            )
        shared = () if self.log is None else self.log.time
        return Experiment(self.problem, shared, probes, window, self.files[0].stem)


def read_case(path: str | Path) -> Case:
    """Read a case file; docs/case-file.md lists its keys.

    Example:
        >>> list(pcm.io.read_case("inverse/water_sphere/case.toml").unknowns)
        ['surface.h']
    """
    path = expanded(path)
    try:
        text = decode(read_bytes(path, 10_000_000), str(path))[0]
        content = _parse(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = (
            'A value with a unit needs straight quotes, as in size = "20 mm"; write paths with /.'
        )
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None
    findings = Findings(path.parent, [path], content)
    root = Section(content, "", findings, _TABLES)
    if "log" in root and set((section := root.table("log", ["window", *LOG_KEYS])).content) != {
        "window"
    }:
        findings.log = open_log(section)
    problem = read_problem(root)
    keys = " ".join([*_PROBE_KEYS, *SETTINGS, *OWN_FILE_KEYS])
    probes = [_probe(section, problem) for section in root.tables("probe", keys)]
    model = _grid(root, problem) if "solver" in root else None
    until = read_goal(root, problem)
    return Case(
        problem,
        findings.tied(findings.unknowns),
        findings.tied(findings.uncertain),
        model,
        until,
        findings.log,
        findings.files,
        root,
        probes,
        _checked_formulas(findings.formulas, problem),
    )


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # Text pasted from a document has no-break spaces, which TOML takes only within quotes.
        return tomllib.loads(re.sub("[\u00a0\u2007\u2009\u202f]", " ", text))


def _probe(section: Section, problem: Problem) -> tuple[Section, dict[str, Any]]:
    column = str(section.raw("column")) if "column" in section else None
    quantity = section.choice("quantity", ("temperature", *QUANTITIES), "temperature")
    usual = quantity if quantity != "temperature" else column or section.path.rpartition(".")[2]
    name = section.plain("name", str, usual)
    section.path = f"probe.{name}"
    settings: dict[str, Any] = {"name": name, "held_out": section.plain("held_out", bool, False)}
    if "file" in section:
        open_log(section)
    if quantity != "temperature":
        section.allow([*_PROBE_KEYS, *OWN_FILE_KEYS])
        return section, settings | {"quantity": quantity}
    if isinstance(problem.shape, Body):
        settings["position"] = read_point(section, "position", problem.shape)
    settings |= section.numbers(*(key for key in SETTINGS if key not in settings))
    Probe((), **settings)
    return section, settings


def _grid(root: Section, problem: Problem) -> Enthalpy:
    section = root.table("solver", "cells steps max_steps tolerance slices")
    tolerance = section.fixed("tolerance") if "tolerance" in section else None
    # A tolerance looks after the accuracy. Without one, a grid given in part is completed finely.
    usual = default_grid(problem, "case file") if tolerance is None else Enthalpy()
    cells = section.plain("cells", int, usual.cells)
    if root.findings.equivalent and domain_of(problem).axes > 1 and cells > 2 * BOX_CELLS:
        warnings.warn(
            f"solver.cells is {cells}, which suits one dimension. This body gets {BOX_CELLS} along "
            "each axis; for a finer grid, give solver.tolerance.",
            stacklevel=2,
        )
        cells = BOX_CELLS
    steps = section.plain("steps", int, 4 * cells if tolerance is None else usual.steps)
    most, slices = (section.plain(key, int) for key in ("max_steps", "slices"))
    return section.build(Enthalpy, cells, steps, most, tolerance=tolerance, slices=slices)


def _checked_formulas(formulas: FileFormulas, problem: Problem) -> dict[str, float | str]:
    for name in formulas.parameters:
        if name not in formulas.found or has_parameter(problem, name):
            raise InputError(
                f"parameters.{name} must be a new name that some formula uses, as in "
                f'size = "= 2 * {name}".'
            )
    for path in formulas.found:
        if path not in formulas.parameters and not has_parameter(problem, path):
            raise InputError(f"{path} takes no formula, since it is no parameter of the problem.")
    return formulas.found


def combine(cases: Sequence[Case]) -> tuple[list[Experiment], dict[str, Guess], dict[str, float]]:
    """Gather the experiments, unknowns and uncertain inputs for one fit to all the cases."""
    stems = [case.files[0].stem for case in cases]
    plain = len(set(stems)) == len(stems) and not any(set(stem) & set(":,") for stem in stems)
    names = stems if plain else [f"case{index + 1}" for index in range(len(cases))]
    experiments = [
        dataclasses.replace(case.experiment, name=name)
        for case, name in zip(cases, names, strict=True)
    ]

    def merged(field: str) -> dict[str, Any]:
        groups: dict[tuple[str, str], list[tuple[str, Any]]] = {}
        for case, name in zip(cases, names, strict=True):
            for path, value in getattr(case, field).items():
                first = tied_paths(path)[0]
                shared = case._root.findings.sharing.get(
                    first, not path.startswith(_OWN_BY_DEFAULT)
                )
                groups.setdefault((path, "" if shared else name), []).append((name, value))
        return {
            path
            if len(owners) == len(cases)
            else f"{','.join(name for name, _ in owners)}:{path}": owners[0][1]
            for (path, _), owners in groups.items()
        }

    return experiments, merged("unknowns"), merged("uncertain")


def as_equivalent(case: Case, reason: str) -> Case:
    """Restate a brick or a finite cylinder as its equivalent shape, with a warning; others
    unchanged.
    """
    shape = case._root.findings.equivalent
    if (
        shape is None
        or not isinstance(case.problem.shape, Body)
        or isinstance(case.problem.surface, Faces)
    ):
        return case
    warn_of_equivalent(reason)
    problem = dataclasses.replace(case.problem, shape=shape)
    model = _grid(case._root, problem) if "solver" in case._root else None
    return dataclasses.replace(case, problem=problem, model=model)
