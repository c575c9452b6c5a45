"""This module knows the local cores and devices, and how rows of work are shared among them."""

import contextlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from diffpcm.core.tracing import Tree


def platform() -> str:
    """Tell where new work runs, which `jax.default_device` can change."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    return platform() == "cpu"


def on_the_host() -> contextlib.AbstractContextManager[object]:
    """Work on the CPU, unless the caller has chosen a device.

    One problem is a long chain of small steps, which a GPU would have to be driven through.
    """
    if on_cpu() or jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        return contextlib.nullcontext()
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return contextlib.nullcontext()


def device_memory() -> int | None:
    """Find the bytes that JAX may use on the smallest local device, where it says."""
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in local_devices()]
    return min(filter(None, limits), default=None)


def by_platform(cpu: Callable[..., Tree], other: Callable[..., Tree], *arguments: object) -> Tree:
    """Choose between two functions when the program is lowered, so that one exported for a GPU
    takes the GPU's way.
    """
    return jax.lax.platform_dependent(*arguments, cpu=cpu, default=other)


def local_devices() -> tuple[jax.Device, ...]:
    """List the devices that share a sweep: the one that the caller has chosen, or else all."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (chosen,) if isinstance(chosen, jax.Device) else tuple(jax.local_devices(backend=chosen))


def device_of(tree: object) -> jax.Device | None:
    """Find the one device on which a caller has put some of these plain arrays, if there is one."""
    for leaf in jax.tree.leaves(tree):
        is_placed = type(leaf) is not np.ndarray and isinstance(leaf, jax.Array)
        if is_placed and leaf.committed and len(devices := leaf.devices()) == 1:
            return next(iter(devices))
    return None


def thread_pool(threads: int) -> ThreadPoolExecutor:
    """Make threads that work on the caller's device, which JAX would set for one thread alone."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]

    class Pool(ThreadPoolExecutor):
        def submit(self, function: Callable[..., Tree], /, *arguments: Any) -> Future[Tree]:  # type: ignore[override]
            def on_the_device() -> Tree:
                with jax.default_device(chosen):
                    return function(*arguments)

            return super().submit(on_the_device)

    return Pool(threads)


def local_threads() -> int:
    """Count the threads that keep the local devices busy.

    One kernel keeps one CPU core busy. Other devices need two threads, to hide the host.
    """
    if not on_cpu() or len(local_devices()) > 1:
        return 2
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def shard_rows(function: Callable[..., Tree], devices: Sequence[jax.Device]) -> Callable[..., Tree]:
    """Share out the rows of the first of two arguments. Every device gets the second whole."""
    if len(devices) < 2:
        return function
    rows, mesh = PartitionSpec("rows"), Mesh(np.array(devices), ("rows",))
    return jax.shard_map(
        function, mesh=mesh, in_specs=(rows, PartitionSpec()), out_specs=rows, check_vma=False
    )
