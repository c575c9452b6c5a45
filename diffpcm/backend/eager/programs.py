"""The interpreter runs a `Program` from a plan, which it finds in memory or on disk, or makes.

A plain call traces its function once, into a plan for NumPy and kernels for XLA. Both can be
stored. A kernel is named by its own code. A plan spares the tracing, so it is named by our source
and its arguments, and is stored only if no class of the user's takes part.
"""

import collections
import dataclasses
import hashlib
import json
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from diffpcm import source
from diffpcm.backend import cache
from diffpcm.backend.cpython import traced_quickly
from diffpcm.backend.eager import incremental, plans
from diffpcm.backend.eager.kernels import Kernel, stored_kernel
from diffpcm.backend.eager.planning import CannotPlan, plan_of
from diffpcm.backend.fusion import compiled_apart

# Of those in memory. Each holds its kernels.
MOST_PLANS = 256


class Plannable(Protocol):
    """These are the parts of a `Program` that the interpreter reads."""

    function: Callable[..., Any]
    jitted: Any
    results: dict[str, type]
    closure: PyTree[object]
    whole: bool


class _Call(NamedTuple):
    """A call is all that a plan depends on, beside its program."""

    structure: PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]
    static: tuple[tuple[str, Hashable], ...]
    setting: str


class _Ready(NamedTuple):
    """This is a plan that can be run. One that came from the cache has the `key` of its entry."""

    run: plans.Runner
    results: PyTreeDef
    kernels: list[Kernel]
    key: str | None = None


# None stands for a function that cannot be planned.
_ready: collections.OrderedDict[tuple[Plannable, _Call], _Ready | None] = collections.OrderedDict()
_planning = threading.RLock()
_UNKNOWN = object()


def forget() -> None:
    _ready.clear()
    incremental.forget()


def interpreted(
    program: Plannable, arguments: PyTree[Array], static: dict[str, Hashable]
) -> PyTree[Array]:
    """Run a program on plain numbers. A stored plan that fails is replaced."""
    call, leaves = _call_of(arguments, static)

    def run(ready: _Ready | None) -> PyTree[Array]:
        if ready is None:
            return program.jitted(*arguments, **static)
        with np.errstate(all="ignore"):
            found = ready.run(*(leaf[()] for leaf in leaves))
        return ready.results.unflatten(jax.device_put(found))

    ready = _plan_for(program, call, leaves)
    if ready is None or ready.key is None:
        return run(ready)
    try:
        return run(ready)
    except Exception:
        cache.remove(ready.key)
        return run(_plan_for(program, call, leaves, afresh=True))


def compiled_kernels(
    program: Plannable, arguments: PyTree[Array], static: dict[str, Hashable]
) -> list[jax.stages.Compiled] | None:
    """Give the code that a call would run, or None if the call has no plan."""
    ready = _plan_for(program, *_call_of(arguments, static))
    return None if ready is None else [kernel.code() for kernel in ready.kernels]


def _call_of(
    arguments: PyTree[Array], static: dict[str, Hashable]
) -> tuple[_Call, list[np.ndarray]]:
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [_as_array(leaf) for leaf in leaves]
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return _Call(structure, shapes, tuple(static.items()), cache.setting()), leaves


def _plan_for(
    program: Plannable, call: _Call, leaves: list[np.ndarray], afresh: bool = False
) -> _Ready | None:
    with _planning:
        # Taken out and put back, so that the plans stay in the order of their use.
        ready: Any = _ready.pop((program, call), _UNKNOWN)
        if afresh or ready is _UNKNOWN:
            key = _key(program, call)
            loaded = None if afresh or key is None else _load(program, key, len(leaves))
            ready = loaded or traced_quickly(lambda: _planned(program, call, leaves, key))
        _ready[program, call] = ready
        if len(_ready) > MOST_PLANS:
            _ready.popitem(last=False)
        return ready


def _planned(
    program: Plannable, call: _Call, leaves: list[np.ndarray], key: str | None
) -> _Ready | None:
    def flat(*leaves: Array) -> PyTree[Array]:
        return program.function(*call.structure.unflatten(leaves), **dict(call.static))

    trace = jax.make_jaxpr(compiled_apart(flat) if program.whole else flat, return_shape=True)
    traced, shapes = trace(*leaves)
    kernels: dict[str, Kernel] = {}
    try:
        plan = plan_of(traced, kernels)
    except CannotPlan:
        return None
    if key is not None:
        cache.write(key, json.dumps([plans.as_data(plan), _outline(shapes)]).encode())
    return _Ready(
        incremental.runner(plan, kernels, len(leaves)),
        jax.tree.structure(shapes),
        list(kernels.values()),
    )


def _key(program: Plannable, call: _Call) -> str | None:
    """Name a plan for the cache. The result is None where a stored plan could be out of date."""
    if cache.settings.folder is None:
        return None
    numbers, closure = jax.tree.flatten(program.closure)
    structures = call.structure, closure, jax.tree.structure(call.static)
    has_functions = any(map(callable, numbers + jax.tree.leaves(call.static)))
    if has_functions or not all(map(_is_ours, structures)):
        return None
    if not source.is_as_imported():
        return None
    name = program.function.__module__, program.function.__qualname__
    held = [(array.shape, array.dtype, array.tobytes()) for array in map(np.asarray, numbers)]
    return hashlib.sha256(repr((source.IMPORTED, name, call, closure, held)).encode()).hexdigest()


def _load(program: Plannable, key: str, arguments: int) -> _Ready | None:
    if (stored := cache.read(key)) is None:
        return None
    try:
        data, outline = json.loads(stored)
        plan = plans.from_data(data)
        kernels = {key: kernel for key in plan.kernels() if (kernel := stored_kernel(key))}
        if len(kernels) < len(plan.kernels()):
            return None
        results = jax.tree.structure(_rebuilt(outline, program.results))
        return _Ready(
            incremental.runner(plan, kernels, arguments), results, list(kernels.values()), key
        )
    except Exception:
        # The plan that is made instead takes the place of this entry.
        return None


def _rebuilt(outline: Any, classes: dict[str, type]) -> object:
    if not isinstance(outline, list):
        return outline
    kind, parts = outline
    if isinstance(parts, list):
        return (tuple if kind == "tuple" else list)(_rebuilt(part, classes) for part in parts)
    return classes.get(kind, dict)(
        **{name: _rebuilt(part, classes) for name, part in parts.items()}
    )


def _as_array(leaf: Array | float) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _outline(value: object) -> object:
    """Write a pytree as JSON: each container as its kind and its parts, and each leaf as 0."""
    if dataclasses.is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        parts = value._asdict()
    elif isinstance(value, dict):
        parts = value
    elif isinstance(value, tuple | list):
        return [type(value).__name__, list(map(_outline, value))]
    else:
        return None if value is None else 0
    return [type(value).__name__, {name: _outline(part) for name, part in parts.items()}]


def _is_ours(structure: PyTreeDef) -> bool:
    """Tell whether every class in a pytree is ours or Python's. A user's could be edited unseen."""
    if (node := structure.node_data()) is None:
        return True
    is_known = node[0].__module__.partition(".")[0] in ("diffpcm", "builtins")
    return is_known and all(map(_is_ours, structure.children()))
