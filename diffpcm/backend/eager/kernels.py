"""A kernel is compiled code, named by what it computes so that it is shared wherever it can be."""

import contextlib
import functools
import hashlib
import threading
import uuid
import weakref
from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import ClosedJaxpr

from diffpcm.backend import cache
from diffpcm.backend.cpu.fusion import as_outermost
from diffpcm.backend.devices import default_device

Compiler = Callable[[], jax.stages.Compiled]


class BadEntry(Exception):
    """A stored kernel failed to run, and there is nothing to compile it from."""


class Kernel:
    """A kernel is loaded or compiled at its first call, which may never come.

    `compile` is None for one that is known only from the cache.
    """

    def __init__(
        self, key: str, compile: Compiler | None, loaded: jax.stages.Compiled | None = None
    ) -> None:
        self.key, self.compile, self._loaded = key, compile, loaded
        self._proven: jax.stages.Compiled | None = None
        self._first_call = threading.Lock()

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        with self._first_call:
            if self._proven is None:
                if (found := self._from_store(arguments)) is not None:
                    return found
                if self.compile is None:
                    raise BadEntry
                self._proven, self.compile = self.compile(), None
        return _run(self._proven, arguments)

    def code(self) -> jax.stages.Compiled:
        """Load or compile the code, without running it."""
        with self._first_call:
            if self._proven is not None:
                return self._proven
            self._loaded = self._loaded or _load(self.key)
            if self._loaded is not None:
                return self._loaded
            if self.compile is None:
                raise BadEntry
            self._proven, self.compile = self.compile(), None
            return self._proven

    @property
    def is_usable(self) -> bool:
        return self._proven is not None or self.compile is not None

    def _from_store(self, arguments: tuple[np.ndarray, ...]) -> list[np.ndarray] | None:
        """Run the stored code, which shows only then whether it is whole."""
        loaded, self._loaded = self._loaded or _load(self.key), None
        if loaded is None:
            return None
        try:
            found = _run(loaded, arguments)
        except Exception:
            cache.remove(self.key)
            return None
        self._proven, self.compile = loaded, None
        return found


def _run(compiled: jax.stages.Compiled, arguments: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    return [np.asarray(result) for result in compiled(*arguments)]


_by_key: weakref.WeakValueDictionary[str, Kernel] = weakref.WeakValueDictionary()
_by_trace: weakref.WeakKeyDictionary[object, dict[str, Kernel]] = weakref.WeakKeyDictionary()


def kernel_of(traced: ClosedJaxpr) -> Kernel:
    known, setting = _by_trace.setdefault(traced, {}), cache.setting()
    if setting not in known:
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in traced.in_avals]  # type: ignore[attr-defined]
        function, options = as_outermost(traced)
        lowered = jax.jit(function).lower(*shapes)
        key = _key_of(lowered, repr((options, setting)))
        compile = functools.partial(
            _compiled, key, (len(shapes), len(traced.out_avals)), lowered, options
        )
        if key is None:
            known[setting] = Kernel(uuid.uuid4().hex, compile)
        else:
            known[setting] = kernel = _by_key.setdefault(key, Kernel(key, compile))
            if not kernel.is_usable:
                kernel.compile = compile
    return known[setting]


def _key_of(lowered: jax.stages.Lowered, setting: str) -> str | None:
    """Digest the code and its constants. The result is None if those do not say what it does."""
    text = lowered.as_text()
    # The text gives a callback only a number, which any other callback could have.
    if "callback" in text:
        return None
    digest = hashlib.sha256((text + setting).encode())
    # JAX passes large constants as hidden arguments, and leaves them out of the text.
    for constant in lowered._lowering.const_args:
        if jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.extended):
            return None
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()


def stored_kernel(key: str) -> Kernel | None:
    if (kernel := _by_key.get(key)) is None and (loaded := _load(key)) is not None:
        kernel = _by_key.setdefault(key, Kernel(key, None, loaded))
    return kernel


class _CacheHits(threading.local):
    """This counts the programs that JAX's own cache has supplied to this thread."""

    count = 0

    def record(self, event: str, **_: object) -> None:
        self.count += event == "/jax/compilation_cache/cache_hits"


_hits = _CacheHits()
jax.monitoring.register_event_listener(_hits.record)


def _compiled(
    key: str | None, counts: tuple[int, int], lowered: jax.stages.Lowered, options: dict[str, str]
) -> jax.stages.Compiled:
    cache.settings.on_miss()
    before = _hits.count
    compiled = lowered.compile(options)  # type: ignore[arg-type]
    # A program from JAX's own cache loses its code if it is serialised again. That cache keeps it.
    if key is not None and cache.settings.folder is not None and _hits.count == before:
        # What cannot be stored only costs time.
        with contextlib.suppress(Exception):
            head = np.array(counts, "<u4").tobytes()
            cache.write(key, head + serialize_executable.serialize(compiled)[0])
    return compiled


def _load(key: str) -> jax.stages.Compiled | None:
    if (data := cache.read(key)) is None:
        return None
    try:
        inputs, outputs = np.frombuffer(data[:8], "<u4")
        trees = jax.tree.structure(((0,) * inputs, {})), jax.tree.structure([0] * outputs)
        device = default_device()
        return serialize_executable.deserialize_and_load(data[8:], *trees, device.client, [device])
    except Exception:
        cache.remove(key)
        return None
