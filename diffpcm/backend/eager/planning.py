"""This module turns a jaxpr into a `Plan`.

An operation goes to NumPy only if its name, each of its parameters and each of its types is known
here. Any other becomes a kernel, so the interpreter never has to guess what JAX means.
"""

import enum
import functools
import inspect
import math
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr

from diffpcm.backend.eager.flattening import Operation, flattened, search_side, traced_on
from diffpcm.backend.eager.kernels import Kernel, kernel_of
from diffpcm.backend.eager.operations import OPERATIONS
from diffpcm.backend.eager.plans import Plan, Step, operation_of

# A larger constant is computed anew in each run, which keeps plans small.
MOST_FOLDED = 1024
# A scan of more operations than this, over all its turns, is compiled.
MOST_SCANNED = 50_000
KNOWN_TYPES = tuple(map(np.dtype, ("bool", "uint32", "int32", "int64", "float32", "float64")))
# These parameters never change a value. `precision` only allows a product to be less exact.
HINTS = {"indices_are_sorted", "unique_indices", "precision", "sharding", "out_sharding"}
HINTS |= {"weak_type", "update_jaxpr", "update_consts"}
# These may only repeat the type of the operands.
TYPE_PARAMETERS = {"out_dtype", "preferred_element_type"}
OF_ONE_TYPE = ("add", "sub", "mul", "div", "dot_general")
KNOWN_MODES = ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")
LOOP_PARAMETERS = {
    "cond": {"branches", "branches_platforms"},
    "while": {"cond_jaxpr", "body_jaxpr", "cond_nconsts", "body_nconsts"},
    "scan": {"jaxpr", "length", "reverse", "num_consts", "num_carry", "ft_in", "ft_out", "unroll"},
}


class CannotPlan(Exception):
    """A value that NumPy cannot hold, such as a random key, would pass between two steps."""


def plan_of(traced: ClosedJaxpr, kernels: dict[str, Kernel]) -> Plan:
    """Plan a traced function, and add the kernels that it calls to `kernels`, by their keys."""
    try:
        flat = flattened(traced)
    except TypeError as error:
        raise CannotPlan from error
    constants, steps = flat.constants, []
    for operation in flat.operations:
        step = _step_of(operation, kernels)
        is_small = all(math.prod(shape) <= MOST_FOLDED for shape in operation.shapes)
        if step.name in OPERATIONS and is_small and all(slot in constants for slot in step.inputs):
            with np.errstate(all="ignore"):
                found = operation_of(step, {})(*(constants[slot] for slot in step.inputs))
            values = found if isinstance(found, list) else [found]
            constants.update(zip(step.outputs, map(np.asarray, values), strict=True))
        else:
            steps.append(step)
    needed = set(flat.outputs).union(*(step.inputs for step in steps))
    kept = [item for item in constants.items() if item[0] in needed]
    numbers = sum(math.prod(shape) for operation in flat.operations for shape in operation.shapes)
    return Plan(flat.slots, kept, steps, flat.outputs, numbers)


def _step_of(operation: Operation, kernels: dict[str, Kernel]) -> Step:
    name, given, slots = operation.name, operation.equation.params, operation[1:]
    if not all(isinstance(dtype, np.dtype) for dtype in operation.types):
        raise CannotPlan
    if is_known(operation):
        return Step(name, {key: _plain(given[key]) for key in _parameters_of(name)}, [], *slots)
    if (side := search_side(operation.equation)) and _has_known_types(operation):
        return Step("searchsorted", {"side": side}, [], *slots)
    if name in LOOP_PARAMETERS and given.keys() <= LOOP_PARAMETERS[name]:
        if name == "cond":
            return Step(
                name, {}, [plan_of(branch, kernels) for branch in given["branches"]], *slots
            )
        if name == "while" and not given["cond_jaxpr"].out_avals[0].shape:
            bodies = [plan_of(given[key], kernels) for key in ("cond_jaxpr", "body_jaxpr")]
            counts = {key: given[key] for key in ("cond_nconsts", "body_nconsts")}
            return Step(name, counts, bodies, *slots)
        if name == "scan" and 0 < given["length"] * len(given["jaxpr"].eqns) <= MOST_SCANNED:
            return Step(name, _of_scan(given), [plan_of(given["jaxpr"], kernels)], *slots)
    traced = (
        given["jaxpr"] if name == "jit" else traced_on(operation.bind, operation.equation.invars)
    )
    kernel = kernel_of(traced)
    kernels[kernel.key] = kernel
    return Step("kernel", {"key": kernel.key}, [], *slots)


def is_known(operation: Operation) -> bool:
    """Tell whether `OPERATIONS` has this very operation."""
    name, given = operation.name, operation.equation.params
    if name not in OPERATIONS or not _has_known_types(operation):
        return False
    wanted = _parameters_of(name)
    if not given.keys() >= set(wanted):
        return False
    if "mode" in given and _plain(given["mode"]) not in KNOWN_MODES:
        return False
    has_one_type = len(set(operation.types)) == 1
    if name in OF_ONE_TYPE and not has_one_type:
        return False
    return all(
        key in wanted or key in HINTS or value is None or (key in TYPE_PARAMETERS and has_one_type)
        for key, value in given.items()
    )


def _has_known_types(operation: Operation) -> bool:
    return all(dtype in KNOWN_TYPES for dtype in operation.types)


def _of_scan(given: dict[str, Any]) -> dict[str, int]:
    if "ft_in" in given:
        constants, carried, _ = map(len, given["ft_in"].unpack())
    else:  # JAX 0.10
        constants, carried = given["num_consts"], given["num_carry"]
    return {
        "length": int(given["length"]),
        "reverse": given["reverse"],
        "num_consts": constants,
        "num_carry": carried,
    }


@functools.cache
def _parameters_of(name: str) -> list[str]:
    parameters = inspect.signature(OPERATIONS[name]).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind != parameter.KEYWORD_ONLY]


def _plain(value: object) -> object:
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, np.dtype):
        return value.name
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value
