"""This module spares a long trace two costs of CPython, which come to an eighth of a first call.

A trace makes millions of objects that all stay alive, so the garbage collector searches them in
vain. It also goes deep into the stack and back all the time, and CPython maps and unmaps memory
whenever a call crosses into a new chunk of that stack.
"""

import gc
from collections.abc import Callable

from diffpcm.core.tracing import Tree


def in_one_stack_chunk(function: Callable[[], Tree]) -> Tree:
    """Call a function from a frame of just over 1 MB, whose chunk of 2 MB holds all the rest."""
    return function()


in_one_stack_chunk.__code__ = in_one_stack_chunk.__code__.replace(co_stacksize=2**17)


def traced_quickly(function: Callable[[], Tree]) -> Tree:
    """Call a function in one chunk of the stack, with the garbage collector paused."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return in_one_stack_chunk(function)
    finally:
        if was_collecting:
            gc.enable()
