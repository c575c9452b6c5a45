"""This is the march as JAX sees it: a compiled kernel, with kernels of its own for derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from diffpcm.backend.batching import Outputs, batched
from diffpcm.backend.fusion import always_compiled
from diffpcm.backend.linear_map import linear_map
from diffpcm.solver.stepping.adjoint import pull_back
from diffpcm.solver.stepping.events import Elapsed
from diffpcm.solver.stepping.march import march
from diffpcm.solver.stepping.newton import split_perturbed
from diffpcm.solver.stepping.task import Ending, Found, Outcome, Task

# On a CPU, a batch of lines runs in lanes unless each has more nodes, or more numbers in all.
# A block of longer lines falls out of the cache, and is slower than one line at a time.
MOST_LANE_NODES = 44
MOST_LANE_NUMBERS = 20_000
# In surroundings that vary, this share of `steps` before a goal have sizes that are differentiated.
FINAL_SHARE = 0.5


class Capacity(NamedTuple):
    """This is what a march's program is built for.

    Attributes:
        buffer_length: at least `Task.max_steps`.
        forward_only: no reverse mode will be asked for, so one pass gives values and derivatives.
    """

    buffer_length: int
    forward_only: bool = False


def solved(task: Task, capacity: Capacity) -> Outcome:
    dtype = task.state.enthalpy.dtype
    # A weak type would make another program.
    task = jax.tree.map(lambda leaf: lax.convert_element_type(leaf, dtype), task)
    return _solved(task, capacity=capacity)


@eqx.filter_custom_jvp
def _solved(task: Task, *, capacity: Capacity) -> Outcome:
    return _values(task, None if task.save is None else capacity.buffer_length)


@_solved.def_jvp
def _rule(
    primals: tuple[Task], tangents: tuple[Task], *, capacity: Capacity
) -> tuple[Outcome, Outcome]:
    (task,), (tangent,), buffer_length = primals, tangents, capacity.buffer_length
    fixed_ending = Ending(None, None, None)  # type: ignore[arg-type]
    if task.save is None and not task.event.keeps_state:
        # The time is one number, so one sweep back gives all that either mode needs.
        parts = split_perturbed(_with_final_steps(task, capacity), tangent)
        (found, ending), gradient = _pulled(
            parts, Found(jnp.ones_like(task.status), None), buffer_length
        )
        pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangent), strict=True)
        change = Found(jnp.asarray(sum(jnp.sum(slope * change) for slope, change in pairs)), None)
    elif capacity.forward_only:
        parts = split_perturbed(_with_final_steps(task, capacity), tangent)
        (found, ending), change = _pushed(parts, tangent, buffer_length)
    else:
        found, ending = _solved(task, capacity=capacity)
        task = _repeating(_with_final_steps(task, capacity, ending), found, ending)
        change = linear_map(
            apply=lambda parts, tangent: _pushed(parts, tangent, buffer_length)[1],
            transpose=lambda parts, seed: _pulled(parts, seed, buffer_length)[1],
            plain=partial(_plain_push, buffer_length=buffer_length),
            fixed=split_perturbed(task, tangent),
            vector=tangent,
            like=found,
        )
    return (found, ending), (change, fixed_ending)


def _with_final_steps(task: Task, capacity: Capacity, ending: Ending | None = None) -> Task:
    """Say which steps are the last before the goal. Without an `ending`, that takes a march."""
    if not task.system.varies_in_time or isinstance(task.event, Elapsed):
        return task
    fixed = lax.stop_gradient(task)
    taken = (ending or _solved(fixed, capacity=capacity)[1]).steps
    return task._replace(final_from=taken - FINAL_SHARE * fixed.controller.steps)


def _repeating(task: Task, found: Found, ending: Ending) -> Task:
    """Make the march of a derivative take the very steps that gave the values.

    It is another program, and rounds otherwise. Over many cycles its own steps would drift away,
    and its samples would be taken for those of other times.
    """
    if not task.system.varies_in_time or found.samples is None:
        return task
    assert ending.is_kept is not None
    return task._replace(ends=lax.stop_gradient(jnp.where(ending.is_kept, found.samples.time, 0)))


def _kernel(
    function: Callable[..., Outputs], task: Task, given: PyTree[Array], columns: PyTree[Array]
) -> Outputs:
    numbers = sum(leaf.size for leaf in jax.tree.leaves(task._replace(ends=None)))
    is_small = len(task.system.mass) <= MOST_LANE_NODES and numbers <= MOST_LANE_NUMBERS
    effort = lax.stop_gradient(task.controller.effort(task.system, task.state))
    # The slices of a store fill the lanes by themselves.
    fits_lanes = task.system.grid.is_line and is_small and task.system.stream is None
    return batched(function, fits_lanes)(effort, given, columns)


# Each is jitted, so that problems of one structure trace it once.
@always_compiled
@jax.jit(static_argnums=1)
def _values(task: Task, buffer_length: int | None) -> Outcome:
    return _kernel(lambda task, _: (march(task, buffer_length), None), task, task, None)[0]


@always_compiled
@jax.jit(static_argnums=2)
def _pulled(parts: tuple[Task, Task], seed: Found, buffer_length: int) -> tuple[Outcome, Task]:
    return _kernel(
        lambda parts, seed: pull_back(parts[0], parts[1], seed, buffer_length),
        eqx.combine(*parts),
        parts,
        seed,
    )


@always_compiled
@jax.jit(static_argnums=2)
def _pushed(parts: tuple[Task, Task], tangent: Task, buffer_length: int) -> tuple[Outcome, Found]:
    def push(parts: tuple[Task, Task], tangent: Task) -> tuple[Outcome, Found]:
        moving, fixed = parts
        found, change, ending = jax.jvp(
            lambda varied: march(eqx.combine(varied, fixed), buffer_length),
            (moving,),
            (tangent,),
            has_aux=True,
        )
        return (found, ending), change

    return _kernel(push, eqx.combine(*parts), parts, tangent)


def _plain_push(parts: tuple[Task, Task], tangent: Task, buffer_length: int) -> Found:
    """Push a tangent forward by a loop that JAX can differentiate in any way, for derivatives of
    higher order.
    """
    from equinox.internal import while_loop

    loop = partial(while_loop, max_steps=buffer_length, kind="bounded")
    moving, fixed = parts
    return jax.jvp(
        lambda varied: march(eqx.combine(varied, fixed), buffer_length, loop)[0],
        (moving,),
        (tangent,),
    )[1]
