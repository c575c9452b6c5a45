"""The driver takes a question to a checked answer.

It is the one place for the checks of input, the padding of programs, the retries with more steps,
the refinement of the grid, the validity of the model, and the warnings.
"""

import dataclasses
import itertools
from typing import Generic, NamedTuple

import jax
from jaxtyping import Array

from diffpcm.core.progress import stage
from diffpcm.core.tracing import Flag, concrete, is_traced
from diffpcm.problem.buoyancy import could_be_missed
from diffpcm.problem.checks import check_problem
from diffpcm.problem.problem import Problem, stream_of
from diffpcm.problem.result import Status
from diffpcm.problem.symmetry import with_symmetry
from diffpcm.solver.enthalpy import Enthalpy, prepared, work
from diffpcm.solver.meshes.meshers import check_size
from diffpcm.solver.run.grids import default_grid, first_grid, is_costly
from diffpcm.solver.run.question import Answer, Question, Solvable
from diffpcm.solver.run.refinement import (
    MOST_WORK,
    MOST_WORK_FOR_ERROR,
    Errors,
    companion,
    described,
    fine_enough,
    is_resolved,
    path_to,
    refined_but_for,
    refinements_allowed,
    shared_out,
    warn_if_unresolved,
)
from diffpcm.solver.run.validity import LEFT_OUT_NOTE, warn_of_validity
from diffpcm.solver.states.resuming import check_state, grids_of

# Past this work on the next grid, it pays to find out in which directions to refine.
WORTH_TRIALS = 2e7


class Run(NamedTuple, Generic[Answer]):
    """A run is an `answer` on its final `grid`, with the `other` that it was judged by.

    Attributes:
        question: the one that was solved, whose problem knows its symmetry.
        unseen: the relative error that the two answers have in common, where their grids differ in
            some directions alone.
        runs: the grid and the answer of each run that a state goes on from; see `Contents`.
    """

    question: Question[Answer]
    answer: Answer
    other: Answer
    grid: Enthalpy
    resolved: Flag
    in_range: Flag
    unseen: float
    runs: list[tuple[Enthalpy, Answer]]


class _Judged(NamedTuple, Generic[Answer]):
    """This is an answer on a grid, with its estimated relative `error`. The rest is as in `Run`."""

    answer: Answer
    other: Answer
    grid: Enthalpy
    other_grid: Enthalpy
    error: Array
    unseen: float = 0.0


def run(asked: Question[Answer], model: Enthalpy | None) -> Run[Answer]:
    """Answer a question. Where it has a tolerance and is not compiled, refine until that is met."""
    question, first, second, third = _with_grids(asked, model)
    plain = question.for_comparison()
    with stage("Solving"):
        begun = _beside_companion(question, plain, first, second)
        found = begun if asked.start else _refined(question, plain, begun)
        answer, other, grid, other_grid, error, unseen = found
        question.raise_if_failed(answer)
        covered, runs = question.in_range(answer), [(grid, answer), (other_grid, other)]
        if could_be_missed(question.problem):
            runs.append((third, on_grid(plain, with_flow(third), _larger(first, second))))
            covered = _without_need_of_flow(covered, plain, begun.other, runs[-1][1])
    warn_if_unresolved(question.subject, error, grid, is_resumed=asked.start is not None)
    if not is_traced((answer, question.problem)):
        warn_of_validity(asked.problem, covered, LEFT_OUT_NOTE)
    resolved = jax.device_put(is_resolved(error, grid))
    return Run(question, answer, other, grid, resolved, covered, unseen, runs)


def _with_grids(
    asked: Question[Answer], model: Enthalpy | None
) -> tuple[Question[Answer], Enthalpy, Enthalpy, Enthalpy]:
    """Check the input. Give the first grid, its companion, and the one that judges convection."""
    if asked.start is not None:
        check_problem(asked.problem)
        check_state(asked.problem, asked.start)
        asked.check()
        grids = grids_of(asked.start, model)
        return asked, grids[0], grids[1], grids[-1]
    question, first = _checked(asked, model)
    if model is None and question.can_be_padded:
        first = asked.start_from(first)
    check_size(asked.problem, first.cells)
    return question, first, companion(first), companion(first)


def run_unjudged(asked: Question[Answer], model: Enthalpy | None) -> Answer:
    """Answer on one grid, where nothing could carry the verdict of a second."""
    question, grid = _checked(asked, model)
    default = grid
    if model is None and is_costly(asked.problem, grid) and asked.can_be_padded:
        grid = asked.start_from(default)
    check_size(asked.problem, grid.cells)
    with stage("Solving"):
        if grid.cells < default.cells:
            # A coarse start must be judged, which its values alone can do.
            plain = _with_symmetry(asked.for_comparison())
            begun = _beside_companion(plain, plain, grid, companion(grid))
            grid = _refined(plain, plain, begun).grid
        answer = on_grid(question, grid)
    question.raise_if_failed(answer)
    return answer


def _checked(
    question: Question[Answer], model: Enthalpy | None
) -> tuple[Question[Answer], Enthalpy]:
    """Check the input, find its symmetry, and take its grid."""
    check_problem(question.problem)
    question.check()
    grid = first_grid(model, default_grid(question.problem, question.purpose))
    return _with_symmetry(question), grid


