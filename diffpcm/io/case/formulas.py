"""This module reads the formulas of a case file, such as "= wax + 150 mm", and their names."""

import contextlib
import re
from typing import Any

from diffpcm.core import arithmetic
from diffpcm.core.errors import InputError
from diffpcm.core.paths import suggestion
from diffpcm.io.case.quantities import to_si
from diffpcm.io.logs.cells import known_unit
from diffpcm.problem.parameters import is_temperature, known_units, unit_of

_WITH_UNIT = re.compile(rf"((?>{arithmetic.NUMBER})) *([^\W\d_]+|°[CF]?|%)(\s*(?:\^|\*\*))?")


def is_formula(value: object) -> bool:
    return isinstance(value, str) and value.lstrip().startswith("=")


def entry_at(content: object, path: str) -> Any:
    """Find what the file has at a dotted path, or None."""
    try:
        for name in path.split("."):
            content = content[int(name) if isinstance(content, list) else name]  # type: ignore[index]
    except (KeyError, IndexError, TypeError, ValueError):
        return None
    return content


def _of_any_kind(value: object, key: str) -> tuple[float, str]:
    """Convert a quantity to SI units, and give its unit."""
    if isinstance(value, str) and re.search(r"[^\d\s.eE+/-]", value):
        for unit in known_units():
            with contextlib.suppress(InputError):
                return to_si(value, key, unit, absolute=unit == "K"), unit
    return to_si(value, key, ""), ""


class FileFormulas:
    """These are the formulas that have been read so far, and the [parameters] that they use.

    Attributes:
        found: numbers and formulas in SI units, by name or path.
        units: those of the parameters.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        self._content, self._pending = content, list[str]()
        self.found: dict[str, float | str] = {}
        self.units: dict[str, str] = {}
        self.parameters = content.get("parameters", {})
        if not isinstance(self.parameters, dict):
            raise InputError(
                'parameters must be a table, such as wax = "20 mm" under [parameters].'
            )

    def read(self, path: str, text: str) -> float:
        """Note the formula of a path, and give its value."""
        if path in self._pending:
            raise InputError(
                f"The formulas go round in a circle: {' → '.join([*self._pending, path])}."
            )

        def in_si(found: re.Match[str]) -> str:
            if found[3] or known_unit(found[2]) in ("degC", "degF"):
                raise InputError(
                    f"The formula of {path} has {found[0]!r}. Name it in [parameters], or give a "
                    "difference of temperatures in K."
                )
            return repr(
                _of_any_kind(f"{found[1]} {found[2]}", f"A number in the formula of {path}")[0]
            )

        self.found[path] = formula = _WITH_UNIT.sub(in_si, text.strip()[1:].strip())
        self._pending.append(path)
        value = float(arithmetic.evaluate(formula, self._value))
        self._pending.pop()
        return value

    def _value(self, name: str) -> float:
        is_named = name in self.parameters
        value = self.parameters[name] if is_named else entry_at(self._content, name)
        if is_formula(value):
            return self.read(name, value)
        if value is None:
            hint = (
                suggestion(name, self.parameters) if self.parameters else "Name it in [parameters]."
            )
            raise InputError(
                f"The formula of {self._pending[-1]} has {name!r}, which the file lacks. {hint}"
            )
        if isinstance(value, dict | list) or re.search(r"±|\+/-", str(value)):
            raise InputError(
                f"The formula of {self._pending[-1]} has {name}, which must be one plain number. "
                "A formula does not follow a fit or an uncertainty."
            )
        if not is_named:
            return to_si(value, name, unit_of(name), absolute=is_temperature(name))
        number, self.units[name] = _of_any_kind(value, f"parameters.{name}")
        self.found[name] = number
        return number
