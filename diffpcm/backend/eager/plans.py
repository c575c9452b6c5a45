"""This module runs a traced function in NumPy, and leaves only its kernels to the compiler.

Setting up a solve and reading its results take hundreds of small operations that run once. XLA
needs seconds to compile them, and NumPy a few milliseconds to run them. A plan is plain data, so
it can be stored as JSON.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from diffpcm.backend.eager.operations import OPERATIONS, Operation

Arrays = list[np.ndarray]
Runner = Callable[..., Arrays]


class Step(NamedTuple):
    """This is an operation on numbered slots.

    A loop or a choice has the plans of its parts as `bodies`.
    """

    name: str
    parameters: dict[str, Any]
    bodies: list["Plan"]
    inputs: list[int]
    outputs: list[int]


class Plan(NamedTuple):
    """A plan is a list of steps on numbered slots.

    The first slots take the arguments. `constants` gives the slot and the value of each.
    `numbers` is how many all the steps give between them.
    """

    slots: int
    constants: list[tuple[int, np.ndarray]]
    steps: list[Step]
    outputs: list[int]
    numbers: int

    def kernels(self) -> set[str]:
        keys = {step.parameters["key"] for step in self.steps if step.name == "kernel"}
        return keys.union(*(body.kernels() for step in self.steps for body in step.bodies))


class Bound(NamedTuple):
    """This is a step that is ready to run.

    Attributes:
        inputs: 1 or 2 if `operation` takes the `first` and `second` slots, and gives the `output`.
            With 0, it works on the list of all slots.
        spent: the slots that no later step reads.
    """

    inputs: int
    operation: Callable[..., Any]
    first: int
    second: int
    output: int
    spent: list[int]


def runner(plan: Plan, kernels: Mapping[str, Runner]) -> Runner:
    empty = first_slots(plan)
    last_use = {slot: index for index, step in enumerate(plan.steps) for slot in step.inputs}
    last_use |= dict.fromkeys(plan.outputs, -1)
    steps = [
        bound(step, kernels, [slot for slot in step.inputs if last_use[slot] == index])
        for index, step in enumerate(plan.steps)
    ]

    def run(*arguments: np.ndarray) -> Arrays:
        slots = [*arguments, *empty[len(arguments) :]]
        execute(steps, slots)
        return [slots[slot] for slot in plan.outputs]

    return run


def first_slots(plan: Plan) -> list[Any]:
    slots: list[Any] = [None] * plan.slots
    for slot, value in plan.constants:
        slots[slot] = value[()]
    return slots


def execute(steps: Sequence[Bound], slots: list[Any]) -> None:
    for inputs, operation, first, second, output, spent in steps:
        # Most steps are this simple, and take less time than it would to handle any number.
        if inputs == 2:
            slots[output] = operation(slots[first], slots[second])
        elif inputs == 1:
            slots[output] = operation(slots[first])
        else:
            operation(slots)
        for slot in spent:
            slots[slot] = None


def bound(step: Step, kernels: Mapping[str, Runner], spent: list[int]) -> Bound:
    operation, inputs, outputs = operation_of(step, kernels), step.inputs, step.outputs
    gives_list = step.name in _GIVE_LISTS
    if len(inputs) in (1, 2) and not gives_list:
        return Bound(len(inputs), operation, inputs[0], inputs[-1], outputs[0], spent)

    def on_slots(slots: list[Any]) -> None:
        found = operation(*[slots[slot] for slot in inputs])
        if gives_list:
            for slot, value in zip(outputs, found, strict=True):
                slots[slot] = value
        else:
            slots[outputs[0]] = found

    return Bound(0, on_slots, 0, 0, 0, spent)


def operation_of(step: Step, kernels: Mapping[str, Runner]) -> Operation:
    if step.name == "kernel":
        return kernels[step.parameters["key"]]
    if step.name in _CONTROL:
        bodies = (runner(body, kernels) for body in step.bodies)
        return _CONTROL[step.name](*bodies, **step.parameters)
    return OPERATIONS[step.name](**step.parameters)


def _while(goes_on: Runner, body: Runner, *, cond_nconsts: int, body_nconsts: int) -> Runner:
    def run(*operands: np.ndarray) -> Arrays:
        fixed = cond_nconsts + body_nconsts
        carry = list(operands[fixed:])
        while goes_on(*operands[:cond_nconsts], *carry)[0]:
            carry = body(*operands[cond_nconsts:fixed], *carry)
        return carry

    return run


def _scan(body: Runner, *, length: int, reverse: bool, num_consts: int, num_carry: int) -> Runner:
    def run(*operands: np.ndarray) -> Arrays:
        carry, scanned = (
            operands[num_consts : num_consts + num_carry],
            operands[num_consts + num_carry :],
        )
        rows: list[Sequence[np.ndarray]] = [()] * length
        for index in reversed(range(length)) if reverse else range(length):
            found = body(*operands[:num_consts], *carry, *(array[index] for array in scanned))
            carry, rows[index] = tuple(found[:num_carry]), found[num_carry:]
        return [*carry, *map(np.stack, zip(*rows, strict=True))]

    return run


def _cond(*branches: Runner) -> Runner:
    return lambda index, *operands: branches[min(max(int(index), 0), len(branches) - 1)](*operands)


_CONTROL: dict[str, Callable[..., Runner]] = {"while": _while, "scan": _scan, "cond": _cond}
_GIVE_LISTS = {"kernel", "split", "unstack", *_CONTROL}


def as_data(plan: Plan) -> list[object]:
    """Turn a plan into data for JSON."""
    constants = [
        (slot, constant.dtype.name, constant.shape, constant.tobytes().hex())
        for slot, constant in plan.constants
    ]
    steps = [step._replace(bodies=list(map(as_data, step.bodies))) for step in plan.steps]  # type: ignore[arg-type]
    return [plan.slots, constants, steps, plan.outputs, plan.numbers]


def from_data(data: list[Any]) -> Plan:
    slots, constants, steps, outputs, numbers = data
    constants = [
        (slot, np.frombuffer(bytes.fromhex(digits), dtype).reshape(shape))
        for slot, dtype, shape, digits in constants
    ]
    steps = [
        Step(name, parameters, list(map(from_data, bodies)), *rest)
        for name, parameters, bodies, *rest in steps
    ]
    return Plan(slots, constants, steps, outputs, numbers)
