"""`diffpcm fit` fits case files to their logs."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import diffpcm as pcm
from diffpcm.cli.common import Json, Out, load, outputs, show

QUIET_SECONDS = 10


def run(
    paths: Annotated[
        list[Path],
        typer.Argument(metavar="CASE...", help="One case file, or several to fit together."),
    ],
    profile: Annotated[
        bool, typer.Option("--profile", help="Add profile-likelihood intervals.")
    ] = False,
    samples: Annotated[
        int, typer.Option(min=0, help="Draws from the posterior; needs BlackJAX.")
    ] = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Estimate h, or any other number, from a log."""
    cases = [load(path) for path in paths]
    from diffpcm.io.case.case import combine
    from diffpcm.io.fits import fit_record

    inputs = [file for case in cases for file in case.files]
    files = outputs(
        out, inputs, "report.html", "fit.json", "fit.png", "fit_temperatures.csv", "fit_curves.csv"
    )
    experiments, unknowns, uncertain = combine(cases)
    if not unknowns:
        raise pcm.InputError(
            "Nothing is marked to be fitted. Write, for example, h = { fit = 100 }."
        )
    losses = {
        case._root.table("fit", "loss").choice("loss", ("linear", "robust"), "linear")
        for case in cases
    }
    model = next((case.model for case in cases if case.model), None)
    with _progress() as progress:
        options: dict[str, Any] = {
            "loss": max(losses),
            "model": model,
            "profile": profile,
            "samples": samples,
            "temperature_unit": cases[0]._root.findings.temperature_unit or "°C",
        }
        result = pcm.inverse.fit(
            experiments, unknowns, uncertain=uncertain, progress=progress, **options
        )
    for case, experiment in zip(cases, experiments, strict=True):
        logs = case._root.findings.logs.values()
        result.inputs[experiment.name] = {
            "case": case.files[0].name,
            "log": f"{case.files[1].name}: " + "; ".join(log.summary for log in logs),
            "notes on the log": [note for log in logs for note in log.notes],
        } | result.inputs[experiment.name]
    if files:
        from diffpcm.plots import save_report

        save_report(result, files["report.html"].parent)
    if as_json and result.verdict != "sound":
        print(f"Warning: {result.sentence}", *result.warnings, sep="\n", file=sys.stderr)
    show(
        as_json,
        fit_record(result),
        str(result) + (f"\nReport: {files['report.html']}" if files else ""),
    )
    if not result.converged:
        raise typer.Exit(1)


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[str], None]]:
    """In a batch job, print a line now and then. On a terminal, the fit shows its own."""
    if sys.stderr.isatty():
        yield lambda _: None
        return
    last = time.monotonic()

    def now_and_then(text: str) -> None:
        nonlocal last
        if time.monotonic() - last > QUIET_SECONDS:
            last = time.monotonic()
            print(f"Fitting: {text}", file=sys.stderr)

    yield now_and_then
