"""A section is one table of a case file, read key by key."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np

from diffpcm.core.errors import InputError
from diffpcm.core.paths import suggestion
from diffpcm.core.rules import join
from diffpcm.core.tracing import Tree
from diffpcm.files import expanded
from diffpcm.inverse.setup.unknowns import FreeCurve, Guess, Unknown
from diffpcm.io.case.formulas import FileFormulas, entry_at, is_formula
from diffpcm.io.case.quantities import to_si
from diffpcm.io.logs.cells import known_unit
from diffpcm.io.logs.log import Log
from diffpcm.problem.geometry.shape import Shape
from diffpcm.problem.parameters import is_temperature, unit_of

MOST_VALUES = 10_000_000
_DEGREES: dict[str, Literal["K", "°C", "°F"]] = {"K": "K", "degC": "°C", "degF": "°F"}


@dataclasses.dataclass
class Findings:
    """This is what reading a case turns up besides the problem.

    `sharing` holds what the user stated.

    `equivalent` stands for a brick or a finite cylinder wherever only one dimension will do.
    `content` is the whole file. `ties` leads from a path to the one whose number it shares.
    """

    folder: Path
    files: list[Path]
    content: dict[str, Any] = dataclasses.field(default_factory=dict)
    ties: dict[str, str] = dataclasses.field(default_factory=dict)
    unknowns: dict[str, Guess] = dataclasses.field(default_factory=dict)
    uncertain: dict[str, float] = dataclasses.field(default_factory=dict)
    sharing: dict[str, bool] = dataclasses.field(default_factory=dict)
    log: Log | None = None
    logs: dict[str, Log] = dataclasses.field(default_factory=dict)
    temperature_unit: Literal["K", "°C", "°F"] | None = None
    equivalent: Shape | None = None

    @functools.cached_property
    def formulas(self) -> FileFormulas:
        return FileFormulas(self.content)

    def tied(self, by_path: dict[str, Tree]) -> dict[str, Tree]:
        """Join the paths that share a number into one name."""
        groups: dict[str, list[str]] = {}
        for path in by_path:
            groups.setdefault(self.ties.get(path, path), []).append(path)
        return {" = ".join(paths): by_path[paths[0]] for paths in groups.values()}


class Section:
    def __init__(
        self, content: object, path: str, findings: Findings, keys: Iterable[str] | str
    ) -> None:
        if not isinstance(content, dict):
            raise InputError(f"{path} is {content!r}, but must be a table of keys.")
        self.content, self.path, self.findings = content, path, findings
        self.allow(keys)

    def allow(self, keys: Iterable[str] | str) -> None:
        known = keys.split() if isinstance(keys, str) else list(keys)
        for key in self.content:
            if key not in known:
                raise InputError(f"Unknown key {join(self.path, key)!r}. {suggestion(key, known)}")

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def raw(self, key: str) -> Any:
        if key not in self.content:
            raise InputError(f"{join(self.path, key)} is missing from the case file.")
        return self.content[key]

    def table(self, key: str, keys: Iterable[str] | str) -> "Section":
        return Section(self.content.get(key, {}), join(self.path, key), self.findings, keys)

    def tables(self, key: str, keys: str) -> list["Section"]:
        items = self.content.get(key, [])
        items = items if isinstance(items, list) else [items]
        return [
            Section(item, join(self.path, f"{key}.{i}"), self.findings, keys)
            for i, item in enumerate(items)
        ]

    def has_table(self, key: str, *with_keys: str) -> bool:
        value = self.content.get(key)
        return isinstance(value, dict) and any(inner in value for inner in with_keys)

    def plain(self, key: str, kind: type, default: Any = None) -> Any:
        """Read a text, a whole number, or true or false."""
        value = self.content.get(key, default)
        if value is not None and type(value) is not kind:
            need = {
                str: "text in quotes",
                int: "a whole number",
                bool: "true or false",
                list: "a list",
                dict: "a table",
            }[kind]
            raise InputError(f"{join(self.path, key)} is {value!r}, but must be {need}.")
        return value

    def choice(self, key: str, choices: Iterable[str], default: str | None = None) -> str:
        value = (
            str(self.raw(key) if default is None else self.content.get(key, default))
            .strip()
            .lower()
        )
        if value not in choices:
            raise InputError(f"{join(self.path, key)} is {value!r}. {suggestion(value, choices)}")
        return value

    def file(self, key: str) -> Path:
        self.raw(key)
        path = self.findings.folder / expanded(self.plain(key, str).replace("\\", "/"))
        self.findings.files.append(path)
        return path

    def convert(self, value: object, like: str, key: str = "", difference: bool = False) -> float:
        """Convert a quantity of the kind of the parameter at the path `like`."""
        if (unit := self.findings.formulas.units.get(like)) is not None:
            return to_si(value, key or like, unit, absolute=unit == "K")
        log = self.findings.log
        clock = re.fullmatch(r"(\d\d?):(\d\d):(\d\d(?:\.\d+)?)", str(value).strip())
        if clock and unit_of(like) == "s":
            if log is None or log.time_of_day is None:
                raise InputError(
                    f"{key or like} is a time of day, but there is no log with clock times."
                )
            since = 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]) - log.time_of_day
            return (since + 3600) % 86400 - 3600
        if is_temperature(like) and not difference and self.findings.temperature_unit is None:
            written = known_unit(str(value).lstrip(" +-−.0123456789e"))
            self.findings.temperature_unit = _DEGREES.get(str(written))
        return to_si(
            value, key or like, unit_of(like), absolute=is_temperature(like) and not difference
        )

    def fixed(self, key: str, like: str = "") -> float:
        path = join(self.path, key)
        return self.convert(self.raw(key), like or path, path)

    def number(self, key: str) -> float:
        """Read a quantity, which may also be a formula, `{ fit }` or `{ value, std }`."""
        value, path = self.raw(key), join(self.path, key)
        if self.has_table(key, "same_as"):
            value = self._original(key)
        if is_formula(value):
            return self.findings.formulas.read(path, value)
        if isinstance(value, str) and (
            found := re.fullmatch(r"(.+?)(?:±|\+/-) *([\d.]+(?:[eE][+-]?\d+)?)(.*)", value)
        ):
            own_unit = found[3] if re.fullmatch(r"[\s\d.eE+-]+", found[1]) else ""
            value = {"value": found[1] + own_unit, "std": found[2] + found[3]}
        if not isinstance(value, dict):
            return self.convert(value, path)
        is_fitted = "value" not in value and "std" not in value
        spec = Section(
            value,
            path,
            self.findings,
            "fit min max shared curve knots" if is_fitted else "value std shared",
        )
        if "shared" in spec:
            self.findings.sharing[path] = spec.plain("shared", bool)
        return self._fitted(spec) if is_fitted else self._uncertain(spec)

    def _uncertain(self, spec: "Section") -> float:
        """Note the standard deviation of `{ value, std }`, and give the value."""
        path = spec.path
        centre, std = spec.fixed("value", path), spec.raw("std")
        if isinstance(std, str) and std.strip().endswith("%") and not is_temperature(path):
            deviation = abs(centre) * to_si(std.strip(" %"), f"{path}.std", "") / 100
        else:
            deviation = self.convert(std, path, f"{path}.std", difference=True)
        self.findings.uncertain[path] = deviation
        return centre

    def _fitted(self, spec: "Section") -> float:
        """Note the unknown of `{ fit }`, and give its first guess."""
        path = spec.path
        guess = spec.fixed("fit", path)
        if "curve" in spec:
            spec.allow("fit shared curve knots")
            of: Any = spec.choice("curve", ("time", "temperature"))
            knots = spec.content.get("knots", 50)
            self.findings.unknowns[path] = FreeCurve(
                guess, of, knots if isinstance(knots, int) else spec.array("knots", of)
            )
        else:
            spec.allow("fit min max shared")
            lower, upper = (
                spec.fixed(end, path) if end in spec else side * math.inf
                for end, side in (("min", -1), ("max", 1))
            )
            self.findings.unknowns[path] = Unknown(guess, lower, upper)
        return guess

    def _original(self, key: str) -> Any:
        """Find what stands at the path that `key` is the same as."""
        path, source = join(self.path, key), self.table(key, "same_as").plain("same_as", str)
        if (value := entry_at(self.findings.content, source)) is None:
            raise InputError(f"{path} is the same as {source}, which the file lacks.")
        if isinstance(value, dict) and not {"fit", "value"} & set(value):
            raise InputError(f"{path} is the same as {source}, which must hold a number itself.")
        self.findings.ties[path] = source
        return value

    def numbers(self, *keys: str) -> dict[str, float]:
        """Read those of `keys` that are given."""
        return {key: self.number(key) for key in keys if key in self}

    def array(self, key: str, like: str = "") -> np.ndarray:
        """Read a list, `{ values = [...], unit = "..." }`, or `{ from, to, count }`
        with `spacing`.
        """
        value, path = self.raw(key), join(self.path, key)
        like = like or path
        if isinstance(value, dict):
            if "values" in value or "unit" in value:
                spec = Section(value, path, self.findings, "values unit")
                spec.raw("values")
                value = [
                    f"{item} {spec.plain('unit', str, '')}" for item in spec.plain("values", list)
                ]
            else:
                spec = Section(value, path, self.findings, "from to count spacing")
                spec.raw("count")
                ends, count = (
                    (spec.fixed("from", like), spec.fixed("to", like)),
                    spec.plain("count", int),
                )
                is_log = spec.choice("spacing", ("linear", "log"), "linear") == "log"
                if not 1 <= count <= MOST_VALUES or (is_log and min(ends) <= 0):
                    raise InputError(
                        f"{path} needs a count from 1 to {MOST_VALUES:,}, "
                        "and ends above 0 for log spacing."
                    )
                return np.geomspace(*ends, count) if is_log else np.linspace(*ends, count)
        return np.array(
            [
                self.convert(item, like, path)
                for item in (value if isinstance(value, list) else [value])
            ]
        )

    def build(self, kind: Callable[..., Tree], *arguments: object, **options: object) -> Tree:
        """Make a component, with this table's path in any error about one of its fields."""
        try:
            return kind(*arguments, **options)
        except InputError as error:
            prefix = getattr(kind, "usual_path", "") or getattr(kind, "__name__", "")
            message = str(error)
            if message.startswith(prefix + "."):
                message = join(self.path, message.removeprefix(prefix + "."))
            raise InputError(
                message if self.path in message else f"In {self.path}: {message}"
            ) from None
