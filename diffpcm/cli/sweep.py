"""`diffpcm sweep` solves every design of a case file."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import diffpcm as pcm
from diffpcm.cli.common import (
    OUT_OF_RANGE,
    CaseFile,
    Json,
    ModelName,
    Out,
    load,
    model_named,
    outputs,
    show,
)

if TYPE_CHECKING:
    from diffpcm.design.folder import SweepFolder

MOST_PRINTED = 10_000
MOST_PLOTTED = 4_000_000


def run(
    path: CaseFile,
    model_name: ModelName = "enthalpy",
    precision: Annotated[str, typer.Option(help="float64 or float32.")] = "float64",
    table_format: Annotated[str, typer.Option("--format", help="parquet or csv.")] = "parquet",
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler.")] = None,
    chunk_size: Annotated[int | None, typer.Option(help="Rows solved and saved together.")] = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Solve every design in [sweep]. With --out, run it again to resume."""
    case = load(path)
    from diffpcm.design.folder import SweepFolder, dataset
    from diffpcm.design.sweep import start_sweep
    from diffpcm.io.case.case import as_equivalent
    from diffpcm.io.case.tasks import sweep_request

    if table_format not in ("parquet", "csv"):
        raise pcm.InputError(f"--format is {table_format!r}; choose parquet or csv.")
    designs, gradients, asked = sweep_request(case)
    files = outputs(out, case.files, f"sweep.{table_format}", "sweep.png", "sweep.json")
    if not files and designs.rows > MOST_PRINTED:
        raise pcm.InputError(
            f"The sweep has {designs.rows:,} rows. Give --out, a folder to keep them in."
        )
    model, case = model_named(model_name, case)
    if (
        files
        and files["sweep.json"].exists()
        and SweepFolder.open(files["sweep.json"].parent).is_first
    ):
        model, case = model_named(
            model_name, as_equivalent(case, "the sweep that was begun in --out")
        )
    with tempfile.TemporaryDirectory() as scratch:
        manifest, chunks, saved = start_sweep(
            case.problem,
            designs,
            model,
            asked,
            gradients,
            out or scratch,
            precision,
            chunk_size,
            scheduler,
            None,
            case.formulas,
            case.units,
        )
        assert saved is not None
        for chunk in chunks:
            saved.write(*chunk)
        record, text = _summary(saved)
        if files:
            _export(saved, files[f"sweep.{table_format}"])
            text += f"\nTable: {files[f'sweep.{table_format}']}"
            if designs.rows <= MOST_PLOTTED:
                from diffpcm import plots

                plots.save(plots.sweep(dataset(manifest, saved.chunks())), files["sweep.png"])
        else:
            parts = [columns for _, columns in saved.chunks()]
            record["table"] = {
                name: [x for part in parts for x in part[name].tolist()] for name in parts[0]
            }
            text += "\nGive --out for the table and a plot, or --json."
    show(as_json, record, text)


def _summary(saved: "SweepFolder") -> tuple[dict[str, Any], str]:
    import numpy as np

    from diffpcm.problem.parameters import unit_of

    counts, outside, coarse = np.zeros(len(pcm.Status), int), 0, 0
    ranges = dict.fromkeys(saved.manifest.get("metrics", ["time"]), (np.inf, -np.inf))
    for _, columns in saved.chunks():
        counts += np.bincount(columns["status"], minlength=len(counts))
        solved = columns["status"] == pcm.Status.OK
        for name, (low, high) in ranges.items():
            values = columns[name][solved]
            ranges[name] = values.min(initial=low), values.max(initial=high)
        outside += int(np.sum(solved & ~columns["in_range"]))
        coarse += int(np.sum(solved & ~columns.get("resolved", solved)))
    tally = {
        status.name.lower(): int(count)
        for status, count in zip(pcm.Status, counts, strict=True)
        if count
    }
    text = f"{counts.sum():,} designs: " + ", ".join(
        f"{n:,} {name.replace('_', ' ')}" for name, n in tally.items()
    )
    for name, (low, high) in ranges.items():
        subject = "Times" if name == "time" else name
        text += f"\n{subject} from {low:.5g} to {high:.5g} {unit_of(name)}" * bool(counts[0])
    ends = dict(zip(("shortest", "longest"), ranges.get("time", ()), strict=False))
    if outside:
        text += f"\nWarning: {outside:,} are outside the range of the model: {OUT_OF_RANGE}."
    if coarse:
        text += f"\nWarning: {coarse:,} are not resolved on this grid. Give more cells in [solver]."
    return {
        "unresolved": coarse,
        "rows": counts.sum(),
        "status": tally,
        **(ends or {"ranges": ranges}),
        "out_of_range": outside,
    }, text


def _export(saved: "SweepFolder", path: Path) -> None:
    """Write one table from the chunks, without holding more than one of them."""
    import pyarrow
    import pyarrow.csv
    import pyarrow.parquet

    from diffpcm.files import atomic

    tables = (pyarrow.table(columns) for _, columns in saved.chunks())
    first = next(tables)
    schema = first.schema.with_metadata(
        {"format": "diffpcm sweep", "format_version": str(saved.manifest["format_version"])}
    )
    kind = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with atomic(path) as scratch, open(scratch, "wb") as file, kind(file, schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
