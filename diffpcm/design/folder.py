"""This module keeps a sweep's folder: `sweep.json`, and one Parquet file for each
finished chunk.
"""

import dataclasses
import functools
import hashlib
import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from diffpcm.core.component import Component, Remark, holds
from diffpcm.core.errors import InputError
from diffpcm.design.choices import is_choice
from diffpcm.files import atomic, expanded, write_text
from diffpcm.problem.materials.material import FLOW_PROPERTIES
from diffpcm.problem.materials.melt_convection import MeltConvection
from diffpcm.problem.parameters import unit_of
from diffpcm.problem.result import Status

if TYPE_CHECKING:
    import xarray

FORMAT = "diffpcm sweep"
# Version 1 lacks the column "resolved". Version 3 may have columns of text, and no "time".
VERSION = 3
Columns = dict[str, np.ndarray]


def fingerprint(*parts: object) -> str:
    """Digest the numbers and the structure.

    Unset fields are left out, so new ones change nothing.
    """
    return _digest(("whole", parts), unused=(), with_shapes=True)


def matches(stored: str, *parts: object) -> bool:
    """Tell whether a stored fingerprint is that of these parts.

    Versions up to 0.2 left out the shapes of tables, and properties that changed no time.
    """
    unused = () if holds(parts, MeltConvection) else FLOW_PROPERTIES
    return stored in (fingerprint(*parts), _digest(parts, unused, with_shapes=False))


