"""`diffpcm simulate` follows a case through time."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import diffpcm as pcm
from diffpcm.cli.common import CaseFile, Json, Out, aligned, load, outputs, show
from diffpcm.files import expanded, is_among

if TYPE_CHECKING:
    from diffpcm.io import Case

_HISTORIES = {
    "front": "m",
    "liquid_fraction": "",
    "surface_flux": "W/m²",
    "inner_flux": "W/m²",
    "stored_heat": "J/m²",
}
_OF_STORE = {
    "inlet": "°C",
    "outlet": "°C",
    "power": "W",
    "stored_energy": "J",
    "heat_delivered": "J",
    "pressure_drop": "Pa",
}
_OF_PARTS = ("hottest", "coldest", "mean_temperature")
_PICTURES = ("simulation.png", "body.png", "store.png")
# Each time takes a file of its own.
FIELD_TIMES = 61
_FIELD_FILES = ("fields.nc", "fields.pvd", "field.png", "change_times.png", "animation.gif")


def run(
    path: CaseFile,
    end: Annotated[
        str | None, typer.Option(help='The last time, such as 3000 or "50 min".')
    ] = None,
    estimate_error: Annotated[
        bool, typer.Option("--estimate-error", help="Also solve on a finer grid.")
    ] = False,
    fields: Annotated[
        bool, typer.Option("--fields", help="Save the state at every node, and a body's pictures.")
    ] = False,
    as_json: Json = False,
    out: Out = None,
    start: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Go on from a saved state, on its clock.")
    ] = None,
    steady: Annotated[
        bool, typer.Option("--steady", help="Start from the steady state, or the settled cycle.")
    ] = False,
    period: Annotated[
        str | None, typer.Option(help='That of the cycle, such as "24 h". It implies --steady.')
    ] = None,
    save_state: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the last state, as JSON.")
    ] = None,
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="Add those of the metrics in [simulate].")
    ] = False,
) -> None:
    """Temperatures, the front and heat flows against time."""
    case = load(path)
    import numpy as np

    from diffpcm.io.case.tasks import simulation_metrics, simulation_request
    from diffpcm.io.output import save_table

    if fields and out is None:
        raise pcm.InputError("--fields needs --out, a folder to save them in.")
    inputs = [*case.files, *filter(None, [start])]
    files = outputs(out, inputs, "simulation.csv", *_PICTURES, *_FIELD_FILES)
    if save_state is not None:
        _check_free(save_state, inputs, list(files.values()))
    metrics = simulation_metrics(case)
    if sensitivity and (start is not None or not metrics):
        raise pcm.InputError("--sensitivity needs metrics in [simulate], and takes no --start.")
    state, duration = _start(case, start, steady, period)
    count = FIELD_TIMES if fields else 301
    times, positions = simulation_request(case, end, count, state, duration)
    solution = pcm.simulate(
        case.problem,
        times,
        list(positions.values()),
        case.model,
        estimate_error=estimate_error,
        fields=fields,
        start=state,
    )
    if save_state is not None and solution.state is not None:
        pcm.io.save_state(solution.state, save_state)
    histories = {name: np.asarray(getattr(solution, name)) for name in _HISTORIES}
    faces = solution.face_flux or {}
    celsius = dict(zip(positions, np.asarray(solution.temperature).T - 273.15, strict=True))
    columns = {"time (s)": times} | _store_columns(solution)
    columns |= {f"{name} (°C)": values for name, values in celsius.items()}
    columns |= {
        f"{name} ({unit})" if unit else name: histories[name] for name, unit in _HISTORIES.items()
    }
    columns |= {f"{name} flux (W/m²)": np.asarray(flux) for name, flux in faces.items()}
    extras = {name: getattr(solution, name) for name in ("heat_generated", "liquid_fractions")}
    if solution.heat_generated is not None:
        columns["heat_generated (J/m²)"] = np.asarray(solution.heat_generated)
    for name, fraction in (solution.liquid_fractions or {}).items():
        columns[f"{name} liquid_fraction"] = np.asarray(fraction)
    of_parts = {kind: getattr(solution, kind) for kind in _OF_PARTS}
    for kind, by_part in of_parts.items():
        columns |= {f"{name} {kind} (°C)": np.asarray(x) - 273.15 for name, x in by_part.items()}
    if files:
        from diffpcm import plots

        save_table(files["simulation.csv"], columns)
        # A steady state is one instant.
        has_history = duration != 0 or len(times) > 1
        if has_history:
            plots.save(plots.simulation(solution, celsius), files["simulation.png"])
        if solution.store is not None and has_history:
            plots.save(plots.store(solution), files["store.png"])
        _save_pictures(case.problem, positions, solution, files)

    shown = list(columns)[: len(positions) + 4 if solution.store is None else 5]
    rows = np.unique(np.linspace(0, len(times) - 1, 11).round().astype(int))
    text = aligned(
        [shown, *([f"{round(columns[name][row], 6) + 0:.5g}" for name in shown] for row in rows)]
    )
    record = {
        "time": times,
        "positions": list(positions.values()),
        "temperature": solution.temperature,
        **histories,
    } | ({} if solution.area is None else {"area": solution.area, "face_flux": faces})
    record |= {name: history for name, history in extras.items() if history is not None}
    if solution.store is not None:
        record |= {"outlet": solution.outlet, "store": vars(solution.store)}
    if solution.temperature_error is not None:
        error = record["temperature_error"] = np.asarray(solution.temperature_error)
        text += (
            f"\nEstimated grid error: {np.sqrt(np.mean(error**2)):.2g} K rms, "
            f"{error.max():.2g} K at worst"
        )
    if metrics:
        span = {"period": duration} if duration else {"end": float(times.max())}
        found, lines = _measure(case, metrics, span, None if duration else state, sensitivity)
        record, text = record | found, "\n".join([text, *lines])
    show(as_json, record | of_parts, text)


def _measure(
    case: "Case", metrics: tuple, span: dict, state: "pcm.State | None", sensitivity: bool
) -> tuple[dict, list[str]]:
    """Find the metrics over the `span`, as entries of the record and lines of text."""
    from diffpcm.problem.parameters import unit_of
    from diffpcm.solver.metrics import name_of

    measured = pcm.measure(case.problem, list(metrics), case.model, start=state, **span)
    values = dict(zip(map(name_of, metrics), measured.value.tolist(), strict=True))
    lines = ["", aligned([(name, f"{x:.6g} {unit_of(name)}") for name, x in values.items()])]
    if not sensitivity:
        return {"metrics": values}, lines
    options = {"model": case.model, "formulas": case.formulas, **span}
    slopes = {
        name_of(one): pcm.design.sensitivities(case.problem, metric=one, **options)
        for one in metrics
    }
    rows = [
        (path, *(f"{x[path]:+.3f}" for x in slopes.values()))
        for path in next(iter(slopes.values()))
    ]
    lines += ["", aligned([("for each e-fold of", *slopes), *rows])]
    lines.append("A temperature changes by so many K, and any other metric by so many e-folds.")
    return {"metrics": values, "sensitivities": slopes}, lines


def _check_free(path: Path, inputs: list[Path], others: list[Path]) -> None:
    """Refuse a place for the state, before the work starts."""
    if expanded(path).is_dir():
        raise pcm.InputError(f"--save-state is {path}, which is a folder. Give a file.")
    if is_among(path, inputs):
        raise pcm.InputError(f"{path} is an input, and would be overwritten. Give another name.")
    if expanded(path).resolve() in [other.resolve() for other in others]:
        raise pcm.InputError(f"--out writes {path} too. Give the state another name.")


def _start(
    case: "Case", saved: Path | None, steady: bool, period: str | None
) -> "tuple[pcm.State | None, float | None]":
    """Find any state to start from, and for a settled one the time in which it repeats."""
    from diffpcm.io.case.tasks import period_of

    if not steady and period is None:
        return None if saved is None else pcm.io.load_state(saved), None
    if saved is not None:
        raise pcm.InputError("Give --start, or else --steady and --period, but not both.")
    seconds = period_of(case, period)
    return pcm.steady_state(case.problem, seconds, case.model), seconds or 0.0


def _store_columns(solution: "pcm.Solution") -> dict:
    import numpy as np

    if solution.store is None:
        return {}
    histories = vars(solution.store) | {"outlet": solution.outlet}
    return {
        f"{name} ({unit})": np.asarray(histories[name]) - (273.15 if unit == "°C" else 0)
        for name, unit in _OF_STORE.items()
        if histories[name] is not None
    }


def _save_pictures(
    problem: "pcm.Problem", points: dict, solution: "pcm.Solution", files: dict[str, Path]
) -> None:
    import numpy as np

    from diffpcm import plots

    is_body = not isinstance(problem.shape, pcm.Shape)
    if is_body:
        plots.save(plots.body(problem, points), files["body.png"])
    if solution.fields is None:
        return
    for name in ("fields.nc", "fields.pvd"):
        pcm.io.save_fields(problem, solution, files[name])
    if is_body:
        plots.save(plots.field(problem, solution), files["field.png"])
        plots.save_animation(problem, solution, files["animation.gif"])
        if np.isfinite(solution.fields.change_time).any():
            plots.save(plots.change_times(problem, solution), files["change_times.png"])
