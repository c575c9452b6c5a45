"""`diffpcm optimize` finds the best design of a case file."""

from typing import TYPE_CHECKING

import typer

import diffpcm as pcm
from diffpcm.cli.common import OUT_OF_RANGE, CaseFile, Json, Out, aligned, load, outputs, show

if TYPE_CHECKING:
    from diffpcm.design.optimum import Optimum, Trial
    from diffpcm.io import Case

_FILES = ("optimum.json", "optimum.png", "pareto.csv", "pareto.png", "best_so_far.json")
# A shell reports this for a program that was interrupted.
INTERRUPTED = 130


def run(path: CaseFile, as_json: Json = False, out: Out = None) -> None:
    """The best design within bounds and constraints."""
    case = load(path)
    from diffpcm.io.case.tasks import optimize_request
    from diffpcm.io.output import save_record, save_table

    files = outputs(out, case.files, *_FILES)
    objectives, points, arguments = optimize_request(case)
    names = [objective.name for objective in objectives]

    def keep(trial: "Trial") -> None:
        if files and trial.is_best:
            save_record(files["best_so_far.json"], "trial", vars(trial))

    if len(objectives) == 1:
        found = [
            pcm.design.optimize(case.problem, objective=objectives[0], callback=keep, **arguments)
        ]
    else:
        found = pcm.design.pareto(
            case.problem, objectives=(objectives[0], objectives[1]), points=points, **arguments
        )
    records = [
        {key: value for key, value in vars(one).items() if key != "problem"} for one in found
    ]
    record = (
        records[0] if len(objectives) == 1 else {"feasible": found[0].feasible, "front": records}
    )
    if len(objectives) == 2 and found[0].feasible:
        columns: dict[str, list] = {
            names[0]: [one.objective for one in found],
            names[1]: [one.constraints[0].value for one in found],
        }
        columns |= {key: [one.variables[key] for one in found] for key in found[0].variables}
        columns |= {key: [one.materials[key] for one in found] for key in found[0].materials}
        rows = zip(*columns.values(), strict=True)
        cells = ([x if isinstance(x, str) else f"{x:.5g}" for x in row] for row in rows)
        text = aligned([list(columns), *cells])
        if files:
            from diffpcm import plots

            save_table(files["pareto.csv"], columns)
            plots.save(plots.pareto(found, *names), files["pareto.png"])
    else:
        text = _describe(found[0], names[-1], case)
        if files:
            from diffpcm import plots

            figure = plots.optimum(case.problem, found[0], names[-1], case.units)
            plots.save(figure, files["optimum.png"])
    if files:
        save_record(files["optimum.json"], "optimum", record)
        files["best_so_far.json"].unlink(missing_ok=True)
    show(as_json, record, text)
    if found[0].interrupted:
        raise typer.Exit(INTERRUPTED)
    if not found[0].feasible:
        raise typer.Exit(1)


def _describe(optimum: "Optimum", objective: str, case: "Case") -> str:
    from diffpcm.core.paths import has_parameter
    from diffpcm.problem.parameters import unit_of

    units, problem = case.units, optimum.problem
    paths = (path for path in case.formulas if has_parameter(problem, path))
    values = optimum.variables | {path: pcm.get_parameter(problem, path) for path in paths}
    values |= {objective: optimum.objective}
    shown = {name: f"{x:.5g} {units.get(name, unit_of(name))}" for name, x in values.items()}
    lines = [
        "The best design found:"
        if optimum.feasible
        else "INFEASIBLE: no design found meets every constraint. The nearest:",
        aligned([(f"  {name}", text) for name, text in (optimum.materials | shown).items()]),
    ]
    rows = [
        (
            "constraint or bound",
            "value",
            "",
            f"gain in {objective} per unit relaxed" * optimum.feasible,
        )
    ]
    for outcome in optimum.constraints + optimum.bounds:
        state = "NOT MET" if not outcome.met else "binds" if outcome.binding else "slack"
        rows.append(
            (
                outcome.name,
                f"{outcome.value:.5g}",
                state,
                f"{outcome.gain:.3g}" * (optimum.feasible and outcome.binding),
            )
        )
    lines += ["", aligned(rows)] * (len(rows) > 1)
    return "\n".join(lines + [f"Warning: at this design, {OUT_OF_RANGE}."] * (not optimum.in_range))