def _digest(parts: tuple[object, ...], unused: Sequence[str], with_shapes: bool) -> str:
    digest = hashlib.sha256()

    def feed(part: object) -> None:
        if isinstance(part, Component):
            feed(type(part).__name__)
            fields = {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
            fields = {k: v for k, v in fields.items() if not isinstance(v, Remark)}
            # Stored sweeps know no such field.
            fields["sinking"] = fields.get("sinking") or None
            feed([(k, v) for k, v in sorted(fields.items()) if v is not None and k not in unused])
        elif isinstance(part, list | tuple):
            digest.update(b"[")
            for item in part:
                feed(item)
            digest.update(b"]")
        elif isinstance(part, str | None):
            digest.update(repr(part).encode())
        elif isinstance(part, functools.partial):
            feed([getattr(part.func, "__name__", ""), part.args, part.keywords])
        elif dataclasses.is_dataclass(part):
            feed([type(part).__name__, vars(part)])
        elif isinstance(part, dict):
            feed(sorted(part.items()))
        elif callable(part):
            feed(getattr(part, "__name__", type(part).__name__))
        else:
            numbers = np.asarray(part, "<f8")
            digest.update(repr(numbers.shape).encode() if with_shapes else b"")
            digest.update(numbers.tobytes() + b",")

    feed(parts)
    return digest.hexdigest()


class SweepFolder:
    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        self.path, self.manifest = path, manifest
        self.count = -(-manifest["rows"] // manifest["chunk_size"])

    @classmethod
    def open(cls, folder: Path) -> "SweepFolder":
        try:
            manifest = json.loads((folder / "sweep.json").read_text())
            if manifest["format"] == FORMAT and manifest["format_version"] <= VERSION:
                return cls(folder, manifest)
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{folder} holds no readable sweep.json, so it is not a sweep's folder."
            ) from None
        raise InputError(f"{folder} was written in a later format. Upgrade diffpcm to read it.")

    @classmethod
    def claim(
        cls, folder: Path, manifest: dict[str, Any], identity: Sequence[object]
    ) -> "SweepFolder":
        """Start a sweep here, or pick up the same one with the chunk size that it began with."""
        manifest = {"fingerprint": fingerprint(manifest["diffpcm"], *identity)} | manifest
        if not (folder / "sweep.json").exists() and not any(folder.glob("chunks/*")):
            write_text(
                folder / "sweep.json",
                json.dumps({"format": FORMAT, "format_version": VERSION} | manifest, indent=1),
            )
        saved = cls.open(folder)
        began = saved.manifest["diffpcm"]
        if not matches(saved.manifest["fingerprint"], began, *identity):
            raise InputError(
                f"{folder} holds another sweep: its problem, designs or model differ. "
                "Choose a new folder."
            )
        if began != manifest["diffpcm"]:
            warnings.warn(
                f"The sweep in {folder} began with diffpcm {began}. Its finished rows and its "
                "columns are kept as they are; choose a new folder to compute all afresh.",
                stacklevel=4,
            )
        for unfinished in folder.glob("chunks/.*.part.parquet"):
            unfinished.unlink(missing_ok=True)
        return saved

    @property
    def is_first(self) -> bool:
        """Tell whether the sweep is of format version 1, which knew no bodies."""
        return self.manifest["format_version"] < 2

    def _path(self, index: int) -> Path:
        return self.path / "chunks" / f"{index:08}.parquet"

    def has(self, index: int) -> bool:
        return self._path(index).exists()

    def write(self, index: int, columns: Columns) -> None:
        import pyarrow
        import pyarrow.parquet

        if self.is_first:
            columns = {name: values for name, values in columns.items() if name != "resolved"}
        with atomic(self._path(index)) as scratch, open(scratch, "wb") as file:
            # An open file, since Arrow would take a colon in a path for a URL's.
            pyarrow.parquet.write_table(pyarrow.table(columns), file)

    def chunks(self) -> Iterator[tuple[int, Columns]]:
        import pyarrow
        import pyarrow.parquet

        if missing := sum(not self.has(index) for index in range(self.count)):
            raise InputError(
                f"The sweep in {self.path} lacks {missing} of {self.count} chunks. "
                "Run it again to finish it."
            )
        for index in range(self.count):
            try:
                data = pyarrow.BufferReader(self._path(index).read_bytes())
                table = pyarrow.parquet.ParquetFile(data).read(use_threads=False)
            except (OSError, pyarrow.ArrowException):
                raise InputError(
                    f"{self._path(index)} is damaged. Delete it and run the sweep again."
                ) from None
            yield index, {name: table[name].to_numpy() for name in table.column_names}


def dataset(manifest: dict[str, Any], chunks: Iterable[tuple[int, Columns]]) -> "xarray.Dataset":
    """Gather the chunks into a dataset.

    A grid gets a dimension for each parameter; other designs get the one dimension "row".
    """
    import xarray

    paths, shape, size = manifest["paths"], manifest["shape"], manifest["chunk_size"]
    kinds = (object if is_choice(path) else float for path in paths)
    axes = [np.empty(length, kind) for length, kind in zip(shape or (), kinds, strict=False)]
    whole: Columns = {}
    for index, columns in chunks:
        rows = np.arange(index * size, index * size + len(columns["status"]))
        for name, values in columns.items():
            if shape and name in paths:
                axes[paths.index(name)][np.unravel_index(rows, shape)[paths.index(name)]] = values
            elif name != "row":
                if name not in whole:
                    whole[name] = np.empty(manifest["rows"], values.dtype)
                whole[name][rows] = values
    coordinates = {}
    for index, path in enumerate(paths):
        unit = {"units": manifest["units"][index] if "units" in manifest else unit_of(path)}
        coordinates[path] = (path, axes[index], unit) if shape else ("row", whole.pop(path), unit)
    data = {
        name: (paths if shape else "row", values.reshape(shape or -1))
        for name, values in whole.items()
    }
    found = xarray.Dataset(
        data,
        coordinates,
        {"model": manifest["model"], "format_version": manifest.get("format_version", VERSION)},
    )
    for name in data:
        if not name.startswith("gradient.") and unit_of(name):
            found[name].attrs["units"] = unit_of(name)
    found["status"].attrs |= {
        "flag_values": list(map(int, Status)),
        "flag_meanings": " ".join(s.name.lower() for s in Status),
    }
    return found


def open_sweep(folder: str | Path) -> "xarray.Dataset":
    """Load a finished sweep from its folder.

    Example:
        >>> pcm.design.open_sweep("three")["resolved"].values.tolist()
        [True, True, True]
    """
    saved = SweepFolder.open(expanded(folder))
    return dataset(saved.manifest, saved.chunks())
