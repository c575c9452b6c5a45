"""This module lists the public interface. Run it to record that in tests/data/interface.json."""

import dataclasses
import enum
import importlib
import inspect
import json
import re
import tomllib
import warnings
from pathlib import Path
from unittest import mock

import typer

import diffpcm as pcm
from diffpcm.cli.main import app
from diffpcm.io.case import tasks
from diffpcm.io.case.section import Section
from diffpcm.problem.geometry.bodies import Body
from diffpcm.solver.goals import Goal
from diffpcm.solver.metrics import HistoryMetric

DATA = Path(__file__).parent / "data"
RECORD = DATA / "interface.json"
INTERNAL = {"rank", "rules", "usual_path", "solves_bodies", "takes_walls", "covered", "face_names"}
INTERNAL |= {"corners", "has_skin", "has_viscosity", "properties", "covers", "rules_at"}
INTERNAL |= {"passage", "nusselt", "friction", "mixing_length"}
INTERNAL |= {"aim", "check_against", "rules_for", "goal_depth", "counted", "event_in_store"}
INTERNAL |= {"is_shallow", "is_end", "has_place", "aim_of_all", "place", "rules_at_start"}
INTERNAL |= {"watch"}
MODULES = ("", ".analytic", ".design", ".inverse", ".io", ".plots", ".cli.plots", ".cli.report")


def _arguments(function):
    """Each argument as "name", "name=default", "*name" or "*name=default" if keyword-only."""
    if isinstance(function, enum.EnumType):  # Its signature is Python's, and differs by release.
        return []
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # Exceptions have none.
        return []
    return [
        "*" * (p.kind is p.KEYWORD_ONLY)
        + p.name
        + ("" if p.default is p.empty else "=" + re.sub(r"\(.*| at 0x.*", "", repr(p.default)))
        for p in parameters
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) and not p.name.startswith("_")
    ]


def _members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("diffpcm")]
    names = {name for base in own for name in vars(base)} | set(getattr(kind, "__members__", ()))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    names -= {"geometry"} if issubclass(kind, Body) else set()
    names -= {"sign", "kind", "read"} if issubclass(kind, Goal | HistoryMetric) else set()
    return sorted(name for name in names - INTERNAL if not name.startswith("_"))


def python_names():
    """Every exported name, the classes that exported functions return, and their members."""
    found, todo = {}, []
    for suffix in MODULES:
        if importlib.util.find_spec("diffpcm" + suffix):
            module = importlib.import_module("diffpcm" + suffix)
            names = getattr(module, "__all__", ["save_report"])
            todo += [(f"diffpcm{suffix}.{name}", getattr(module, name)) for name in names]
    for name, value in todo:
        found[name] = _arguments(value) if callable(value) else []
        result = getattr(value, "__annotations__", {}).get("return")
        if inspect.isclass(result) and result.__module__.startswith("diffpcm"):
            found |= {f"{name}().{member}": [] for member in _members(result)}
        if inspect.isclass(value):
            for member in _members(value):
                method = getattr(value, member, None)
                found[f"{name}.{member}"] = _arguments(method) if callable(method) else []
    return found


def flags():
    return sorted(
        f"{name} {flag}"
        for name, command in typer.main.get_command(app).commands.items()
        for parameter in command.params
        for flag in parameter.opts + parameter.secondary_opts
    )


def sample_cases():
    """The content of every_key.toml, and of each case in every_table.toml."""
    yield tomllib.loads((DATA / "every_key.toml").read_text(encoding="utf-8"))
    samples = tomllib.loads((DATA / "every_table.toml").read_text(encoding="utf-8"))
    for text in samples["cases"]:
        yield tomllib.loads(samples["base"]) | tomllib.loads(text)


def case_keys():
    """Every key that some table of the sample cases would accept."""
    found, allow = set(), Section.allow
    requests = {
        "simulate": lambda case: tasks.simulation_request(case, None),
        "sweep": tasks.sweep_request,
        "optimize": tasks.optimize_request,
        "grow_fins": tasks.fins_request,
    }

    def record(self, keys):
        keys = keys.split() if isinstance(keys, str) else list(keys)
        found.update(f"{self.path}.{key}".lstrip(".") for key in keys)
        allow(self, keys)

    with mock.patch.object(Section, "allow", record), warnings.catch_warnings(action="ignore"):
        for content in sample_cases():
            with mock.patch("diffpcm.io.case.case._parse", return_value=content):
                case = pcm.io.read_case(DATA / "every_key.toml")
            for table in requests.keys() & content.keys():
                requests[table](case)
    return sorted(found)


def today():
    return {"python": python_names(), "flags": flags(), "case_keys": case_keys()}


def accepts_every_call(new, old):
    """Tell whether old positions and defaults stay, and whatever is new has a default."""
    positional = [argument for argument in old if not argument.startswith("*")]
    now, before = ({argument.lstrip("*") for argument in each} for each in (new, old))
    names = {argument.partition("=")[0] for argument in now}
    return (
        all(n == o or n.startswith(o + "=") for n, o in zip(new, positional, strict=False))
        and all(argument in now or argument in names for argument in before)
        and all("=" in argument for argument in now - before)
    )


def broken(now, released):
    """List each released name, signature, flag or key that `now` no longer serves."""
    lost = [name for kind in released for name in released[kind] if name not in now[kind]]
    return lost + [
        f"{name}: {old} became {now['python'][name]}"
        for name, old in released["python"].items()
        if name not in lost and not accepts_every_call(now["python"][name], old)
    ]


def update(record, now):
    """Put `now` on record. It replaces the older signatures, so it has to serve them all."""
    if breaks := broken(now, json.loads(record.read_text())):
        raise SystemExit("\n".join(["These would break released programs:", *breaks]))
    names = sorted(now["python"].items())
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(own)}" for name, own in names)
    rest = json.dumps({"flags": now["flags"], "case_keys": now["case_keys"]}, indent=0)
    record.write_text(f'{{"python": {{\n{lines}\n}},{rest[1:]}\n')


if __name__ == "__main__":
    update(RECORD, today())
