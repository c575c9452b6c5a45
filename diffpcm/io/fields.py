"""This module saves fields in the formats that xarray and ParaView open."""

import base64
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from diffpcm.core.errors import InputError
from diffpcm.files import atomic, expanded
from diffpcm.problem.domains import domain_of
from diffpcm.problem.problem import Problem
from diffpcm.solver.fields import Fields
from diffpcm.solver.solution import Solution, fields_of

if TYPE_CHECKING:
    import xarray

# Version 1 lacks the parts.
VERSION = 2
_AXES = {"planar": ("x", "y", "z"), "axisymmetric": ("r", "y"), "polar": ("r", "angle")}


def save_fields(problem: Problem, solution: Solution, path: str | Path) -> None:
    """Save what `simulate(..., fields=True)` found, in SI units and kelvin.

    A path that ends in `.nc` gets NetCDF, for `xarray.open_dataset`. One that ends in `.pvd` gets a
    series for ParaView, with one `.vts` file for each time in a folder of the same name beside it.

    Example:
        >>> history = pcm.simulate(ball, [600, 1200], fields=True)
        >>> pcm.io.save_fields(ball, history, "ball.nc")
    """
    path, fields = expanded(path), fields_of(solution)
    kind = domain_of(problem).coordinates
    if path.suffix == ".nc":
        with atomic(path) as scratch:
            _dataset(fields, _AXES[kind]).to_netcdf(scratch, engine="scipy")
    elif path.suffix == ".pvd":
        _save_series(fields, kind == "polar", path)
    else:
        raise InputError(f"{path} must end in .nc, for xarray, or in .pvd, for ParaView.")


def _dataset(fields: Fields, names: tuple[str, ...]) -> "xarray.Dataset":
    import xarray

    points = np.asarray(fields.points)
    axes = names[: points.shape[-1]]
    data: dict[str, tuple] = {
        "temperature": (("time", *axes), np.asarray(fields.temperature), {"units": "K"}),
        "liquid_fraction": (("time", *axes), np.asarray(fields.liquid_fraction)),
        "change_time": (axes, np.asarray(fields.change_time), {"units": "s"}),
    }
    if fields.part is not None:
        flags = {"flag_values": np.arange(len(fields.part_names), dtype=np.int32)}
        meanings = {"flag_meanings": " ".join(fields.part_names)}
        data["part"] = (axes, np.asarray(fields.part, np.int32), flags | meanings)
    lines = {"time": ("time", np.asarray(fields.times), {"units": "s"})}
    for index, name in enumerate(axes):
        line = np.moveaxis(points[..., index], index, -1).reshape(-1, points.shape[index])
        lines[name] = (name, line[len(line) // 2], {"units": "rad" if name == "angle" else "m"})
    if "angle" in axes:
        # Beside a straight fin, a line of the grid does not keep one angle.
        data["true_angle"] = (axes, points[..., 1], {"units": "rad"})
    stamp = {"format": "diffpcm fields", "format_version": VERSION}
    return xarray.Dataset(data, lines, stamp).drop_duplicates(axes)


def _save_series(fields: Fields, is_polar: bool, path: Path) -> None:
    points = np.asarray(fields.points)
    if is_polar:
        points = points[..., :1] * np.stack([np.cos(points[..., 1]), np.sin(points[..., 1])], -1)
    shape = points.shape[:-1]
    extent = " ".join(f"0 {count - 1}" for count in (*shape, 1, 1)[:3])
    # VTK runs through x fastest.
    points = np.pad(points.reshape(-1, len(shape), order="F"), ((0, 0), (0, 3 - len(shape))))
    series = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    series.append(ElementTree.Comment(f" diffpcm fields, format_version {VERSION} "))
    series.append(ElementTree.Comment(f" parts, from 0: {' '.join(fields.part_names)} "))
    collection = ElementTree.SubElement(series, "Collection")
    for index, time in enumerate(np.asarray(fields.times).tolist()):
        root = ElementTree.Element(
            "VTKFile", type="StructuredGrid", version="0.1", byte_order="LittleEndian"
        )
        grid = ElementTree.SubElement(root, "StructuredGrid", WholeExtent=extent)
        piece = ElementTree.SubElement(grid, "Piece", Extent=extent)
        _add_array(ElementTree.SubElement(piece, "Points"), "points", points)
        data = ElementTree.SubElement(piece, "PointData", Scalars="temperature")
        for name in (
            "temperature",
            "liquid_fraction",
            "change_time",
            *["part"] * bool(fields.part_names),
        ):
            values = np.asarray(getattr(fields, name))
            values = values if values.shape == shape else values[index]
            _add_array(data, name, values.reshape(-1, 1, order="F"))
        file = f"{path.stem}/{index:05}.vts"
        _write(root, path.parent / file)
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=file)
    _write(series, path)


def _add_array(parent: ElementTree.Element, name: str, values: np.ndarray) -> None:
    data = np.ascontiguousarray(values, "<f8").tobytes()
    kind = {"type": "Float64", "Name": name, "NumberOfComponents": str(values.shape[1])}
    array = ElementTree.SubElement(parent, "DataArray", kind, format="binary")
    array.text = base64.b64encode(len(data).to_bytes(4, "little") + data).decode()


def _write(root: ElementTree.Element, path: Path) -> None:
    with atomic(path) as scratch:
        ElementTree.ElementTree(root).write(scratch, "utf-8", xml_declaration=True)
