"""This module shows on a terminal what a long call is doing, and for how long it has been at it.

Compiled code reports nothing until it ends. So the line is drawn by a thread of its own, and only
once the call has outlasted a moment's patience.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from diffpcm.core.tracing import Tree

if TYPE_CHECKING:
    from rich.live import Live

# Seconds before the line appears.
PATIENCE = 2.0


class _Line:
    """This is the one line of progress. `stages` says what is under way, the outermost first."""

    def __init__(self) -> None:
        self.stages: list[str] = []
        self._begun = time.monotonic()
        self._live: Live | None = None
        self._timer = threading.Timer(PATIENCE, self._appear)
        self._timer.daemon = True
        self._timer.start()

    def _appear(self) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        spinner = Spinner("line")

        def drawn() -> Spinner:
            seconds = time.monotonic() - self._begun
            spinner.text = Text(f"{': '.join(filter(None, self.stages))} ({seconds:.0f} s)")
            return spinner

        # A program's results must stay on its standard output.
        self._live = Live(
            console=Console(stderr=True),
            get_renderable=drawn,
            transient=True,
            redirect_stdout=False,
        )
        self._live.start(refresh=True)

    def close(self) -> None:
        self._timer.cancel()
        self._timer.join()
        if self._live is not None:
            self._live.stop()


class _Shown(threading.local):
    line: _Line | None = None
    is_quiet = False


_shown = _Shown()


@contextlib.contextmanager
def stage(text: str) -> Iterator[None]:
    """Say what is done within this block. Only the main thread shows it."""
    if (outer := _shown.line) is None and (_shown.is_quiet or not _has_terminal()):
        yield
        return
    _shown.line = line = outer or _Line()
    depth = len(line.stages)
    line.stages += [text, ""]
    try:
        yield
    finally:
        del line.stages[depth:]
        _shown.line = outer
        if outer is None:
            line.close()


def report(text: str) -> None:
    """Say how far the innermost stage has come."""
    if _shown.line is not None:
        _shown.line.stages[-1] = text


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Show no stages within this block."""
    before, _shown.is_quiet = _shown.is_quiet, True
    try:
        yield
    finally:
        _shown.is_quiet = before


def counted(
    items: Iterable[Tree], text: str, total: int, done: int, show: bool | None
) -> Iterator[Tree]:
    """Pass items on under a bar. Unless `show` decides, there is one only on a terminal."""
    if not (show or (show is None and sys.stderr.isatty())):
        return iter(items)
    from rich.console import Console
    from rich.progress import track

    return iter(track(items, text, total, done, console=Console(stderr=True)))


def _has_terminal() -> bool:
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and sys.stderr is not None and sys.stderr.isatty()