def _with_symmetry(question: Question[Answer]) -> Question[Answer]:
    problem = with_symmetry(question.problem)
    if problem is question.problem:
        return question
    return dataclasses.replace(question, problem=problem)  # type: ignore[type-var]


def _larger(first: Enthalpy, second: Enthalpy) -> Enthalpy:
    return first if first.cells >= second.cells else second


def _beside_companion(
    question: Question[Answer], plain: Question[Answer], grid: Enthalpy, second: Enthalpy
) -> _Judged[Answer]:
    largest = _larger(grid, second)
    answer = on_grid(question, grid, largest)
    question.raise_if_failed(answer)
    other = on_grid(plain, second, largest)
    error = question.error(answer, other, is_finer=largest is grid)
    return _Judged(answer, other, grid, second, error)


def _refined(
    question: Question[Answer], plain: Question[Answer], found: _Judged[Answer]
) -> _Judged[Answer]:
    """Double the grid until it meets its tolerance, in those directions that need it."""
    errors: Errors = {}
    for _ in range(refinements_allowed(found.grid)):
        answer, _, grid, _, error, _ = found
        if is_traced(error) or is_resolved(error, grid):
            break
        if not errors and question.work_on(grid.refined(), answer, grid) > WORTH_TRIALS:
            errors = _errors_by_direction(plain, found)
        kept = fine_enough(errors, grid)
        finer = refined_but_for(grid, kept, stream_of(plain.problem) is not None)
        if question.work_on(finer, answer, grid) > MOST_WORK:
            break
        new, unseen = on_grid(question, finer), sum(kept.values())
        seen = question.error(new, answer, is_finer=True)
        errors = shared_out(float(seen), errors, kept)
        found = _Judged(new, answer, finer, grid, seen + unseen, unseen)
    return found


def _errors_by_direction(plain: Question[Answer], found: _Judged[Answer]) -> Errors:
    """Go from the coarser grid to the finer one direction at a time, and note each change."""
    grid, answers = found.grid, [found.other]
    path = path_to(grid, stream_of(plain.problem) is not None)
    answers += [on_grid(plain, trial, grid) for trial in list(path.values())[:-1]]
    pairs = itertools.pairwise([*answers, found.answer])
    errors = (float(plain.error(new, old, is_finer=True)) for old, new in pairs)
    return dict(zip(path, errors, strict=True))


def on_grid(asked: Solvable[Answer], grid: Enthalpy, largest: Enthalpy | None = None) -> Answer:
    """Solve on one grid, in the program of the `largest` where that saves compiling.

    Room for steps takes memory, so more is given only once it has run out.
    """
    largest = largest or grid
    padding = asked.padding(largest)
    flow = getattr(grid, "flow", None)
    if flow is None and padding and any(map(_will_be_judged, asked.problems)):
        # A factor of 0 changes nothing, but shares the program that judges the convection.
        flow = 0.0
    limit = asked.step_limit(grid, largest, padding is not None)
    while True:
        with stage(described(grid)):
            answer = asked.answer(prepared(grid, limit, padding, flow, asked.forward_only))
        status = asked.status(answer)
        ran_out = not is_traced(status) and int(status) == Status.STEP_LIMIT
        if not ran_out or grid.max_steps or limit is None or limit > asked.most_steps(largest):
            return answer
        limit *= 4


def _will_be_judged(problem: Problem) -> bool:
    return could_be_missed(problem) and not is_traced(problem)


def with_flow(grid: Enthalpy) -> Enthalpy:
    """Make a grid on which a melt circulates although the problem leaves that out."""
    return prepared(grid, grid.max_steps, flow=1.0)


def with_flow_judged(
    covered: Flag, question: Question[Answer], still: Answer, grid: Enthalpy, largest: Enthalpy
) -> Flag:
    """Clear the flag `covered` if convection that was left out would change the answer `still`."""
    if not could_be_missed(question.problem):
        return covered
    flowing = on_grid(question, with_flow(grid), largest)
    return _without_need_of_flow(covered, question, still, flowing)


def _without_need_of_flow(
    covered: Flag, question: Question[Answer], still: Answer, flowing: Answer
) -> Flag:
    return jax.device_put(concrete(covered) & ~question.needs_flow(still, flowing))


def change_on(question: Question[Answer], grid: Enthalpy) -> Array:
    """Find the relative change between a grid and its companion."""
    second = companion(grid)
    largest = _larger(grid, second)
    return question.change(on_grid(question, grid, largest), on_grid(question, second, largest))


def finer_answer(question: Question[Answer], grid: Enthalpy) -> Answer | None:
    """Answer on a grid twice as fine, to estimate the error.

    It is None past the limit of work, and for a state, which has no such grid.
    """
    finer = grid.refined()
    if question.start is not None:
        return None
    if work(question.problem, finer, finer.steps) > MOST_WORK_FOR_ERROR:
        return None
    with stage("Estimating the error"):
        return on_grid(question.for_comparison(), finer)
