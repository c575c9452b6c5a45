"""This module opens a saved result, which is JSON with a format and a version."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from diffpcm.core.errors import InputError
from diffpcm.core.tracing import Tree
from diffpcm.io.text import decode, read_bytes


def load_record(
    path: str | Path, name: str, version: int, build: Callable[[dict[str, Any]], Tree]
) -> Tree:
    """Read a record of the format with this `name`, up to a `version`, and `build` its object."""
    text = decode(read_bytes(Path(path)), str(path))[0]
    try:
        record = json.loads(text)
        if record["format"] != name:
            raise KeyError("format")
        if record["format_version"] <= version:
            return build(record)
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError):
        raise InputError(f"{path} is not a saved {name}, or it is cut short or damaged.") from None
    raise InputError(
        f"{path} has format version {record['format_version']}. Upgrade diffpcm to read it."
    )
