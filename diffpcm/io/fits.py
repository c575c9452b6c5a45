"""This module saves fits, and loads them."""

from pathlib import Path
from typing import Any

import numpy as np

from diffpcm.files import write_text
from diffpcm.inverse.result import Curve, Estimate, Fit, Trace
from diffpcm.io.output import json_text, plain
from diffpcm.io.records import load_record

_PLAIN = ("rms", "converged", "warnings", "inputs", "settings", "versions")
FORMAT = "diffpcm fit"
VERSION = 3
# What each version added, and what stands in for it in a fit that was saved without it.
_ADDED: dict[int, dict[str, object]] = {
    3: {
        "verdict": None,
        "sentence": "",
        "notes": [],
        "ambients": {},
        "varied": None,
        "unit": None,
        "typical_lower": None,
        "typical_upper": None,
    },
    2: {
        "typical_errors": {},
        "rivals": [],
        "budget": {},
        "typical95": None,
        "quantity": "temperature",
        "line": None,
    },
}
_OPTIONAL = ("typical_errors", "rivals", "verdict", "sentence", "notes")


def fit_record(fit: Fit) -> dict[str, Any]:
    """Turn a fit into a record, in the oldest version that holds all of it."""
    # JSON tools may reorder keys, and the rows of the correlation must keep their meaning.
    record = plain(fit) | {"parameter_order": list(fit.parameters)}
    parts = [record, *record["parameters"].values(), *record["curves"].values(), *record["traces"]]
    version = VERSION
    while version > 1:
        added = [(part, key) for part in parts for key in _ADDED[version] if key in part]
        if any(part[key] != _ADDED[version][key] for part, key in added):
            break
        for part, key in added:
            del part[key]
        version -= 1
    return {"format": FORMAT, "format_version": version} | record


def save_fit(fit: Fit, path: str | Path) -> None:
    """Write a fit as JSON in SI units, with null for an error that is not finite.

    Example:
        >>> pcm.io.save_fit(found, "fit.json")
    """
    write_text(Path(path), json_text(fit_record(fit)) + "\n")


def load_fit(path: str | Path) -> Fit:
    """Read what `save_fit` or `diffpcm fit` wrote.

    Example:
        >>> pcm.io.load_fit("fit.json").converged
        True
    """
    return load_record(path, FORMAT, VERSION, _from_record)


def _array(values: Any, missing: float = np.nan) -> np.ndarray:
    """Read numbers. JSON has no infinity, so `missing` says what its null stands for."""
    numbers = np.array(values, float)
    return np.where(np.isnan(numbers), missing, numbers)


def _interval(ends: Any) -> Any:
    return ends and (float(_array(ends[0], -np.inf)), float(_array(ends[1], np.inf)))


def _estimate(saved: dict[str, Any]) -> Estimate:
    budget = {name: float(_array(effect)) for name, effect in saved.get("budget", {}).items()}
    return Estimate(
        float(saved["value"]),
        float(_array(saved["std"], np.inf)),
        _interval(saved["interval95"]),
        {source: float(_array(std)) for source, std in saved["sources"].items()},
        saved["at_bound"],
        _interval(saved["profile95"]),
        # JSON does not promise to keep the order of keys.
        dict(sorted(budget.items(), key=lambda item: -item[1])),
        _interval(saved.get("typical95")),
        _interval(saved.get("varied")),
        saved.get("unit"),
    )


def _curve(saved: dict[str, Any]) -> Curve:
    return Curve(
        saved["of"],
        _array(saved["knots"]),
        _array(saved["values"]),
        _array(saved["lower"], -np.inf),
        _array(saved["upper"], np.inf),
        np.array(saved["informed"], bool),
        saved.get("typical_lower") and _array(saved["typical_lower"], -np.inf),
        saved.get("typical_upper") and _array(saved["typical_upper"], np.inf),
    )


def _trace(saved: dict[str, Any]) -> Trace:
    keys = ("times", "measured", "model", "weight", "line")
    arrays: dict[str, Any] = {key: _array(saved[key]) for key in keys if saved.get(key) is not None}
    return Trace(**saved | arrays)


def _from_record(record: dict[str, Any]) -> Fit:
    parameters = {name: _estimate(record["parameters"][name]) for name in record["parameter_order"]}
    curves = {name: _curve(saved) for name, saved in record["curves"].items()}
    traces = list(map(_trace, record["traces"]))
    return Fit(
        parameters,
        curves,
        traces,
        correlation=_array(record["correlation"]).reshape(len(parameters), len(parameters)),
        samples={name: _array(draws) for name, draws in record["samples"].items()},
        ambients={
            experiment: {path: _array(series) for path, series in by_path.items()}
            for experiment, by_path in record.get("ambients", {}).items()
        },
        **{key: record[key] for key in _PLAIN},
        **{key: record[key] for key in _OPTIONAL if key in record},
    )
