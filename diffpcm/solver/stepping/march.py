"""This is the time integrator's loop. It steps until an event, and saves what is asked for.

Every array may have a batch on its last axis. The problems then run side by side, and each takes
its next step as soon as it is ready, so that none waits for the slowest iteration of the others.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from diffpcm.backend.passes import greatest, in_one_pass
from diffpcm.backend.sharding import varying
from diffpcm.core.tracing import Tree
from diffpcm.problem.result import Status
from diffpcm.solver.curves.curve import Local
from diffpcm.solver.curves.material_model import Memory
from diffpcm.solver.nodes import Cells, Mask, PerProblem, count_of
from diffpcm.solver.stepping import step_limits
from diffpcm.solver.stepping.bdf2 import State, balance_for, coefficients, predicted, remembered
from diffpcm.solver.stepping.events import witness_of
from diffpcm.solver.stepping.newton import attach, has_failed, limited, newton
from diffpcm.solver.stepping.stirring import updated_stirring
from diffpcm.solver.stepping.tallies import limit_by_tally, tallied
from diffpcm.solver.stepping.task import (
    RUNNING,
    Controller,
    Ending,
    Found,
    Kept,
    Outcome,
    Progress,
    Reached,
    Record,
    Sample,
    Task,
)
from diffpcm.solver.stepping.zone_update import updated_zone
from diffpcm.solver.system.grid import THROUGHOUT
from diffpcm.solver.system.laws import Face
from diffpcm.solver.system.restart import restart_of, still
from diffpcm.solver.system.system import Snapshot, System
from diffpcm.solver.system.terms import Coupling, in_states

# BDF2 is stable up to a ratio of 1 + √2 between one step and the next.
GROWTH = 2.0
RETRY = 0.25
# A batch goes on to its next steps once no more than this share of it still iterates.
STRAGGLERS = 0.3
# Steps that are saved after the event, since they bear on the spline through those before it.
OVERRUN = 5
# Past this many kelvin, a heat source has run away.
HOTTEST = 1e4

Carry = TypeVar("Carry")
Loop = Callable[[Callable[[Carry], Array], Callable[[Carry], Carry], Carry], Carry]
_Carry = tuple[Progress, tuple[Sample | None, Array] | None, Reached | None]


def first_faces(
    system: System, first: Snapshot, zero: PerProblem
) -> tuple[tuple[Face, ...], tuple[Coupling, ...]]:
    faces, couplings = system.during(zero, zero, zero)
    return in_states(faces, couplings, first.states), couplings


def first_memory(system: System, first: Snapshot, memory: Memory, freezing: Mask) -> Memory:
    """Find the melt's flow and the front's zone for the first step."""
    zero = jnp.zeros(freezing.shape, first.enthalpy.dtype)
    if system.melt is not None:
        if memory.stirring is None:
            memory = memory._replace(stirring=still(jnp.ones_like(system.total_mass) - freezing))
        stirring = updated_stirring(system.each[0], memory, first, 0 * first.enthalpy, zero)
        memory = memory._replace(stirring=stirring)
        first = system.snapshot(first.enthalpy, memory)._replace(states=first.states)
    faces = first_faces(system, first, zero)[0]
    memory, *others = (
        remembered._replace(zone=updated_zone(alone, remembered, faces, first))
        for alone, remembered in zip(system.each, memory.each, strict=True)
    )
    return memory._replace(others=tuple(others))


def first_state(
    system: System,
    first: Snapshot,
    memory: Memory,
    freezing: Mask,
    step: PerProblem,
    controller: Controller,
    control: PyTree[Array],
    event_value: PerProblem,
) -> State:
    """Make the state at the start, with a first step of at most `step`."""
    zero, memory = jnp.zeros_like(step), first_memory(system, first, memory, freezing)
    step = step_limits.limit_first_step(system, step, controller.steps)
    return State(
        first.enthalpy, first.enthalpy, zero, zero, step, memory, control, event_value, zero, None
    )


def advance(task: Task, record: Record, local: Local | None = None) -> tuple[State, Kept]:
    """Accept the solution where it is solved, and shorten the step where it failed."""
    system, controller, state = task.system, task.controller, record.state
    balance, time = balance_for(system, state), state.time + state.next_step
    if local is None:
        local = lax.stop_gradient(balance).local(record.solution)
    enthalpy, local = attach(balance, record.solution, local)
    now = system.snapshot(enthalpy, state.memory, local)
    fraction, gain = in_one_pass((now.fraction, enthalpy - state.enthalpy))
    faces, states, _ = balance.coupled(now.temperature)
    balance, now = balance._replace(faces=faces), now._replace(fraction=fraction, states=states)

    event_value = task.event.evaluate(system, now, time)
    crosses = (event_value <= 0) & (state.event_value > 0)
    share = state.event_value / jnp.where(crosses, state.event_value - event_value, 1)
    crossing = jnp.where(crosses, state.time + state.next_step * share, state.crossing)

    sample = lost = tally = None
    if state.lost is not None:
        scheme, losses = coefficients(state), system.losses(balance.faces, now, balance.couplings)
        lost = scheme.past(*state.lost) + scheme.weight * losses, state.lost[0]
    if task.save is not None and lost is not None:
        sample = Sample(time, task.save.read(system, now), losses, lost[0])
    if state.tally is not None and lost is not None:
        values = [watch.read(system, now, time) for watch in task.watches]
        tally = tallied(state.tally, task.watches, values, lost, (state.next_step, state.step))

    next_step, control = controller.next_step_size(system, state, now, event_value)
    next_step = jnp.minimum(next_step, GROWTH * state.next_step)
    next_step = step_limits.limit_by_tables(system, state, now, next_step, controller.steps)
    next_step = step_limits.limit_by_clock(system, time, now, next_step, controller.steps)
    if tally is not None:
        next_step = limit_by_tally(system, task.watches, tally, next_step, controller.steps)
    if system.varies_in_time or task.event.on_fixed_steps:
        next_step, control = _differentiated_if(record.is_final, (next_step, control))
    next_step = step_limits.limit_by_series(system, time, next_step, controller.steps)
    # Late in a float32 run, a closing front asks for steps that would not move the clock.
    next_step = jnp.maximum(next_step, jnp.finfo(time.dtype).eps * lax.stop_gradient(time))
    next_step, event_value = in_one_pass((next_step, event_value))

    memory = remembered(balance, now, gain, next_step / state.next_step)
    moved = State(
        enthalpy,
        state.enthalpy,
        time,
        state.next_step,
        next_step,
        memory,
        control,
        event_value,
        crossing,
        lost,
        state.gaps and jax.tree.map(jnp.minimum, state.gaps, system.gaps(now, state.memory)),
        tally=tally,
    )
    if state.witness is not None:
        witness = jnp.asarray(witness_of(task.event, system, now, time))
        moved = moved._replace(witness=jnp.where(crosses, witness, state.witness))
    reached = None
    if task.event.keeps_state:
        reached = _reached(system, state, moved, share, losses)
        reached = jax.tree.map(lambda part: jnp.where(crosses & record.solved, part, 0), reached)
    if system.trigger is not None:
        moved = step_limits.watch_nucleation(system, system.trigger, state, moved, now)
    stayed = state._replace(
        next_step=jnp.where(record.failed, RETRY * state.next_step, state.next_step)
    )
    state = jax.tree.map(lambda a, b: jnp.where(record.solved, a, b), moved, stayed)
    next_step = task.event.limited(state.time, state.next_step)
    next_step = step_limits.rounded_to_clock(state.time, next_step)
    if record.next_end is not None:
        earlier = jnp.where(record.next_end > state.time, record.next_end - state.time, next_step)
        next_step += lax.stop_gradient(earlier - next_step)
    return _nodes_in_one_pass(state._replace(next_step=next_step), enthalpy), Kept(sample, reached)


def _reached(
    system: System, before: State, after: State, share: PerProblem, losses: Array
) -> Reached:
    """Read the state at this `share` of a step.

    What is conserved lies on a straight line. The memory is that with which the step was solved.
    """
    assert before.lost is not None and after.lost is not None
    early, late = (restart_of(system, state.enthalpy, state.memory) for state in (before, after))
    enthalpy, solids, states, lost = jax.tree.map(
        lambda first, last: last - (1 - share) * (last - first),
        (early.enthalpy, early.solids, early.states, before.lost[0]),
        (late.enthalpy, late.solids, late.states, after.lost[0]),
    )
    restart = early._replace(enthalpy=enthalpy, solids=solids, heating=late.heating, states=states)
    gain = after.enthalpy - before.enthalpy
    return Reached(restart, gain, after.step, losses, lost, after.gaps, after.tally)


def _differentiated_if(is_final: Mask | None, sizing: Tree) -> Tree:
    """Stop the derivatives of a step's size, unless it is one of the last before a goal.

    The steps follow the state, and the state follows the steps. Over many cycles the derivative of
    that loop grows without bound, although the values stay right. The last steps must still move
    with the goal, since the state changes too sharply there to be read between fixed ones.
    """
    stopped = lax.stop_gradient(sizing)
    if is_final is None:
        return stopped
    return jax.tree.map(partial(jnp.where, is_final), sizing, stopped)


def _nodes_in_one_pass(tree: Tree, like: Array) -> Tree:
    on_nodes, others = eqx.partition(tree, lambda leaf: leaf.shape == like.shape)
    return eqx.combine(in_one_pass(on_nodes), others)


def attempt_step(
    task: Task, progress: Progress, left_behind: Array | float
) -> tuple[Progress, Record, Kept]:
    """Iterate on the planned step, and take it in each problem that has solved it.

    A batch stops iterating once no more than the share `left_behind` of it is unsolved.
    """
    system, state = lax.stop_gradient((task.system, progress.state))
    balance, active = balance_for(system, state), progress.status == RUNNING
    guess = limited(balance, state.enthalpy, predicted(state))
    stragglers = jnp.int32(0)
    if active.ndim:
        guess = jnp.where(progress.iterations > 0, progress.guess, guess)
        stragglers = (left_behind * count_of(active)).astype(jnp.int32)
    guess, past = in_one_pass((guess, balance.past))
    search = newton(balance._replace(past=past), guess, progress.iterations, active, stragglers)
    solved, failed = active & ~search.unsolved, has_failed(system, search)
    if task.ends is not None:
        failed |= solved & (entry_at(task.ends, progress.attempts) == 0)
        solved &= ~failed
    # What is not accepted must still be finite, for the sake of the derivatives.
    solution = jnp.where(solved, search.enthalpy, state.enthalpy)
    record = record_of(task, progress, solution, solved, failed)
    state, kept = advance(task, record, search.local)

    steps = progress.steps + (solved | failed)
    passed = progress.passed + (solved & ((state.event_value <= 0) | (progress.passed > 0)))
    status = jnp.where(steps >= task.max_steps, Status.STEP_LIMIT, RUNNING)
    status = jnp.where(task.controller.has_stalled(system, state), Status.NEVER_FINISHES, status)
    status = jnp.where(state.time + state.next_step > state.time, status, Status.NOT_CONVERGED)
    is_over = (status != RUNNING) | (passed >= (1 if task.save is None else OVERRUN))
    status = jnp.where((passed > 0) & is_over, Status.OK, status)
    if any(face.side == THROUGHOUT for face in system.faces):
        kelvin = search.local.temperature + system.faces[-1].origin
        is_far = greatest(jnp.abs(kelvin - HOTTEST / 2)) > HOTTEST / 2
        has_run_away = solved & ~system.in_every_slice(~is_far)
        status = jnp.where(has_run_away & (passed == 0), Status.RUNAWAY, status)
    status = jnp.where(active, status, progress.status).astype(jnp.int32)
    iterations = jnp.where(solved | failed, 0, search.taken)
    guess = search.enthalpy if active.ndim else progress.guess
    return (
        Progress(state, guess, iterations, status, steps, passed, progress.attempts + 1),
        record,
        kept,
    )


def begin(task: Task) -> Progress:
    status = lax.stop_gradient(task.status).astype(jnp.int32)
    zero, guess = jnp.zeros_like(status), lax.stop_gradient(task.state.enthalpy)
    return varying((Progress(task.state, guess, zero, status, zero, zero, jnp.int32(0)), task))[0]


def record_of(
    task: Task, progress: Progress, solution: Cells, solved: Mask, failed: Mask
) -> Record:
    is_final = None if task.final_from is None else progress.steps >= task.final_from
    next_end = entry_at(task.ends, progress.attempts + 1)
    return Record(progress.state, solution, solved, failed, is_final, next_end)


def is_running(progress: Progress) -> Array:
    return count_of(progress.status == RUNNING) > 0


def event_time(progress: Progress) -> PerProblem:
    return jnp.where(progress.status == Status.OK, progress.state.crossing, 0)


def ending_of(progress: Progress, is_kept: Array | None) -> Ending:
    return Ending(progress.status, progress.steps, is_kept, progress.state.witness)


def march(task: Task, buffer_length: int | None, loop: Loop = lax.while_loop) -> Outcome:
    """Step until the event.

    `buffer_length` is for the samples, if any are saved, and must hold `max_steps` of them.
    """
    start = begin(task)
    saved = reached = None
    if task.save is not None and buffer_length is not None:
        saved = buffer((sample_like(task), start.status == RUNNING), buffer_length, start)
    if task.event.keeps_state:
        state, zero = task.state, jnp.zeros_like(task.state.time)
        like = _reached(task.system, state, state, zero, state.lost[0])  # type: ignore[index]
        reached = varying((jax.tree.map(jnp.zeros_like, like), start))[0]

    def attempt(carry: _Carry) -> _Carry:
        before, saved, reached = carry
        progress, record, kept = attempt_step(task, before, STRAGGLERS if saved is None else 0.0)
        if saved is not None:
            saved = written(saved, (kept.sample, record.solved), before.attempts)
        if reached is not None:
            reached = _nodes_in_one_pass(jax.tree.map(jnp.add, reached, kept.reached), reached.gain)
        return progress, saved, reached

    end, saved, reached = loop(lambda carry: is_running(carry[0]), attempt, (start, saved, reached))
    samples, is_kept = saved or (None, None)
    return Found(event_time(end), samples, reached), ending_of(end, is_kept)


def sample_like(task: Task) -> Sample:
    """Make the shapes of a sample."""
    state = task.state
    assert task.save is not None and state.lost is not None
    nodes, states = state.enthalpy, tuple(latest for latest, _ in state.memory.states)
    now = Snapshot(nodes, nodes, nodes, nodes, states)
    read = jax.eval_shape(lambda: task.save.read(task.system, now))  # type: ignore[union-attr]
    return Sample(state.time, read, *state.lost)


def buffer(like: Tree, length: int, beside: Progress) -> Tree:
    zeros = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), like)
    return varying((zeros, beside))[0]


def written(entries: Tree, entry: Tree, index: Array) -> Tree:
    return jax.tree.map(
        lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, index, 0), entries, entry
    )


def entry_at(entries: Tree, index: Array) -> Tree:
    return jax.tree.map(
        lambda all_: lax.dynamic_index_in_dim(all_, index, 0, keepdims=False), entries
    )
