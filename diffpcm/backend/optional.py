"""This module decides whether the quick paths, which lean on JAX's internals, may be used.

Any release of JAX may change those internals. So the quick paths are imported late, and only with a
release that they were written for. Each has a counterpart that needs nothing but JAX's public
interface, and gives the same results.
"""

import functools
import importlib
import warnings

import jax

KNOWN_RELEASES = ((0, 10), (0, 11), (0, 12))
_QUICK_PATHS = ("cpu.fusion", "cpu.passes", "cpu.sums", "eager.programs", "linear_primitive")


def has_internals() -> bool:
    """Tell whether the quick paths can be imported, and warn once if they cannot."""
    return _has_internals(jax.__version_info__[:2])


def is_compiling() -> bool:
    """Tell whether `jax.jit` compiles, which it does not under `jax.disable_jit`."""
    return not jax.config.jax_disable_jit  # type: ignore[attr-defined]


@functools.cache
def _has_internals(release: tuple[int, ...]) -> bool:
    if release in KNOWN_RELEASES and _can_import():
        return True
    oldest, *_, newest = (".".join(map(str, known)) for known in KNOWN_RELEASES)
    warnings.warn(
        f"diffpcm has not been tested with JAX {jax.__version__}. Its results are the same, but "
        f"on a CPU it is several times slower than with JAX {oldest} to {newest}.",
        stacklevel=3,
    )
    return False


def _can_import() -> bool:
    try:
        for name in _QUICK_PATHS:
            importlib.import_module(f"diffpcm.backend.{name}")
    except (ImportError, AttributeError, TypeError):
        return False
    return True
