"""This module saves states, and loads them.

A saved state is JSON, whose numbers read back to the last digit. A checksum shows any damage, since
a wrong enthalpy looks like any other number.
"""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from diffpcm.files import write_text
from diffpcm.io.output import plain
from diffpcm.io.records import load_record
from diffpcm.problem.functions import Profile
from diffpcm.problem.problem import Outset
from diffpcm.solver.curves.front_zone import FrontZone
from diffpcm.solver.curves.material_model import Held
from diffpcm.solver.enthalpy import Enthalpy
from diffpcm.solver.states.description import Description
from diffpcm.solver.states.ending import size_of, sum_in_two_parts
from diffpcm.solver.states.resuming import check_kind, check_solved, time_since
from diffpcm.solver.states.state import Contents, OnGrid, State, Verdicts, contents_of
from diffpcm.solver.system.restart import Restart

FORMAT = "diffpcm state"
VERSION = 1
_PRECISIONS = {"float32": np.float32, "float64": np.float64}
# Reads a number or an array, or None.
Reader = Callable[[Any], Any]


def save_state(state: State, path: str | Path) -> None:
    """Write a state as JSON, from which `load_state` gives it back exactly.

    Example:
        >>> pcm.io.save_state(pcm.initial_state(ball), "ball.json")
    """
    check_kind(state, "state")
    check_solved(state)
    body = _body_of(state)
    record = {"format": FORMAT, "format_version": VERSION, "sha256": _digest(body), "state": body}
    write_text(Path(path), json.dumps(record, allow_nan=False) + "\n")


def load_state(path: str | Path) -> State:
    """Read what `save_state` or `diffpcm simulate --save-state` wrote.

    Example:
        >>> float(pcm.io.load_state("ball.json").time)
        0.0
    """
    return load_record(path, FORMAT, VERSION, _from_record)


def _digest(body: object) -> str:
    """Digest the values alone. Tools for JSON change spaces, the order of keys, and 1.0 to 1."""
    values = json.loads(json.dumps(body), parse_int=float)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _named(value: Any) -> Any:
    """Turn named tuples into dictionaries, so that the file says what each number is."""
    if hasattr(value, "_asdict"):
        return {name: _named(part) for name, part in value._asdict().items()}
    return list(map(_named, value)) if isinstance(value, tuple) else plain(value)


def _body_of(state: State) -> dict[str, Any]:
    contents = contents_of(state)
    parts = {name: _named(part) for name, part in vars(contents).items() if name != "remainder"}
    return {"time": float(time_since(state)), "precision": contents.remainder.dtype.name, **parts}


def _from_record(record: dict[str, Any]) -> State:
    body = record["state"]
    if _digest(body) != record["sha256"]:
        raise ValueError("The checksum differs.")
    dtype = jax.dtypes.canonicalize_dtype(_PRECISIONS[body["precision"]])

    def read(values: Any) -> Any:
        return None if values is None else np.array(values, dtype)

    outset, first = body["outset"], body["initial_temperature"]
    time, remainder = sum_in_two_parts(float(body["time"]), 0.0, dtype)
    contents = Contents(
        remainder=remainder,
        verdicts=_of_numbers(Verdicts, body["verdicts"], read),
        initial_temperature=_of_numbers(Profile, first, read)
        if isinstance(first, dict)
        else read(first),
        initial_liquid_fraction=read(body["initial_liquid_fraction"]),
        outset=Outset(
            {path: read(flag) for path, flag in outset["freezing"].items()},
            read(outset["fluid_temperature"]),
            tuple(map(read, outset["scales"])),
        ),
        extremes=read(body["extremes"]).reshape(2),
        span=read(body["span"]).reshape(2),
        numbers=read(body["numbers"]),
        nodes=tuple(_on_grid(nodes, read) for nodes in body["nodes"]),
        grids=tuple(size_of(Enthalpy(**grid)) for grid in body["grids"]),
        description=_description(body["description"]),
    )
    return State(time, contents)


def _of_numbers(kind: type, saved: dict[str, Any] | None, read: Reader) -> Any:
    return saved and kind(**{name: read(values) for name, values in saved.items()})


def _on_grid(saved: dict[str, Any], read: Reader) -> OnGrid:
    parts = saved["restart"]
    restart = Restart(
        enthalpy=read(parts["enthalpy"]),
        held=_of_numbers(Held, parts["held"], read),
        zone=_of_numbers(FrontZone, parts["zone"], read),
        solids=read(parts["solids"]),
        supercooled=read(parts["supercooled"]),
        heating=read(parts["heating"]),
        states=tuple(map(read, parts["states"])),
    )
    return OnGrid(restart, tuple(map(read, saved["lines"])))


def _description(saved: dict[str, Any]) -> Description:
    return Description(
        tuple((str(path), str(kind)) for path, kind in saved["kinds"]),
        tuple((str(path), int(size)) for path, size in saved["sizes"]),
        tuple(map(str, saved["faces"])),
        bool(saved["by_face"]),
    )
