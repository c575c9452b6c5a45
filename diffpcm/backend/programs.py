"""A `Program` is a function that a plain call runs with as little compiling as can be."""

from collections.abc import Callable, Hashable, Sequence
from typing import Generic

import jax
import numpy as np
from jaxtyping import Array, PyTree

from diffpcm.backend.devices import device_of
from diffpcm.backend.optional import has_internals, is_compiling
from diffpcm.backend.sharding import is_on_a_mesh
from diffpcm.core.tracing import Tree, is_traced


def forget() -> None:
    """Let go of every plan. With `jax.clear_caches`, that frees all compiled code."""
    if has_internals():
        from diffpcm.backend.eager import programs

        programs.forget()


def is_plain(arguments: PyTree[Array]) -> bool:
    """Tell whether a call is outside every transformation, and on one device."""
    # Within a jit, even a new constant is traced.
    constant = jax.lax.stop_gradient(np.zeros(()))
    leaves = jax.tree.leaves(arguments)
    return not (is_traced((leaves, constant)) or is_on_a_mesh(leaves))


class Program(Generic[Tree]):
    """This is a function that the interpreter runs in a plain call, and `jax.jit` in any other.

    Args:
        static: the names of its keyword arguments, which must be hashable. One called `devices`
            tells that it shares its work among those.
        results: the classes, other than tuples and dictionaries, that the function returns.
        closure: all that the function has closed over, as a pytree of numbers and text.
        whole: compile all of it, as a large batch deserves.
    """

    def __init__(
        self,
        function: Callable[..., Tree],
        static: Sequence[str] = (),
        results: Sequence[type] = (),
        closure: PyTree[object] = (),
        whole: bool = False,
    ) -> None:
        self.function, self.closure, self.whole = function, closure, whole
        self.results = {kind.__name__: kind for kind in results}
        self.jitted = jax.jit(function, static_argnames=static)

    def __call__(self, *arguments: PyTree[Array], **static: Hashable) -> Tree:
        if not self._is_interpreted(arguments, static):
            return self.jitted(*arguments, **static)
        from diffpcm.backend.eager.programs import interpreted

        if (device := device_of(arguments)) is None:
            return interpreted(self, arguments, static)
        with jax.default_device(device):
            return jax.device_put(interpreted(self, arguments, static), device)

    def bytes_needed(self, *arguments: PyTree[Array], **static: Hashable) -> int:
        """Find the memory of a call on each device, from the very code that the call will run."""
        codes = None
        if self._is_interpreted(arguments, static):
            from diffpcm.backend.eager.programs import compiled_kernels

            codes = compiled_kernels(self, arguments, static)
        if codes is None:
            codes = [self.jitted.lower(*arguments, **static).compile()]
        usages = filter(None, (code.memory_analysis() for code in codes))
        return max((use.temp_size_in_bytes + use.output_size_in_bytes for use in usages), default=0)

    def _is_interpreted(self, arguments: PyTree[Array], static: dict[str, Hashable]) -> bool:
        # A kernel is for one device.
        return (
            "devices" not in static and is_plain(arguments) and has_internals() and is_compiling()
        )
