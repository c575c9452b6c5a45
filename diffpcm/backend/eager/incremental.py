"""This module runs again only those steps of a plan whose arguments have changed.

A loop of plain calls varies few numbers. Most of the set-up, such as a material's curves or a mesh,
is then as it was in the call before. A kernel always runs.
"""

import collections
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from diffpcm.backend.eager import plans
from diffpcm.backend.eager.plans import Arrays, Bound, Plan, Runner

# The last run is kept of so many plans, unless its steps give more than so many numbers.
MOST_KEPT = 8
MOST_NUMBERS = 2**20
# Each argument has a bit, after this one for the steps that always run.
ALWAYS = 1


class _Last(NamedTuple):
    arguments: list[bytes]
    slots: list[Any]


_kept: collections.OrderedDict[object, _Last] = collections.OrderedDict()


def forget() -> None:
    _kept.clear()


def runner(plan: Plan, kernels: Mapping[str, Runner], arguments: int) -> Runner:
    """Make a function that runs the plan of a call with so many `arguments`."""
    if plan.numbers > MOST_NUMBERS:
        return plans.runner(plan, kernels)
    steps = [plans.bound(step, kernels, []) for step in plan.steps]
    causes, key = _causes(plan, arguments), object()

    @functools.lru_cache(maxsize=16)
    def affected(changed: int) -> list[Bound]:
        return [step for step, bits in zip(steps, causes, strict=True) if bits & changed]

    def run(*given: np.ndarray) -> Arrays:
        # Taken out while in use, so that no other thread shares it and no failure spoils it.
        last, now = _kept.pop(key, None), [argument.tobytes() for argument in given]
        slots, changed = plans.first_slots(plan) if last is None else last.slots, ALWAYS
        for index, argument in enumerate(given):
            if last is None or now[index] != last.arguments[index]:
                # A copy, since the caller may go on to change the array.
                slots[index] = argument.copy()
                changed |= 2 << index
        plans.execute(steps if last is None else affected(changed), slots)
        found = [slots[slot] for slot in plan.outputs]
        _kept[key] = _Last(now, slots)
        for stale in list(_kept)[:-MOST_KEPT]:
            _kept.pop(stale, None)
        return found

    return run


def _causes(plan: Plan, arguments: int) -> list[int]:
    """Find for each step the bits of the arguments that it depends on."""
    of_slot = {index: 2 << index for index in range(arguments)}
    causes = []
    for step in plan.steps:
        bits = ALWAYS if step.name == "kernel" or any(map(Plan.kernels, step.bodies)) else 0
        for slot in step.inputs:
            bits |= of_slot.get(slot, 0)
        of_slot |= dict.fromkeys(step.outputs, bits)
        causes.append(bits)
    return causes
