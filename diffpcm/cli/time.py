"""`diffpcm time` gives the time to freeze or melt."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

import diffpcm as pcm
from diffpcm.cli.common import (
    CaseFile,
    Json,
    ModelName,
    Out,
    aligned,
    duration,
    load,
    model_named,
    outputs,
    show,
)

if TYPE_CHECKING:
    from diffpcm.design.sensitivity import MonteCarlo


def run(
    path: CaseFile,
    model_name: ModelName = "enthalpy",
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="Add dln t/dln p for every parameter.")
    ] = False,
    samples: Annotated[
        int, typer.Option(min=0, help="Monte Carlo samples of the uncertain inputs.")
    ] = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """The time to freeze or melt, with its error."""
    case = load(path)
    from diffpcm.problem.result import EXTRAS, extras_of

    files = outputs(out, case.files, "time.json", "tornado.png", "histogram.png")
    model, case = model_named(model_name, case)
    result = pcm.solve(case.problem, model, until=case.until, estimate_error=True)
    status = pcm.Status(int(result.status))
    record: dict[str, Any] = {
        name: getattr(result, name)
        for name in ("time", "error", "sensible", "latent", "in_range", "resolved")
    }
    record |= {"status": status.name.lower(), "model": model_name}
    if extras_of(result):
        record |= {name: getattr(result, name) for name in EXTRAS}
    if status != pcm.Status.OK:
        show(as_json, record, status.message)
        return

    if result.regime is not None:
        record["regime"] = pcm.analytic.REGIMES[int(result.regime)]
    lines = _describe(result)
    if result.goal is not None:
        record |= {"goal": result.goal, "position": result.position}
        lines.insert(1, _describe_goal(case.until, result))
    uncertain = {name: std for name, std in case.uncertain.items() if not name.startswith("probe.")}
    arguments: Any = {"model": model, "until": case.until}
    figures: dict[str, tuple[str, object]] = {}
    if sensitivity:
        slopes = pcm.design.sensitivities(case.problem, formulas=case.formulas, **arguments)
        record["sensitivities"] = slopes
        lines += [
            "",
            aligned(
                [("parameter", "dln t/dln p"), *((name, f"{s:+.3f}") for name, s in slopes.items())]
            ),
        ]
        lines.append("A temperature's change is measured against the driving difference.")
        figures["tornado.png"] = ("tornado", slopes)
    if uncertain:
        spread = pcm.design.propagate(case.problem, uncertain, **arguments)
        record |= {"std": spread.std, "contributions": spread.contributions}
        lines += ["", f"From the uncertain inputs, to first order: ± {spread.std:.3g} s"]
        figures["tornado.png"] = ("tornado", spread)
    if samples:
        drawn = pcm.design.monte_carlo(case.problem, uncertain, samples=samples, **arguments)
        record["monte_carlo"] = {"never_finished": drawn.never_finished} | {
            key: value for key, value in drawn._asdict().items() if key != "times"
        }
        lines += _describe_draws(drawn)
        figures["histogram.png"] = ("histogram", drawn)
    if files:
        from diffpcm import plots
        from diffpcm.io.output import save_record

        save_record(files["time.json"], "time", record)
        for name, (plot, data) in figures.items():
            plots.save(getattr(plots, plot)(data), files[name])
    show(as_json, record, "\n".join(lines))


def _describe(result: "pcm.Result") -> list[str]:
    lines = [f"Time: {duration(float(result.time))}"]
    if result.regime is not None:
        lines.append(
            f"Sensible {result.sensible:.5g} s, latent {result.latent:.5g} s; "
            f"regime {pcm.analytic.REGIMES[int(result.regime)]}"
        )
    if result.energy_delivered is not None:
        energy = float(result.energy_delivered)
        lines.append(f"Energy delivered by then: {energy / 1e6:.4g} MJ ({energy / 3.6e6:.4g} kWh)")
    if result.pressure_drop is not None:
        lines.append(f"Pressure drop at the largest flow: {result.pressure_drop:.3g} Pa")
    if not result.in_range:
        lines.append(
            "This is outside the range in which the model or a correlation has been checked."
        )
    if result.error is not None and (error := float(result.error)) >= 0:
        kind = (
            "Estimated grid error"
            if result.regime is None
            else "Worst error measured in this regime"
        )
        lines.append(f"{kind}: {error:.3g} s ({error / (float(result.time) or 1):.2%})")
    return lines


def _describe_goal(until: Any, result: "pcm.Result") -> str:
    import numpy as np

    from diffpcm.io.case.goals import GOALS
    from diffpcm.problem.parameters import unit_of

    goal = getattr(until, "goals", [until])[int(np.asarray(result.goal))]
    key = next(key for key, kind in GOALS.items() if kind is type(goal))
    value = f"{goal.value:g} {unit_of(key)}".strip()
    if key not in ("liquid_fraction", "front_depth"):
        value = f"{goal.value - 273.15:g} °C"
    part = f" of {goal.of}" if getattr(goal, "of", None) else ""
    place = np.ravel(np.asarray(result.position))
    where = (
        f", at the position ({', '.join(f'{x:.4g}' for x in place)})"
        if np.isfinite(place).all()
        else ""
    )
    return f"Ended by: {key} = {value}{part}{where}"


def _describe_draws(drawn: "MonteCarlo") -> list[str]:
    low, high = drawn.interval95
    shares = (
        (name, f"{drawn.first_order[name]:.2f}", f"{drawn.total[name]:.2f}") for name in drawn.total
    )
    return [
        f"Monte Carlo: {drawn.mean:.5g} ± {drawn.std:.3g} s (95 %: {low:.5g} to {high:.5g})",
        *[f"{drawn.never_finished:.1%} of the samples never finish, and are not in that mean."]
        * bool(drawn.never_finished),
        aligned([("Sobol index", "first order", "total"), *shares]),
    ]
